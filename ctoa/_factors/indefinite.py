"""LDLᵀ factors of a dense symmetric matrix with pivots of either sign, taken in the given order.

LAPACK has such a factor only with exchanges of rows, and JAX does not offer it. A regularized KKT
matrix needs no exchanges (Vanderbei, 1995).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.arrays import vecmat
from ctoa._base.devices import counted
from ctoa._base.indexing import at, put, window, with_window

# The most rows that are factored one by one before a product of matrices updates the next ones.
_BLOCK = 24


def factor(matrix: Array) -> tuple[Array, Array]:
    """L, with ones on its diagonal, and the diagonal of D."""
    size, blocks = len(matrix), -(-len(matrix) // _BLOCK)
    height = -(-size // blocks)
    places = np.arange(blocks * height, dtype=np.int32)
    padding = places.size - size
    matrix = jnp.pad(matrix, (0, padding)) + np.diag(places >= size).astype(matrix.dtype)

    def next_block(block: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (upper, pivots), first = carry, block * height
        panel = window(matrix, first, height)
        if blocks > 1:
            above = lax.dynamic_slice_in_dim(upper, first, height, 1) * pivots[:, None]
            panel -= jnp.matmul(above.T, upper, precision=lax.Precision.HIGHEST)

        def next_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, own = carry
            row = at(panel, k) - vecmat(at(rows, first + k, 1) * own, rows)
            pivot = at(row, first + k)
            row = jnp.where(places >= first + k, row * (1 / pivot), 0)
            return put(rows, row, k), put(own, pivot, k)

        rows, own = counted(height, next_row, (jnp.zeros_like(panel), jnp.zeros_like(panel[:, 0])))
        return with_window(upper, rows, first), with_window(pivots, own, first)

    start = jnp.zeros_like(matrix), jnp.zeros_like(matrix[0])
    upper, pivots = counted(blocks, next_block, start) if blocks > 1 else next_block(0, start)
    return upper[:size, :size].T, pivots[:size]
