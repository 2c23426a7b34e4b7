"""Dynamics in which the control is a velocity."""

import dataclasses

import jax.numpy as jnp

from ctoa.dynamics._base import Dynamics
from ctoa.dynamics._state import Control, Point


class Position(Dynamics):
    """The natural dynamics of optimization (Ross, physics 4.2), with the cost multiplier at 1.

    The control is the rate of change of x and of the multipliers.
    """

    @property
    def further_coordinates(self) -> frozenset[str]:
        # The default answer, without the tracing that every eager call would pay for.
        return frozenset() if type(self) is Position else super().further_coordinates

    def rates(self, point: Point, control: Control) -> Control:
        return control


class FritzJohn(Position):
    """The full dynamics (physics 4.2), in which the control also steers the cost multiplier q0.

    Their target (4.12) includes the Fritz John points, where q0 = 0 because the constraints are
    degenerate and no KKT multipliers exist. Every feasible point of a repeated constraint is one,
    so a solve that ends there is `STALLED`, with `cost_multiplier` 0. Elsewhere the solution's
    multipliers are divided by q0.
    """

    def start(self, point: Point) -> Point:
        length = jnp.sqrt(1 + jnp.sum(point.multipliers**2))
        multipliers = point.multipliers / length
        return dataclasses.replace(point, multipliers=multipliers, cost_multiplier=1 / length)
