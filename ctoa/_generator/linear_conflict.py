"""Finds a contradiction among linear constraints that rounding hides at a solve's last point.

Far from the origin, the rounding of Jx can exceed the gap between two constraints, so that a point
passes for feasible. But their contradiction does not depend on x. So the violation of the limits
that are nearly active is minimized again from the origin, by conjugate gradients. What is left of
it is tested as a Farkas certificate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ctoa._base.arrays import Map, largest, scrambled
from ctoa._base.devices import while_loop
from ctoa._base.precision import HALF_PRECISION, epsilon
from ctoa._base.pytrees import frozen
from ctoa._graph.jaxprs import only_results
from ctoa._iterate.local import ROUNDINGS
from ctoa._iterate.units import REACH
from ctoa._problem.completion import whole_of
from ctoa._problem.degree import find_degrees
from ctoa._problem.standard import Problem
from ctoa._problem.statement import Flattened

# Sizes such as |J||x| are estimated from this many products with random weights.
_PROBES = 3
# Such an estimate may be this many times too small.
_UNDERESTIMATE = 4
# A limit is nearly active within this many times the estimate of its row's rounding.
_MARGIN = 100
# The search takes at most this many iterations, each with this many steps along its line.
_MAX_ITERATIONS, _LINE_STEPS = 300, 3


class _Search(NamedTuple):
    """`lower` and `upper` are the limits less the values, which keeps their digits near zero."""

    iterations: Array
    x: Array
    lower: Array
    upper: Array
    direction: Array
    gradient: Array
    is_running: Array

    @property
    def excess(self) -> Array:
        return jnp.maximum(-self.upper, 0) - jnp.maximum(self.lower, 0)

    def shift(self, changes: Array) -> _Search:
        return self._replace(lower=self.lower - changes, upper=self.upper - changes)

    def find_length(self, rates: Array) -> Array:
        """Newton's method for the least violation along a line, which is piecewise quadratic."""
        length = jnp.zeros_like(rates, shape=())
        for _ in range(_LINE_STEPS):
            excess = self.shift(length * rates).excess
            curvature = jnp.sum(jnp.where(excess != 0, rates * rates, 0))
            length -= jnp.sum(excess * rates) / jnp.where(curvature > 0, curvature, 1)
        return length


def find_linear_conflict(
    problem: Problem, x: Array, allowed: Array, is_solved: Array, has_failed: Array
) -> tuple[Array, Array] | None:
    """Whether the linear constraints contradict each other, and the multipliers that prove it.

    `allowed` is the violation that the tolerance permits in each row. If the solve
    `has_failed` at x, all limits are examined. The result is None with no linear constraint.
    """
    problem, x, allowed = frozen((problem, x, allowed))
    if (found := _extract_linear_rows(problem)) is None:
        return None
    evaluate, is_linear = found
    n, eps, origin = x.size, epsilon(x), jnp.zeros_like(x)
    constants, times_rows = jax.linearize(evaluate, origin)

    def estimate_terms(times: Map, vector: Array) -> Array:
        return jnp.max(jnp.abs(jax.vmap(times)(vector[None] * scrambled(vector, _PROBES))), 0)

    # The bounds are further rows. All are scaled to gradients near 1.
    norms = estimate_terms(times_rows, jnp.ones_like(x))
    scales = jnp.concatenate([jnp.ones_like(x), 1 / jnp.where(norms > 0, norms, 1)])

    def times(direction: Array) -> Array:
        return scales * jnp.concatenate([direction, times_rows(direction)])

    def transpose_times(weights: Array) -> Array:
        return jax.linear_transpose(times, x)(weights)[0]

    constants = scales * jnp.pad(constants, (n, 0))
    allowed, is_known = scales * jnp.pad(allowed, (n, 0)), np.r_[np.ones(n, bool), is_linear]

    def estimate_rounding(x: Array) -> Array:
        return ROUNDINGS * eps * (estimate_terms(times, x) + jnp.abs(constants))

    values, rounding = constants + times(x), estimate_rounding(x)
    lower = scales * jnp.concatenate([problem.bounds.lower, problem.limits.lower])
    upper = scales * jnp.concatenate([problem.bounds.upper, problem.limits.upper])
    margin = jnp.where(has_failed, jnp.inf, _MARGIN * (rounding + allowed))
    lower = jnp.where(is_known & (values - lower <= margin), lower - constants, -jnp.inf)
    upper = jnp.where(is_known & (upper - values <= margin), upper - constants, jnp.inf)
    is_hidden = (jnp.isfinite(lower) | jnp.isfinite(upper)) & (_UNDERESTIMATE * rounding > allowed)
    # Each limit's own size is rounded too.
    allowed += eps * jnp.nan_to_num(jnp.minimum(jnp.abs(lower), jnp.abs(upper)), posinf=0)

    def advance(search: _Search) -> _Search:
        excess = search.excess
        gradient = transpose_times(excess)
        inertia = jnp.sum(gradient * (gradient - search.gradient)) / jnp.sum(search.gradient**2)
        direction = jnp.where(inertia > 0, jnp.nan_to_num(inertia, posinf=0), 0) * search.direction
        direction -= gradient
        rates = times(direction)
        length = search.find_length(rates)
        is_running = jnp.isfinite(length) & jnp.any(jnp.abs(excess) > allowed)
        is_running &= largest(gradient) > eps * largest(excess)
        length = jnp.where(is_running, length, 0)
        x, moved = search.x + length * direction, search.shift(length * rates)
        return _Search(search.iterations - 1, x, *moved[2:4], direction, gradient, is_running)

    is_requested = has_failed | (is_solved & is_hidden[n:].any())
    first = _Search(jnp.int32(_MAX_ITERATIONS), origin, lower, upper, origin, origin, is_requested)
    last = while_loop(lambda search: search.is_running & (search.iterations > 0), advance, first)

    excess = last.excess
    weights = jnp.where(jnp.abs(excess) > HALF_PRECISION(eps) * largest(excess), excess, 0)
    surplus = jnp.sum(jnp.abs(weights) * (jnp.abs(weights) - allowed - estimate_rounding(last.x)))
    # Whatever gradient the weighted sum has left, a variable may follow far beyond x.
    noise = _UNDERESTIMATE * ROUNDINGS * eps * estimate_terms(transpose_times, weights)
    slopes = jnp.maximum(jnp.abs(transpose_times(weights)) - noise, 0)
    is_proved = is_requested & (surplus > jnp.sum(slopes) * REACH * largest(x))
    return is_proved, scales * weights / jnp.where(is_proved, largest(weights), 1)


def _extract_linear_rows(problem: Problem) -> tuple[Callable[[Array], Array], np.ndarray] | None:
    """A function for g that is zero but for the linear constraints, and which rows those are."""
    whole = whole_of(problem)
    if not (isinstance(whole, Flattened) and problem.limits.any_limit):
        return None
    functions, layout = whole.functions, whole.layout
    avals = jax.tree.unflatten(functions.structure, functions.closed.out_avals)[1]
    degrees = find_degrees(functions.closed, len(layout.shapes))[1:]
    indices = [k for k, aval in enumerate(avals) if degrees[k] == 1 and aval.size]
    if not indices:
        return None
    program = only_results(functions.closed, [1 + k for k in indices], with_effects=False)
    if program.effects:
        return None

    def evaluate(x: Array) -> Array:
        results = core.jaxpr_as_fun(program)(*functions.captured, *layout.leaves(x))
        rows = dict(zip(indices, results, strict=True))
        parts = [rows.get(k, jnp.zeros_like(x, shape=a.shape)) for k, a in enumerate(avals)]
        return jnp.concatenate([part.ravel().astype(x.dtype) for part in parts])

    return evaluate, np.repeat([k in indices for k in range(len(avals))], [a.size for a in avals])
