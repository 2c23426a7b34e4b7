"""Step rules that minimize the SLF along the step, or a model of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.checks import require_kind, require_share
from ctoa._base.precision import EpsTo
from ctoa._base.pytrees import choose
from ctoa._base.subclasses import kind_of
from ctoa._iterate.site import Site
from ctoa._iterate.units import REACH
from ctoa._problem.derivatives import gradient
from ctoa.controls import Steering
from ctoa.dynamics import Control, Point, State
from ctoa.slfs import SLF, Cost
from ctoa.steps._base import Jump, StepRule, longest, tolerances
from ctoa.steps._lengths import Fixed
from ctoa.steps._search import Sample, first_minimum

# An exact search ends at this share of the first slope, below which rounding takes over.
_FLATTEST = EpsTo(0.75)


class Wolfe(StepRule):
    """Search, both further and nearer, until S has fallen and its slope has shrunk.

    These are the strong Wolfe conditions, under which a secant metric learns the curvature.

    Attributes:
        first: The rule that guesses the first length.
        flatness: The share of its first slope that S may still have.
    """

    first: StepRule = Fixed()
    flatness: float | Array = 0.9

    def __check_init__(self) -> None:
        require_kind(StepRule, "ctoa.steps.Secant()", first=self.first)
        require_share(flatness=self.flatness)

    def check(self, slf: SLF) -> None:
        self.first.check(slf)

    def start(self, point: Point) -> Any:
        return self.first.start(point)

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        jump = self.jump(site, Steering(control), memory)
        return jump.length, jump.memory

    def jump(self, site: Site, steering: Steering, memory: Any) -> Jump:
        def reached(length: Array) -> tuple[Point, Array]:
            move = site.slf.admit(site, site.move(steering.control, length))
            state, value = site.trial(move)
            return state.point, value

        guess, memory = self.first.length(site, steering.control, memory)
        if site.reuses and kind_of(site.slf) is Cost:
            low, trials = _by_gradients(site, steering.control, guess, self.flatness)
            return Jump(low.found, memory, trials, low.length)
        length, trials = _minimize(
            site, steering.control, lambda h: reached(h)[1], guess, self.flatness
        )
        point = choose(length > 0, reached(length)[0], site.state.point)
        return Jump(point, memory, trials, length)


class Bilinear(StepRule):
    """The h that minimizes S if the Hessian and the Jacobian stay as they are (accelerated 5.6).

    It evaluates the problem nowhere. For a quadratic SLF under `Velocity` dynamics it is the first
    minimum of a quartic in h. For the cost it is Newton's step along the control.
    """

    def length(self, site: Site, control: Control, memory: Any) -> tuple[Array, Any]:
        # A move is at most quadratic in h, so two products with H give the whole model.
        forth, back = site.move(control, 1.0), site.move(control, -1.0)
        first = site.local.lift((forth + back * -1.0) * 0.5)
        second = site.local.lift((forth + back) * 0.5) if site.drift is not None else None
        problem = site.local.problem

        def model(length: Array) -> Array:
            change = jax.tree.map(lambda a: length * a, first)
            if second is not None:
                change = jax.tree.map(lambda a, b: a + length**2 * b, change, second)
            state = jax.tree.map(jnp.add, site.state, change)
            cost = state.cost + jnp.sum(change.x * change.gradient) / 2
            violation = problem.limits.excess(state.constraints)
            state = dataclasses.replace(state, cost=cost, violation=violation)
            return site.slf(state, site.clock, problem)

        zero = jnp.zeros_like(site.value)
        slope, curvature = jax.jvp(jax.grad(model), (zero,), (zero + 1,))
        limit = longest(site, control)
        sound = (curvature > 0) & (slope < 0)
        # With no curvature to go by, a step is about as long as x is large.
        guess = jnp.where(sound, -slope / jnp.where(sound, curvature, 1), limit / REACH)
        length = _minimize(site, control, model, guess, 0.0)[0]
        return jnp.where((length > 0) & (sound | (length < limit)), length, guess), memory


class Exact(Wolfe):
    """The h at the first minimum of S along the step (physics 5.13, accelerated 5.3).

    Where S has several minima along the step, a `first` guess beyond the nearest finds another.
    """

    first: StepRule = Bilinear()
    flatness: float | Array = 0.0


def _by_gradients(
    site: Site, control: Control, guess: Array, flatness: float | Array
) -> tuple[Sample, Array]:
    """A search on the cost, whose slope along the step follows from each trial's own gradient."""

    def moved(length: Array) -> Control:
        return site.slf.admit(site, site.move(control, length))

    def curve(length: Array) -> tuple[Array, Array, State]:
        move, rate = jax.jvp(moved, (length,), (jnp.ones_like(length),))
        state, value = site.trial(move)
        return value, jnp.sum(state.gradient * rate.x), state

    return _search(site, control, curve, guess, flatness, site.state)


def _search(
    site: Site,
    control: Control,
    curve: Callable[[Array], tuple[Any, ...]],
    guess: Array,
    flatness: float | Array,
    found: Any = None,
) -> tuple[Sample, Array]:
    origin = Sample(jnp.zeros_like(site.value), site.value, site.lie_derivative(control), found)
    noise, negligible = tolerances(site)
    noise += jnp.where(jnp.abs(guess * origin.slope) <= negligible, negligible, 0)
    limit, tight = longest(site, control), jnp.maximum(flatness, _FLATTEST(site.local.eps))
    return first_minimum(curve, origin, guess, limit, tight, noise, site.active)


def _minimize(
    site: Site,
    control: Control,
    fn: Callable[[Array], Array],
    guess: Array,
    flatness: float | Array,
) -> tuple[Array, Array]:
    curve = gradient(lambda length: (fn(length),) * 2, site.local.problem.mode)
    low, trials = _search(site, control, lambda length: curve(length)[::-1], guess, flatness)
    length, limit = low.length, longest(site, control)
    if not site.unrolled:
        return length, trials

    # A length that is a minimum moves with the data as the root of the slope does.
    slope, curvature = gradient(lambda h: (curve(h)[0],) * 2, site.local.problem.mode)(length)[::-1]
    curvature = lax.stop_gradient(curvature)
    inner = (flatness == 0) & (curvature > 0) & (length > 0) & (length < limit)
    shift = (slope - lax.stop_gradient(slope)) / jnp.where(inner, curvature, 1)
    as_guessed = length == guess
    return jnp.where(inner, length - shift, jnp.where(as_guessed, guess, length)), trials
