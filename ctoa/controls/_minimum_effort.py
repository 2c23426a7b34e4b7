"""The minimum principle (P*)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_kind, require_positive, require_share
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa._problem.constraint import Constraint
from ctoa.controls._base import ControlLaw, Steering, descend
from ctoa.metrics import Metric

Rate = Callable[[Array], Array]
# A convex subproblem of size 1 takes ten steps or so. Beyond this, the steepest control serves.
_MOST_INNER_STEPS = 100


class MinimumEffort(ControlLaw):
    """The control of least effort uᵀWu that drains S at least at a rate R (physics 5.23).

    If the Lie derivative of S is d + bᵀu, that control is u = -max(R + d, 0) W⁻¹b / bᵀW⁻¹b.

    Attributes:
        metric: W.
        rate: R as a function of the value of S. By default R is such that u = -W⁻¹b. That is
            Newton's step when W is the curvature of S, and needs no least value of S.
    """

    metric: Metric
    rate: Rate | None = None

    def __check_init__(self) -> None:
        require_kind(Metric, "ctoa.metrics.Hessian()", metric=self.metric)
        if self.rate is not None:
            _require_rate(self.rate)

    @property
    def reads(self) -> Reads:
        return self.metric.reads if self.rate is None else Reads.FUNCTION

    def steer(self, site: Site, memory: Any) -> Steering:
        def gain(power: Array) -> Array:
            return jnp.ones_like(power) if self.rate is None else _demand(site, self.rate) / power

        return descend(self.metric, site, memory, gain)


class ConvexEffort(ControlLaw):
    """The control of least effort Q(u) that drains S at least at a rate R, for any convex Q (5.23).

    That problem has one linear constraint. Each step solves it with `ctoa.minimize`.

    Attributes:
        effort: Q, a smooth convex function that is least at u = 0. Its argument has an entry for
            each flattened variable, and then for each constraint.
        rate: R as a function of the value of S.
    """

    effort: Callable[[Array], Array]
    rate: Rate

    def __check_init__(self) -> None:
        if not callable(self.effort):
            raise TypeError(f"`effort` must be a function of the control; got {self.effort!r}.")
        _require_rate(self.rate)

    @property
    def solves_by(self) -> str:
        return "dense"

    def steer(self, site: Site, memory: Any) -> Steering:
        slope, demand = site.slope.flat, _demand(site, self.rate)
        square = jnp.sum(slope**2)
        wanted = site.active & (square > 0) & (demand > 0)
        length = jnp.sqrt(jnp.where(wanted, square, 1))
        down, size = -slope / length, jnp.where(wanted, demand / length, 1)
        # In units of the shortest such control, the subproblem is of size 1 to the very end.
        least = site.minimize(
            lambda u: self.effort(size * u) / size / size,
            down,
            constraints=Constraint(lambda u: jnp.sum(down * u), 1, 1),
            max_steps=jnp.where(wanted, _MOST_INNER_STEPS, 0),
        )
        control = jnp.where(wanted, size * jnp.where(least.success, least.x, down), 0)
        return Steering(site.slope.from_flat(control))


class FiniteTime(eqx.Module):
    """The rate R = r S^(1-m) of Bhat and Bernstein (accelerated 3.17).

    Under it a flow reaches the target within the time S^m / (r m).

    Attributes:
        r: A positive factor.
        m: A power between 0, which is exponential decay, and 1.
    """

    r: float | Array = 1.0
    m: float | Array = 0.5

    def __check_init__(self) -> None:
        require_positive(r=self.r)
        require_share(m=self.m)

    def __call__(self, value: Array) -> Array:
        return self.r * jnp.maximum(value, 0) ** (1 - self.m)


def _require_rate(rate: Any) -> None:
    if not callable(rate):
        raise TypeError(f"`rate` must be a function of S, such as lambda s: 2 * s; got {rate!r}.")


def _demand(site: Site, rate: Rate) -> Array:
    """How much of the rate the drift leaves for the control to supply (accelerated 4.17)."""
    wanted = jnp.asarray(rate(site.value), site.value.dtype)
    return wanted if site.drift is None else jnp.maximum(wanted + site.drift, 0)
