"""What the loop asks of a control law."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Dynamics, Point
from ctoa.metrics import Inverse, Metric
from ctoa.slfs import SLF


class Steering(NamedTuple):
    """A control law's answer at one site.

    Attributes:
        control: The control u.
        memory: What the law keeps for the next step.
        restore: As in `ctoa.metrics.Inverse`.
        escaping: Whether u follows negative curvature, away from a saddle or a maximum.
    """

    control: Control
    memory: Any = None
    restore: Callable[[Array], Control] | None = None
    escaping: Array | bool = False


class Plan(NamedTuple):
    """What a law that has looked ahead tells the loop and the step rule.

    Attributes:
        clock: The SLF's time for this step, if the law has moved it on.
        sure: Whether u, held for unit time, is known to be a good step with no search. The
            constraints are then linear.
    """

    clock: Any = None
    sure: Array | None = None


class Planned(Steering):
    """An answer with a plan. A copy with any change is a plain answer again."""

    plan: Plan

    @classmethod
    def of(cls, steering: Steering, plan: Plan) -> Planned:
        planned = cls(*steering)
        planned.plan = plan
        return planned


def plan_of(steering: Steering) -> Plan:
    return getattr(steering, "plan", Plan())


class Steerer(eqx.Module):
    """Something that picks a control, perhaps with the help of a metric."""

    @property
    def _metric(self) -> Metric | None:
        return getattr(self, "metric", None)

    @property
    def solves_by(self) -> str:
        """Its linear algebra, as for `ctoa.metrics.Metric`."""
        return "none" if self._metric is None else self._metric.solves_by

    @property
    def smooth(self) -> bool:
        """Whether the control is a continuous function of the state, so that there is a flow."""
        return self._metric is None or self._metric.smooth

    @property
    def reads(self) -> Reads:
        """How much of the problem it has to see."""
        own = Reads.GRADIENT if self.solves_by == "none" else Reads.FUNCTION
        return own if self._metric is None else max(own, self._metric.reads)

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        """Raise an error that says why, if it cannot work with these parts."""
        if self._metric is not None:
            self._metric.check(slf, dynamics)

    def start(self, point: Point) -> Any:
        """The first memory: a pytree of arrays, or None."""
        return None if self._metric is None else self._metric.start(point)

    @abc.abstractmethod
    def steer(self, site: Site, memory: Any) -> Steering: ...


class ControlLaw(Steerer):
    """A rule that picks a control under which the SLF falls (physics 5.8)."""


class Delegating(Steerer):
    """Something that leaves the choice to another, and so has its needs."""

    @property
    @abc.abstractmethod
    def _inner(self) -> Steerer: ...

    @property
    def solves_by(self) -> str:
        return self._inner.solves_by

    @property
    def smooth(self) -> bool:
        return self._inner.smooth

    @property
    def reads(self) -> Reads:
        return self._inner.reads

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        self._inner.check(slf, dynamics)

    def start(self, point: Point) -> Any:
        return self._inner.start(point)

    def steer(self, site: Site, memory: Any) -> Steering:
        return steer_by(self._inner, site, memory)


def steer_by(law: Steerer, site: Site, memory: Any) -> Steering:
    """`law.steer`, with the mistakes named that a user's own law is likely to make."""
    steering = law.steer(site, memory)
    name, kind = type(law).__name__, type(steering).__name__
    if not all(hasattr(steering, field) for field in Steering._fields):
        raise TypeError(
            f"`{name}.steer` must return ctoa.controls.Steering(control, memory); got a {kind}."
        )
    if not isinstance(steering.control, Control):
        raise TypeError(
            f"The control from `{name}.steer` must be a ctoa.dynamics.Control. For a direction in "
            "x alone, write dataclasses.replace(site.slope, x=direction)."
        )
    return steering


def descend(metric: Metric, site: Site, memory: Any, gain: Callable[[Array], Array]) -> Steering:
    """The control -k W⁻¹b for the slope b, where k = gain(bᵀW⁻¹b), or the way off a saddle."""
    inverse = metric.invert(site, memory)
    power = site.slope.dot(inverse.direction)
    factor = -gain(jnp.where(power > 0, power, 1)).astype(power.dtype)
    return or_escape(site, inverse.direction * factor, inverse)


def or_escape(site: Site, control: Control, inverse: Inverse) -> Steering:
    """The control, unless the metric has found the site to be a saddle."""
    if inverse.escape is None:
        return Steering(control, inverse.memory, inverse.restore)
    escaping, way_down = inverse.escape
    uphill = site.lie_derivative(way_down) > site.noise
    way_down = way_down * jnp.where(uphill, -1, 1).astype(site.value.dtype)
    return Steering(
        choose(seldom(escaping), way_down, control), inverse.memory, inverse.restore, escaping
    )
