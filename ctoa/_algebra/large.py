"""Derivatives of a problem that is too large to be dense, and the solves with them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._algebra import costs
from ctoa._algebra.base import (
    Algebra,
    Condensed,
    Inverted,
    Lifted,
    Pair,
    RightSide,
    Saddle,
    Solvable,
)
from ctoa._algebra.matrices import Entries, Matrix, Operator, WithWideRows
from ctoa._algebra.preconditioners import coarse_correction, factored, with_low_rank
from ctoa._algebra.products import Products
from ctoa._algebra.repeated import Repeated
from ctoa._algebra.structure import Assembly, Coarsening, Compression
from ctoa._base.arrays import Map, PairMap, largest, scrambled, vecmat
from ctoa._base.devices import while_loop
from ctoa._base.indexing import take
from ctoa._base.precision import FAINT_SHIFT, EpsTo
from ctoa._base.pytrees import choose
from ctoa._base.target import for_accelerator
from ctoa._factors import conjugate_gradients
from ctoa._factors.shifts import INVERSE_ITERATIONS, Search, first_shift
from ctoa._problem.cones import Frame
from ctoa._problem.standard import Problem

# An inexact solve leaves this share of the error that the step is to remove.
_FORCING = 0.01
# Each restart loses what conjugate gradients have learnt, so they get 2 n iterations, within these.
_ITERATIONS = 2000, 20_000
# Where only wide rows are left to them, this many iterations make a solve as good as exact.
_POLISHING = 4
# The relative error of a solve that only corrects a step, and of one that refinement will improve.
_CORRECTION_ERROR, _SADDLE_ERROR = EpsTo(0.2), EpsTo(0.3)
# The squared residual, of a random vector with unit entries, that rules out negative curvature.
_PROBE_ERROR = 1e-4
# In units of the shift: what keeps a preconditioner definite, and what a residual is weighed by
# where a variable has no curvature of its own.
_PRECONDITIONER_FLOOR, _LEAST_CURVATURE = EpsTo(0.6), EpsTo(0.4)
# The KKT equations are refined from a penalty this narrow, which leaves a third of the digits, and
# from a shift that holds a variable which nothing else does.
_SADDLE_WIDTH, _SADDLE_SHIFT = EpsTo(0.65), EpsTo(0.9)
# With no curvature of its own, it is held by this many roundings of the penalty's stiffness.
_SADDLE_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class LargeAlgebra(Algebra):
    """A sparse factor, conjugate gradients, or both.

    Attributes:
        assembly: What is factored, or None. The factor is the solver if it holds the whole matrix,
            and the preconditioner if it leaves out wide rows or the Hessian.
        coarsening: A second level for the diagonal preconditioner, or None.
        repeated: What yields the entries, or None if they come from products with the colours.
    """

    name: str
    compression: Compression
    assembly: Assembly | None = None
    coarsening: Coarsening | None = None
    curvature: str = "hessian"
    repeated: Repeated | None = None

    @property
    def decisive(self) -> frozenset[int]:
        return self.compression.decisive

    @property
    def is_lasting(self) -> bool:
        return self.repeated is None  # Formulas name the values of one very trace.

    def time(self, products_time: float) -> float:
        """That of a step by the sparse factor, if products would find the entries in this time."""
        method, _, _, gram = cast(Assembly, self.assembly)
        entries_time = products_time if self.repeated is None else self.repeated.time
        has_wide_rows = self.compression.wide.size > 0
        return costs.sparse_step(entries_time, method.time, 2 * gram.size, has_wide_rows)

    def prepared(self, problem: Problem) -> Problem:
        return problem if self.repeated is None else self.repeated.taped(problem)

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Large]:
        if self.repeated is not None:
            lifted, entries = self.repeated.expand(problem, x, multipliers)
            return lifted, Large(self, x, *entries)
        products = Products(problem, x, multipliers)
        entries = by_colours(self.compression, products, x)
        return problem.lift(x, multipliers), Large(self, x, *entries, products=products)


def indicators(labels: np.ndarray, wanted: np.ndarray, like: Array) -> Array:
    """For each wanted label, a row with ones where it is found."""
    # Left as constants, these would be worked out by the compiler, and slowly.
    chosen = lax.optimization_barrier(labels)[None, :] == wanted[:, None]
    return jnp.zeros_like(like, shape=()) + chosen.astype(like.dtype)


def by_colours(compression: Compression, products: Products, x: Array) -> list[Array]:
    """The entries of H, of the narrow rows of J, and of its wide ones, as far as they are known."""
    colours, hessian, jacobian, wide, _ = compression
    seeds = indicators(colours, np.arange(colours.max() + 1, dtype=colours.dtype), x)
    # Fused with the gathers below, the products would be computed entry by entry.
    by_colour = lax.optimization_barrier(jax.vmap(products.both_times)(seeds))
    entries = [
        x[:0] if sparsity is None else take(found.ravel(), sparsity.sources)
        for sparsity, found in zip((hessian, jacobian), by_colour, strict=True)
    ]
    if jacobian is None or not wide.size:
        return [*entries, x[:0]]
    picks = indicators(np.arange(jacobian.shape[0], dtype=wide.dtype), wide, x)
    return [*entries, jax.vmap(products.transpose_times)(picks)]


def solution_and_mode(
    solve: Map, right: Array, shift_scale: Array, search: Search, shift: Array
) -> Pair:
    """One loop yields both, so that the solve is compiled only once."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, solution, mode = carry
        found = lax.stop_gradient(solve(jnp.where(count == 0, right, shift_scale * mode)))
        return count + 1, *choose(count == 0, (found, mode), (solution, found / largest(found)))

    passes = search.active + jnp.where(search.finds_saddle(shift), INVERSE_ITERATIONS, 0)
    start = jnp.zeros_like(passes), jnp.zeros_like(right), scrambled(right, 1)[0]
    return while_loop(lambda carry: carry[0] < passes, again, start, usual_trips=1)[1:]


class Large(Solvable):
    def __init__(
        self, algebra: LargeAlgebra, x: Array, *entries: Array, products: Products | None = None
    ) -> None:
        self._algebra, self._x, self._eps = algebra, x, float(jnp.finfo(x.dtype).eps)
        _, hessian, jacobian, wide, _ = algebra.compression
        self._hessian: Entries | Operator
        self._jacobian: Matrix
        if products is not None:
            self._hessian = Operator(products.hessian_times, products.hessian_times)
            self._jacobian = Operator(products.jacobian_times, products.transpose_times)
        if hessian is not None:
            self._hessian = Entries(hessian, entries[0], symmetric=True)
        if jacobian is not None:
            self._jacobian = Entries(jacobian, entries[1])
            if wide.size:
                rows = entries[2].reshape(wide.size, x.size)
                self._jacobian = WithWideRows(self._jacobian, wide, rows)
        # Autodiff keeps to the problem's own slices, which is faster than indexing entries.
        self._quick_times = self._hessian.times if products is None else products.hessian_times

    def hessian_times(self, direction: Array) -> Array:
        return self._hessian.times(direction)

    def jacobian_times(self, direction: Array) -> Array:
        return self._jacobian.times(direction)

    def transpose_times(self, weights: Array) -> Array:
        return self._jacobian.transpose_times(weights)

    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        sizes, y_sizes = jnp.abs(x), jnp.abs(multipliers)
        stationarity = self._hessian.row_sums(sizes) + self._jacobian.column_sums(y_sizes)
        return stationarity, self._jacobian.row_sums(sizes)

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        return self._hessian.row_norms(lengths), self._jacobian.row_norms(lengths)

    def own_curvatures(self) -> Array:
        if isinstance(self._hessian, Operator):
            return self._hessian.diagonal(jnp.ones_like(self._x))
        return jnp.abs(self._hessian.diagonal())

    def column_squares(self, weights: Array) -> Array:
        jacobian, squares = self._jacobian, self._jacobian.column_squares(weights)
        if isinstance(jacobian, WithWideRows):
            squares += vecmat(take(weights, jacobian.places), jacobian.wide * jacobian.wide)
        return squares

    def turned(self, frame: Frame) -> Large:
        turned = copy.copy(self)
        turned._jacobian = self._jacobian.turned(frame)
        return turned

    def invert(self, matrix: Condensed, search: Search, rhs: RightSide) -> Inverted:
        found = self._invert(lax.stop_gradient(matrix), search, rhs, _CORRECTION_ERROR(self._eps))
        product = self._product(matrix, found.shift)

        def differentiable(right: Array, solve: Map) -> Array:
            right = jnp.where(search.active, right, 0)
            return lax.custom_linear_solve(product, right, lambda _, v: solve(v), symmetric=True)

        def unless_zero(right: Array) -> Array:
            if for_accelerator():  # It would wait longer for the test than it takes for a solve.
                return jnp.where(jnp.any(right != 0), found.solve(right), 0)
            return lax.cond(jnp.any(right != 0), found.solve, jnp.zeros_like, right)

        if search.replay:
            solution = differentiable(rhs.condensed, unless_zero)
            return found._replace(solution=solution, solve=lambda v: differentiable(v, unless_zero))
        return found._replace(solve=unless_zero)

    def _invert(self, matrix: Condensed, search: Search, rhs: RightSide, share: float) -> Inverted:
        algebra = self._algebra
        if algebra.name == "structured" and not algebra.compression.wide.size:
            return self._by_factor(matrix, search, rhs)
        return self._by_iterations(matrix, search, rhs, share)

    def _product(self, matrix: Condensed, shift: Array) -> Map:
        def free(vector: Array) -> Array:
            return vector if matrix.dropped is None else jnp.where(matrix.dropped, 0, vector)

        def times(vector: Array) -> Array:
            image = self._quick_times(free(vector))
            if matrix.weights.size:
                image += self.transpose_times(matrix.weights * self.jacobian_times(free(vector)))
            return free(image) + (matrix.diagonal + shift * matrix.shift_scale) * vector

        return times

    def _factor(self, matrix: Condensed, search: Search) -> tuple[Map, Array]:
        hessian, jacobian = self._hessian, self._jacobian
        return factored(
            cast(Assembly, self._algebra.assembly),
            hessian if isinstance(hessian, Entries) else None,
            jacobian.narrow if isinstance(jacobian, WithWideRows) else cast(Entries, jacobian),
            matrix,
            search,
        )

    def _by_factor(self, matrix: Condensed, search: Search, rhs: RightSide) -> Inverted:
        solve, shift = self._factor(matrix, search)
        solution, mode = solution_and_mode(solve, rhs.condensed, matrix.shift_scale, search, shift)
        return Inverted(solution, shift, solve, mode)

    def _preconditioner(
        self, matrix: Condensed, search: Search, own: Array
    ) -> Callable[[Array], Map]:
        """For each shift, a positive definite map that is near the inverse."""
        algebra, jacobian = self._algebra, self._jacobian
        floored = matrix._replace(
            diagonal=matrix.diagonal + _PRECONDITIONER_FLOOR(self._eps) * matrix.shift_scale
        )

        def widened(invert: Map) -> Map:
            if not (isinstance(jacobian, WithWideRows) and matrix.weights.size):
                return invert
            rows = jnp.sqrt(take(matrix.weights, jacobian.places))[:, None] * jacobian.wide
            if matrix.dropped is not None:
                rows = jnp.where(matrix.dropped[None, :], 0, rows)
            return with_low_rank(invert, rows)

        if algebra.assembly is not None:
            if isinstance(self._hessian, Operator):
                floored = floored._replace(diagonal=floored.diagonal + own)
            invert = widened(self._factor(floored, search)[0])
            return lambda _: invert

        diagonal = floored.diagonal + own
        correct: Map = jnp.zeros_like
        if matrix.weights.size:
            diagonal += lax.stop_gradient(jacobian.column_squares(matrix.weights))
        if algebra.coarsening is not None:
            correct = coarse_correction(
                algebra.coarsening, cast(Entries, self._hessian), own, matrix
            )

        def at(shift: Array) -> Map:
            inverse = 1 / (diagonal + shift * matrix.shift_scale)
            return widened(lambda vector: inverse * vector + correct(vector))

        return at

    def _by_iterations(
        self, matrix: Condensed, search: Search, rhs: RightSide, share: float
    ) -> Inverted:
        own = lax.stop_gradient(self.own_curvatures())
        own = own if matrix.dropped is None else jnp.where(matrix.dropped, 0, own)
        precondition = self._preconditioner(matrix, search, own)
        weights = 1 / (own + matrix.diagonal + _LEAST_CURVATURE(self._eps) * matrix.shift_scale)

        def square(vector: Array) -> Array:
            return jnp.sum(weights * vector * vector)

        def iterate(shift: Array, right: Array, bound: Array) -> conjugate_gradients.Iterate:
            times = self._product(matrix, shift)
            most = int(np.clip(2 * right.size, *_ITERATIONS))
            least = _POLISHING if self._algebra.name == "structured" else 0
            return conjugate_gradients.solve(
                times, precondition(shift), right, weights, bound, most, least
            )

        # Conjugate gradients cannot solve for a random vector without meeting any negative
        # curvature that has a share in it (Royer, O'Neill and Wright, 2020).
        noise = scrambled(self._x, 1)[0] * lax.rsqrt(weights)
        error = jnp.minimum(square(rhs.condensed), square(rhs.dual_error) + rhs.primal_error)
        bound = lax.stop_gradient(_FORCING**2 * error)

        def attempt(shift: Array, before: Pair) -> tuple[Pair, Array]:
            # One loop takes the probe and then the right side, so that it is compiled once.
            def drain(carry: tuple[Array, Pair, Array]) -> tuple[Array, Pair, Array]:
                left, (_, mode), _ = carry
                right = jnp.where(left > 1, noise, rhs.condensed)
                found = iterate(shift, right, jnp.where(left > 1, _PROBE_ERROR, bound))
                mode = jnp.where(found.indefinite, found.direction, mode)
                return left - 1, (found.solution, mode), found.indefinite

            start = 1 + search.probing.astype(jnp.int32), before, jnp.array(False)
            return while_loop(lambda carry: (carry[0] > 0) & ~carry[2], drain, start, 1)[1:]

        blank = jnp.zeros_like(noise), lax.stop_gradient(noise)
        (solution, mode), shift = first_shift(attempt, blank, search, usual_trips=1)

        def solve(vector: Array) -> Array:
            return iterate(shift, vector, share**2 * square(vector)).solution

        return Inverted(solution, shift, solve, mode)

    def invert_saddle(self, saddle: Saddle) -> PairMap:
        """A step of the method of multipliers, whose matrix is that of a stiff penalty."""
        held, is_hard = saddle.columns == 0, saddle.signs == 0
        columns, rows = (jnp.where(part == 0, 1, part) for part in (saddle.columns, saddle.rows))
        stiffness = jnp.where(is_hard, 1 / _SADDLE_WIDTH(self._eps), saddle.signs)
        weights, shift_scale = jnp.maximum(stiffness, 0) * saddle.rows**2, 1 / columns**2
        blur = _SADDLE_ROUNDINGS * self._eps * self.column_squares(jnp.where(is_hard, weights, 0))
        added = 0 if saddle.diagonal_terms is None else saddle.diagonal_terms
        floor = jnp.where(self.own_curvatures() + added > 0, added, blur)
        floor += _SADDLE_SHIFT(self._eps) * shift_scale
        matrix = Condensed(held, weights, jnp.where(held, shift_scale, floor), shift_scale)
        one = jnp.ones_like(shift_scale, shape=())
        search = Search(FAINT_SHIFT(self._eps) * one, one > 0, False, one < 0, jnp.inf * one)
        nothing = RightSide(jnp.zeros_like(shift_scale), jnp.zeros_like(shift_scale))
        inverted = self._invert(matrix, search, nothing, _SADDLE_ERROR(self._eps))

        def solve(dual: Array, gap: Array) -> Pair:
            dual, gap, row_weights = dual / columns, gap / rows, stiffness * saddle.rows**2
            if inverted.solve_pair is not None:
                x, miss = inverted.solve_pair(dual, gap)
            else:
                x = inverted.solve(
                    jnp.where(held, 0, dual + self.transpose_times(row_weights * gap))
                )
                miss = self.jacobian_times(x) - gap
            return x / columns, row_weights * miss / rows

        return solve
