"""A search for a step that lowers the SLF enough."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._base.checks import require_count, require_kind
from ctoa._base.devices import while_loop
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.site import Site
from ctoa.controls import Steering
from ctoa.controls._base import plan_of
from ctoa.dynamics import Control, Point
from ctoa.dynamics._state import coordinates
from ctoa.slfs import SLF
from ctoa.steps._base import Jump, StepRule, longest, tolerances
from ctoa.steps._lengths import Fixed
from ctoa.steps._search import ARMIJO

# A step is halved at first, and cut tenfold once it has proved far too long.
_HALVINGS, _MAX_CUTS = 10, 35
_MILD_CUT, _SHARP_CUT = 0.5, 0.1
# A further correction is worth a trial while each leaves less than this share of the surprise.
_CONVERGING = 0.7


class _Search(NamedTuple):
    share: Array  # of the first length
    miss: Array  # the constraints' departure from their tangents, which this trial corrects
    surprise: Array  # how much of it the last correction had not foreseen
    corrections: Array
    cuts: Array
    trials: Array
    point: Point  # with its whole state, if that will be reused
    accepted: Array


class _Trial(NamedTuple):
    move: Control
    point: Point
    value: Array
    miss: Array
    excused: Array


class Backtracking(StepRule):
    """Shorten the step until S falls by a share of what its Lie derivative promises (Armijo).

    A trial at which S is NaN or infinite is just another one that is too long.

    Attributes:
        first: The rule that guesses the first length.
        corrections: How many times a rejected trial may be bent back towards curved constraints
            before it is shortened. This cures the Maratos effect. It needs a metric that knows
            the constraints, and has no effect with another.
        hermite: Whether to shorten a step to the minimum of the parabola through S, its Lie
            derivative and the rejected value (physics 5.2.4), and not by half.
    """

    first: StepRule = Fixed()
    corrections: int = 3
    hermite: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_kind(StepRule, "ctoa.steps.Secant()", first=self.first)
        require_count(0, corrections=self.corrections)

    def check(self, slf: SLF) -> None:
        self.first.check(slf)

    def start(self, point: Point) -> Any:
        return self.first.start(point)

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        length, memory = self.first.length(site, control, memory)
        return jnp.minimum(length, longest(site, control)), memory

    def jump(self, site: Site, steering: Steering, memory: Any) -> Jump:
        length, memory = self.length(site, steering.control, memory)
        sure = plan_of(steering).sure
        if not self.corrections:
            steering = steering._replace(restore=None)
        found = self._search(
            site, steering, length, site.active if sure is None else site.active & ~sure
        )
        length = jnp.where(found.accepted, length * found.share, 0)
        point = self._replay(site, steering, length, found) if site.unrolled else found.point
        jump = Jump(point, memory, found.trials, length)
        if sure is None:
            return jump
        unsearched = Jump(
            _along_tangents(site, steering.control),
            memory,
            jnp.zeros_like(found.trials),
            jnp.ones_like(length),
        )
        return choose(seldom(~(sure & site.active)), jump, unsearched)

    def _search(self, site: Site, steering: Steering, length: Array, active: Array) -> _Search:
        descent = length * site.lie_derivative(steering.control)
        noise, negligible = tolerances(site)
        # A first trial that promises and changes next to nothing is taken on trust.
        trusted = (jnp.abs(descent) <= negligible) & ~jnp.asarray(steering.escaping)

        def attempt(search: _Search) -> _Search:
            straight = site.move(steering.control, length * search.share)
            trial = lax.stop_gradient(_try(site, steering, straight, search.miss))
            promised = search.share * descent
            if steering.restore is None and site.drift is None:
                # A bound may have cut the move short.
                promised = site.lie_derivative(Control.position(trial.move))
            allowed = ARMIJO * jnp.minimum(promised, 0)
            allowed = noise + jnp.where(trusted & (search.trials == 0), negligible, allowed)
            excused = trial.excused & ~jnp.asarray(steering.escaping)
            accepted = jnp.isfinite(trial.value) & ((trial.value - site.value <= allowed) | excused)

            surprise, correct = search.surprise, jnp.array(False)
            if steering.restore is not None:
                change = jnp.abs(trial.miss - search.miss) - site.local.rounding.constraints
                surprise = lax.stop_gradient(jnp.max(change / site.local.units.constraints))
                modest = largest(trial.move.x - straight.x) <= largest(straight.x)
                converging = (surprise > 0) & (surprise < _CONVERGING * search.surprise)
                accepted &= modest
                correct = ~accepted & converging & modest & (search.corrections < self.corrections)

            cut = jnp.where(search.cuts < _HALVINGS, _MILD_CUT, _SHARP_CUT).astype(descent.dtype)
            if self.hermite:
                fall = -search.share * descent
                vertex = lax.stop_gradient(fall / (2 * (trial.value - site.value + fall)))
                cut = jnp.where(vertex > 0, jnp.clip(vertex, _SHARP_CUT, _MILD_CUT), cut)
            return _Search(
                share=jnp.where(accepted | correct, search.share, cut * search.share),
                miss=jnp.where(correct, trial.miss, 0),
                surprise=jnp.where(correct, surprise, jnp.inf),
                corrections=jnp.where(accepted | correct, search.corrections + correct, 0),
                cuts=search.cuts + ~correct,
                trials=search.trials + 1,
                point=choose(accepted, trial.point, search.point),
                accepted=accepted,
            )

        count = jnp.zeros_like(descent, jnp.int32)
        start = _Search(
            share=jnp.ones_like(descent),
            miss=jnp.zeros_like(site.state.constraints),
            surprise=jnp.full_like(descent, jnp.inf),
            corrections=count,
            cuts=jnp.where(active & jnp.isfinite(descent), count, _MAX_CUTS),
            trials=count,
            point=lax.stop_gradient(site.state if site.reuses else site.state.point),
            accepted=count > 0,
        )
        # A law that can be sure of its steps leaves few to the search.
        usual = None if plan_of(steering).sure is None else 1
        return while_loop(lambda s: ~s.accepted & (s.cuts < _MAX_CUTS), attempt, start, usual)

    def _replay(self, site: Site, steering: Steering, length: Array, found: _Search) -> Point:
        straight = site.move(steering.control, length)
        straight = choose(found.accepted, straight, jax.tree.map(jnp.zeros_like, straight))

        def correct(index: Array, miss: Array) -> Array:
            corrected = _try(site, steering, straight, miss).miss
            return jnp.where(found.accepted & (index < found.corrections), corrected, miss)

        miss = jnp.zeros_like(found.miss)
        if steering.restore is not None:
            miss = lax.fori_loop(0, self.corrections, correct, miss)
        return choose(found.accepted, _try(site, steering, straight, miss).point, site.state.point)


def _along_tangents(site: Site, control: Control) -> Point:
    """The point after unit time, with no evaluation. The constraints must be linear."""
    state, reached = site.state, site.reach(site.slf.admit(site, site.move(control, 1.0)))
    constraints = state.constraints + site.local.derivatives.jacobian_times(reached.x - state.x)
    state = dataclasses.replace(state, **coordinates(reached), constraints=constraints)
    return site.slf.settle(state, site.clock, site.local.problem).point


def _try(site: Site, steering: Steering, move: Control, miss: Array) -> _Trial:
    """Evaluate the move, bent so as to undo a departure of the constraints by `miss`."""
    if steering.restore is not None:
        move += steering.restore(miss)
    move = site.slf.admit(site, move)
    state, value = site.trial(move)
    if steering.restore is not None:
        tangent = site.state.constraints + site.local.derivatives.jacobian_times(move.x)
        miss = state.constraints - tangent
    reached = state if site.reuses else state.point
    return _Trial(move, reached, value, miss, site.slf.excuses(site, state))
