"""What the penalty-barrier SLF does for rows that lie in cones."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.site import Site
from ctoa._problem.cones import Cones
from ctoa.dynamics import Control, State
from ctoa.slfs._barrier_clock import Clock
from ctoa.slfs._pairs import ConePairs
from ctoa.slfs._scaling import scaling_at


def with_scaling(state: State, clock: Clock, cones: Cones) -> tuple[State, Clock]:
    """With the cones' slacks and multipliers for this step, and their scaling."""
    compliance = cones.among(clock.sizes[state.x.size :]) ** 2 / clock.cost_unit
    difference = cones.among(state.constraints) + compliance * cones.among(state.multipliers)
    # A cold start's multipliers are of a whole unit, as are those of its bounds.
    weight = jnp.where(jnp.isinf(clock.record) & ~clock.is_warm, clock.cost_unit, clock.weight)
    weight, z = clock.unless_polishing(weight, 0), clock.cone_multipliers
    slack, z, scaling = scaling_at(
        cones, cones.among(state.slack), z, difference, compliance, weight
    )
    state = dataclasses.replace(state, slack=cones.placed(state.slack, slack))
    return state, dataclasses.replace(clock, cone_multipliers=z, scaling=scaling)


def log_determinant(state: State, clock: Clock) -> Array:
    """Its slope is wanted only where the step begins, and there the scaling has it."""
    cones = clock.scaling.cones
    slack = cones.among(state.slack)
    still = lax.stop_gradient(slack)
    value = cones.log_determinant(still) + jnp.sum(clock.scaling.inverse * (slack - still))
    return clock.unless_polishing(value, 0)


def followed(site: Site, control: Control, fraction: Array) -> Array:
    """The cones' next multipliers. After a polish they are found anew."""
    clock, pairs = site.clock, ConePairs(site)
    change = pairs.changes(clock.weight * pairs.identity, pairs.rates(control))
    (z,) = pairs.moved(change * pairs.dual_step(change, fraction)).values()
    return clock.unless_polishing(unless_planned(clock, z, clock.cone_multipliers), 0)


def unless_planned(clock: Clock, usual: Array, planned: Array) -> Array:
    if clock.program is None:
        return usual
    return choose(seldom(~clock.program.is_planned), usual, planned)
