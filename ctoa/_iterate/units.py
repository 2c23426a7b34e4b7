"""The natural sizes of a problem, read from its derivatives as the solve goes on.

The problem is never rescaled, so every iterate and residual stays in the user's own units. Parts
that need a size, such as the weight of a barrier, state it as a multiple of these.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Derivatives
from ctoa._base.arrays import largest, over_all
from ctoa._base.pytrees import seldom
from ctoa._problem.limits import Limits
from ctoa._problem.standard import Problem, Sizes
from ctoa.dynamics import State

# Slopes up to this size need no scaling, as in Ipopt.
STEEP = 100.0
# A nearly singular metric asks for absurd steps. None may exceed the point's size by this factor.
REACH = 100.0
# A variable this many times larger or smaller than 1 is in other units.
_UNUSUAL = 1e3
# Sizes within this factor of each other are alike, as far as a Newton step cares.
_ALIKE = 30
# A constraint whose slopes and distance to its limit are all below this is in small units.
_SMALL_ROW = 0.1
# How far a cost that flattens out may tighten the tolerance.
_LEAST_FLATNESS = 1e-6
# A unit changes only once it is off by these factors, as each change makes a new SLF. A variable's
# shrinks most reluctantly, since passing near zero looks the same.
_COST_INERTIA, _ROW_INERTIA, _SHRINKING_INERTIA = 100, 10, 300


class Units(eqx.Module):
    """A size for the cost, for each constraint and for each variable.

    Each is 1 unless the problem is badly scaled, and changes only when it is far off, because an
    SLF that is stated in these units changes with them.

    Attributes:
        cost: A telling change of the cost.
        constraints: A telling change of each constraint.
        variables: A telling change of each variable.
        flatness: At most 1: how much the tolerance tightens for a cost that is flat.
        cost_peak: The larger of the slope and the curvature at the start. Later slopes can raise it
            as far as 1. It is zero until any is seen.
        constraint_peak: The largest unit that each constraint has had.
    """

    cost: Array
    constraints: Array
    variables: Array
    flatness: Array
    cost_peak: Array
    constraint_peak: Array

    @classmethod
    def unknown(cls, x: Array, constraint_count: int) -> Units:
        scalar, rows = jnp.zeros_like(x, shape=()), jnp.zeros_like(x, shape=(constraint_count,))
        # Only the start can make a variable large. Were units to follow the iterates outwards,
        # each long step would invite a longer one.
        variables = jnp.where(jnp.abs(x) > _UNUSUAL, jnp.abs(x) / _ALIKE, 1)
        return cls(scalar, rows, variables, scalar, scalar, rows)

    def reopened(self) -> Units:
        """These units, with those of the cost and the constraints to be read afresh."""
        return dataclasses.replace(self, cost=jnp.zeros_like(self.cost))


def least_sizes(units: Units, start: Array) -> Array:
    """The size that each variable has even near zero: its unit, or its start if that is smaller."""
    return jnp.where(start == 0, units.variables, jnp.minimum(jnp.abs(start), units.variables))


def revise(
    units: Units,
    problem: Problem,
    state: State,
    cost_gradient: Array,
    derivatives: Derivatives,
    gradient_terms: Array,
    linear_terms: Array,
) -> tuple[Units, Array, Array, Array]:
    """The units for this point, the sizes of the rows of H and J in them, and the cost's terms.

    `linear_terms` is |J||x|.
    """
    first = units.cost == 0
    # The multipliers of redundant rows can be of any size, as long as they cancel.
    pulled = jnp.sum(jnp.abs(state.multipliers) * linear_terms)
    net = jnp.abs(state.gradient - cost_gradient) / jnp.where(gradient_terms > 0, gradient_terms, 1)
    terms = jnp.maximum(jnp.sum(gradient_terms * jnp.abs(state.x)) - pulled, 0)
    terms = lax.stop_gradient(terms + pulled * jnp.minimum(_ALIKE * largest(net), 1))
    # The terms are taken relative to the largest entry, so that x may pass through the origin.
    extent = jnp.minimum(largest(state.x / jnp.minimum(units.variables, 1)), 1)
    is_miniature = _is_miniature(problem, state, derivatives, linear_terms)
    extent = jnp.where((extent > 0) & ~is_miniature, extent, 1)
    effect = terms / extent
    if problem.sizes is not None:
        # At a start of zeros only the kinks' variables have terms, and their weight may be tiny.
        effect += jnp.sum(
            jnp.where(state.x == 0, lax.stop_gradient(gradient_terms), 0) * units.variables
        )
    telling = effect / gradient_terms
    most = compute_max_units(problem, state.x)
    variables = _variable_units(units.variables, problem.bounds, telling, most.variables)
    variables = lax.stop_gradient(variables)
    lengths = jnp.where(problem.bounds.equal, 0, variables)
    curvatures, rows = derivatives.row_norms(lengths)
    rows = problem.cones.pooled(rows)
    slope, curvature = largest(cost_gradient * lengths), largest(curvatures * lengths)

    # Later Hessians hold multipliers, which follow these units and would feed back into them.
    seen = jnp.maximum(units.cost_peak, jnp.minimum(slope, 1))
    peak = jnp.where(units.cost_peak == 0, jnp.maximum(slope, curvature), seen)
    # A steep past does not excuse a flat present. But every cost looks flat at a degenerate
    # minimum, where the test could tighten for ever, so the present counts only so far.
    present = jnp.where(effect > 0, effect / extent, jnp.maximum(slope, curvature))
    present = jnp.clip(STEEP * present, _LEAST_FLATNESS * jnp.minimum(peak, 1), 1)
    flatness = jnp.where(peak > 0, jnp.minimum(peak, present), 1)
    flatness = flatness if problem.sizes is None else jnp.minimum(flatness, most.cost)
    steepness = jnp.maximum(slope, largest((state.gradient - cost_gradient) * lengths))
    wanted = jnp.maximum(flatness, steepness / STEEP)
    cost = jnp.where(first | (_COST_INERTIA * wanted < units.cost), wanted, units.cost)
    cost = jnp.where(flatness > _COST_INERTIA * cost, flatness, cost)

    # A row that is flat here but far from its limit is not a small constraint.
    limits, values = problem.limits, state.constraints
    distance = jnp.minimum(jnp.abs(values - limits.lower), jnp.abs(values - limits.upper))
    if cones := problem.cones:  # The limit of a cone's rows is its tip.
        distance = cones.placed(distance, cones.among(cones.pooled(jnp.abs(values))))
    size = jnp.maximum(rows, distance)
    if problem.is_quadratic:  # A linear row with no slope is a constant, which may be rounding.
        size = jnp.where(rows > 0, size, 0)
    known = jnp.where(first, 1, units.constraints)
    wanted = jnp.where(size > _SMALL_ROW, 1, jnp.where(size > 0, size, known))
    wanted = jnp.maximum(wanted, rows / STEEP)
    constraints = jnp.where(
        first | (_ROW_INERTIA * wanted < known) | (wanted > _ROW_INERTIA * known), wanted, known
    )

    row_peak = jnp.maximum(units.constraint_peak, constraints)
    return Units(cost, constraints, variables, flatness, peak, row_peak), curvatures, rows, terms


def _is_miniature(
    problem: Problem, state: State, derivatives: Derivatives, linear_terms: Array
) -> Array:
    """Whether x is tiny because the whole problem is, as told by the limits that it states."""
    size, bounds, limits = largest(state.x), problem.bounds, problem.limits
    if not (bounds.any_limit or limits.any_limit):
        return jnp.array(False)
    distances = [jnp.abs(bounds.lower), jnp.abs(bounds.upper)]
    if problem.constraint_count:
        at_origin = state.constraints - derivatives.jacobian_times(state.x)
        slopes = linear_terms / size
        distances += [jnp.abs(side - at_origin) / slopes for side in (limits.lower, limits.upper)]
    furthest = over_all(lambda part: largest(jnp.nan_to_num(part, posinf=0)), distances)
    return seldom(size < 1 / _UNUSUAL) & (furthest < _ALIKE * size) & (furthest > size / _ALIKE)


def compute_max_units(problem: Problem, x: Array) -> Sizes:
    """Its own sizes, unless an x that is far beyond them shows that they are tiny by accident."""
    if problem.sizes is None:
        return Sizes(1, 1)
    variables, cost = problem.sizes
    excess = lax.stop_gradient(jnp.maximum(largest(x / variables) / _ALIKE, 1))
    return Sizes(jnp.minimum(variables * excess, 1), jnp.minimum(cost * excess * excess, 1))


def _variable_units(known: Array, bounds: Limits, telling: Array, most: Array | float) -> Array:
    """A variable is small if its range is, or if a small change of it outweighs all of x."""
    span = jnp.where(bounds.equal, jnp.inf, bounds.upper - bounds.lower)
    at_most = jnp.where(telling > 0, jnp.minimum(telling, span), span)
    wanted = jnp.minimum(jnp.maximum(known, most), at_most)
    return jnp.where(
        (wanted > _ALIKE * known) | (_SHRINKING_INERTIA * wanted < known), wanted, known
    )
