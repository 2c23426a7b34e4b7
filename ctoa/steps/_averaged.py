"""A step rule for noisy gradients, which needs no schedule. docs/optax.md has it in equations."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._base.leaves import as_matrix
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.controls import Steering
from ctoa.controls._levelled import Count
from ctoa.dynamics import Control, Point
from ctoa.steps._base import Jump, StepRule

# The radius starts at Adam's usual rate, which trained weights can bear, and keeps half of it.
_FIRST, _LEAST = 1e-3, 5e-4
# At its usual radius, a step can change an array by this share of its spectral norm. No radius is
# beyond the second number.
_USUAL, _MOST = 0.4, 0.04
# The average weighs the fast point of step k by k to this power.
_RECENCY = 2
# At the usual radius the newest point keeps this share at least, so a moving target is followed.
_LEAST_SHARE = 0.015
# x lies this share of the way from the average to the fast point, which damps the two.
_LEAD = 0.1
# Disagreement beyond the first number is an overshoot, and costs the lead the second as a share.
# Without that, x would circle for ever against an opponent, such as a constraint's multiplier.
_PLAIN, _CUT = 0.9, 0.3
# Agreement moves the radius at this rate over the root of the count, as chance evens out.
_GAIN = 2
# Noise opposes a long lead although the average gains by it. This much disagreement is overlooked
# at the usual radius, for about this many steps.
_ALLOWANCE, _SHORT_RUN = 0.4, 150
# Once the data are fitted, every batch asks for larger weights. Chance, or a target that moves,
# seldom does so for this many steps in a row.
_PERSISTENCE = 25
# That request then counts this many times as much as agreement, if its slope is noisy and dying.
_RESTRAINT = 60
# Sums over a large array are estimated from about this many of its entries.
_SAMPLE = 2**16


class _Memory(NamedTuple):
    lead: Array  # From the average to the fast point.
    radius: Array
    first_size: Array
    steps: Array  # For how many in a row the slope has asked for larger weights.
    taken: Count


class Averaged(StepRule):
    """Move a fast point by the control, and keep x close to that point's running average.

    The average removes noise as a falling learning rate would, with no run length to know
    (Defazio et al., 2024). The fast point is stored relative to x, so x may change between steps.

    Attributes:
        radius: The time for which the fast point follows the control. By default it starts at 1e-3,
            grows while the slope leads on towards the fast point, and shrinks while it leads back
            or once the data are fitted. That assumes a control with entries of size 1. An entry of
            x that is larger than 1 moves in proportion to itself.
    """

    radius: float | Array | None = None

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def start(self, point: Point) -> _Memory:
        x = point.x
        size = jnp.sqrt(jnp.mean(_sample(x) ** 2))
        radius, steps = jnp.full_like(size, _FIRST), jnp.zeros_like(size, jnp.int32)
        return _Memory(jnp.zeros_like(x), radius, size, steps, Count.start())

    def length(self, site: Site, control: Control, memory: _Memory) -> tuple[Array, Any]:
        x, count = site.state.x, memory.taken.advanced()
        usual = _usual_radius(x, memory.first_size)
        slope, lead = _sample(site.slope.x), _sample(memory.lead)
        agreement, outward = (_mean(1, -slope * way, 0) for way in (lead, _sample(x)))
        steps = jnp.where(outward > 0, jnp.minimum(memory.steps, _PERSISTENCE) + 1, 0)
        vigour = _vigour(site, control, memory)
        # A slope without noise keeps its way, whether or not there are data to fit.
        fitted = (1 - vigour) * (1 - jnp.abs(agreement)) ** 3 * outward
        restraint = jnp.where(steps >= _PERSISTENCE, _RESTRAINT * fitted, 0)
        age = count.steps.astype(x.dtype)
        allowance = _ALLOWANCE * memory.radius / usual / (1 + (age / _SHORT_RUN) ** 2)
        gain = _GAIN / jnp.sqrt(age + _RECENCY)
        radius = memory.radius * jnp.exp(gain * (agreement + allowance - restraint))
        radius = jnp.minimum(jnp.maximum(radius, _LEAST), usual)
        kept = jnp.where(agreement < -_PLAIN, 1 - _CUT * vigour, 1)
        # The lead is a momentum. Were it not to follow the radius, it would carry x on for long.
        # A stored state can have a radius below the least.
        last = jnp.maximum(memory.radius, jnp.minimum(usual, _LEAST))
        kept *= radius / last if self.radius is None else 1
        length = radius if self.radius is None else jnp.asarray(self.radius, x.dtype)
        return length, _Memory(kept * memory.lead, radius, memory.first_size, steps, count)

    def jump(self, site: Site, steering: Steering, memory: _Memory) -> Jump:
        # Once the slope has died away there is no noise to damp, and more momentum is faster.
        damping = _LEAD * _vigour(site, steering.control, memory)
        x, (length, memory) = site.state.x, self.length(site, steering.control, memory)
        move = site.move(steering.control, length)
        if self.radius is None:
            # Without an end to the proportion, a slope that never ends would carry x out of range.
            sizes = jnp.clip(jnp.abs(x), 1, float(jnp.finfo(x.dtype).max) ** 0.25)
            move = dataclasses.replace(move, x=move.x * sizes)
        share = (_RECENCY + 1) / (memory.taken.steps.astype(length.dtype) + _RECENCY)
        pace = memory.radius / _usual_radius(x, memory.first_size)
        share = jnp.maximum(share, _LEAST_SHARE * pace**2)
        gap = memory.lead + move.x
        lead = (1 - share) * gap
        move = dataclasses.replace(move, x=share * gap + damping * (lead - memory.lead))
        admitted = site.slf.admit(site, move)
        if site.local.problem.bounds.any_limit:
            lead = jnp.where(admitted.x == move.x, lead, 0)
        return Jump(site.reach(admitted), memory._replace(lead=lead), jnp.int32(0), length)


def _sample(array: Array) -> Array:
    return array[:: max(min(array.size // _SAMPLE, len(array)), 1)] if array.ndim else array


def _mean(values: Array | int, falls: Array, otherwise: int) -> Array:
    """Each entry counts by its fall of the cost, so units and unused entries do not matter."""
    mean = jnp.sum(values * falls) / jnp.sum(jnp.abs(falls))
    return jnp.where(jnp.isfinite(mean), mean, otherwise)


def _vigour(site: Site, control: Control, memory: _Memory) -> Array:
    """1 while the slope keeps its size, and near 0 once it has died away."""
    falls = jnp.abs(_sample(site.slope.x) * _sample(memory.lead))
    return jnp.minimum(_mean(jnp.abs(_sample(control.x)), falls, 1), 1)


def _usual_radius(x: Array, first_size: Array) -> Array:
    """An array that starts small counts as one that keeps the length of a vector."""
    short, long = sorted(as_matrix(x.shape))
    return jnp.minimum(_USUAL * jnp.maximum(first_size, long**-0.5) / short**0.5, _MOST)
