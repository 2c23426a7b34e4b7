"""Finds the first minimum of a function of the step length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.devices import while_loop
from ctoa._base.pytrees import choose

ARMIJO = 1e-4
_MAX_TRIALS = 60
# A step that is too short grows to where its slope would vanish, by a factor within these.
_EXPANSION = 4.0, 100.0
# A cubic needs two digits of the difference between its values, in units of their noise.
_TELLING_RISE = 100
# Where in the bracket a trial may lie, so that the bracket shrinks, and where it lies after a NaN.
_WITHIN, _BLIND_SHARE = (0.01, 0.9), 0.1


class Sample(NamedTuple):
    """A function and its derivative at one length, and whatever else was found there."""

    length: Array
    value: Array
    slope: Array
    found: Any = None


class _Bracket(NamedTuple):
    """A minimum lies between `low`, the best length so far, and `high`, which may be infinite."""

    low: Sample
    high: Sample
    guess: Array
    trials: Array
    done: Array


def first_minimum(
    curve: Callable[[Array], tuple[Any, ...]],
    origin: Sample,
    guess: Array,
    limit: Array,
    flatness: float | Array,
    noise: Array,
    active: Array,
) -> tuple[Sample, Array]:
    """A length up to `limit` where the slope has shrunk to `flatness` of its first, and the trials.

    It expands until it has a bracket, and then closes in on the root of the slope (Nocedal and
    Wright, algorithms 3.5 and 3.6). Values within `noise` of each other count as equal, so the
    slopes go on guiding it after the values are lost to rounding. The length is 0 if it fails.
    """
    origin, guess, limit, noise = lax.stop_gradient((origin, guess, limit, noise))
    eps = float(jnp.finfo(guess.dtype).eps)

    def refine(bracket: _Bracket) -> _Bracket:
        low, length = bracket.low, bracket.guess
        new = Sample(length, *lax.stop_gradient(curve(length)))
        enough = jnp.minimum(origin.value + ARMIJO * length * origin.slope, low.value) + noise
        lower = (new.value <= enough) & jnp.isfinite(new.value) & jnp.isfinite(new.slope)
        overshot = new.slope * (length - low.length) >= 0
        high = choose(overshot, low._replace(found=None), bracket.high)
        high = choose(lower, high, new._replace(found=None))
        low = choose(lower, new, low)

        flat = lower & (jnp.abs(new.slope) <= flatness * jnp.abs(origin.slope))
        closed = jnp.abs(high.length - low.length) <= 4 * eps * low.length
        at_limit = jnp.isinf(high.length) & (low.length >= limit)
        ahead = jnp.where(new.slope > origin.slope, origin.slope / (origin.slope - new.slope), 0)
        further = jnp.minimum(jnp.clip(ahead, *_EXPANSION) * length, limit)
        guess = jnp.where(jnp.isinf(high.length), further, _between(low, high, noise))
        done = flat | closed | at_limit | (bracket.trials + 1 >= _MAX_TRIALS)
        return _Bracket(low, high, guess, bracket.trials + 1, done)

    beyond = origin._replace(length=jnp.full_like(guess, jnp.inf), found=None)
    hopeless = ~active | ~(origin.slope <= 0) | ~(guess > 0)
    count = jnp.zeros_like(guess, jnp.int32)
    start = _Bracket(origin, beyond, jnp.minimum(guess, limit), count, hopeless)
    found = while_loop(lambda bracket: ~bracket.done, refine, start)
    return found.low, found.trials


def _between(low: Sample, high: Sample, noise: Array) -> Array:
    """The minimum of the cubic through both samples, kept off the ends."""
    span = high.length - low.length
    start, end, rise = low.slope * span, high.slope * span, high.value - low.value
    # Where the values are too close to tell apart, the slopes alone give a parabola.
    rise = jnp.where(jnp.abs(rise) > _TELLING_RISE * noise, rise, (start + end) / 2)
    bend = start + end - 3 * rise
    root = jnp.sqrt(bend**2 - start * end)
    share = 1 - (end + root - bend) / (end - start + 2 * root)
    share = jnp.where(jnp.isfinite(share), jnp.clip(share, *_WITHIN), _BLIND_SHARE)
    return low.length + share * span
