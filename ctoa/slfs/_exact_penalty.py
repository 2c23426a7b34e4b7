"""The cost plus a weighted violation, as an SLF."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._iterate.local import Local
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Dynamics, Point, Position, State
from ctoa.slfs._base import SLF, require_dynamics

# The weight is this many times what makes the step a descent, so that it is one with room to spare.
_MARGIN = 1.5
# In units of the cost, so that the violation counts even where the multipliers are zero.
_LEAST_WEIGHT = 1e-3
# A weight far above what is needed makes steps along curved constraints short.
_MOST_EXCESS = 10
# A fall of the violation counts from this many times its rounding.
_TELLING = 10


class _Clock(NamedTuple):
    weight: Array
    units: Array


class ExactPenalty(SLF):
    """S = f + ν ‖violation‖₂, with each constraint in its natural unit (Han and Mangasarian, 1979).

    Its minima are the problem's once ν exceeds the length of the multipliers. The clock keeps ν
    above those that the control aims at, and lets it fall again as they do (Powell, 1978).
    """

    vanishes: ClassVar[bool] = False

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Position, "holds no velocity and no cost multiplier")

    def __call__(self, state: State, clock: _Clock, problem: Problem) -> Array:
        return state.cost + clock.weight * _length(state.violation / clock.units)

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, _Clock]:
        clock = _Clock(jnp.zeros_like(point.x, shape=()), jnp.ones_like(point.multipliers))
        return self.confine(point, problem), clock

    def advance(
        self, clock: _Clock, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, _Clock]:
        return local.state, clock._replace(units=local.units.constraints)

    def weigh(self, site: Site, control: Control) -> Site:
        local, clock = site.local, site.clock
        if not local.problem.constraint_count:
            return site
        needed = _MARGIN * _length((site.state.multipliers + control.multipliers) * clock.units)
        needed = jnp.maximum(needed, _LEAST_WEIGHT * local.units.cost)

        # Whatever the multipliers, a step towards the constraints must pay for its rise in cost.
        change, violation = local.lift(control), site.state.violation / clock.units
        size = _length(violation)
        gain = -jnp.sum(violation * change.violation / clock.units) / jnp.where(size > 0, size, 1)
        telling = gain > _TELLING * _length(local.rounding.violation / clock.units)
        price = jnp.where(telling, _MARGIN * change.cost / jnp.where(telling, gain, 1), 0)
        needed = jnp.maximum(needed, price)

        weight = jnp.maximum(
            needed, jnp.minimum((clock.weight + needed) / 2, _MOST_EXCESS * needed)
        )
        weight = jnp.where(jnp.isfinite(weight), weight, clock.weight)
        return site.seen_by(self, clock._replace(weight=weight))


def _length(vector: Array) -> Array:
    square = jnp.sum(vector**2)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
