"""Iterative refinement of a linear solve, which also tells whether its result can be trusted."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import Map, largest
from ctoa._base.devices import while_loop
from ctoa._base.pytrees import choose

# After the first few passes, it goes on while each leaves less than this share of the error.
_FIRST_PASSES, _MOST_PASSES, _STILL_GAINING = 3, 200, 0.99
# A solution is confirmed if the last pass changed it by less than this share.
_CONFIRMED = 0.01
# Each time that the residual along flat directions is taken out, a tenth of it or so may be left.
_MOST_DEFLATIONS = 12
# More passes than this show a slow mode, whose error is many times the last correction. As many
# more are then taken, each with up to the second number of conjugate steps.
_QUICK_PASSES, _MOST_CONJUGATE = 6, 500


class Refinement(NamedTuple):
    solution: Array
    residual: Array
    correction: Array
    passes: Array
    going: Array
    is_confirmed: Array

    @classmethod
    def first(cls, right: Array) -> Refinement:
        zero, is_zero = jnp.zeros_like(right), jnp.all(right == 0)
        return cls(zero, right, zero, jnp.zeros_like(is_zero, jnp.int32), ~is_zero, is_zero)


def refine(
    times: Map,
    inverse: Map,
    right: Array,
    goal: float,
    reveals_rank: bool,
    most_passes: Array | int = _MOST_PASSES,
) -> Refinement:
    """Solve scaled equations to the relative error `goal`, or until nothing more is gained.

    Rounding then makes corrections that are as large as the error. An `inverse` that `reveals_rank`
    leaves a residual on purpose. Another may hardly move where the matrix is nearly singular, so
    its residual has to vanish too.
    """
    extent = largest(right)

    def improve(last: Refinement) -> Refinement:
        correction, passes = inverse(last.residual), last.passes + 1
        solution = last.solution + correction
        # Each pass rounds in its own way. Else a residual of zero could hide an error of any size.
        stretch = 1 + 1 / (passes.astype(right.dtype) + jnp.pi)
        residual = right - times(stretch * solution) / stretch
        size, change = largest(solution) + extent, largest(correction)
        going, is_confirmed = change > goal**0.5 * size, change <= _CONFIRMED * size
        gaining = change < _STILL_GAINING * largest(last.correction)
        if not reveals_rank:
            miss = largest(residual)
            going |= miss > goal * size
            gaining |= miss < _STILL_GAINING * largest(last.residual)
            is_confirmed &= miss <= goal**0.5 * extent + goal * size
        going &= (gaining | (passes < _FIRST_PASSES)) & (passes < most_passes)
        return Refinement(solution, residual, correction, passes, going, is_confirmed)

    return while_loop(lambda last: last.going, improve, Refinement.first(right))


def refine_in_attempts(
    times: Map, inverse: Map, right: Array, goal: float, is_x: Array
) -> Refinement:
    """For an `inverse` with a shift in it, which fixes what is flat and slows what is nearly so.

    What lies along a flat direction stays in the residual, and is taken out for a new attempt. The
    states of a long chain are nearly flat, and get a last attempt with conjugate steps.
    """

    def attempt(carry: tuple[Array, Array, Array, Refinement]) -> tuple[Any, ...]:
        left, is_last, ignored, before = carry
        steps = jnp.where(is_last, _MOST_CONJUGATE, 0)
        better = functools.partial(_with_conjugate_steps, times, inverse, goal, steps)
        most = jnp.where(is_last, _QUICK_PASSES, _MOST_PASSES)
        found = refine(times, better, right - ignored, goal, False, most)
        # Without a solution those steps run away, and a residual that large would excuse itself.
        is_met = found.is_confirmed & (largest(found.residual) <= goal**0.5 * largest(right))
        found = found._replace(residual=found.residual + ignored)
        way = jnp.where(is_x, found.correction, 0)
        is_sliding = ~found.is_confirmed & (largest(times(way)) < goal * largest(way))
        is_slow = ~found.is_confirmed | (found.passes > _QUICK_PASSES)
        return (
            jnp.where(~is_last & (is_sliding | is_slow), left - 1, 0),
            ~is_sliding,
            jnp.where(is_x & is_sliding, found.residual, ignored),
            choose(is_last & ~is_met, before, found),
        )

    none = Refinement.first(jnp.zeros_like(right))
    start = none.passes + _MOST_DEFLATIONS, none.going, none.residual, none
    return while_loop(lambda carry: carry[0] > 0, attempt, start)[-1]


def _with_conjugate_steps(
    times: Map, inverse: Map, goal: float, most: Array, right: Array
) -> Array:
    """`inverse(right)`, and then conjugate gradients with that as their preconditioner.

    The first step all but closes the gaps, and the others keep them so (Gould, Hribar and Nocedal,
    2001). On those directions the matrix is positive, although it is indefinite as a whole.
    """

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        done, _, solution, residual, direction, last, peak = carry
        steepest = inverse(residual)
        power = jnp.sum(residual * steepest)
        direction = steepest + jnp.where(done > 1, power / last, 0) * direction
        image = times(direction)
        length = jnp.where(done > 0, power / jnp.sum(direction * image), 1)
        peak = jnp.where(done > 0, jnp.maximum(peak, jnp.abs(power)), 0)
        going = jnp.isfinite(length) & (jnp.abs(power) >= goal * peak)
        length = jnp.where(going | (done == 0), length, 0)
        solution, residual = solution + length * direction, residual - length * image
        return done + 1, going & (done < most), solution, residual, direction, power, peak

    size = jnp.where(largest(right) > 0, largest(right), 1)  # The powers are squares.
    count, zero = jnp.zeros_like(size, jnp.int32), jnp.zeros_like(right)
    start = count, count == 0, zero, right / size, zero, size, size
    return size * while_loop(lambda carry: carry[1], advance, start)[2]
