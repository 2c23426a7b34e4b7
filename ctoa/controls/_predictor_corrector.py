"""Mehrotra's steps, for a quadratic program."""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.devices import counted, while_loop
from ctoa._base.pytrees import choose, seldom
from ctoa._base.subclasses import kind_of
from ctoa._iterate.site import Site
from ctoa.controls._base import Plan, Planned, Steering, or_escape
from ctoa.controls._first_point import first_point, levelled, scales_of
from ctoa.controls._minimum_effort import MinimumEffort
from ctoa.dynamics import Control
from ctoa.metrics import KKT
from ctoa.metrics._kkt import Factored, factor
from ctoa.slfs._barrier_clock import STIFFENING, Clock
from ctoa.slfs._bounds import Bounds
from ctoa.slfs._pairs import BoundPairs, pairs_at
from ctoa.slfs._penalty_barrier import PenaltyBarrier, boundary_fraction

# Those of Gondzio (1996): a corrector looks this much further than the step can go, unless that is
# nearly all the way, and draws the products there to within this factor of μ.
_FURTHER, _NEARLY_ALL, _BALANCE = 0.3, 0.9, 10
# Mehrotra's, and one of Gondzio's. A second of those saves too few steps to pay for its solve.
_CORRECTIONS = 2


class _Aim(NamedTuple):
    """A control, and the products z d at which it aims. Each list here goes with `pairs_at`."""

    control: Control
    products: list[Array]


class _Effect(NamedTuple):
    """What an aim does to the distances and their multipliers, and how fast they near zero."""

    rates: list[Array]
    changes: list[Array]
    speeds: list[tuple[Array, Array]]


class PredictorCorrector(MinimumEffort):
    """`MinimumEffort`, which on a constrained quadratic program chooses μ and looks ahead.

    With one factorization it predicts the step for μ = 0, takes μ from how far that would get, and
    corrects for the products of the changes (Mehrotra, 1992) and for the bounds that are most in
    the way (Gondzio, 1996). The multipliers get a step length of their own. The first step of a
    cold solve leads to Mehrotra's start. It acts with the `KKT` metric, on the relaxed steps of
    `ctoa.slfs.PenaltyBarrier(width=None)`.
    """

    def steer(self, site: Site, memory: Any) -> Steering:
        clock = site.clock
        fits = kind_of(self.metric) is KKT and self.rate is None
        if not (fits and clock.may_relax and clock.program is not None):
            return super().steer(site, memory)
        if not Bounds.of(site.local.problem).any_barrier:
            steering = super().steer(site, memory)
            return Planned.of(steering, Plan(_rebalanced(site, clock, steering.control), None))

        plans = clock.watchdog.is_relaxed & ~clock.polishing & ~site.resting & site.active
        is_cold = seldom(plans & (clock.program.emphasis > 0))
        site = _without_barrier(site, plans)
        site = dataclasses.replace(site, clock=choose(is_cold, levelled(site), clock))
        factored = factor(site, memory)
        none = [jnp.zeros_like(pairs.multipliers) for pairs in pairs_at(site)]
        predicted = _Aim(factored.inverse.direction * -1.0, none)
        effect = _effect(site, predicted)
        barrier = jnp.where(plans & ~is_cold, _next_barrier(site, effect), clock.barrier)
        site = dataclasses.replace(site, clock=dataclasses.replace(site.clock, barrier=barrier))
        starts = is_cold & factored.is_convex
        aim, effect = _corrected(site, factored, (predicted, effect), plans, starts)

        primal, dual = _lengths(site, effect, boundary_fraction(site))
        multipliers = dual * aim.control.multipliers
        control = dataclasses.replace(aim.control * primal, multipliers=multipliers)
        later = _rebalanced(site, site.clock, aim.control)
        for pairs, changes in zip(pairs_at(site), effect.changes, strict=True):
            later = dataclasses.replace(later, **pairs.moved(dual * changes))
        first = first_point(site, predicted.control, aim.control)
        control, later = choose(starts, first, (control, later))

        steering = or_escape(site, choose(plans, control, predicted.control), factored.inverse)
        plans &= ~jnp.asarray(steering.escaping)
        later = dataclasses.replace(later, program=later.program._replace(is_planned=plans))
        later = dataclasses.replace(later, scaling=clock.scaling)
        return Planned.of(steering, Plan(choose(plans, later, clock), plans & factored.is_convex))


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _without_barrier(site: Site, wanted: Array) -> Site:
    weight, n = jnp.where(wanted, site.clock.weight, 0), site.state.x.size
    damping = cast(PenaltyBarrier, site.slf)._damping * weight / site.clock.sizes[None]
    right, slope = BoundPairs(site).descent(weight, damping), site.slope
    if scaling := site.clock.scaling:
        right += jnp.pad(weight * scaling.inverse, (n + scaling.cones.start, 0))
    slope = dataclasses.replace(slope, x=slope.x + right[:n], slack=slope.slack + right[n:])
    return dataclasses.replace(site, slope=slope)


def _rebalanced(site: Site, clock: Clock, control: Control) -> Clock:
    """Half-way to the ratio of this step's lengths in x and in y, as in PDLP's primal weight."""
    rows, last = site.local.row_sizes, clock.program.balance
    moves = site.local.derivatives.magnitudes(control.x, jnp.zeros_like(rows))[1] / rows
    lengths = lax.stop_gradient((moves, control.multipliers * rows))
    ratio = jnp.linalg.norm(lengths[0]) / jnp.linalg.norm(lengths[1])
    ratio = jnp.where((ratio > 0) & jnp.isfinite(ratio), ratio, last)
    balance = lax.stop_gradient(jnp.sqrt(last) * jnp.sqrt(ratio))
    # A wider ρ lets x drift further along a flat ray, which would ask for a wider one still.
    is_astray = clock.program.must_narrow & (balance > last)
    balance = jnp.where(is_astray, STIFFENING * last, balance)
    return dataclasses.replace(clock, program=clock.program._replace(balance=balance))


def _effect(site: Site, aim: _Aim) -> _Effect:
    found = []
    for pairs, products in zip(pairs_at(site), aim.products, strict=True):
        rates = pairs.rates(aim.control)
        changes = pairs.changes(products, rates)
        speeds = pairs.speed(pairs.distances, rates), pairs.speed(pairs.multipliers, changes)
        found.append((rates, changes, speeds))
    return _Effect(*map(list, zip(*found, strict=True)))


def _lengths(site: Site, effect: _Effect, fraction: Array | float = 1.0) -> list[Array]:
    """Of the primal step and the dual one. Two would turn a cone's s and z out of line."""
    both = zip(pairs_at(site), effect.speeds, strict=True)
    lengths = [pairs.step(speed, fraction) for pairs, speeds in both for speed in speeds]
    return [functools.reduce(jnp.minimum, lengths)] * 2 if site.local.problem.cones else lengths


def _ends(site: Site, effect: _Effect, further: float = 0) -> list[tuple[Array, Array]]:
    """The distances and their multipliers at the end of the step, or somewhat further on."""
    primal, dual = (jnp.minimum(time + further, 1) for time in _lengths(site, effect))
    return [
        (pairs.distances + primal * rates, pairs.multipliers + dual * changes)
        for pairs, rates, changes in zip(pairs_at(site), *effect[:2], strict=True)
    ]


def _next_barrier(site: Site, predicted: _Effect) -> Array:
    clock, bounds = site.clock, Bounds.of(site.local.problem)
    now = _total(jnp.sum(pairs.distances * pairs.multipliers) for pairs in pairs_at(site))
    left = _total(jnp.sum(d * z) for d, z in _ends(site, predicted)) / jnp.where(now > 0, now, 1)
    mean = now / jnp.maximum(bounds.count, 1) / clock.cost_unit
    wanted = jnp.minimum(jnp.clip(left, 0, 1) ** 3 * mean, clock.program.most_barrier)
    return jnp.maximum(wanted, clock.program.least_barrier)


def _corrected(
    site: Site, factored: Factored, predicted: tuple[_Aim, _Effect], wanted: Array, starts: Array
) -> tuple[_Aim, _Effect]:
    """Each correction also removes what the regularization left of the dual error.

    If the solve `starts`, the one correction takes the Lagrangian's slope out of the step.
    """
    state, derivatives, clock = site.state, site.local.derivatives, site.clock
    slf = cast(PenaltyBarrier, site.slf)
    n, is_exact, all_pairs = state.x.size, wanted & factored.is_convex, pairs_at(site)
    # Where the solve is to end at the least μ, the steps there are Newton's own, which converge.
    is_late = (clock.barrier <= clock.program.least_barrier) & slf._keeps_barrier
    weight = clock.weight
    damping = clock.program.damping * weight / scales_of(site)[None]

    def is_short(effect: _Effect) -> Array:
        return jnp.minimum(*_lengths(site, effect)) < _NEARLY_ALL

    def is_due(carry: tuple[Array, _Aim, _Effect]) -> Array:
        done, _, effect = carry
        again = is_exact & ~starts & (is_short(effect) | is_late) & (done < _CORRECTIONS)
        return jnp.where(done == 0, wanted, again)

    def correct(carry: tuple[Array, _Aim, _Effect]) -> tuple[Array, _Aim, _Effect]:
        done, aim, effect = carry
        is_first, extras = done == 0, []
        ends = _ends(site, effect, _FURTHER)
        is_levelled = seldom(~is_first & is_short(effect))
        for pairs, rates, changes, end in zip(all_pairs, *effect[:2], ends, strict=True):
            cross = jnp.where(is_exact & ~is_late, pairs.times(rates, changes), 0)
            gondzio = pairs.levelling(pairs.times(*end), weight / _BALANCE, _BALANCE * weight)
            gondzio = jnp.where(is_levelled, gondzio, 0)
            extras.append(jnp.where(is_first, weight * pairs.identity - cross, gondzio))

        products = aim.products[0] - clock.bound_multipliers * effect.rates[0]
        held = all_pairs[0].descent(products, jnp.where(is_first, 0, damping))[:n]
        dual_error = state.gradient + derivatives.hessian_times(aim.control.x) - held
        dual_error += derivatives.transpose_times(aim.control.multipliers)
        first_damping = jnp.where(is_first, damping, 0)
        right = _total(
            pairs.descent(a, first_damping) for pairs, a in zip(all_pairs, extras, strict=True)
        )
        right -= jnp.pad(jnp.where(is_exact, dual_error, 0), (0, state.slack.size))
        right = jnp.where(starts, jnp.concatenate([state.gradient, -state.multipliers]), right)

        new = _Aim(
            aim.control + factored.solve_for(right),
            list(map(jnp.add, aim.products, extras, strict=True)),
        )
        after = _effect(site, new)
        now, before = (jnp.multiply(*_lengths(site, each)) for each in (after, effect))
        return done + 1, *choose(is_first | (now >= before), (new, after), (aim, effect))

    start = jnp.zeros_like(weight, jnp.int32), *predicted
    if site.unrolled:
        return counted(_CORRECTIONS, lambda _, c: choose(is_due(c), correct(c), c), start)[1:]
    return while_loop(is_due, correct, start)[1:]
