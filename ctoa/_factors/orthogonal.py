"""Triangular factors for least squares, which keep the digits that the normal equations lose."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import matvec
from ctoa._base.precision import epsilon
from ctoa._base.target import for_accelerator
from ctoa._factors import unrolled

# Up to this many columns, a plain loop beats a call to a library.
_FEW_COLUMNS = 48
# On an accelerator a trip of that loop is eight launches, or two if it is written out. With more
# columns than this, that would take too long to compile.
_MOST_UNROLLED = 16
# A column of which fewer roundings than this are left depends on those before it.
_DEPENDENT = 30


def triangulate(columns: Array, right: Array, full_rank: bool = False) -> tuple[Array, Array]:
    """A lower triangular L and a vector c such that ‖Aᵀv - right‖² = ‖Lᵀv - c‖² + a constant.

    The rows of A = `columns` are the matrix's columns. This is modified Gram-Schmidt on them and on
    the right-hand side together, which is as stable as Householder's method (Björck, 1967).
    A column that rounding could have made independent is dropped, unless A has `full_rank`.
    """
    count, both = len(columns), jnp.concatenate([columns, right[None]])
    if count > _FEW_COLUMNS:
        upper = jnp.linalg.qr(both.T, mode="r")[:count]
        upper = jnp.pad(upper, ((0, count - len(upper)), (0, 0)))
        return upper[:, :count].T, upper[:, count]
    share = 0 if full_rank else _DEPENDENT * epsilon(right)
    if unrolled.suits(count):
        return unrolled.triangulate(both, share)
    least = share**2 * matvec(both * both, jnp.ones_like(right))
    places = jnp.arange(count + 1)

    def eliminate(k: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, upper, column = carry
        products = matvec(rest, column)
        counts = products[k] > least[k]
        square = jnp.where(counts, products[k], 1)
        products = jnp.where(counts & (places >= k), products, 0)
        upper = lax.dynamic_update_index_in_dim(upper, products * lax.rsqrt(square), k, 0)
        rest = rest - (products / square)[:, None] * column[None, :]
        # Read during the update that overwrites it, the column would cost a copy of the matrix.
        return rest, upper, lax.dynamic_index_in_dim(rest, k + 1, keepdims=False)

    blank = jnp.zeros_like(right, shape=(count, count + 1))
    start: tuple[Array, ...] = both, blank, both[0]
    if for_accelerator() and count <= _MOST_UNROLLED:
        upper = functools.reduce(lambda carry, k: eliminate(k, carry), range(count), start)[1]
    else:
        upper = lax.fori_loop(0, count, eliminate, start)[1]
    return upper[:, :count].T, upper[:, count]
