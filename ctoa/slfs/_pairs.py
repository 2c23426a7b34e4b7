"""Distances to a boundary with their multipliers, whose products a barrier holds at μ."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from ctoa._iterate.site import Site
from ctoa.dynamics import Control
from ctoa.slfs._bounds import Bounds, over_sides
from ctoa.slfs._scaling import Scaling

# A step may use up the first of these fractions of the way to a boundary, as in Ipopt. It keeps to
# the second where each variable is cut by itself, or where a cone cuts it short.
FRACTION, CAUTIOUS_FRACTION = 0.99, 0.9


class Pairs(abc.ABC):
    """Those of the bounds, or those of the cones, at one site.

    Attributes:
        identity: The products that stand for μ = 1.
    """

    distances: Array
    multipliers: Array
    identity: Any

    @abc.abstractmethod
    def times(self, a: Array, b: Array) -> Array: ...

    @abc.abstractmethod
    def rates(self, control: Control) -> Array:
        """How fast a control changes the distances."""

    @abc.abstractmethod
    def changes(self, products: Any, rates: Array) -> Array:
        """Those of the multipliers, in Newton's step for these products."""

    @abc.abstractmethod
    def descent(self, products: Any, damping: Array | float = 0) -> Array:
        """Minus the barrier's gradient in x and the slacks, if it aims at these products."""

    @abc.abstractmethod
    def speed(self, values: Array, changes: Array) -> Array:
        """The inverse of the time in which distances or multipliers reach a boundary, or 0."""

    def step(self, speed: Array, fraction: Array | float) -> Array:
        """The longest one, up to 1, that goes no more than this fraction of the way there."""
        return fraction / jnp.maximum(speed, fraction)

    def primal_step(self, control: Control, fraction: Array) -> Array:
        return self.step(self.speed(self.distances, self.rates(control)), fraction)

    def dual_step(self, changes: Array, fraction: Array) -> Array:
        return self.step(self.speed(self.multipliers, changes), fraction)

    @abc.abstractmethod
    def levelling(self, products: Array, least: Array, most: Array) -> Array:
        """What draws the products towards this range."""

    @abc.abstractmethod
    def moved(self, changes: Array) -> dict[str, Array]:
        """The clock's field for the multipliers, after these changes."""


def _levelling(values: Array, least: Array, most: Array) -> Array:
    return jnp.maximum(jnp.clip(values, least, most) - values, -most)


class BoundPairs(Pairs):
    identity = 1

    def __init__(self, site: Site) -> None:
        self._bounds = Bounds.of(site.local.problem)
        self.distances = self._bounds.distances(site.state)
        self.multipliers = site.clock.bound_multipliers

    def times(self, a: Array, b: Array) -> Array:
        return a * b

    def rates(self, control: Control) -> Array:
        return self._bounds.rates(control)

    def changes(self, products: Any, rates: Array) -> Array:
        z = self.multipliers
        return jnp.where(self._bounds.present, (products - z * rates) / self.distances - z, 0)

    def descent(self, products: Any, damping: Array | float = 0) -> Array:
        bounds = self._bounds
        multipliers = products / self.distances - jnp.where(bounds.lone, damping, 0)
        return over_sides(jnp.where(bounds.present, bounds.inward * multipliers, 0))

    def speed(self, values: Array, changes: Array) -> Array:
        return jnp.max(-changes / jnp.where(values > 0, values, 1), initial=0)

    def levelling(self, products: Array, least: Array, most: Array) -> Array:
        return _levelling(products, least, most)

    def moved(self, changes: Array) -> dict[str, Array]:
        return {"bound_multipliers": self.multipliers + changes}


class ConePairs(Pairs):
    """In the scaled coordinates, where distances and multipliers are one point."""

    def __init__(self, site: Site) -> None:
        self._scaling: Scaling = site.clock.scaling
        self._cones, self._before = self._scaling.cones, site.state.x.size
        self._multipliers = site.clock.cone_multipliers
        self.distances = self.multipliers = self._scaling.point
        self.identity = self._cones.diagonal.astype(self.distances.dtype)

    def times(self, a: Array, b: Array) -> Array:
        return self._cones.product(a, b)

    def rates(self, control: Control) -> Array:
        return self._scaling.scaled(self._cones.among(control.slack))

    def changes(self, products: Any, rates: Array) -> Array:
        return self._scaling.quotient(products) - rates - self.multipliers

    def descent(self, products: Any, damping: Array | float = 0) -> Array:
        multipliers = self._scaling.unscaled(self._scaling.quotient(products))
        return jnp.pad(multipliers, (self._before + self._cones.start, 0))

    def speed(self, values: Array, changes: Array) -> Array:
        return self._scaling.speed(changes)

    def step(self, speed: Array, fraction: Array | float) -> Array:
        """Close to a curved boundary steps can only be short, so it leaves room, as in SDPT3."""
        most_used = CAUTIOUS_FRACTION + (FRACTION - CAUTIOUS_FRACTION) * super().step(speed, 1.0)
        return super().step(speed, jnp.minimum(fraction, most_used))

    def levelling(self, products: Array, least: Array, most: Array) -> Array:
        frame = self._cones.frame(products)
        return frame.composed(_levelling(frame.values[0], least, most))

    def moved(self, changes: Array) -> dict[str, Array]:
        return {"cone_multipliers": self._multipliers + self._scaling.unscaled(changes)}


def pairs_at(site: Site) -> list[Pairs]:
    return [BoundPairs(site), *([ConePairs(site)] if site.local.problem.cones else [])]
