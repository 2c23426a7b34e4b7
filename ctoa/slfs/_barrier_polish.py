"""Steps without the barrier: the last ones of a solve, and the first ones of a warm start.

A barrier of weight μ keeps x a distance μ/z from a bound with the multiplier z, and pushes it off
any other bound that is near. In float32 that shows. So the last steps have no barrier. Each bound
keeps the term z/d, with the z that the Lagrangian's gradient implies, so that Newton's step covers
nearly all of the distance to an active bound and little of that to another (Tapia, 1980). The point
is then put on the active ones, where it stays for as long as their z is positive, and stops at any
that it would cross. That is a primal-dual active-set method, which also suits a warm start.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.clearance import with_room_to_push
from ctoa._iterate.residuals import cost_at_stake
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Point, State
from ctoa.slfs._barrier_clock import WARM_BARRIER, Clock
from ctoa.slfs._base import Polish
from ctoa.slfs._bounds import Bounds, stacked

# A bound is active if a step leaves less than this share of its distance. One that is just weakly
# active leaves a half. If a bound proves not to be, the next step takes the point off it.
_ACTIVE = 0.6
# This share of √tol is a negligible move. A longer step is still worth taking at an optimal point,
# and a point that is not yet optimal is put on a bound from no further.
_NEGLIGIBLE = 0.003
# Active sets cope with a change of the bounds on x. A step that overshoots another limit by this
# share of its unit is likely to bring in more limits than can hold at once.
_OVERSHOOT = 0.03


class BarrierPolish(Polish):
    def first_units(self, problem: Problem, x: Array, units: Units) -> Units:
        return with_room_to_push(problem, x, units)

    def resumes(self, clock: Clock, tol: Array) -> Array:
        return clock.is_warm & (clock.barrier <= tol)

    def cold(self, clock: Clock) -> Clock:
        return dataclasses.replace(clock, is_warm=jnp.zeros_like(clock.is_warm))

    def timed(self, clock: Clock, on: Array | None) -> Clock:
        return dataclasses.replace(clock, polishing=on)

    def is_due(self, site: Site, control: Control, tol: Array) -> Array:
        local, bounds = site.local, Bounds.of(site.local.problem)
        share, distances = _NEGLIGIBLE * jnp.sqrt(tol), bounds.signed_distances(site.state)
        size = jnp.abs(site.state.x) / local.units.variables
        # A small eigenvalue of a cone has no distance of its own here, so each variable counts.
        size = jnp.maximum(size if local.problem.cones else largest(size), 1)
        # The rate of a distance that is all rounding, or of a bound that is touched, means nothing.
        least = jnp.maximum(share * distances, stacked(local.rounding)[None])
        moves = largest(control.x / local.units.variables / size) > share
        if local.noise is not None and not (bounds.present.size or local.problem.constraint_count):
            moves &= local.noise == 0  # With no barrier to remove, a step only follows the noise.
        return moves | jnp.any((distances > 0) & (jnp.abs(bounds.rates(control)) > least))

    def onto_active_set(
        self, site: Site, point: Point, tol: Array, early: Array
    ) -> tuple[Point, Array]:
        clock, bounds = site.clock, Bounds.of(site.local.problem)
        if not bounds.present.size:
            return super().onto_active_set(site, point, tol, early)
        before, after = bounds.distances(site.state), bounds.distances(point)
        active = bounds.present & ((after < _ACTIVE * before) | (after <= 2 * bounds.gaps))
        # In a degenerate problem, a bound can seem active while the point is still well off it.
        near = after <= jnp.maximum(
            _NEGLIGIBLE * jnp.sqrt(tol) * clock.sizes[None], 2 * bounds.gaps
        )
        active &= site.optimal | jnp.where(clock.polishing, near, jnp.all(near | ~active))
        in_sight = clock.weight * bounds.count <= tol * cost_at_stake(site.local, tol)
        if clock.program is not None:  # Polished early, it would miss a vertex by the tolerance.
            in_sight &= ~clock.program.is_planned
        is_time = seldom(clock.polishing | (early & in_sight))
        return choose(is_time, bounds.placed(point, active, 0), point), is_time & jnp.any(active)

    def is_astray(self, site: Site, control: Control, length: Array) -> Array:
        bounds, n = Bounds.of(site.local.problem), site.state.x.size
        beyond = -bounds.signed_distances(site.state) - bounds.rates(control)
        crosses = jnp.any((beyond > _OVERSHOOT * site.clock.sizes[None])[:, n:])
        return site.clock.is_warm & ~site.optimal & (crosses | (length < 1))

    def release(self, clock: Clock, point: Point, problem: Problem) -> tuple[Point, Clock]:
        barrier = jnp.where(clock.is_warm, WARM_BARRIER, clock.barrier)
        clock = dataclasses.replace(clock, barrier=barrier, record=clock.record + jnp.inf)
        bounds = Bounds.of(problem)
        point = off_the_bounds(point, clock, bounds)
        z = jnp.maximum(clock.bound_multipliers, central(clock, point, bounds))
        return point, dataclasses.replace(clock, bound_multipliers=z)


def central(clock: Clock, point: Point, bounds: Bounds) -> Array:
    """μ/d, where a distance counts as no less than that of a weakly active bound."""
    distances = jnp.maximum(bounds.distances(point), jnp.sqrt(clock.barrier) * clock.sizes[None])
    return jnp.where(bounds.present, clock.barrier * clock.cost_unit / distances, 0)


def implied_multipliers(state: State, clock: Clock, bounds: Bounds) -> Array:
    """The z that would make the Lagrangian stationary, or zero where that is negative.

    A violated constraint makes its slack's bound active before its multiplier says so.
    """
    rows = clock.sizes[state.x.size :]
    y = state.multipliers + state.violation / rows * (clock.cost_unit / rows)
    gradient = jnp.concatenate([state.gradient, -y])
    return jnp.where(bounds.present, jnp.maximum(bounds.inward * gradient[None], 0), 0)


def off_the_bounds[AnyPoint: Point](
    point: AnyPoint, clock: Clock, bounds: Bounds, only: Any = None
) -> AnyPoint:
    """The point, with entries put where the barrier would hold them.

    Those are `only` the ones marked, or by default all that are nearer to their bounds.
    """
    weight = clock.barrier * clock.cost_unit
    least = jnp.sqrt(weight * clock.cost_unit) / clock.sizes[None]
    gaps = jnp.minimum(weight / jnp.maximum(clock.bound_multipliers, least), bounds.spans / 4)
    gaps = jnp.maximum(gaps, bounds.gaps)
    only = bounds.present & (bounds.signed_distances(point) < gaps) if only is None else only
    return bounds.placed(point, only, gaps)
