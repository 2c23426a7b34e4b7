"""Solves dense KKT equations, whose rows and variables have been brought to sizes near 1."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from ctoa._base.arrays import PairMap, largest, matvec, scrambled, vecmat, weighted_gram
from ctoa._base.precision import EpsTo, epsilon
from ctoa._base.pytrees import change_if
from ctoa._factors.elimination import Eliminated

# An LU factor serves if it finds a known solution to this error: 0.4% in float32. That of a
# singular matrix is off by about the whole solution.
_REGULAR = EpsTo(0.35)


def invert_saddle(
    hessian: Array, jacobian: Array, terms: Array, signs: Array, kept_rows: int
) -> PairMap:
    """The pseudo-inverse of [[H, Jᵀ], [J, -diag(signs)]].

    Only the first `kept_rows` signs may be zero. The other rows may be many, as in a fit, and so
    are condensed. Where that leaves too few digits, or the matrix is singular, the slower
    elimination takes over. `terms` are those whose rounding is in each entry of J.
    """
    (kept, soft), n = jnp.split(jacobian, [kept_rows]), len(hessian)
    condensed = hessian + weighted_gram(soft, signs[kept_rows:])
    corner = -jnp.diag(signs[:kept_rows])
    matrix = jnp.block([[condensed, kept.T], [kept, corner]])
    empty = ~jnp.any(matrix != 0, axis=1)
    matrix += jnp.diag(empty)
    factors, known = lu_factor(matrix), 1 + scrambled(matrix[0], 1)[0] / 2
    error = largest(lu_solve(factors, matvec(matrix, known)) - known)
    is_regular = error <= _REGULAR(epsilon(matrix))

    def eliminate(_: Eliminated, needed: Array) -> Eliminated:
        square, rows, sizes = (jnp.where(needed, a, 0) for a in (hessian, jacobian, terms))
        return Eliminated.of(square, rows, sizes, signs)

    eliminated = change_if(~is_regular, eliminate, Eliminated.blank(hessian, jacobian))

    def by_factor(dual: Array, gap: Array) -> tuple[Array, Array]:
        dual += vecmat(signs[kept_rows:] * gap[kept_rows:], soft)
        right = jnp.where(empty, 0, jnp.concatenate([dual, gap[:kept_rows]]))
        x, y = jnp.split(lu_solve(factors, right), [n])
        return x, jnp.concatenate([y, signs[kept_rows:] * (matvec(soft, x) - gap[kept_rows:])])

    return lambda dual, gap: lax.cond(
        is_regular, by_factor, lambda *right: eliminated.solve(hessian, signs, *right), dual, gap
    )
