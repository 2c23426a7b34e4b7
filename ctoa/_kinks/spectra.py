"""Limits on all eigenvalues of a matrix, which are limits on the least one and the largest one."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ctoa._graph.flat import Flat
from ctoa._graph.graph import Value
from ctoa._graph.jaxprs import holds
from ctoa._kinks.ranks import Ranked, Selection
from ctoa._problem.limits import Limits
from ctoa._problem.statement import Statement


class Spectrum(NamedTuple):
    """Eigenvalues or singular values that a constraint limits alike.

    Attributes:
        ends: Each end of the lists that is limited, and where it is along the last axis.
        limits: The constraint's, without those that the ends imply.
    """

    value: Value
    ends: list[tuple[Selection, np.ndarray]]
    limits: Limits


def with_plain_limits(statement: Statement) -> Statement:
    """With one number for limits that repeat it, which is still seen once they are traced."""

    def plain(limits: Limits, shape: tuple[int, ...]) -> Limits:
        sides = limits.lower, limits.upper
        if limits.lower.shape != shape or not all(map(_is_alike, sides)):
            return limits
        return dataclasses.replace(limits, lower=sides[0][..., :1], upper=sides[1][..., :1])

    is_listed = any(limits.lower.size > 1 for limits in statement.limits)
    if not (is_listed and holds(statement.functions.closed, {"eigh", "svd"})):
        return statement
    pairs = zip(statement.limits, statement.shapes, strict=True)
    limits = tuple(plain(*pair) if pair[1] else pair[0] for pair in pairs)
    return dataclasses.replace(statement, limits=limits)


def spectrum_in(
    flat: Flat, ranked: dict[Value, Ranked], result: Value, limits: Limits
) -> Spectrum | None:
    value, slope = _beneath(flat, result)
    if value not in ranked or flat.uses[value] != 1 or value.aval.shape != result.aval.shape:
        return None
    sorting, codes = ranked[value]
    if sorting.node.name not in ("eigh", "svd") or codes.shape[-1:] != (sorting.length,):
        return None
    lists, ranks = np.divmod(codes, sorting.length)
    order = ranks.reshape(-1, sorting.length)[0]
    is_whole = np.all(lists == lists[..., :1]) and np.all(ranks == order)
    if not (is_whole and len(set(order)) == order.size > 1):
        return None
    if limits.lower.shape[-1:] not in ((), (1,)):
        return None

    def at_end(side: int) -> np.ndarray:
        return order == (sorting.length - 1 if side > 0 else 0)

    sides = [slope] * limits.any_upper + [-slope] * limits.any_lower
    if not sides or (sorting.node.name == "svd" and -1 in sides):
        return None
    xp = (
        np if isinstance(limits.lower, np.ndarray) and isinstance(limits.upper, np.ndarray) else jnp
    )
    lower, upper = (
        xp.where(np.broadcast_to(at_end(sign * slope), codes.shape), side, sign * np.inf)
        for sign, side in ((-1, limits.lower), (1, limits.upper))
    )
    dtype = limits.lower.dtype
    kept = Limits(
        lower.astype(dtype), upper.astype(dtype), limits.any_lower, limits.any_upper, False
    )
    ends = [(Selection(sorting, side, 1, lists[..., :1], False), at_end(side)) for side in sides]
    is_equal_alone = limits.any_equal and not (limits.any_lower and limits.any_upper)
    return None if is_equal_alone else Spectrum(value, ends, kept)


def _beneath(flat: Flat, value: Value) -> tuple[Value, int]:
    """What this is a linear function of, the same one along its last axis, and its slope's sign."""
    slope = 1
    while flat.uses[value] == 1 and (node := flat.makers.get(value)):
        moving = [place for place, operand in enumerate(node.inputs) if operand in flat.moving]
        fixed = [operand for operand in node.inputs if operand not in flat.moving]
        if len(moving) != 1 or not all(
            _is_alike(v.aval if v.constant is None else v.constant) for v in fixed
        ):
            break
        if node.name == "mul" or (node.name, moving) == ("div", [0]):
            sign = flat.sign(fixed[0])
        else:
            sign = {"add": 1, "neg": -1, "sub": -1 if moving[0] else 1}.get(node.name, 0)
        if not sign:
            break
        value, slope = node.inputs[moving[0]], slope * sign
    return value, slope


def _is_alike(array: Any) -> bool:
    if array.shape[-1:] in ((), (1,)):
        return True
    return isinstance(array, np.ndarray) and bool(np.all(array == array[..., :1]))
