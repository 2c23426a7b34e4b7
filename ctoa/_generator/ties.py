"""Looks for a way down from a point that may be stationary only because a kink is at a tie.

There JAX gives one slope of many, and it can be zero although a small move lowers the cost. Beside
the tie the slope is true, so a few such moves are tried, as in gradient sampling (Burke, Lewis and
Overton, 2005). If one leads down, the solve goes on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest, scrambled
from ctoa._base.devices import while_loop
from ctoa._base.pytrees import change_if, choose
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._problem.standard import Problem

# The moves are these powers of the precision times x, each with a direction of its own.
_POWERS = 0.25, 0.25, 0.4, 0.4, 0.55, 0.7
# A fall is that of a kink if it is this share of what the slope at its end makes of the move. A
# parabola's is a half, and under constraints the Lagrangian may fall so from a true minimum.
_STRAIGHT = 0.75
# A move that leads up is turned this many times, each by this multiple of what would make it level.
# That finds a narrow cone of ways down, as in the relaxation method of Motzkin and Schoenberg.
_TURNS, _OVERTURN = 6, 1.5
_TRIALS, _DIRECTIONS = _TURNS + 2, 2 * len(_POWERS)


class Ties(NamedTuple):
    """The cost at the last tie that was left, and how often the solve has come back to it.

    A constraint or a lifted kink can block a way down. The point stands once all have led back,
    unless the user's own cost was plainly lower at the end of one. `least_cost` is the least such.
    """

    cost: Array
    in_vain: Array
    least_cost: Array

    @classmethod
    def blank(cls, x: Array) -> Ties:
        cost = jnp.full_like(x, jnp.inf, shape=())
        return cls(cost, jnp.zeros_like(cost, jnp.int32), cost)

    def probed(self, local: Local, own: Problem | None, tol: Array, wanted: Array) -> Probe:
        """`own` is the problem before its kinks were lifted, if any were."""
        cost = lax.stop_gradient(local.state.cost)
        is_lower = cost < self.cost - tol * local.units.flatness - local.rounding.cost
        in_vain, least_cost = jnp.where(is_lower, 0, self.in_vain + 1), self.least_cost
        end = jnp.where(least_cost < cost, in_vain, 0) + _DIRECTIONS
        found, move = _way_down(local, own, tol, jnp.where(wanted, in_vain, end), end)
        if own is not None:
            own_cost, move = _extend_move(local, own, tol, move, found)
            least_cost = jnp.minimum(least_cost, own_cost)
        left = choose(found, Ties(cost, in_vain, least_cost), self)
        return Probe(left, found, local.state.x + move)


class Probe(NamedTuple):
    """Whether a lower point was found, its x, and the ties with this one entered if so."""

    ties: Ties | None
    found: Array
    x: Array | None


def _get_lengths(local: Local) -> Array:
    # The curvature at a norm's tip shrinks the units, until no move would leave its rounded part.
    sizes = local.units if local.problem.sizes is None else local.problem.sizes
    return jnp.maximum(jnp.abs(local.state.x), sizes.variables)


def _extend_move(
    local: Local, own: Problem, tol: Array, move: Array, is_found: Array
) -> tuple[Array, Array]:
    """The cost after the move at its longest, and that move, if it is feasible and plainly lower.

    Otherwise the cost is infinite, and the move is left as it is.
    """
    state, n = local.state, own.size
    longer = local.eps ** _POWERS[0] * move / largest((move / _get_lengths(local))[:n])
    limit = state.cost - tol * local.units.flatness - ROUNDINGS * local.rounding.cost

    def evaluate(_: Array, is_needed: Array) -> Array:
        cost, rows = own.values(own.bounds.clip(jnp.where(is_needed, state.x + longer, 0)[:n]))
        return jnp.where((cost < limit) & jnp.all(own.excess(rows) == 0), cost, jnp.inf)

    cost = change_if(is_found, evaluate, jnp.full_like(limit, jnp.inf))
    return lax.stop_gradient((cost, jnp.where(cost < jnp.inf, longer, move)))


def _way_down(
    local: Local, own: Problem | None, tol: Array, first: Array, end: Array
) -> tuple[Array, Array]:
    """Each direction is tried with both signs, then turned, then with only its falling entries.

    The signed directions from `first` up to `end` are tried, cyclically. A later call begins
    further on, so that a point is not left the same way twice.
    """
    problem, state, rounding = local.problem, local.state, local.rounding
    x, y, n = state.x, state.multipliers, (problem if own is None else own).size
    shares = jnp.array([local.eps**power for power in _POWERS], x.dtype)
    lengths = _get_lengths(local)
    ways = scrambled(x, shares.size) * lengths[None, :]
    noise = ROUNDINGS * (rounding.cost + jnp.sum(jnp.abs(y) * rounding.constraints))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tried, _, last, slope = carry
        signed, trial = jnp.divmod(tried % (_TRIALS * _DIRECTIONS), _TRIALS)
        share, sign = shares[signed // 2], jnp.where(signed % 2 == 0, 1, -1)
        up = jnp.where(problem.bounds.room(x + last, -slope) > 0, slope * lengths**2, 0)
        excess = jnp.nan_to_num(jnp.sum(slope * last) / jnp.sum(slope * up), posinf=0, neginf=0)
        turned = last - _OVERTURN * jnp.maximum(excess, 0) * jnp.nan_to_num(up)
        # A turn shortens the move, until rounding would hide its fall.
        turned *= jnp.nan_to_num(share / largest((turned / lengths)[:n]), posinf=0)
        move = jnp.where(trial <= _TURNS, turned, jnp.where(slope * last < 0, last, 0))
        move = jnp.where(trial == 0, sign * share * ways[signed // 2], move)
        move = problem.bounds.clip(x + move) - x
        slope, constraints, cost = problem.lift(problem.bounds.clip(x + move), y)
        rise = cost - state.cost + jnp.sum(y * (constraints - state.constraints))
        # What the slope at the point itself gains is within the tolerance.
        excused = (
            jnp.minimum(jnp.sum(state.gradient * move), 0) - share * tol * local.units.flatness
        )
        turn = jnp.sum(slope * move + rounding.gradient * jnp.abs(move)) - excused
        found = (turn < 0) & (rise - excused < -noise)
        if problem.constraint_count:
            found &= rise - excused < _STRAIGHT * turn
        if own is not None:
            # The Lagrangian is blind to the lifted kinks, so the turns follow the user's functions.
            own_x, own_y = own.bounds.clip((x + move)[:n]), y[: own.constraint_count]
            slope = jnp.pad(own.lift(own_x, own_y)[0], (0, x.size - n))
            found &= (jnp.sum(slope * move) < 0) | (trial >= _TURNS)
        return lax.stop_gradient((tried + 1, found, move, slope))

    count, zero = _TRIALS * end, jnp.zeros_like(x)
    start: tuple[Array, ...] = _TRIALS * first, first < 0, zero, zero
    _, found, move, _ = while_loop(lambda carry: (carry[0] < count) & ~carry[1], attempt, start)
    return found, move
