"""A step that is chosen on another SLF than the control was."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_kind
from ctoa._iterate.site import Site
from ctoa.controls import Steering
from ctoa.dynamics import Control, Dynamics, Point
from ctoa.dynamics._state import coordinates
from ctoa.slfs import SLF, Cost
from ctoa.steps._base import Jump, StepRule


class OnCost(StepRule):
    """Apply a step rule to the cost, whatever SLF gave the control.

    A monotone search on a nonsmooth SLF jams at its kinks, and an SLF of the gradient cannot tell
    a minimum from a maximum. The cost has neither fault.

    With a velocity, the path of a step is curved, and can start uphill. The rule is then applied to
    its chord over unit time, and the move that it chooses becomes the velocity.

    Attributes:
        rule: The step rule.
    """

    rule: StepRule

    def __check_init__(self) -> None:
        require_kind(StepRule, "ctoa.steps.Backtracking()", rule=self.rule)
        self.rule.check(Cost())

    def check(self, slf: SLF) -> None:
        if slf.takes_constraints:
            raise ValueError(
                f"OnCost judges a step by the cost alone, but the `slf` {type(slf).__name__} can "
                "have constraints to satisfy. Use the `step` rule without OnCost."
            )

    def start(self, point: Point) -> Any:
        return self.rule.start(point)

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        site, control = _on_cost(site, control)
        return self.rule.length(site, control, memory)

    def jump(self, site: Site, steering: Steering, memory: Any) -> Jump:
        judged, control = _on_cost(site, steering.control)
        jump = self.rule.jump(judged, steering._replace(control=control), memory)
        if site.state.velocity is None:
            return jump
        velocity = jump.point.x - site.state.x
        return jump._replace(point=dataclasses.replace(jump.point, velocity=velocity))


class _Chord(Dynamics):
    """Moves x by the control, and leaves the velocities alone."""

    def rates(self, point: Point, control: Control) -> Control:
        still = jax.tree.map(jnp.zeros_like, Control(**coordinates(point)))
        return dataclasses.replace(still, x=control.x)


def _on_cost(site: Site, control: Control) -> tuple[Site, Control]:
    if site.state.velocity is not None:
        control = dataclasses.replace(control, x=site.move(control, 1.0).x)
        site = dataclasses.replace(site, dynamics=_Chord())
    return site.seen_by(Cost(), None), control
