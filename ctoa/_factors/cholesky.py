"""Cholesky factors of a dense symmetric matrix, shifted until it is positive definite."""

import jax.numpy as jnp
from jax import Array, lax

from ctoa._factors import unrolled
from ctoa._factors.shifts import Search, first_shift


def raised(diagonal: Array) -> Array:
    """Rounding in a stiff, semidefinite part of a matrix must not pass for negative curvature."""
    return (1 + 4 * float(jnp.finfo(diagonal.dtype).eps)) * diagonal


def factor(
    matrix: Array, diagonal: Array, shift_scale: Array, search: Search
) -> tuple[Array, Array]:
    """The factor of `matrix + diag(diagonal + shift * shift_scale)`, and the first such shift.

    One factorization both tests for positive definiteness and solves. It is NaN if none works.
    """
    on_diagonal = jnp.eye(diagonal.size, dtype=bool)

    def shifted_factor(matrix: Array, diagonal: Array, shift_scale: Array, shift: Array) -> Array:
        added = (diagonal + shift * shift_scale)[None, :]
        shifted = jnp.where(on_diagonal, raised(matrix + added), matrix)
        if unrolled.suits(len(matrix)):
            return unrolled.cholesky(shifted)
        # The transpose is the same matrix, in the order in which LAPACK stores it.
        return lax.linalg.cholesky(shifted.T, symmetrize_input=False)

    frozen = lax.stop_gradient((matrix, diagonal, shift_scale))

    def attempt(shift: Array, _: Array) -> tuple[Array, Array]:
        lower = shifted_factor(*frozen, shift)
        return lower, jnp.isnan(lower[-1, -1])

    lower, shift = first_shift(attempt, on_diagonal.astype(matrix.dtype), search)
    if search.replay:
        # Where the search did not run, any matrix that has a factor will do.
        matrix = jnp.where(search.active, matrix, on_diagonal)
        lower = shifted_factor(matrix, jnp.where(search.active, diagonal, 0), shift_scale, shift)
    return lower, shift


def substitute(lower: Array, vector: Array, transpose: bool) -> Array:
    if unrolled.suits(len(lower)):
        return unrolled.substitute(lower, vector, transpose)
    column = vector[:, None]
    return lax.linalg.triangular_solve(
        lower, column, left_side=True, lower=True, transpose_a=transpose
    )[:, 0]


def solve(lower: Array, vector: Array) -> Array:
    return substitute(lower, substitute(lower, vector, False), True)
