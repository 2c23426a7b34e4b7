"""Rough times of a step under each algebra, in nanoseconds on one core. Only their ratios count."""

import math
from typing import Any

from ctoa._graph.jaxprs import bodies

# One product with the Hessian, for each operation of the functions themselves.
_PRODUCT = 4.0
# An operation in a dense factorization, and a pass over a dense entry.
_DENSE_FLOP, _DENSE_ENTRY = 0.1, 3.0
# An operation in the fronts of a sparse factorization.
TIME_PER_WORK = 0.3
# What any sparse step costs, and one that needs conjugate gradients for its wide rows.
SPARSE_OVERHEAD, _ITERATIVE_OVERHEAD = 2e4, 1e6
# An instruction of a tape, and an entry that is gathered.
_INSTRUCTION, _GATHERED = 45.0, 1.5
# Below this, the arrays are in the cache, and many products at once cost little more than one.
_SLOW_GRADIENT = 1e6
# A loop of unknown length is taken to run this many times.
_TRIPS = 20
# These move numbers at most, and are mostly fused away.
_FREE = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"})


def operations(program: Any) -> float:
    """The arithmetic of one evaluation of a jaxpr."""
    total = 0.0
    for equation in program.eqns:
        name, settings = equation.primitive.name, equation.params
        if inner := bodies(equation):
            trips = _TRIPS if name == "while" else settings.get("length", 1)
            total += trips * max(map(operations, inner))
        elif name not in _FREE:
            total += _depth(equation) * sum(getattr(v.aval, "size", 0) for v in equation.outvars)
    return total


def _depth(equation: Any) -> float:
    """How many terms go into each entry of its result."""
    name, shapes = equation.primitive.name, [atom.aval for atom in equation.invars]
    if name == "dot_general":
        return math.prod(shapes[0].shape[k] for k in equation.params["dimension_numbers"][0][0])
    if name == "conv_general_dilated":
        features = shapes[1].shape[equation.params["dimension_numbers"].rhs_spec[0]]
        return shapes[1].size / max(features, 1)
    return 1


def dense_step(n: int, m: int, work: float) -> float:
    return n * (_PRODUCT * work + _DENSE_FLOP * n * (n / 3 + 2 * m) + _DENSE_ENTRY * (n + m))


def is_mostly_functions(n: int, work: float) -> bool:
    """Whether a gradient is slow, and takes longer than the rest of a dense step."""
    return _PRODUCT * work >= _SLOW_GRADIENT + dense_step(n, 0, 0)


def by_products(products: int, work: float) -> float:
    return products * _PRODUCT * work


def by_tape(instructions: int, gathered: int) -> float:
    return _INSTRUCTION * instructions + _GATHERED * gathered


def sparse_step(
    entries_time: float, factor_time: float, gathered: int, has_wide_rows: bool
) -> float:
    overhead = _ITERATIVE_OVERHEAD if has_wide_rows else SPARSE_OVERHEAD
    return overhead + entries_time + factor_time + _GATHERED * gathered
