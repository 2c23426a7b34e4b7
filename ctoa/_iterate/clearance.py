"""How far a start may be pushed off its bounds, found from the functions' values on the way."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._backend.kernels import ADMITTED
from ctoa._base.arrays import Map, irregular
from ctoa._base.devices import while_loop
from ctoa._base.precision import NEARLY_ROUNDING, epsilon
from ctoa._base.pytrees import change_if, frozen
from ctoa._base.target import for_accelerator
from ctoa._graph.jaxprs import equations
from ctoa._graph.primitives import CALLS
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem

# Each push that is tried is this share of the last, and is compared with this share of itself.
_SHARE = 0.01
_MOST_PUSHES = 8
# A push is on the functions' own scale if that share of it brings between these shares of its
# change: no less than for a cubic, and not much more than for a line.
_PROPORTIONATE = 1e-7, 0.05
# An accelerator tries all pushes at once if the functions have only these, on arrays this small.
_PLAIN, _LIGHT = ADMITTED | CALLS | {"copy", "scatter", "scatter-add", "stop_gradient"}, 10**5


class _Probe(NamedTuple):
    """The values come one at a time: the start's, and then each push's and that of its share."""

    trials: Array
    start: Array
    whole: Array
    scale: Array
    found: Array


def with_room_to_push(problem: Problem, x: Array, units: Units) -> Units:
    """Smaller units for the variables beside a bound, if the usual push leaps past what matters.

    A rate of 1e-6 that is pushed to 0.01 lies where its cost is flat, or has overflowed. A
    quadratic program looks the same at every scale.
    """
    bounds, x = problem.bounds, problem.bounds.clip(x)
    if problem.is_quadratic or not (bounds.any_lower or bounds.any_upper):
        return units

    def push(scale: Array | float) -> Array:
        return bounds.well_inside(x, scale * units.variables) - x

    def values_at(x: Array) -> Array:
        cost, constraints = problem.values(x)
        return lax.stop_gradient(jnp.concatenate([cost[None], constraints]))

    def examine(probe: _Probe) -> _Probe:
        is_first, is_whole, move = probe.trials == 0, probe.trials % 2 == 1, push(probe.scale)
        share = jnp.where(is_first, 0, jnp.where(is_whole, 1, _SHARE)).astype(x.dtype)
        values = values_at(x + share * move)
        start = jnp.where(is_first, values, probe.start)
        change = _totals(values - start)
        fits = _fits(start, probe.whole, change, probe.scale)
        is_judged = ~is_first & ~is_whole
        found = (is_judged & fits) | ~jnp.isfinite(start).all() | jnp.all(move == 0)
        scale = jnp.where(is_judged & ~found, _SHARE * probe.scale, probe.scale)
        return _Probe(probe.trials + 1, start, change, lax.stop_gradient(scale), found)

    pushed, one = push(1.0) != 0, jnp.ones_like(x, shape=())
    blank = jnp.zeros_like(x, shape=(1 + problem.constraint_count,))
    first = _Probe(jnp.zeros_like(one, jnp.int32), blank, jnp.stack([one, one]), one, ~pushed.any())
    if for_accelerator() and _is_light(problem.traced(x)):
        scale, found = _all_at_once(x, push, values_at)
    else:
        *_, scale, found = while_loop(
            lambda probe: ~probe.found & (probe.trials <= 2 * _MOST_PUSHES), examine, first
        )
    # A function such as the square root looks the same at every scale, and keeps the usual one.
    scales = jnp.where(pushed & found, scale, 1)
    return dataclasses.replace(units, variables=scales * units.variables)


def undo_idle_push(problem: Problem, x: Array, pushed: Array) -> Array:
    """`pushed`, but barely inside the bounds for each variable with no gradient at either point.

    A push could only move such a variable across a jump.
    """
    bounds, info = problem.bounds, jnp.finfo(x.dtype)
    if not (problem.has_plateaus and (bounds.any_lower or bounds.any_upper)):
        return pushed
    near = bounds.clip_with_gap(x, lambda side: info.eps * jnp.abs(side) + info.tiny**0.5)
    near = jnp.where(jnp.abs(near - x) < jnp.abs(pushed - x), near, pushed)
    weights = irregular(jnp.zeros_like(x, shape=(problem.constraint_count,)))

    def undo(pushed: Array, _: Array) -> Array:
        gradients = lax.map(lambda x: still.lift(x, weights)[0], frozen(jnp.stack([near, pushed])))
        return jnp.where(jnp.all(gradients == 0, 0), frozen(near), pushed)

    still = frozen(problem)
    undone = change_if(jnp.any(near != pushed), undo, frozen(pushed))
    return jnp.where(undone != pushed, undone, pushed)


def _is_light(program: Any) -> bool:
    """Whether many points can be evaluated side by side: with no loop, callback or large array."""
    return all(
        equation.primitive.name in _PLAIN and all(v.aval.size <= _LIGHT for v in equation.outvars)
        for equation in equations(program)
    )


def _all_at_once(x: Array, push: Map, values_at: Map) -> tuple[Array, Array]:
    """The scale that the loop would end on, and whether it was found, with no wait for the host."""
    scales = jnp.asarray(_SHARE ** np.arange(_MOST_PUSHES), x.dtype)
    moves = jax.vmap(push)(scales)
    points = x[None, :] + jnp.concatenate([jnp.zeros_like(moves[:1]), moves, _SHARE * moves])
    values = jax.vmap(values_at)(points)
    whole, part = jnp.split(jax.vmap(_totals)(values[1:] - values[:1]), 2)
    found = jax.vmap(_fits, (None, 0, 0, 0))(values[0], whole, part, scales)
    found |= ~jnp.isfinite(values[0]).all() | jnp.all(moves == 0, axis=1)
    return jnp.max(jnp.where(found, scales, 0)), found.any()


def _fits(start: Array, whole: Array, part: Array, scale: Any) -> Array:
    """Whether the changes that a push and a share of it bring are in proportion."""
    noise = NEARLY_ROUNDING(epsilon(start)) * _totals(start)
    least, most = (bound * whole for bound in _PROPORTIONATE)
    fits = jnp.isfinite(whole) & (part + noise >= least) & (part <= most + noise)
    # Far enough down, any change is lost in rounding. That is no sign of a scale.
    return fits.all() & ((scale == 1) | (whole > noise / _SHARE**2).any())


def _totals(values: Array) -> Array:
    """The magnitude of the cost's entry, and the sum of the constraints'."""
    return jnp.stack([jnp.abs(values[0]), jnp.sum(jnp.abs(values[1:]))])
