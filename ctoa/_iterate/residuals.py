"""How far a point is from the target set (physics 4.12), in the user's own units.

Only x and the multipliers are read, so no method can talk its way into a success.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest, over_all
from ctoa._base.precision import HALF_PRECISION, EpsTo
from ctoa._base.pytrees import seldom
from ctoa._iterate.contradiction import Contradiction
from ctoa._iterate.local import Local
from ctoa._iterate.roots import is_root
from ctoa._iterate.units import STEEP, compute_max_units

# An error below this share of the least so far is a new record.
RECORD = 0.9
# Within this many tolerances a point is feasible enough: to be compared with others by its cost,
# and in the share of the cost that all violations together save.
FEASIBLE_ENOUGH = 10
# The roundings that cancellation inside an ordinary function amounts to.
_CANCELLATION = 1e3
# The most roundings of the cost's steepness that may excuse a slope.
_CREDIBLE_ROUNDINGS = 1e4
# The share of it where kinks are lifted. A norm's tip is as sharply curved as a pole, and is none.
_CREDIBLE_AT_A_TIP = EpsTo(0.3)
# The same for measured noise, in slopes whose Newton step gains just what the noise hides.
_LOST_IN_NOISE = 10
# A slope is charged for a move by at least this share of x.
_LEAST_STRETCH = 1e-3
# A violation is level at this relative slope. A penalty cannot be made stiff enough to see less.
_LEVEL = EpsTo(0.3)
# A violation tells of infeasibility only if rounding is less than this share of it.
_MOST_NOISE = 1e-2


class Residuals(NamedTuple):
    """The first-order conditions at a point.

    Attributes:
        finite: Whether the functions and their derivatives are finite.
        optimality: The error in stationarity and complementarity, beyond rounding.
        infeasibility: The largest violation, beyond rounding, in the constraints' natural sizes.
        optimal: Whether both are within the tolerance.
        blocked: Whether the violation is stationary without being zero.
        dead_end: Whether the multipliers also dwarf the cost, so that the Lagrangian's curvature
            is that of the violation.
        abnormal: Whether this is a Fritz John point. It is None unless the cost multiplier moves.
        contradiction: What the multipliers prove of linear constraints. It is None for any others.
    """

    finite: Array
    optimality: Array
    infeasibility: Array
    optimal: Array
    blocked: Array
    dead_end: Array
    abnormal: Array | None = None
    contradiction: Contradiction | None = None


def beyond(value: Array, rounding: Array) -> Array:
    """The part of a magnitude that rounding cannot explain."""
    return jnp.maximum(jnp.abs(value) - rounding, 0)


def measure(local: Local, tol: Array, start: Array | None = None) -> Residuals:
    """`start` tells a root how small its variables must be to count as zero."""
    state, units, rounding = local.state, local.units, local.rounding
    parts = [state.cost[None], state.constraints, rounding.gradient, rounding.constraints]
    finite = over_all(jnp.all, [jnp.isfinite(part) for part in (*parts, local.curvatures)])
    optimality = _optimality(local, tol)
    excess = beyond(state.violation, rounding.violation)
    infeasibility = largest(excess / jnp.minimum(units.constraint_peak, 1))
    feasible = infeasibility <= tol
    optimal = finite & feasible & (optimality <= tol * units.flatness)
    if local.problem.constraint_count:
        # Along a chain of constraints, violations within the tolerance add up to another problem.
        saved = jnp.abs(jnp.sum(state.multipliers * jnp.sign(state.violation) * excess))
        least_cost = compute_max_units(local.problem, state.x).cost
        optimal &= saved <= FEASIBLE_ENOUGH * tol * jnp.maximum(jnp.abs(state.cost), least_cost)
    stationary, dominant = _examine_violation(local)
    blocked = finite & ~feasible & stationary
    dead_end = seldom(blocked) & dominant
    if local.problem.goal == "root":
        is_level = optimality <= _LEVEL(local.eps) * state.cost
        optimal = finite & feasible & is_root(local, tol, state.x if start is None else start)
        dead_end |= finite & feasible & is_level & ~optimal
    return Residuals(finite, optimality, infeasibility, optimal, blocked, dead_end)


def cost_at_stake(local: Local, tol: Array) -> Array:
    """The size, at most 1, beside which the sum of the complementarity products must be small.

    The cost's terms are also tiny at an answer near the origin, so they lower it no further than
    cancellation inside an ordinary function would allow. A cone gets no allowance for the cost's
    unit: x is only as near as the root of its products, and the polish must begin nearer still.
    """
    least = _CANCELLATION * local.eps / tol
    size = jnp.maximum(STEEP * local.cost_terms, least)
    return jnp.minimum(local.units.flatness, size / STEEP if local.problem.cones else size)


def bound_multipliers(local: Local) -> Array:
    """What is left of the Lagrangian's gradient, for each variable that it presses on a bound."""
    push = -local.state.gradient
    near = local.problem.bounds.room(local.state.x, push) < local.units.variables
    return jnp.where(near, push, 0)


def _optimality(local: Local, tol: Array) -> Array:
    """Each multiplier is charged for the room between its value and the limit of its sign.

    With no limit nearby that is plain stationarity, and the largest error counts. Products with a
    near limit are summed, as their sum is the error in the cost.
    """
    problem, state, rounding = local.problem, local.state, local.rounding
    # Near a pole the curvature is so vast that rounding could explain any slope at all.
    units = local.units
    size = jnp.maximum(jnp.abs(state.x) / units.variables, 1)
    share = jnp.minimum(_CREDIBLE_ROUNDINGS * local.eps * size, HALF_PRECISION(local.eps))
    if problem.sizes is not None:
        share = jnp.maximum(share, _CREDIBLE_AT_A_TIP(local.eps))
    steepness = jnp.maximum(units.cost_peak, largest(local.cost_gradient * units.variables))
    credible = share * jnp.maximum(steepness, units.cost)
    if local.noise is not None:
        # Such a slope could lower the cost by no more than its noise.
        credible = jnp.maximum(credible, _LOST_IN_NOISE * jnp.sqrt(local.noise * units.cost_peak))
    slope = beyond(state.gradient, jnp.minimum(rounding.gradient, credible / units.variables))
    duals = jnp.concatenate([slope, jnp.abs(state.multipliers)])
    room = jnp.concatenate(
        [
            problem.bounds.room(state.x, -state.gradient) - rounding.x,
            problem.limits.room(state.constraints, state.multipliers) - rounding.constraints,
        ]
    )
    equal = jnp.concatenate([problem.bounds.equal, problem.limits.equal])
    room = jnp.where(equal, 0, jnp.maximum(room, 0))
    # A slope within the tolerance is still too much if x is so large that it adds up.
    share = units.flatness / jnp.maximum(local.cost_terms, units.flatness)
    stretch = jnp.maximum(share, _LEAST_STRETCH) * jnp.abs(state.x)
    lengths = jnp.maximum(jnp.maximum(units.variables, units.flatness), stretch)
    reach = jnp.concatenate(
        [
            lengths,
            jnp.maximum(local.row_norms, local.units.constraints),
        ]
    )
    errors = duals * jnp.minimum(room, reach)
    if not (problem.bounds.any_limit or problem.limits.any_limit or problem.cones):
        return largest(errors)
    near = room < reach
    if problem.cones:
        errors, near = _with_cones(local, errors, near, reach)
    blur = jnp.sum(jnp.abs(local.cost_gradient) * rounding.x)
    products = beyond(jnp.sum(jnp.where(near, errors, 0)), blur)
    products *= units.flatness / cost_at_stake(local, tol)
    return jnp.maximum(largest(jnp.where(near, 0, errors)), products)


def _with_cones(local: Local, errors: Array, near: Array, reach: Array) -> tuple[Array, Array]:
    """A cone's rows are charged for multipliers of the wrong sign, and it adds one product."""
    cones, state, first = local.problem.cones, local.state, errors.size - local.problem.cones.size
    pressing = local.stray - cones.among(state.multipliers)
    products = cones.among(state.constraints - state.violation) * pressing
    products -= cones.among(local.rounding.constraints) * jnp.abs(pressing)
    products = jnp.maximum(cones.each(lambda _, part: jnp.sum(part, -1), products), 0)
    errors = jnp.concatenate([errors[:first], jnp.abs(local.stray) * reach[first:], products])
    return errors, jnp.pad(near, (0, products.size), constant_values=True)


def _examine_violation(local: Local) -> tuple[Array, Array]:
    """Whether the violation's ℓ2 norm is stationary, and whether the multipliers confirm it.

    The norm is taken in the constraints' units.
    """
    state, units, rounding = local.state, local.units, local.rounding
    if not local.problem.constraint_count:
        return jnp.array(False), jnp.array(False)
    violation = state.violation / units.constraints
    size = largest(violation)
    slope = local.derivatives.transpose_times(violation / units.constraints)
    room = local.problem.bounds.room(state.x, -slope)
    noises = jnp.where(violation != 0, rounding.violation / units.constraints, 0)
    noise = largest(noises)
    # A steep row multiplies the rounding of its violation.
    blur = local.derivatives.magnitudes(jnp.zeros_like(state.x), noises / units.constraints)[0]
    slope = beyond(slope, blur)
    small = _LEVEL(local.eps)
    # Many variables, each of little effect, may still close the gap together.
    gain = jnp.sum(jnp.abs(slope) * jnp.minimum(room, units.variables))
    stationary = (gain <= small * size * jnp.minimum(size, 1) + noise) & (
        noise <= _MOST_NOISE * size
    )

    # A slope may be small only because a variable has far to go. It must be small beside the
    # terms that it is made of, or beside the curvature, unless a bound is in the way.
    pressure = jnp.sum(state.multipliers * state.violation) / size / size
    terms = rounding.gradient / local.eps + local.curvatures
    cancelled = (pressure * jnp.abs(slope) <= small * terms) | (
        jnp.abs(slope * room) <= small * size**2
    )
    return stationary, (small * pressure >= units.cost) & cancelled.all()
