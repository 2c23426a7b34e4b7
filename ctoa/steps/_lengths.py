"""Step lengths from a formula."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_positive
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa._iterate.units import REACH
from ctoa.dynamics import Control, Point, State
from ctoa.slfs import SLF
from ctoa.steps._base import StepRule, longest

# The weight of the newest step in an average, which then spans about a turn of a spiral.
_NEWEST = 0.1
# The least angle, in radians, by which a step follows a spiral.
_LEAST_TURN = 0.01


class Fixed(StepRule):
    """An h that is settled beforehand: the same at every step, or on a schedule.

    Attributes:
        size: h, or a function that gives it for step 0, 1, 2 and so on, such as an optax schedule.
            The count starts over if a stalled solve begins afresh.
    """

    size: float | Array | Callable[[Array], Any] = 1.0

    def __check_init__(self) -> None:
        if not callable(self.size):
            require_positive(size=self.size)

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def start(self, point: Point) -> Array | None:
        return jnp.zeros_like(point.x, jnp.int32, shape=()) if callable(self.size) else None

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        if callable(self.size):
            return jnp.asarray(self.size(memory), site.value.dtype), memory + 1
        return jnp.asarray(self.size, site.value.dtype), memory


class Tangent(StepRule):
    """h = S / -Ṡ, where the tangent to S reaches zero (physics 5.18, accelerated 5.9).

    For a quadratic SLF and Newton's control it is 1/2, so convergence is only linear.
    """

    def check(self, slf: SLF) -> None:
        if not slf.vanishes:
            raise ValueError(
                f"The Tangent step aims at S = 0, but the least value of the `slf` "
                f"{type(slf).__name__} is unknown. Use ctoa.steps.Bilinear() or Secant()."
            )

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        return _ratio(site.value, -site.lie_derivative(control)), memory


class ForwardEuler(StepRule):
    """The h that minimizes a quadratic S if the state moves in a straight line (accelerated 5.7).

    For Newton's control it is 1.
    """

    def check(self, slf: SLF) -> None:
        if not slf.vanishes:
            raise ValueError(
                f"The {type(self).__name__} step needs an `slf` that is quadratic in the state, "
                f"and {type(slf).__name__} is not. Use ctoa.steps.Bilinear()."
            )

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        return _ratio(*_fall_and_curvature(site, control)), memory


class AveragedEuler(ForwardEuler):
    """The forward Euler step, for a control under which S falls only on average.

    The fall and the curvature are each averaged over recent steps. For a state that spirals in with
    the eigenvalue λ, that gives Re λ / |λ|², the step that shrinks it fastest.
    """

    def start(self, point: Point) -> tuple[Array, Array]:
        return (jnp.zeros_like(point.x, shape=()),) * 2

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        fall, curvature = (_ratio(a, 2 * site.value) for a in _fall_and_curvature(site, control))
        now = fall, jnp.abs(curvature)
        fall, curvature = (
            (1 - _NEWEST) * old + _NEWEST * new for old, new in zip(memory, now, strict=True)
        )
        # A step of no length would leave the state where S happens to be level.
        least = _LEAST_TURN * jax.lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
        most = longest(site, control) / REACH
        length = jnp.where(curvature > 0, jnp.maximum(_ratio(fall, curvature), least), most)
        return jnp.minimum(length, most), (fall, curvature)


class Secant(StepRule):
    """The h that minimizes S along the control, if S curves as it did over the last step.

    For the negative gradient this is the step of Barzilai and Borwein (1988). It reads slopes and
    not values, so it stays accurate after differences of S are lost to rounding.
    """

    @property
    def reads(self) -> Reads:
        return Reads.GRADIENT

    def start(self, point: Point) -> tuple[Control, Control, Array]:
        zero = Control.zero(point)
        return zero, zero, jnp.zeros_like(point.x, bool, shape=())

    def length(
        self, site: Site, control: Control, memory: tuple[Control, Control, Array]
    ) -> tuple[Array, Any]:
        last_position, last_slope, started = memory
        position = Control.position(site.state)
        moved = position + last_position * -1.0
        distance, speed = _norm(moved), _norm(control)
        known = started & (moved.dot(moved) > 0)
        curvature = (site.slope + last_slope * -1.0).dot(moved * (1 / distance)) / distance
        stride = -site.lie_derivative(control) / speed / jnp.where(curvature > 0, curvature, 1)
        # With no curvature to go by, lengthen the last step, or begin with a unit one.
        stride = jnp.where(known, jnp.where(curvature > 0, stride, 4 * distance), 1)
        return stride / speed, (position, site.slope, started | True)


def _fall_and_curvature(site: Site, control: Control) -> tuple[Array, Array]:
    """The first derivative of -S and the second of S, along the tangent to the state's path."""
    rates, drift = site.dynamics.rates(site.state, control), site.dynamics.drift(site.state)
    field = site.local.lift(rates if drift is None else rates + drift)

    def rate(state: State) -> Array:
        return jax.jvp(lambda q: site.slf(q, site.clock, site.local.problem), (state,), (field,))[1]

    slope, curvature = jax.jvp(rate, (site.state,), (field,))
    return -slope, curvature


def _ratio(above: Array, below: Array) -> Array:
    """Their ratio, or zero if the divisor is not positive."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)


def _norm(control: Control) -> Array:
    """The length, but 1 in place of 0, so that it is safe to divide by and to differentiate."""
    square = control.dot(control)
    return jnp.sqrt(jnp.where(square > 0, square, 1))
