"""Solves KKT equations that are singular or nearly so, by eliminating their rows in turn.

This is the null-space method with a basis from Gaussian elimination, which for the rows of a fit is
that of Peters and Wilkinson (1970). No Jacobian is squared, and blocks that are apart stay apart.
An entry is zero once it is only the rounding of its own terms, so no rank depends on any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from ctoa._base.arrays import matvec, vecmat
from ctoa._base.devices import while_loop
from ctoa._base.indexing import at
from ctoa._base.precision import HALF_PRECISION, EpsTo, epsilon

# A difference that leaves less than this share of its terms is zero. That is 11 roundings in
# float32, where ordinary problems come close to it, and 220 in float64.
_CANCELLED = EpsTo(0.85)


class _Reduced(NamedTuple):
    """A matrix after operations on its columns, which `basis` has undergone too.

    Attributes:
        solved: The columns whose pivot was in a hard row.
        null: Those with no pivot. They are zero in `matrix`.
    """

    matrix: Array
    basis: Array
    solved: Array
    null: Array


def _reduce(matrix: Array, terms: Array, hard: Array) -> _Reduced:
    """Complete pivoting, in the hard rows first. Each of those is cleared but for its pivot."""
    (m, n), least = matrix.shape, _CANCELLED(epsilon(matrix))
    places, identity = jnp.arange(n), jnp.eye(n, dtype=matrix.dtype)

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        both, terms, solved, null, _ = carry
        peaks = jnp.max(jnp.where(null[None, :], jnp.abs(both[:m]), 0), axis=1)
        is_hard = jnp.any(hard & (peaks > 0))
        row = at(both, jnp.argmax(jnp.where(hard == is_hard, peaks, 0)))
        place = jnp.argmax(jnp.where(null, jnp.abs(row), 0))
        found = jnp.any(peaks > 0)
        chosen = found & (places == place)
        column = at(both, place, 1) / jnp.where(found, at(row, place), 1)
        taken = column[:, None] * jnp.where(found & (null | is_hard), row, 0)[None, :]
        terms = jnp.maximum(terms, jnp.abs(taken))
        both = jnp.where(jnp.abs(both - taken) <= least * terms, 0, both - taken)
        both = jnp.where(chosen[None, :], column[:, None], both)
        terms = jnp.where(chosen[None, :], jnp.abs(column)[:, None], terms)
        return both, terms, solved | (chosen & is_hard), null & ~chosen, found

    matrix = jnp.where(jnp.abs(matrix) <= least * terms, 0, matrix)
    start: tuple[Array, ...] = (
        jnp.concatenate([matrix, identity]),
        jnp.concatenate([terms, identity]),
        places < 0,
        places >= 0,
        jnp.array(m > 0),
    )
    both, _, solved, null, _ = while_loop(lambda carry: carry[4], eliminate, start) if m else start
    return _Reduced(both[:m], both[m:], solved, null)


def _left_inverse(columns: Array, kept: Array) -> Array:
    """For columns that hold an identity, and so lose nothing in the normal equations."""
    columns = jnp.where(kept[None, :], columns, 0)
    lower = jnp.linalg.cholesky(columns.T @ columns + jnp.diag(~kept))
    return cho_solve((lower, True), columns.T)


class Eliminated(NamedTuple):
    """The pseudo-inverse of [[H, Jᵀ], [J, -diag(signs)]], for signs of 1, -1 and 0 (a hard row).

    With x = `basis` ξ, the hard rows decide some entries of ξ, and the curvature the others.

    Attributes:
        by_rows, by_duals: The maps to those two parts of ξ.
        soft: The other rows, as functions of ξ.
        onward: Takes the flat directions out of a vector.
    """

    basis: Array
    soft: Array
    by_rows: Array
    by_duals: Array
    onward: Array

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, row_terms: Array, signs: Array) -> Eliminated:
        hard, eps = signs == 0, epsilon(hessian)
        rows, basis, solved, unfelt = _reduce(jacobian, row_terms, hard)
        soft, free = jnp.where(hard[:, None], 0, rows), jnp.where(solved[None, :], 0, basis)
        curvature = free.T @ hessian @ free + soft.T @ (signs[:, None] * soft)
        terms = jnp.sum(jnp.abs(free) * (jnp.abs(hessian) @ jnp.abs(free)), 0) + jnp.sum(soft**2, 0)
        # Where no residual of a fit changes, a faint curvature only shows how inexact the fit is.
        slopes = jnp.sum(jnp.where(hard[:, None], 0, jacobian) ** 2, 0)
        faint = HALF_PRECISION(eps) / _CANCELLED(eps) * vecmat(slopes, free**2)
        terms += jnp.where(unfelt, faint, 0)
        scales = jnp.where(solved, 0, lax.rsqrt(jnp.where(terms > 0, terms, 1)))

        balanced = scales[:, None] * curvature * scales[None, :]
        inner = _reduce(balanced, jnp.ones_like(balanced), jnp.ones_like(solved))
        steps = scales[:, None] * inner.basis
        # Each flat direction has an entry of its own in x, which is brought to 1 here.
        flat = free @ (steps / jnp.where(solved, 1, scales)[None, :])
        along_flat = flat @ _left_inverse(flat, inner.null & ~solved)
        return cls(
            basis,
            soft,
            _left_inverse(rows - soft, solved),
            steps @ _left_inverse(inner.matrix, inner.solved) * scales[None, :],
            jnp.eye(len(basis), dtype=basis.dtype) - along_flat,
        )

    @classmethod
    def blank(cls, hessian: Array, jacobian: Array) -> Eliminated:
        return cls(*map(jnp.zeros_like, (hessian, jacobian, jacobian.T, hessian, hessian)))

    def solve(self, hessian: Array, signs: Array, dual: Array, gap: Array) -> tuple[Array, Array]:
        """The least solution, without what flat directions and dependent rows cannot take up."""
        dual = matvec(self.onward, dual)

        def unbalanced(steps: Array) -> tuple[Array, Array]:
            pulls = signs * (matvec(self.soft, steps) - gap)
            left = dual - matvec(hessian, matvec(self.basis, steps))
            return vecmat(left, self.basis) - vecmat(pulls, self.soft), pulls

        steps = matvec(self.by_rows, gap)
        steps += matvec(self.by_duals, unbalanced(steps)[0])
        left, pulls = unbalanced(steps)
        return matvec(self.onward, matvec(self.basis, steps)), pulls + vecmat(left, self.by_rows)
