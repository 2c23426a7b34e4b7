"""Reads the `bounds` argument."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctoa._base.checks import warn
from ctoa._base.pytrees import is_traced
from ctoa._problem.foreign import as_numpy
from ctoa._problem.limits import Limits, read_limits, read_side
from ctoa._problem.variables import Layout, PyTree

Shapes = tuple[tuple[int, ...], ...]


def read_bounds(bounds: Any, layout: Layout) -> Limits:
    """The bounds on the flat vector, from `(lower, upper)` or SciPy's `Bounds`."""
    sides = sides_by_leaf(bounds, layout.structure, layout.shapes)
    lower, upper = (_flatten_side(side, layout) for side in sides)
    return read_limits(lower, upper, layout.dtype, "`bounds`")


def sides_by_leaf(bounds: Any, structure: Any, shapes: Shapes) -> tuple[list[Any], list[Any]]:
    """The lower and the upper bound of each leaf, as arrays that broadcast to its shape."""
    lower, upper = _as_pair(bounds, shapes)
    return (
        _spread_side(lower, -np.inf, structure, shapes, "the lower side of `bounds`"),
        _spread_side(upper, np.inf, structure, shapes, "the upper side of `bounds`"),
    )


def _as_pair(bounds: Any, shapes: Shapes) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or _one_pair_each(bounds, shapes):
        raise ValueError(
            "`bounds` must be a tuple (lower, upper), such as (0, None) or ([0, 1], [2, 3]), or "
            "SciPy's Bounds. For a list of one (low, high) pair per variable, pass "
            "tuple(map(list, zip(*pairs)))."
        )
    _warn_of_two_readings(bounds, shapes)
    return bounds[0], bounds[1]


def _warn_of_two_readings(bounds: tuple | list, shapes: Shapes) -> None:
    """For two variables, (lower, upper) and SciPy's pair for each look the same."""
    is_documented = isinstance(bounds, tuple) and not any(isinstance(s, tuple) for s in bounds)
    if is_documented or sum(map(math.prod, shapes)) != 2 or is_traced(bounds):
        return
    pairs = [side.tolist() if eqx.is_array(side) else side for side in map(as_numpy, bounds)]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        return
    (a, b), (c, d) = pairs
    if not all(np.size(limit) == 1 and not isinstance(limit, dict) for limit in (a, b, c, d)):
        return
    ordered = all(low is None or high is None or low < high for low, high in pairs)
    if ordered and (b is None or b != c):
        warn(
            f"`bounds` is read as (lower, upper): {a} <= x[0] <= {c} and {b} <= x[1] <= {d}. If "
            f"you meant a pair for each variable, {a} <= x[0] <= {b} and {c} <= x[1] <= {d}, pass "
            f"([{a}, {c}], [{b}, {d}]). If not, pass a tuple of two lists to silence this."
        )


def needs_one_vector(bounds: Any) -> bool:
    """Whether these bounds list the entries of one array, and so fit no tuple of scalars."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return isinstance(sides, tuple | list) and any(
        isinstance(side, list) or getattr(as_numpy(side), "size", 1) > 1 for side in sides
    )


def _one_pair_each(bounds: tuple | list, shapes: Shapes) -> bool:
    """SciPy's way for two variables, which would be misread as (lower, upper) without a word."""
    if shapes != ((2,),) or not all(isinstance(side, tuple) for side in bounds):
        return False
    repeated = not is_traced(bounds) and bounds[0] == bounds[1]
    has_none = any(limit is None for side in bounds for limit in side)
    return isinstance(bounds, list) or has_none or repeated


def _spread_side(
    side: PyTree, default: float, structure: Any, shapes: Shapes, name: str
) -> list[Any]:
    """Spread a pytree prefix over the variables."""
    chosen: list[Any] = [None] * len(shapes)

    def assign(limit: Any, subtree: PyTree) -> None:
        for index in jax.tree.leaves(subtree):
            chosen[index] = read_side(limit, default, name)

    def descend(limit: Any, subtree: PyTree) -> None:
        limit = as_numpy(limit)
        is_leaf = limit is None or eqx.is_array_like(limit)
        spans_one_array = isinstance(subtree, int) and isinstance(limit, list | tuple)
        if is_leaf or spans_one_array or subtree is None:
            return assign(limit, subtree)
        children, structure = _one_level(limit)
        branches, expected = _one_level(subtree)
        if structure != expected or isinstance(subtree, int):
            raise ValueError(
                f"{name} has the structure {structure} where `x0` has {expected}. Give it the "
                "structure of `x0` or of a prefix, with None for a part that has no bound."
            )
        for child, branch in zip(children, branches, strict=True):
            descend(child, branch)

    if side is None or isinstance(side, int | float | np.ndarray):
        chosen = [read_side(side, default, name)] * len(shapes)
    else:
        descend(side, jax.tree.unflatten(structure, range(len(shapes))))
    for limit, shape in zip(chosen, shapes, strict=True):
        try:
            if limit.shape not in ((), shape):
                np.broadcast_to(np.broadcast_to(0, limit.shape), shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {limit.shape} for a variable of shape {shape}. Give it that "
                "shape, or make it a scalar."
            ) from None
    return chosen


def _flatten_side(limits: list[Any], layout: Layout) -> Any:
    xp = jnp if is_traced(limits) else np
    pieces = []
    for limit, shape, doubled in zip(limits, layout.shapes, layout.is_complex, strict=True):
        pieces += [xp.full(shape, limit).ravel()] * (1 + doubled)
    return xp.concatenate(pieces)


def _one_level(node: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
