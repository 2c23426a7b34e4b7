"""The derivatives of a sum of squares, from its residuals' Jacobian alone."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Algebra, Condensed, Derivatives, Lifted, RightSide, Solvable
from ctoa._algebra.dense import Dense
from ctoa._base.arrays import Map, irregular
from ctoa._base.precision import FAINT_SHIFT, NEARLY_ROUNDING, epsilon
from ctoa._factors import cholesky, unrolled
from ctoa._factors.orthogonal import triangulate
from ctoa._factors.shifts import Search
from ctoa._problem.squares import Squares
from ctoa._problem.standard import Problem, Residual

# A robust loss has no curvature at an outlier, or a negative one. It is given this share of that of
# the parabola with the same slope. More would slow the last steps, and less would blind the first.
_LEAST_STIFFNESS = 0.03
# Under a solver that has no use for J, the verdict forms it only up to this many entries.
_MOST_ENTRIES = 10**7

Damped = Callable[[Array, Array], tuple[Array, Map]]


class Fit(Derivatives):
    """The Gauss-Newton matrix JᵀWJ in place of the Hessian.

    Attributes:
        rows: J, as the Jacobian of `Residual`'s constraints.
        weights: The diagonal of W.
        columns: The diagonal of JᵀWJ.
    """

    def __init__(self, rows: Solvable, squares: Squares) -> None:
        self.rows, self.squares = rows, squares
        residuals, pulls, stiffness = squares
        secant = jnp.where(residuals == 0, 1, pulls / jnp.where(residuals == 0, 1, residuals))
        self.weights = jnp.maximum(stiffness, _LEAST_STIFFNESS * secant)
        self._none = residuals[:0]

    @functools.cached_property
    def columns(self) -> Array:
        return lax.stop_gradient(self.rows.column_squares(self.weights))

    def hessian_times(self, direction: Array) -> Array:
        return self.rows.transpose_times(self.weights * self.rows.jacobian_times(direction))

    def jacobian_times(self, direction: Array) -> Array:
        return self._none

    def transpose_times(self, weights: Array) -> Array:
        return jnp.zeros_like(self.columns)

    def residual_terms(self, x: Array) -> Array:
        """|J||x|, whose rounding is that of the residuals."""
        return self.rows.magnitudes(x, jnp.zeros_like(self.weights))[1]

    def weighted(self, weights: Array) -> Fit:
        """That of the plain sum of squares of the residuals times these weights."""
        values = weights * self.squares.residuals
        if isinstance(self.rows, Dense):  # The squares of the weights could overflow.
            rows = Dense(self.rows.hessian, (self.rows.jacobian.T * weights[None, :]).T)
            return Fit(rows, Squares(values, values, jnp.ones_like(values)))
        return Fit(self.rows, Squares(self.squares.residuals, weights * values, weights * weights))

    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        terms = self.weights * self.residual_terms(x) + jnp.abs(self.squares.pulls)
        return self.rows.magnitudes(jnp.zeros_like(x), terms)[0], self._none

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        return self.columns * lengths, self._none

    def damped(self, scales: Array, replay: bool) -> tuple[Damped, float]:
        """A solver of the damped problem, and the least damping that it can bear.

        It takes λ and the variables that are held, and returns the p that minimizes the model plus
        λ‖scales p‖²/2, and the inverse of that sum's matrix.
        """
        eps = epsilon(scales)
        if isinstance(self.rows, Dense):
            return self._by_triangles(scales), NEARLY_ROUNDING(eps) ** 2
        return self._by_normal_equations(scales, replay), FAINT_SHIFT(eps)

    @property
    def norms(self) -> Array:
        """The length of each column, or 1 for one of zeros."""
        return jnp.sqrt(jnp.where(self.columns > 0, self.columns, 1))

    def rank(self, least: float) -> Array:
        """About how many singular values of a dense J, with unit columns, exceed `least`.

        The pivots alone do not tell, as two that are merely small make one such value tiny.
        """
        lower = self._triangle[0]
        pivots = jnp.diagonal(lower)
        lower += jnp.diag((pivots == 0).astype(lower.dtype))
        growth = cholesky.substitute(lower, irregular(pivots), transpose=False)
        return jnp.sum((pivots != 0) & (least * jnp.abs(growth) < 1), dtype=jnp.int32)

    @functools.cached_property
    def _triangle(self) -> tuple[Array, Array]:
        """The factor of a dense J whose columns have unit length, and its right-hand side."""
        roots = jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1))
        columns = cast(Dense, self.rows).jacobian.T * jnp.where(self.weights > 0, roots, 0)[None, :]
        return triangulate(columns / self.norms[:, None], -self.squares.pulls / roots)

    def _by_triangles(self, scales: Array) -> Damped:
        lower, right = self._triangle
        lower = lower * (self.norms / scales)[:, None]

        def solve(damping: Array, held: Array) -> tuple[Array, Map]:
            dampings, free = (
                jnp.where(held, 1, jnp.sqrt(damping)),
                jnp.where(held[:, None], 0, lower),
            )
            if unrolled.suits(len(lower)):
                factor, top = unrolled.with_damping(free, dampings, right)
            else:
                both = jnp.concatenate([free, jnp.diag(dampings)], axis=1)
                padded = jnp.concatenate([right, jnp.zeros_like(right)])
                factor, top = triangulate(both, padded, full_rank=True)

            def invert(vector: Array) -> Array:
                return cholesky.solve(factor, jnp.where(held, 0, vector / scales)) / scales

            return cholesky.substitute(factor, top, transpose=True) / scales, invert

        return solve

    def _by_normal_equations(self, scales: Array, replay: bool) -> Damped:
        gradient, shift_scale = self.rows.transpose_times(self.squares.pulls), scales * scales
        zero = jnp.zeros_like(scales, shape=())

        def solve(damping: Array, held: Array) -> tuple[Array, Map]:
            matrix = Condensed(
                held, self.weights, jnp.where(held, 1, damping) * shift_scale, shift_scale
            )
            descent = jnp.where(held, 0, -gradient)
            search = Search(damping, zero == 0, replay, zero != 0, zero + jnp.inf)
            found = self.rows.invert(matrix, search, RightSide(descent, descent))
            return found.solution, lambda vector: found.solve(jnp.where(held, 0, vector))

        return solve


def can_be_dense(problem: Problem, derivatives: Derivatives) -> bool:
    """Whether J may be formed beside these derivatives, which a solver holds in its place."""
    entries = problem.size * Residual.of(problem).constraint_count
    return isinstance(derivatives, Dense) and entries <= _MOST_ENTRIES


@dataclass(frozen=True)
class FitAlgebra(Algebra):
    """For a fit with no constraints but bounds.

    Attributes:
        rows: The algebra of its `Residual` problem.
    """

    rows: Algebra
    curvature = "gauss_newton"

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.rows.name

    @property
    def decisive(self) -> frozenset[int]:
        return self.rows.decisive

    @property
    def is_lasting(self) -> bool:
        return self.rows.is_lasting

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Fit]:
        residual = Residual.of(problem)
        unweighted = jnp.zeros_like(x, shape=(residual.constraint_count,))
        (_, _, (cost, squares)), rows = self.rows.expand(residual, x, unweighted)
        fit = Fit(cast(Solvable, rows), cast(Squares, squares))
        return (rows.transpose_times(fit.squares.pulls), multipliers, cost), fit
