"""A control law for noisy slopes, whose controls have entries of about size 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.controls._base import ControlLaw, Steering
from ctoa.dynamics import Control, Point

# The least share of a mean square that each step replaces, as in Adam. A slope that dies away
# sooner than that gives a control that dies away too.
_FORGETTING = 1e-3
# No entry of a control is larger, so that a slope that surges is met at once.
_LARGEST = 2.5


class Count(NamedTuple):
    """A memory of the number of steps so far. An optax state holds that once, for all its parts."""

    steps: Array

    @classmethod
    def start(cls) -> Count:
        return cls(jnp.zeros((), jnp.int32))

    def advanced(self) -> Count:
        return Count(self.steps + (self.steps < jnp.iinfo(jnp.int32).max))


class Levelled(ControlLaw):
    """Divide each entry of the slope by its own root mean square over the last thousand steps.

    That is RMSProp's direction. It takes no notice of an array's shape. Until there have been a
    thousand steps, all count about alike, as under Adam's correction of its bias.
    """

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    @property
    def smooth(self) -> bool:
        return False

    def start(self, point: Point) -> dict[str, Any]:
        return {"mean": Control.zero(point), "count": Count.start()}

    def steer(self, site: Site, memory: dict[str, Any]) -> Steering:
        sizes = jax.tree.map(_size, memory["mean"], site.slope)
        control = jax.tree.map(lambda a, size: -a / jnp.where(size > 0, size, 1), site.slope, sizes)
        count = memory["count"].advanced()
        mean = jax.tree.map(lambda size, a: _revised(size, a, count), sizes, control)
        return Steering(control, {"mean": mean, "count": count})


def _size(mean: Array, slope: Array) -> Array:
    """A mean that `Smoothed` has stored has signs."""
    latest = jnp.abs(slope)
    return jnp.where(mean == 0, latest, jnp.maximum(jnp.abs(mean), latest / _LARGEST))


def _revised(size: Array, control: Array, count: Count) -> Array:
    """The root of the new mean square, to first order. No square could leave the type's range."""
    share = jnp.maximum(1 / count.steps.astype(size.dtype), _FORGETTING)
    return size * (1 + share / 2 * (control**2 - 1))
