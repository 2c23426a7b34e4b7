"""The metric of a fit."""

import dataclasses
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.fitting import Damped, Fit
from ctoa._base.arrays import largest, scrambled
from ctoa._base.devices import while_loop
from ctoa._base.precision import HALF_PRECISION, EpsTo
from ctoa._base.pytrees import choose
from ctoa._iterate.local import ROUNDINGS
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Point
from ctoa.metrics._base import Inverse, Metric

# A step that brings less than the first share of its promise halves the radius. One that brings
# more than the second doubles it, as in MINPACK.
_POOR, _GOOD = 0.25, 0.75
# Where the model is right to this share, the radius grows by this factor.
_EXACT, _LEAP = 0.02, 10.0
# A step may exceed the radius by this share, and λ is revised at most this many times.
_SLACK, _MOST_REVISIONS = 0.1, 10
# A difference of two costs is believed from this many times its rounding.
_TELLING = 1e3
# A flat valley can hide a long way to go behind a tiny slope. A step is still worth taking if it
# promises this share of the cost, which is a move by a thousandth of a standard error or less.
_WORTHWHILE = EpsTo(0.7)
# Near the origin, x counts as this share of its units.
_ORIGIN = 1e-4
# How many moves that the residuals do not feel are tried at the end, and their length beside x's.
_PROBES, _PROBE_LENGTH = 12, 0.03
# A variable that the residuals hardly feel at the start could be thrown anywhere, as far as where
# they feel it no more. It is scaled as if its own size made this share of the model.
_LEAST_SCALE = 0.03


class _Memory(NamedTuple):
    """The last point, what was expected of the step from it, and the trust region."""

    x: Array
    cost: Array
    gradient: Array
    length: Array
    promise: Array
    scales: Array
    radius: Array


class _Step(NamedTuple):
    damping: Array
    held: Array
    move: Array
    revisions: Array
    done: Array


class GaussNewton(Metric):
    """W = JᵀJ + λD², for the residuals' Jacobian J (Levenberg and Marquardt).

    D holds the largest length that each column of J has had, and λ keeps ‖Du‖ within a radius that
    follows how well the last step kept its promise (Moré, 1978). A variable stays on a bound that
    the slope or the step would take it past.
    """

    smooth: ClassVar[bool] = False

    @property
    def solves_by(self) -> str:
        return "fit"

    def start(self, point: Point) -> _Memory:
        zero, none = jnp.zeros_like(point.x), jnp.zeros_like(point.x, shape=())
        return _Memory(zero, none, zero, none, none, zero, none)

    def invert(self, site: Site, memory: _Memory) -> Inverse:
        scales = lax.stop_gradient(_scales(site, memory, site.local.units.variables))
        radius = lax.stop_gradient(_radius(site, memory, scales))
        return _inverse(site, scales, radius, site.local.units.variables)


class BalancedGaussNewton(GaussNewton):
    """The same for `Balanced`. While that weights the equations there is no radius.

    The step is then Newton's, whose direction depends on the units of neither rows nor columns.
    """

    def invert(self, site: Site, memory: _Memory) -> Inverse:
        clock, local, blank = site.clock, site.local, self.start(site.state.point)
        fit = cast(Fit, local.derivatives).weighted(clock.weights)
        state = dataclasses.replace(local.state, cost=clock.value, gradient=clock.gradient)
        local = dataclasses.replace(local, state=state, derivatives=fit)
        site = dataclasses.replace(site, local=local)
        spans = jnp.where(clock.is_weighted, clock.spans, local.units.variables)
        scales = lax.stop_gradient(_scales(site, choose(clock.is_weighted, blank, memory), spans))
        radius = jnp.where(clock.is_weighted, jnp.inf, _radius(site, memory, scales))
        # The cost can be level while the equations that it drowns are still being solved.
        is_early = clock.is_weighted & site.resting & ~site.optimal
        inverse = _inverse(site, scales, lax.stop_gradient(radius), clock.lengths, is_early)
        return inverse._replace(memory=choose(clock.is_weighted, blank, inverse.memory))


def _inverse(
    site: Site, scales: Array, radius: Array, lengths: Array, is_early: Array | bool = False
) -> Inverse:
    fit, state = cast(Fit, site.local.derivatives), site.state
    solve, least = fit.damped(scales, site.unrolled)
    step = _within(site, solve, scales, radius, least)
    move = solve(step.damping, step.held)[0] if site.unrolled else step.move

    length = _norm(scales * move)
    promise = (step.damping * length**2 - jnp.sum(state.gradient * move)) / 2
    kept = _Memory(state.x, state.cost, state.gradient, length, promise, scales, radius)
    blur = jnp.sum(fit.weights * (ROUNDINGS * site.local.eps * fit.residual_terms(state.x)) ** 2)
    size = _norm(scales * jnp.maximum(jnp.abs(state.x), _ORIGIN * lengths))
    onward = site.resting & ~site.stuck & (length > HALF_PRECISION(site.local.eps) * size)
    onward &= promise > _WORTHWHILE(site.local.eps) * state.cost + site.noise + blur
    onward |= is_early
    lower, way_down = _probe(site, solve, step.held, scales, site.resting & ~onward)
    escape = dataclasses.replace(Control.zero(state), x=jnp.where(onward, move, way_down))
    direction = dataclasses.replace(site.slope, x=-move)
    return Inverse(direction, lax.stop_gradient(kept), escape=(onward | lower, escape))


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(lax.stop_gradient(vector) ** 2))


def _scales(site: Site, memory: _Memory, lengths: Array) -> Array:
    columns = jnp.sqrt(cast(Fit, site.local.derivatives).columns)
    sizes = jnp.maximum(jnp.abs(site.state.x), lengths)
    typical = _norm(columns * site.state.x)
    typical = jnp.where(typical > 0, typical, jnp.sqrt(2 * site.state.cost))
    first = _LEAST_SCALE * jnp.where(typical > 0, typical, 1) / sizes
    # A variable that a step would have taken past zero is the likeliest cause of a cut.
    move = site.state.x - memory.x
    cut = memory.length / _norm(memory.scales * move)
    overshoot = jnp.clip(-cut * move / memory.x, 1, cut)
    last = memory.scales * jnp.where((cut > 1 + _SLACK) & jnp.isfinite(overshoot), overshoot, 1)
    return jnp.maximum(columns, jnp.where(memory.scales > 0, last, first))


def _radius(site: Site, memory: _Memory, scales: Array) -> Array:
    state = site.state
    move = state.x - memory.x
    taken = _norm(scales * move)
    # Below the cost's rounding, the slopes at both ends still tell how much it fell.
    by_slopes = -jnp.sum((state.gradient + memory.gradient) * move) / 2
    fall = jnp.where(memory.promise > _TELLING * site.noise, memory.cost - state.cost, by_slopes)
    kept = fall / memory.promise
    on_bound = jnp.any((site.local.problem.bounds.room(state.x, move) <= 0) & (move != 0))
    was_cut = (_norm(memory.scales * move) < (1 - _SLACK) * memory.length) & ~on_bound
    growth = jnp.where(jnp.abs(kept - 1) < _EXACT, _LEAP, 2)
    radius = jnp.where(kept > _GOOD, jnp.maximum(memory.radius, growth * taken), memory.radius)
    radius = jnp.where((kept < _POOR) & ~on_bound, taken / 2, radius)
    radius = jnp.where(was_cut, taken, radius)
    radius = jnp.where(taken > 0, radius, memory.length / _LEAP)
    # The first step may change x by its own size, or from the origin the residuals by theirs.
    size = _norm(scales * state.x)
    first = jnp.where(size > 0, size, jnp.sqrt(2 * state.cost))
    return jnp.where((memory.radius > 0) & (radius > 0), radius, first)


def _within(site: Site, solve: Damped, scales: Array, radius: Array, least: float) -> _Step:
    """Newton's method on 1/‖Dp‖ climbs to the right λ from below, and never past it."""
    x, bounds = site.state.x, site.local.problem.bounds

    def revise(step: _Step) -> _Step:
        move, invert = solve(step.damping, step.held)
        length, blocked = _norm(scales * move), (bounds.room(x, move) <= 0) & (move != 0)
        fits = (length <= (1 + _SLACK) * radius) | (step.revisions >= _MOST_REVISIONS)
        weighted = scales * scales * move
        rise = (length / radius - 1) * length**2 / jnp.sum(weighted * invert(weighted))
        damping = jnp.where(fits | blocked.any(), step.damping, step.damping + rise)
        done = (
            (fits & ~blocked.any()) | (step.revisions >= _MOST_REVISIONS) | ~jnp.isfinite(damping)
        )
        found = _Step(damping, step.held | blocked, move, step.revisions + 1, done)
        return lax.stop_gradient(found)

    held = bounds.equal | (bounds.room(x, -site.state.gradient) <= 0) & (site.state.gradient != 0)
    zero, count = jnp.zeros_like(x), jnp.zeros_like(radius, jnp.int32)
    start = _Step(jnp.full_like(radius, least), held, zero, count, ~site.active)
    return while_loop(lambda step: ~step.done, revise, start)


def _probe(
    site: Site, solve: Damped, held: Array, scales: Array, wanted: Array
) -> tuple[Array, Array]:
    """Whether the cost falls along some move that J does not feel, and that move.

    JᵀJ hides the saddles at a start of zeros or of equal terms, but is singular there.
    """
    x, damping = site.state.x, jnp.full_like(site.value, HALF_PRECISION(site.local.eps))
    size, draws = jnp.maximum(jnp.abs(x), site.local.units.variables), scrambled(x, _PROBES)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tried = carry[0]
        # The damped inverse, times its damping, projects on the null space.
        unfelt = damping * solve(damping, held)[1](scales * draws[tried])
        is_singular = largest(scales * unfelt) > _PROBE_LENGTH
        way = jnp.where(is_singular, _PROBE_LENGTH * unfelt / largest(unfelt / size), 0)
        move = site.slf.admit(site, dataclasses.replace(Control.zero(site.state), x=way))
        lower = site.trial(move)[1] < site.value - _TELLING * site.noise
        going = is_singular & ~lower & (tried + 1 < _PROBES)
        return lax.stop_gradient((tried + 1, going, lower & is_singular, move.x))

    start: tuple[Array, ...] = (
        jnp.zeros_like(site.value, jnp.int32),
        wanted & site.active,
        wanted & False,
        jnp.zeros_like(x),
    )
    _, _, lower, way = while_loop(lambda carry: carry[1], attempt, start, usual_trips=0)
    return lower, way
