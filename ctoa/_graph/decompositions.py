"""JAX's composite operations, written out in the primitives that the analyses know.

Each has the values and the derivatives of the original, to rounding. A comparison that only chooses
between two forms of one smooth function reads `stop_gradient` values, so it counts as no kink.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._graph.jaxprs import bind, body_of_call, get_builtin_name, get_name, interpret

_HYPOT_SOURCE = inspect.getsourcefile(inspect.unwrap(jnp.hypot))
_REDUCTIONS = {"add": lax.reduce_sum, "max": lax.reduce_max, "min": lax.reduce_min}


def is_hypot(equation: Any) -> bool:
    if equation.primitive.name != "jit" or equation.params["name"] != "hypot":
        return False
    source = equation.params["jaxpr"].debug_info.func_filename or ""
    return len(equation.invars) == 2 and source == _HYPOT_SOURCE


def get_operation_name(equation: Any) -> str:
    """As `get_name`, but a call of JAX's `hypot` counts as an operation of that name."""
    return "hypot" if is_hypot(equation) else get_name(equation)


def _multiply_add(a: Array, b: Array, c: Array) -> Array:
    return lax.add(lax.mul(a, b), c)


def _evaluate_polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, c: _multiply_add(total, x, c), coefficients[::-1])


def _scale_by_power_of_two(x: Array, exponent: Array) -> Array:
    """In two halves, as the whole power may be out of range where the result is not."""
    one, half = jnp.ones(x.shape, x.dtype), lax.div(exponent, np.asarray(2, exponent.dtype))
    return x * jnp.ldexp(one, half) * jnp.ldexp(one, exponent - half)


def _compute_hypot(a: Array, b: Array) -> Array:
    """Scaled, so that no square overflows. As in JAX, its derivative at the origin is zero."""
    size = jnp.maximum(*(jnp.abs(lax.stop_gradient(side)) for side in (a, b)))
    is_regular = (size > 0) & (size < jnp.inf)
    scale = jnp.where(is_regular, size, 1)
    square = (a / scale) ** 2 + (b / scale) ** 2
    return jnp.where(is_regular, scale * jnp.sqrt(jnp.where(is_regular, square, 1)), size)


def _compute_logaddexp(a: Array, b: Array) -> Array:
    is_first = lax.stop_gradient(a) > lax.stop_gradient(b)
    high, low = jnp.where(is_first, a, b), jnp.where(is_first, b, a)
    shift = jnp.where(lax.is_finite(high), high, 0)
    return high + jnp.log1p(jnp.exp(low - shift))


def _run_with_constant_shift(body: Any, *operands: Array) -> list[Array]:
    """The maximum that `softmax` and `logsumexp` subtract cancels, and needs no derivative."""

    def apply(equation: Any, arrays: Sequence[Array]) -> Sequence[Array]:
        if equation.primitive.name == "jit":
            return _run_with_constant_shift(body_of_call(equation.params), *arrays)
        arrays = lax.stop_gradient(arrays) if equation.primitive.name == "reduce_max" else arrays
        return bind(equation.primitive, equation.params, *arrays)

    return interpret(body, operands, apply)


def _reduce_separately(body: Any, axes: Sequence[int], *operands: Array) -> list[Array]:
    arrays, initials = operands[: len(body.eqns)], operands[len(body.eqns) :]
    return [
        step.primitive.bind(_REDUCTIONS[step.primitive.name](array, axes), initial)
        for step, array, initial in zip(body.eqns, arrays, initials, strict=True)
    ]


def _is_separable(body: Any) -> bool:
    """Whether each result of a variadic reduction depends on its own operand alone."""
    count = len(body.outvars)
    return len(body.eqns) == count and all(
        step.primitive.name in _REDUCTIONS
        and not step.params
        and list(step.invars) == body.invars[k::count]
        and step.outvars[0] is body.outvars[k]
        for k, step in enumerate(body.eqns)
    )


# By the name of a primitive, or of one of JAX's own functions.
ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
    "hypot": _compute_hypot,
    "ldexp": _scale_by_power_of_two,
    "logaddexp": _compute_logaddexp,
    "polynomial": _evaluate_polynomial,
}
SHIFTED = frozenset({"_logsumexp_impl", "_softmax"})


def find_decomposition(equation: Any) -> Any | None:
    """A jaxpr that computes the same, or None. What it holds must not be decomposed again."""
    builtin = get_builtin_name(equation)
    if builtin == "hypot":  # That is the inner call, which has further results.
        return None
    name, settings = builtin or get_operation_name(equation), equation.params
    if name not in ELEMENTWISE and name not in SHIFTED and name != "reduce":
        return None
    avals, result = tuple(atom.aval for atom in equation.invars), equation.outvars[0].aval
    is_real = all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in (avals[0], result))
    if not (is_real and result.sharding.mesh.empty):
        return None
    if name in ELEMENTWISE:
        return _trace_elementwise(name, avals, result)
    if name in SHIFTED:
        fn = functools.partial(_run_with_constant_shift, settings["call_jaxpr"])
    elif _is_separable(settings["jaxpr"]) and avals[0].size:
        fn = functools.partial(_reduce_separately, settings["jaxpr"], settings["dimensions"])
    else:
        return None
    return jax.make_jaxpr(fn)(*avals)


# A Python loop repeats one operation thousands of times.
@functools.lru_cache(maxsize=256)
def _trace_elementwise(name: str, avals: tuple[Any, ...], result: Any) -> Any:
    def evaluate(*arrays: Array) -> Array:
        if name in ("hypot", "logaddexp"):
            arrays = tuple(jnp.broadcast_to(a.astype(result.dtype), result.shape) for a in arrays)
        return jnp.broadcast_to(ELEMENTWISE[name](*arrays), result.shape)

    return jax.make_jaxpr(evaluate)(*avals)
