"""Solves a strictly convex quadratic program, even one whose constraints conflict."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Condensed, Inverted, RightSide, Solvable
from ctoa._base.devices import while_loop
from ctoa._base.precision import epsilon
from ctoa._base.pytrees import choose
from ctoa._factors.shifts import Search

# Each update of the multipliers gains the digits by which the penalties outweigh the curvature.
_MAX_UPDATES = 5
# The steps that are allowed beyond those in which each limit enters the active set and leaves it.
_SPARE_STEPS = 30


class Subproblem(NamedTuple):
    """Minimize slope·u + (uᵀHu + Σ convexifiers · rows²)/2, with the rows (u, Ju) in limits.

    Attributes:
        penalties: For each limit, its weight in the augmented Lagrangian.
    """

    derivatives: Solvable
    slope: Array
    convexifiers: Array
    lower: Array
    upper: Array
    penalties: Array

    def rows(self, u: Array) -> Array:
        return jnp.concatenate([u, self.derivatives.jacobian_times(u)])

    def on_u(self, duals: Array) -> Array:
        """The transpose of `rows`."""
        n = self.slope.size
        return duals[:n] + self.derivatives.transpose_times(duals[n:])

    def duals(self, rows: Array, estimate: Array) -> Array:
        """The augmented Lagrangian's first-order update of an estimate of the multipliers."""
        below, above = (
            estimate + self.penalties * (rows - jnp.where(jnp.isinf(limit), 0, limit))
            for limit in (self.lower, self.upper)
        )
        below = jnp.where(jnp.isinf(self.lower), 0, jnp.minimum(below, 0))
        return below + jnp.where(jnp.isinf(self.upper), 0, jnp.maximum(above, 0))

    def gradient(self, u: Array, duals: Array) -> Array:
        bent = self.derivatives.hessian_times(u)
        return self.slope + bent + self.on_u(self.convexifiers * self.rows(u) + duals)

    def active_penalties(self, duals: Array) -> Array:
        """The penalty of each limit that is active, and zero for the others."""
        return jnp.where((duals != 0) | (self.lower == self.upper), self.penalties, 0)

    def invert(self, active_set: Array, right: Array, active: Array, replay: bool) -> Inverted:
        """Solve with these penalties. A shift only makes up for rounding in them."""
        own, weights = jnp.split(self.convexifiers + active_set, [self.slope.size])
        diagonal = own + self.derivatives.own_curvatures()
        diagonal += self.derivatives.column_squares(weights)
        count = jnp.full_like(right, right.size, shape=())
        matrix = Condensed(None, weights, own, lax.stop_gradient(epsilon(right) * diagonal))
        search = Search(count, active, replay, active & False, count + jnp.inf)
        return self.derivatives.invert(matrix, search, RightSide(right, right))


class Minimum(NamedTuple):
    """The answer u, its multipliers, and the response of u to a shift of the binding rows."""

    u: Array
    multipliers: Array
    undo: Callable[[Array], Array]


class _Search(NamedTuple):
    u: Array
    estimate: Array
    duals: Array
    updates: Array
    steps: Array


def solve(problem: Subproblem, guess: Array, active: Array, replay: bool) -> Minimum:
    """The method of multipliers, with Newton steps and exact line searches on each of its stages.

    Each stage minimizes a convex, piecewise quadratic function, so the steps find the binding rows
    as an active-set method would. Where the constraints conflict, u tends to their least-squares
    compromise and the multipliers grow. `guess` is a guess at those.
    """
    max_steps = _SPARE_STEPS + 2 * guess.size

    def advance(search: _Search) -> _Search:
        u, estimate = search.u, search.estimate
        gradient = problem.gradient(u, search.duals)
        newton = -problem.invert(
            problem.active_penalties(search.duals), gradient, active, False
        ).solution
        after = problem.duals(problem.rows(u + newton), estimate)
        turns = (jnp.sign(after) != jnp.sign(search.duals)) & (problem.lower != problem.upper)
        u += newton * jnp.where(turns.any(), _exact_length(problem, search, newton, turns), 1)
        solved = ~turns.any() | jnp.all(u == search.u) | ~jnp.isfinite(u).all()
        estimate = jnp.where(solved, problem.duals(problem.rows(u), estimate), estimate)
        duals = problem.duals(problem.rows(u), estimate)
        onward = _Search(u, estimate, duals, search.updates + solved, search.steps + 1)
        return lax.stop_gradient(onward)

    zero, count = jnp.zeros_like(problem.slope), jnp.zeros_like(guess, jnp.int32, shape=())
    start = _Search(zero, guess, problem.duals(jnp.zeros_like(guess), guess), count, count)
    found = while_loop(
        lambda s: active & (s.updates < _MAX_UPDATES) & (s.steps < max_steps),
        advance,
        lax.stop_gradient(start),
    )

    # A last step, outside the loop, is all that differentiation needs to see.
    active_set = problem.active_penalties(found.duals)
    duals = problem.duals(problem.rows(found.u), found.estimate)
    inverted = problem.invert(active_set, problem.gradient(found.u, duals), active, replay)
    newton = jnp.where(found.updates == _MAX_UPDATES, -inverted.solution, 0)
    multipliers = duals + active_set * problem.rows(newton)
    return Minimum(
        found.u + newton, multipliers, lambda miss: -inverted.solve(problem.on_u(active_set * miss))
    )


def _exact_length(problem: Subproblem, search: _Search, direction: Array, turns: Array) -> Array:
    """The root of the slope along the direction, which is linear between its breakpoints.

    Those are bisected. Only a limit that `turns` has one within the step.
    """
    rows, rates = problem.rows(search.u), problem.rows(direction)
    bent = problem.derivatives.hessian_times(direction)
    initial = jnp.sum(problem.slope * direction + search.u * bent)
    shifted = rows + search.estimate / problem.penalties
    sides = [(limit - shifted) / rates for limit in (problem.lower, problem.upper)]
    breakpoints = jnp.concatenate([jnp.where(turns, times, jnp.inf) for times in sides])

    def sample(time: Array) -> Array:
        moved = rows + time * rates
        duals = problem.convexifiers * moved + problem.duals(moved, search.estimate)
        slope = initial + time * jnp.sum(direction * bent) + jnp.sum(duals * rates)
        return jnp.stack([time, slope])

    def between(ends: tuple[Array, Array]) -> Array:
        return (breakpoints > ends[0][0]) & (breakpoints < ends[1][0])

    def narrow(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        off_middle = jnp.abs(breakpoints - (ends[0][0] + ends[1][0]) / 2)
        new = sample(breakpoints[jnp.argmin(jnp.where(between(ends), off_middle, jnp.inf))])
        return choose(new[1] < 0, (new, ends[1]), (ends[0], new))

    first, last = sample(jnp.zeros_like(initial)), sample(jnp.ones_like(initial))
    low, high = while_loop(lambda ends: between(ends).any(), narrow, (first, last))
    root = low[0] + low[1] / (low[1] - high[1]) * (high[0] - low[0])
    return jnp.where(first[1] >= 0, 0, jnp.where(last[1] < 0, 1, root))
