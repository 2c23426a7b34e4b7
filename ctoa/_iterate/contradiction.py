"""Proves that linear constraints admit no point, by the certificate of Farkas.

The multipliers of such constraints grow without end, and tend to weights under which the
constraints sum to something that no x can meet.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._base.precision import HALF_PRECISION
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.units import REACH

# A certificate bounds every point's violation from below. This share of the present one is near.
_NEARLY_LEAST = 0.5


class Contradiction(NamedTuple):
    """What the multipliers show.

    Attributes:
        is_proved: Whether no point is feasible.
        is_tight: Whether, besides, none has much less violation than this one.
    """

    is_proved: Array
    is_tight: Array

    @classmethod
    def at(cls, local: Local, tol: Array, extent: Array) -> Contradiction:
        state, units, problem = local.state, local.units, local.problem
        room = problem.limits.room(state.constraints, state.multipliers)
        weights, room = (jnp.where(jnp.isfinite(room), a, 0) for a in (state.multipliers, room))
        if cones := problem.cones:
            pressing = cones.among(state.multipliers) - local.stray
            weights = cones.placed(weights, pressing)
            room = cones.placed(room, -jnp.sign(pressing) * cones.among(state.constraints))
        allowed = tol * units.constraints + local.rounding.constraints
        surplus = -jnp.sum(jnp.abs(weights) * (room + allowed))

        # Whatever slope the sum has left, a variable may follow far beyond any size in sight.
        slope = local.derivatives.transpose_times(weights)
        terms = local.derivatives.magnitudes(jnp.zeros_like(state.x), weights)[0]
        left = jnp.maximum(jnp.abs(slope) - ROUNDINGS * local.eps * terms, 0)
        size = jnp.maximum(extent / HALF_PRECISION(local.eps), REACH * largest(state.x))
        reach = jnp.minimum(problem.bounds.room(state.x, -slope), size)
        surplus -= jnp.sum(left * reach)

        violation = state.violation / units.constraints
        most = jnp.linalg.norm(weights * units.constraints) * jnp.linalg.norm(violation)
        return cls(surplus > 0, surplus > _NEARLY_LEAST * most)
