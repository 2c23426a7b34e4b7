"""Dynamics in which the control is an acceleration."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa.dynamics._base import Dynamics
from ctoa.dynamics._state import Control, Point


class Velocity(Dynamics):
    """Dynamics (A) and (A′) of Ross (accelerated 3.5 and 3.21): dx/dt = v and dv/dt = u.

    A step is the map (5.2). It changes v first, and then moves x by the new v.

    Attributes:
        multipliers: Whether the multipliers have a velocity too, as in (A′). Otherwise the control
            is their rate of change.
    """

    multipliers: bool = eqx.field(default=False, static=True)

    def start(self, point: Point) -> Point:
        own = jnp.zeros_like(point.multipliers) if self.multipliers else None
        return dataclasses.replace(point, velocity=jnp.zeros_like(point.x), multiplier_velocity=own)

    def rates(self, point: Point, control: Control) -> Control:
        return Control(
            x=jnp.zeros_like(control.x),
            multipliers=control.multipliers * (0 if self.multipliers else 1),
            slack=control.slack,
            velocity=control.x,
            multiplier_velocity=control.multipliers if self.multipliers else None,
        )

    def drift(self, point: Point) -> Control:
        still = self.rates(point, Control.zero(point))
        multipliers = point.multiplier_velocity if self.multipliers else still.multipliers
        return dataclasses.replace(still, x=point.velocity, multipliers=multipliers)

    def move(self, point: Point, control: Control, time: Array | float) -> Control:
        kick = self.rates(point, control) * time
        return kick + self.drift(point.moved(kick)) * time
