"""A control law that sees a noisy slope through a filter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_kind, require_share
from ctoa._iterate.site import Site
from ctoa.controls._base import ControlLaw, Delegating, Steerer, Steering, steer_by
from ctoa.dynamics import Control, Point


class Smoothed(Delegating, ControlLaw):
    """Give a control law a running mean of the slope, led towards its latest value.

    For a linear law that is Nesterov's momentum.

    Attributes:
        law: The control law.
        decay: The share of the mean that outlasts a step.
    """

    law: ControlLaw
    decay: float | Array = 0.65

    def __check_init__(self) -> None:
        require_kind(ControlLaw, "ctoa.controls.Steepest(control_set)", law=self.law)
        require_share(decay=self.decay)

    @property
    def _inner(self) -> Steerer:
        return self.law

    @property
    def smooth(self) -> bool:
        return False

    def start(self, point: Point) -> dict[str, Any]:
        return {"mean": Control.zero(point), "law": self.law.start(point)}

    def steer(self, site: Site, memory: dict[str, Any]) -> Steering:
        decay = jnp.asarray(self.decay, site.value.dtype)

        def updated(mean: Control) -> Control:
            return jax.tree.map(lambda old, new: decay * old + (1 - decay) * new, mean, site.slope)

        mean = updated(memory["mean"])
        steering = steer_by(self.law, dataclasses.replace(site, slope=updated(mean)), memory["law"])
        return steering._replace(memory={"mean": mean, "law": steering.memory})
