"""What the loop asks of a step rule."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._base.precision import EpsTo
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa._iterate.units import REACH
from ctoa.controls import Steering
from ctoa.dynamics import Control, Point
from ctoa.slfs import SLF

# A speed that stands in for zero in a division, and whose inverse can still be squared.
_STANDSTILL = EpsTo(2)
# The share of S that cancellation inside an ordinary cost can hide.
_NEGLIGIBLE = EpsTo(2 / 3)


class Jump(NamedTuple):
    """A step rule's answer at one site.

    Attributes:
        point: The next point, or the present one if no step was good enough.
        memory: What the rule keeps for the next step.
        trials: How many points were evaluated.
        length: The time for which the control was held.
    """

    point: Point
    memory: Any
    trials: Array
    length: Array


class StepRule(eqx.Module):
    """A rule for the time h for which a control is held (physics 5.13).

    Only `length` has to be written. Such a rule jumps that far unchecked, and can also make the
    first guess for `Backtracking`.
    """

    @property
    def reads(self) -> Reads:
        """How much of the problem it has to see."""
        return Reads.FUNCTION

    def check(self, slf: SLF) -> None:
        """Raise an error that says why, if the rule cannot work with this SLF."""

    def start(self, point: Point) -> Any:
        """The first memory: a pytree of arrays, or None."""
        return None

    @abc.abstractmethod
    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        """h, and the next memory."""

    def jump(self, site: Site, steering: Steering, memory: Any) -> Jump:
        length, memory = self.length(site, steering.control, memory)
        state, _ = site.trial(site.slf.admit(site, site.move(steering.control, length)))
        return Jump(state.point, memory, jnp.int32(1), length)


def longest(site: Site, control: Control) -> Array:
    """The longest time worth trying: within the domain of S, and not absurdly far."""
    lengths = site.local.units.variables
    reach = REACH * jnp.maximum(largest(site.state.x / lengths), 1)
    speed = largest(site.move(control, 1.0).x / lengths)
    within_reach = reach / jnp.maximum(speed, _STANDSTILL(site.local.eps))
    return jnp.minimum(within_reach, site.slf.longest_step(site, control))


def tolerances(site: Site) -> tuple[Array, Array]:
    """The rounding error in S, and a larger change of it that is still next to nothing.

    Cancellation inside the cost can hide a decrease far above the noise that we can foresee.
    """
    cost_size = jnp.abs(site.partials.cost) * site.local.units.flatness
    negligible = _NEGLIGIBLE(site.local.eps) * jnp.maximum(jnp.abs(site.value), cost_size)
    return site.noise, jnp.maximum(negligible, jnp.abs(site.partials.cost) * site.local.doubt)
