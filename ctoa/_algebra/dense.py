"""The Hessian and the Jacobian in full."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Algebra, Condensed, Inverted, Lifted, RightSide, Saddle, Solvable
from ctoa._algebra.products import Products
from ctoa._base.arrays import PairMap, irregular, largest, matvec, vecmat, weighted_gram, without
from ctoa._base.precision import EpsTo, epsilon
from ctoa._base.pytrees import repeat_if
from ctoa._factors import cholesky
from ctoa._factors.saddle import invert_saddle
from ctoa._factors.shifts import INVERSE_ITERATIONS, Search
from ctoa._problem.cones import Frame
from ctoa._problem.derivatives import jacobian
from ctoa._problem.standard import Problem

# The rows of a cone are as inexact as its frame: this many times the rounding of their own terms.
_FRAME_ERROR = EpsTo(-0.2)


class Dense(Solvable):
    """Both matrices in full."""

    reveals_rank = True

    def __init__(self, hessian: Array, jacobian: Array) -> None:
        # Forward mode yields J by its columns. Read that way, it is never transposed in memory.
        self.hessian, self.jacobian, self._columns = hessian, jacobian, jacobian.T

    def hessian_times(self, direction: Array) -> Array:
        return matvec(self.hessian, direction)

    def jacobian_times(self, direction: Array) -> Array:
        return vecmat(direction, self._columns)

    def transpose_times(self, weights: Array) -> Array:
        return matvec(self._columns, weights)

    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        hessian, columns = jnp.abs(self.hessian), jnp.abs(self._columns)
        stationarity = matvec(hessian, jnp.abs(x)) + matvec(columns, jnp.abs(multipliers))
        return stationarity, vecmat(jnp.abs(x), columns)

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        # A maximum down the columns vectorizes, and one along the rows does not.
        def peaks(columns: Array) -> Array:
            return jnp.max(jnp.abs(columns) * lengths[:, None], axis=0, initial=0)

        return peaks(self.hessian), peaks(self._columns)

    def own_curvatures(self) -> Array:
        return jnp.abs(jnp.diagonal(self.hessian))

    def column_squares(self, weights: Array) -> Array:
        return matvec(self._columns * self._columns, weights)

    def turned(self, frame: Frame) -> Dense:
        return Dense(self.hessian, frame.turn_rows(self._columns).T)

    def invert(self, matrix: Condensed, search: Search, rhs: RightSide) -> Inverted:
        full, rows = self.hessian, self.jacobian
        if matrix.dropped is not None:
            full, rows = without(full, matrix.dropped), jnp.where(matrix.dropped[None, :], 0, rows)
        if matrix.weights.size:
            full = full + weighted_gram(rows, matrix.weights)
        lower, shift = cholesky.factor(full, matrix.diagonal, matrix.shift_scale, search)

        def solve(vector: Array) -> Array:
            return cholesky.solve(lower, vector)

        def sharpen(mode: Array) -> Array:
            mode = lax.stop_gradient(solve(matrix.shift_scale * mode))
            return mode / largest(mode)

        start = irregular(matrix.shift_scale)
        mode = repeat_if(search.finds_saddle(shift), INVERSE_ITERATIONS, sharpen, start)
        return Inverted(solve(rhs.condensed), shift, solve, mode)

    def invert_saddle(self, saddle: Saddle) -> PairMap:
        def scaled(factors: Array, matrix: Array) -> Array:
            # What is left out may not be finite.
            kept = (factors != 0)[:, None] & (saddle.columns != 0)[None, :]
            return jnp.where(kept, factors[:, None] * matrix * saddle.columns[None, :], 0)

        diagonal_terms = 0 if saddle.diagonal_terms is None else jnp.diag(saddle.diagonal_terms)
        matrices = (
            scaled(saddle.columns, self.hessian + diagonal_terms),
            scaled(saddle.rows, self.jacobian),
        )
        terms, cones = jnp.abs(self._columns), saddle.cones
        if cones:
            pooled = cones.among(jax.vmap(cones.pooled)(terms))
            terms = cones.placed(terms, _FRAME_ERROR(epsilon(terms)) * pooled)
        return invert_saddle(
            *matrices, scaled(saddle.rows, terms.T), saddle.signs, saddle.kept_rows
        )


@dataclass(frozen=True)
class DenseAlgebra(Algebra):
    """Forms both matrices.

    Attributes:
        chunk: How many columns are computed at a time, if not all of them.
    """

    name = "dense"
    chunk: int | None = None
    curvature: str = "hessian"

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Dense]:
        if self.chunk is not None:
            both_times = Products(problem, x, multipliers).both_times

            def column(index: Array) -> Array:
                return jnp.concatenate(both_times((jnp.arange(x.size) == index).astype(x.dtype)))

            both = lax.map(column, jnp.arange(x.size), batch_size=self.chunk)
            return problem.lift(x, multipliers), Dense(both[:, : x.size], both[:, x.size :].T)

        # One sweep over the gradient and g together gives the Hessian and the Jacobian.
        def lifted(x: Array) -> tuple[tuple[Array, Array], Lifted]:
            values = problem.lift(x, multipliers)
            return values[:2], values

        (hessian, rows), values = jacobian(lifted, problem.mode)(x)
        # Forward mode computes the columns, which are the rows too. This way nothing is moved.
        return values, Dense(hessian if problem.mode == "reverse" else hessian.T, rows)
