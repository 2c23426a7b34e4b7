"""Mehrotra's start for a quadratic program (1992), from one factorization.

x comes from the constraints alone and the multipliers from the cost alone, each by least squares.
Both are then pushed clear of their bounds, so the start has the problem's own sizes.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._iterate.site import Site
from ctoa._problem.limits import CLEARANCE
from ctoa.dynamics import Control
from ctoa.metrics._curvature import solvable
from ctoa.slfs._barrier_clock import Clock
from ctoa.slfs._bounds import Bounds, stacked

# It clears the bounds by this many times the worst overshoot.
_OVERSHOOTS = 1.5
# Its multipliers are at least this share of the cost's slope there, which curvature adds to.
_OF_SLOPE = 0.3
# The cost's step counts up to this many units, as a steep linear cost overstates how far x must go.
_MOST_FOR_COST = 10
# It goes no further than this share of the way between two bounds.
_MOST_OF_SPAN = 0.4
# A bound counts as no further than this many times the step, as 1e15 may be written for no limit.
# It still counts, or an answer that lies on it would take hundreds of steps to reach.
_FAR = 1e6
# The barrier pushes a variable no further than the first distance over this. Else the two halves
# of a free variable drift apart until rounding swamps their difference.
_DAMPING = 3e-4


def scales_of(site: Site) -> Array:
    """The sizes of the variables and the slacks after one pass of equilibration."""
    rows = site.local.row_sizes
    squares = lax.stop_gradient(solvable(site).column_squares(1 / rows**2))
    return jnp.concatenate([lax.rsqrt(jnp.where(squares > 0, squares, 1)), rows])


def levelled(site: Site) -> Clock:
    """The clock, with multipliers that make each bound equally stiff however near it is."""
    bounds, clock = Bounds.of(site.local.problem), site.clock
    level = clock.cost_unit / scales_of(site) ** 2
    if scaling := clock.scaling:
        stiffness = level[level.size - scaling.cones.size :]
        clock = dataclasses.replace(
            clock, scaling=dataclasses.replace(scaling, stiffness=stiffness)
        )
    z = level[None] * bounds.distances(site.state)
    return dataclasses.replace(clock, bound_multipliers=jnp.where(bounds.present, z, 0))


def _clearance(present: Array, own: Array, other: Array) -> Array:
    """Enough to clear each bound, and half of the mean with the other's entries as weights."""

    def overshoot(values: Array) -> Array:
        return _OVERSHOOTS * jnp.max(jnp.where(present, -values, 0), initial=0)

    weights = jnp.where(present, other + overshoot(other), 0)
    total = jnp.where(jnp.sum(weights) > 0, jnp.sum(weights), 1)
    mean = jnp.sum(jnp.where(present, own + overshoot(own), 0) * weights) / total
    return jnp.maximum(overshoot(own) + mean / 2, CLEARANCE)


def first_point(site: Site, whole: Control, primal: Control) -> tuple[Control, Clock]:
    """The control that leads there, and its clock.

    `whole` is Newton's step under the `levelled` clock, and `primal` is that for no cost.
    """
    state, clock, bounds = site.state, site.clock, Bounds.of(site.local.problem)
    scales, rates, derivatives = scales_of(site)[None], bounds.rates(primal), site.local.derivatives
    distances = (bounds.distances(state) + rates) / scales
    distances = jnp.minimum(distances, _FAR * jnp.maximum(largest(rates / scales), 1))
    y = whole.multipliers - primal.multipliers
    n, slope = state.x.size, state.gradient + derivatives.hessian_times(primal.x)
    gradient = slope + derivatives.transpose_times(y)
    z = bounds.inward * jnp.concatenate([gradient, -state.multipliers - y])[None]
    z = jnp.where(bounds.lone, z, jnp.maximum(z, 0)) * scales / clock.cost_unit

    present, pairs = bounds.present, [distances, z]
    if cones := site.local.problem.cones:
        # Each eigenvalue of a cone is treated as a bound.
        frame, sizes = (
            cones.frame(cones.among(state.slack + primal.slack)),
            scales[0, -cones.size :],
        )
        dual = cones.frame(cones.among(state.multipliers + y))
        own = frame.values[0] / sizes, -dual.values[0] * sizes / clock.cost_unit
        present = jnp.append(present, cones.diagonal)
        pairs = [jnp.append(*both) for both in zip(pairs, own, strict=True)]

    distance, multiplier = _clearance(present, *pairs), _clearance(present, *pairs[::-1])
    # Where the start is nearly feasible, only the cost tells how far x has to go.
    of_cost = largest((stacked(whole) - stacked(primal)) / scales[0])
    distance = jnp.maximum(distance, jnp.minimum(of_cost, _MOST_FOR_COST))
    multiplier = jnp.maximum(
        multiplier, _OF_SLOPE * largest(slope * scales[0, :n]) / clock.cost_unit
    )
    multiplier *= jnp.maximum(clock.program.emphasis, 1)
    gaps = jnp.minimum(distance * scales, _MOST_OF_SPAN * bounds.spans)[0]
    move = bounds.limits.clip_with_gap(stacked(state) + stacked(primal), lambda _: gaps)
    move -= stacked(state)
    control = Control(move[:n], y, move[n:])
    if cones:
        values = jnp.maximum(frame.values[0], distance * sizes)
        slack = cones.placed(control.slack, frame.composed(values) - cones.among(state.slack))
        of_cones = frame.composed(distance * multiplier * clock.cost_unit / values)
        of_cones += dual.composed(jnp.maximum(-dual.values[0], 0))
        control = dataclasses.replace(control, slack=slack)
        clock = dataclasses.replace(clock, cone_multipliers=of_cones)
    central = distance * multiplier / bounds.distances(state.moved(control))
    z = jnp.where(bounds.present, jnp.maximum(z / scales, central) * clock.cost_unit, 0)
    damping = jnp.where(clock.program.damping > 0, _DAMPING / distance, 0)
    program = clock.program._replace(
        balance=distance / multiplier / clock.cost_unit, damping=damping
    )
    return control, dataclasses.replace(
        clock,
        barrier=distance * multiplier,
        bound_multipliers=z,
        record=jnp.full_like(clock.record, jnp.inf),
        program=program,
    )
