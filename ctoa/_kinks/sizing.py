"""The size of a problem that is stated in tiny units.

A kink looks the same at every scale, so no derivative tells how finely it has to be resolved. The
values do: it is the move from the origin that changes some function by as much as its own size.
Where the cost is zero at the origin, it is the move at which curvature outweighs the slope there.
"""

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import scrambled
from ctoa._base.devices import while_loop
from ctoa._base.precision import epsilon
from ctoa._base.pytrees import choose
from ctoa._problem.standard import Problem

# A size below this is one of other units. Each move that is tried is this share of the last.
_TINY, _SHARE = 0.1, 0.1
# Curvature outweighs a slope once the cost changes by this many times what the slope explains.
_BENT = 1.5


def unless_ordinary(size: Array) -> Array:
    """The size if it is tiny, and else 1."""
    return jnp.where((size > 0) & (size < _TINY), size, 1)


def typical_point(problem: Problem, like: Array) -> tuple[Array, Array, Array]:
    """The size of x, a point in general position that is so far out, and the size of the cost."""
    bounds, limits = problem.bounds, problem.limits
    origin, way = bounds.clip(jnp.zeros_like(like)), scrambled(like, 1)[0]
    way = jnp.where(bounds.room(origin, way) > 0, way, -way)

    least = epsilon(like) ** 2

    def at(size: Array) -> Array:
        return bounds.clip(origin + size * way)

    def examine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trip, size, _, cost_there, rows_there, slope, _ = carry
        cost, rows = problem.values(at(size))
        cost_there, rows_there = choose(trip == 0, (cost, rows), (cost_there, rows_there))
        change, is_beside = jnp.abs(cost - cost_there), jnp.abs(size) == least
        slope = jnp.where(is_beside, jnp.maximum(slope, change / least), slope)
        is_sizeless = (cost_there == 0) & jnp.all(limits.excess(rows_there) == 0)
        # Beside the origin, a parabola has a slope too, but only what its curvature explains.
        is_bent = (change > _BENT * slope * size) & (change * least < _TINY**2 * slope * size**2)

        gaps = jnp.minimum(jnp.abs(rows_there - limits.lower), jnp.abs(rows_there - limits.upper))
        stated = jnp.isfinite(gaps) & (gaps > 0)
        too_far = ~(change <= jnp.abs(cost_there)) & (jnp.abs(cost_there) > 0) | is_bent
        too_far |= (cost_there == 0) & ~jnp.isfinite(cost)
        too_far |= ~(jnp.sum(jnp.where(stated, jnp.abs(rows - rows_there) - gaps, 0)) <= 0)
        beside = jnp.where(trip == 0, least, -least)
        first = jnp.where(is_sizeless & (trip < 2), beside, _TINY)
        going = (size <= least) | (too_far & (_SHARE * size > least))
        size = jnp.where(size <= least, first, jnp.where(too_far, _SHARE * size, size))
        return trip + 1, size, change, cost_there, rows_there, slope, going

    zero = jnp.zeros_like(like, shape=())
    rows = jnp.zeros_like(like, shape=(problem.constraint_count,))
    start: tuple[Array, ...] = zero, zero, zero, zero, rows, zero, zero == 0
    _, size, change, *_ = while_loop(lambda carry: carry[-1], examine, start)
    size = jnp.where(size > least, size, 1)  # The origin is at a jump, or at the domain's edge.
    change = jnp.where(size < _TINY, change, 1)
    return unless_ordinary(size), at(unless_ordinary(size)), unless_ordinary(change)
