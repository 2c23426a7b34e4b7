"""`Solver`: a choice of the four parts."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
from jax import Array

from ctoa._base.checks import require_kind
from ctoa.controls import ControlLaw
from ctoa.dynamics import Dynamics, Position, State
from ctoa.slfs import SLF
from ctoa.slfs._base import FromFunction
from ctoa.steps import StepRule


class Solver(eqx.Module):
    """An optimization method, as the four choices of the generator (Ross, physics 5.2.4).

    Attributes:
        slf: How far the target is: an SLF, or a plain function of a `ctoa.dynamics.State`.
        control: Which control drains it.
        step: How long that control is held.
        dynamics: What the control steers.
    """

    slf: SLF
    control: ControlLaw
    step: StepRule
    dynamics: Dynamics

    def __init__(
        self,
        slf: SLF | Callable[[State], Array],
        control: ControlLaw,
        step: StepRule,
        dynamics: Dynamics | None = None,
    ) -> None:
        if callable(slf) and not isinstance(slf, SLF | type):
            slf = FromFunction(slf)
        dynamics = Position() if dynamics is None else dynamics
        require_kind(SLF, "ctoa.slfs.Cost() or a function of the state", slf=slf)
        require_kind(ControlLaw, "ctoa.controls.MinimumEffort(metric)", control=control)
        require_kind(StepRule, "ctoa.steps.Backtracking()", step=step)
        require_kind(Dynamics, "ctoa.dynamics.Position()", dynamics=dynamics)
        self.slf = cast(SLF, slf)
        self.control, self.step, self.dynamics = control, step, dynamics
        self.slf.check(dynamics)
        control.check(self.slf, dynamics)
        step.check(self.slf)
