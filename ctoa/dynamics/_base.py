"""What the loop asks of dynamics."""

import abc

import equinox as eqx
import jax
from jax import Array

from ctoa.dynamics._state import Control, Point


class Dynamics(eqx.Module):
    """How a control changes the steered coordinates: at the rate `drift + rates(control)`.

    The rest of the state follows by the chain rule (Ross, physics 4.2). With H the Lagrangian's
    Hessian and J the constraints' Jacobian,

        d∇L/dt = H dx/dt + Jᵀ dy/dt + ∇f dq0/dt,  dg/dt = J dx/dt,  df/dt = ∇f·dx/dt.
    """

    def start(self, point: Point) -> Point:
        """The first point, with any further coordinates that these dynamics have."""
        return point

    @property
    def further_coordinates(self) -> frozenset[str]:
        """The names of the coordinates that `start` adds."""
        empty = jax.ShapeDtypeStruct((0,), "float32")
        point = jax.eval_shape(lambda a: self.start(Point(a, a, a)), empty)
        return frozenset(
            n for n in ("cost_multiplier", "velocity") if getattr(point, n) is not None
        )

    @abc.abstractmethod
    def rates(self, point: Point, control: Control) -> Control:
        """The rate of change of each coordinate that the control causes. It is linear in it."""

    def drift(self, point: Point) -> Control | None:
        """The rate of change of each coordinate under no control, or None if there is none."""
        return None

    def move(self, point: Point, control: Control, time: Array | float) -> Control:
        """The change of each coordinate when the control is held for that time."""
        rates, drift = self.rates(point, control), self.drift(point)
        return (rates if drift is None else rates + drift) * time
