"""The history of a solve, as far as its ending depends on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest, over_all
from ctoa._base.precision import HALF_PRECISION
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.local import Local
from ctoa._iterate.noise import MOST_NOISE
from ctoa._iterate.residuals import FEASIBLE_ENOUGH, RECORD, Residuals, bound_multipliers
from ctoa._iterate.valleys import Foothold
from ctoa.dynamics import Point


class Candidate(NamedTuple):
    """A point that could be returned.

    Attributes:
        rank: Its infeasibility, but no less than what counts as feasible. Ties go by the cost.
        suspect: The row whose limit adds most to a conflict, if this point shows one. Else -1.
        abnormal: As in `Residuals`.
    """

    x: Array
    multipliers: Array
    bound_multipliers: Array
    cost: Array
    optimality: Array
    rank: Array
    suspect: Array
    abnormal: Array | None

    @classmethod
    def at(cls, local: Local, residuals: Residuals, tol: Array) -> Candidate:
        state, rank = local.state, jnp.maximum(residuals.infeasibility, FEASIBLE_ENOUGH * tol)
        scores = lax.stop_gradient((state.cost, residuals.optimality, rank))
        point = state.x, state.multipliers, bound_multipliers(local)
        return cls(*point, *scores, _suspect(local, residuals), residuals.abnormal)


class Fall(NamedTuple):
    """A negative cost when it last doubled, with x·∇f / f there and at the doubling before."""

    cost: Array
    power: Array
    earlier_power: Array


class Ledger(NamedTuple):
    """What the verdict remembers.

    Attributes:
        best: The point to return if the solve ends now.
        least_error: The record of the KKT error.
        idle: Steps since either of those last improved.
        stuck: Steps in a row that went nowhere.
        retries: How many times the solve has begun afresh.
        depth: The size of the cost and its changes at the start.
        extent: The distance from the origin that the start and the limits account for.
        was_feasible: Whether some point was feasible by more than the grace of rounding.
        was_contradicted: Whether the multipliers at some point proved that none is.
        solved: Whether `best` is an answer, which only a better answer may replace.
        refuted: Whether the cost has shown its gradient to be wrong.
        foothold: Where a fit's Jacobian last had its best rank. It is None for any other problem.
    """

    best: Candidate
    least_error: Array
    idle: Array
    stuck: Array
    retries: Array
    depth: Array
    extent: Array
    fall: Fall
    was_feasible: Array
    was_contradicted: Array
    solved: Array
    refuted: Array
    foothold: Foothold | None = None

    @classmethod
    def blank(cls, point: Point, is_fit: bool = False) -> Ledger:
        worst = jnp.full_like(point.x, jnp.inf, shape=())
        count = jnp.zeros_like(worst, jnp.int32)
        abnormal = None if point.cost_multiplier is None else count > 0
        of_bounds = jnp.zeros_like(point.x)
        best = Candidate(
            point.x, point.multipliers, of_bounds, worst, worst, worst, count - 1, abnormal
        )
        no, foothold = count > 0, Foothold.blank(point.x) if is_fit else None
        counts, fall = (count,) * 3, Fall(*[jnp.zeros_like(worst)] * 3)
        return cls(best, worst, *counts, worst, worst, fall, no, no, no, no, foothold)

    def enter(self, new: Candidate, local: Local, residuals: Residuals, tol: Array) -> Ledger:
        best, noise = self.best, local.rounding.cost
        tied = new.rank == best.rank
        cheaper = tied & (new.cost < best.cost - noise)
        as_cheap = tied & (new.cost <= best.cost + noise) & (new.optimality < best.optimality)
        better = residuals.finite & ~self.solved & ((new.rank < best.rank) | cheaper | as_cheap)

        error = jnp.maximum(residuals.optimality / local.units.cost, residuals.infeasibility)
        record = error < RECORD * self.least_error
        progress = residuals.finite & (record | cheaper | (new.rank < RECORD * best.rank))

        # Far from the origin, rounding could hide a gap of any size.
        grace = jnp.minimum(
            local.rounding.violation, MOST_NOISE * jnp.minimum(local.units.constraints, 1)
        )
        sizes = choose(seldom(jnp.isinf(self.depth)), _sizes(local), (self.depth, self.extent))
        least_error, depth, extent = lax.stop_gradient(
            (jnp.where(record, error, self.least_error), *sizes)
        )
        return self._replace(
            best=choose(better, new, best),
            least_error=least_error,
            idle=jnp.where(progress, 0, self.idle + 1),
            depth=depth,
            extent=extent,
            was_feasible=self.was_feasible
            | (residuals.finite & nearly_feasible(local, tol, grace)),
        )


def _suspect(local: Local, residuals: Residuals) -> Array:
    """The multipliers sum the rows to one that cannot be met. This adds most to its constant."""
    state, none = local.state, jnp.full_like(local.state.cost, -1, jnp.int32)
    if not local.problem.constraint_count:
        return none
    at_origin = state.constraints - local.derivatives.jacobian_times(state.x)
    shares = -jnp.abs(state.multipliers) * local.problem.limits.room(at_origin, state.multipliers)
    found = lax.argmax(jnp.where(jnp.isnan(shares), -jnp.inf, shares), 0, jnp.int32)
    is_proved = residuals.contradiction is not None and residuals.contradiction.is_proved
    return jnp.where(seldom(residuals.dead_end | is_proved), found, none)


def nearly_feasible(local: Local, tol: Array, grace: Array) -> Array:
    allowed = (
        FEASIBLE_ENOUGH
        * jnp.maximum(tol, HALF_PRECISION(local.eps))
        * jnp.minimum(local.units.constraints, 1)
    )
    return jnp.all(jnp.abs(local.state.violation) <= allowed + grace)


def _sizes(local: Local) -> tuple[Array, Array]:
    state, units = local.state, local.units
    size = jnp.maximum(largest(state.x / units.variables), 1)
    depth = jnp.maximum(jnp.abs(state.cost), jnp.maximum(units.cost_peak * size, units.cost))
    if local.problem.sizes is not None:  # They may be tiny by accident.
        depth = jnp.maximum(depth, largest(local.cost_gradient))
    bounds, limits = local.problem.bounds, local.problem.limits
    marks = [state.x, bounds.lower, bounds.upper]
    for limit in (limits.lower, limits.upper):
        marks.append((limit - state.constraints) / jnp.minimum(local.row_norms, 1))
    extent = over_all(lambda part: largest(jnp.nan_to_num(part, posinf=0, neginf=0)), marks)
    return depth, jnp.maximum(extent, 1)
