"""Factors and solves for tiny matrices, written out entry by entry.

An accelerator fuses this arithmetic with its neighbours. A call to its library is several launches.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.target import for_accelerator

# The code grows with the cube of the side, and past this takes longer to compile than all the rest.
_LARGEST_SIDE = 8


def suits(side: int) -> bool:
    return 0 < side <= _LARGEST_SIDE and for_accelerator()


def _entries(array: Array) -> list[Any]:
    """A vector or a matrix, as a list of scalars or of such lists."""
    flat = [lax.squeeze(part, [0]) for part in lax.split(array.ravel(), [1] * array.size)]
    width = array.shape[-1]
    return flat if array.ndim == 1 else [flat[k : k + width] for k in range(0, len(flat), width)]


def _joined(scalars: Iterable[Array]) -> Array:
    return lax.concatenate([lax.reshape(scalar, (1,)) for scalar in scalars], 0)


def _less_products(first: Array, left: Iterable[Array], right: Iterable[Array]) -> Array:
    return functools.reduce(operator.sub, map(lax.mul, left, right, strict=False), first)


def _plus_products(first: Array, left: Iterable[Array], right: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, map(lax.mul, left, right, strict=False), first)


def cholesky(matrix: Array) -> Array:
    """The lower factor. Its last entry is NaN if it has none."""
    given, side = _entries(matrix), len(matrix)
    rows: list[list[Array]] = [[] for _ in range(side)]
    for j in range(side):
        pivot = _less_products(given[j][j], rows[j], rows[j])
        root = lax.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        for i in range(j + 1, side):
            rows[i].append(_less_products(given[i][j], rows[i], rows[j]) / root)
        rows[j].append(root)
    zero = jnp.zeros_like(given[0][0])
    return _joined(a for row in rows for a in row + [zero] * (side - len(row))).reshape(side, side)


def substitute(lower: Array, vector: Array, transpose: bool) -> Array:
    rows, right, found = _entries(lower), _entries(vector), dict[int, Array]()
    for i in reversed(range(len(right))) if transpose else range(len(right)):
        known = (rows[j][i] if transpose else rows[i][j] for j in found)
        found[i] = _less_products(right[i], known, found.values()) / rows[i][i]
    return _joined(found[i] for i in range(len(right)))


def with_damping(lower: Array, dampings: Array, right: Array) -> tuple[Array, Array]:
    """What `triangulate` gives for [lower, diag(dampings)], and `right` followed by zeros.

    Each of Householder's reflections takes in one more of them, and so the zeros cost nothing.
    """
    side, zero = len(lower), jnp.zeros_like(lower, shape=())
    rows = [*_entries(lower), _entries(right)]
    rests: list[list[Array]] = [[] for _ in rows]
    for k, damping in enumerate(_entries(dampings)):
        pivot, rest = rows[k][k], [*rests[k], damping]
        norm = lax.sqrt(_plus_products(pivot * pivot, rest, rest))
        norm = lax.select(pivot < 0, -norm, norm)
        head, rows[k][k] = pivot + norm, -norm
        for j in range(k + 1, side + 1):
            share = _plus_products(head * rows[j][k], rest, rests[j]) / (norm * head)
            rows[j][k] -= share * head
            rests[j] = [a - share * b for a, b in zip([*rests[j], zero], rest, strict=True)]
    flat = (rows[i][j] if j <= i else zero for i in range(side) for j in range(side))
    return _joined(flat).reshape(side, side), _joined(rows[-1])


def triangulate(both: Array, share: float) -> tuple[Array, Array]:
    """As `orthogonal.triangulate`, for the columns and then the right-hand side as rows of `both`.

    A column is dropped once no more than this share of it is left.
    """
    rest, side, zero = list(both), len(both) - 1, jnp.zeros_like(both, shape=())
    least = [share**2 * jnp.sum(column * column) for column in rest[:side]]
    rows = [[zero] * side for _ in rest]
    for k in range(side):
        column = rest[k]
        square = jnp.sum(column * column)
        counts = square > least[k]
        square = jnp.where(counts, square, 1)
        for j in range(k, side + 1):
            product = jnp.where(counts, jnp.sum(rest[j] * column), 0)
            rows[j][k] = product * lax.rsqrt(square)
            rest[j] -= product / square * column
    return _joined(a for row in rows[:-1] for a in row).reshape(side, side), _joined(rows[-1])
