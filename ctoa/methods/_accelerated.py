"""Methods with a velocity. They form no matrix, and take no constraints but bounds."""

from jax import Array

from ctoa._base.checks import require_share
from ctoa._generator.solver import Solver
from ctoa.controls import MinimumEffort
from ctoa.dynamics import Velocity
from ctoa.metrics import Identity
from ctoa.slfs import TunedMomentum
from ctoa.steps import Backtracking, Fixed, OnCost


def accelerated() -> Solver:
    """Ross's accelerated method, with the gains that minimize the cost's model at each step."""
    return _with_velocity(TunedMomentum())


def heavy_ball(*, step: float | Array | None = None, momentum: float | Array = 0.9) -> Solver:
    """Polyak's method, v ← β v - α ∇f(x) and x ← x + v (accelerated 5.1).

    Args:
        step: α. By default it follows the curvature, and the cost never rises.
        momentum: β, in [0, 1).
    """
    require_share(momentum=momentum)
    return _with_velocity(TunedMomentum(step, 1 - momentum))


def nesterov(*, step: float | Array | None = None, momentum: float | Array | None = None) -> Solver:
    """Nesterov's method, v ← β v - α ∇f(x + β v) and x ← x + v.

    Args:
        step: α. By default it follows the curvature, and the cost never rises.
        momentum: β, in [0, 1). By default it is k / (k + 3) after k steps, for which the flow has
            the damping 3/t (accelerated, Remark 4.5).
    """
    if momentum is None:
        return _with_velocity(TunedMomentum(step, _fading, lookahead=True))
    require_share(momentum=momentum)
    return _with_velocity(TunedMomentum(step, 1 - momentum, lookahead=True))


def _fading(time: Array) -> Array:
    return 3 / time


def _with_velocity(slf: TunedMomentum) -> Solver:
    rule = OnCost(Backtracking()) if slf.step is None else Fixed()
    return Solver(slf=slf, control=MinimumEffort(Identity()), step=rule, dynamics=Velocity())
