"""The sizes past which a solve is refused, before anything of that size is allocated."""

from typing import Any

from ctoa._graph.flat import Flat
from ctoa._graph.jaxprs import equations

# Second derivatives keep several arrays of this size at once: over 10 GB in float32.
MAX_ARRAY_SIZE = 5 * 10**8
# Each variable of a sparse solve takes up to 3 kB while it is set up.
MAX_LIFTED_VARIABLES = 2 * 10**7


def require_arrays_fit(program: Any, variable_count: int) -> None:
    """For a solve with second derivatives, and a jaxpr whose only input is x."""
    if _find_largest_size(program) <= MAX_ARRAY_SIZE:
        return
    flat = Flat(program, 1, len(program.out_avals))
    # Data of any size may be transposed or converted.
    nodes = [node for node in flat.nodes if node.outputs[0] in flat.moving]
    size = _find_largest_size(program.replace(eqns=[node.equation for node in nodes]))
    if size > MAX_ARRAY_SIZE:
        raise ValueError(
            f"With {variable_count:,} variables, `fun` or a constraint computes an array of "
            f"{size:,} entries from x. The limit for a solver with second derivatives is "
            f"{MAX_ARRAY_SIZE:,}. Sum it in blocks, with jax.lax.map and jax.checkpoint, or with "
            "bounds alone use ctoa.methods.lbfgs()."
        )


def require_lifting_fits(variable_count: int) -> None:
    if variable_count > MAX_LIFTED_VARIABLES:
        raise ValueError(
            f"Reformulating the nonsmooth terms would add {variable_count:,} variables, and the "
            f"limit is {MAX_LIFTED_VARIABLES:,}. Smooth those terms, or pass `lift_kinks=False`."
        )


def _find_largest_size(program: Any) -> int:
    results = (var.aval for equation in equations(program) for var in equation.outvars)
    return max((getattr(aval, "size", 0) for aval in results), default=0)
