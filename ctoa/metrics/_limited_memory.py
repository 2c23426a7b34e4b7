"""A metric learned from the last few steps."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._base.checks import require_count
from ctoa._base.pytrees import change_if
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Dynamics, Point
from ctoa.metrics._base import NEAR, Inverse, Metric
from ctoa.slfs import SLF

# With no earlier step, the first is at most this share of x long. A search can lengthen it.
_FIRST_STEP = 0.1


class History(NamedTuple):
    """The last point and slope, and how each changed in recent steps.

    Attributes:
        moves, changes: A ring of rows, in which the newest comes before the others. A row that is
            of no use is zero.
        started: Whether the rest means anything yet.
        turn: How many rows have been written.
    """

    position: Array
    slope: Array
    moves: Array
    changes: Array
    started: Array
    turn: Any

    @property
    def bulk(self) -> dict[str, Array]:
        return {"moves": self.moves, "changes": self.changes}


class LimitedMemory(Metric):
    """The L-BFGS estimate of the curvature of S (Nocedal, 1980). It forms no matrix.

    A variable that the slope presses against a near bound is left out of the estimate and follows
    its own slope, so that projecting the step onto the bounds keeps it a descent.

    Attributes:
        size: How many steps it remembers.
    """

    size: int = eqx.field(default=15, static=True)
    smooth: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_count(1, size=self.size)

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if "velocity" in dynamics.further_coordinates:
            raise ValueError(
                "The LimitedMemory metric compares steps of x with changes of the slope, which "
                "under these `dynamics` belongs to the velocity. Use the Identity metric."
            )

    def start(self, point: Point) -> History:
        zero = Control.zero(point).flat
        rows = jnp.zeros_like(zero, shape=(self.size, zero.size))
        turn = jnp.zeros_like(zero, jnp.int32, shape=())
        return History(zero, zero, rows, rows, turn > 0, turn)

    def invert(self, site: Site, memory: History) -> Inverse:
        local, slope = site.local, site.slope.flat
        history = _extended(memory, Control.position(site.state).flat, slope, site)
        free = None
        if local.problem.bounds.any_limit:
            x, bounds = site.state.x, local.problem.bounds
            last_move = largest(x - memory.position[: x.size]) * memory.started
            near = jnp.minimum(NEAR * local.units.variables, last_move)
            pressed = bounds.room(x, -site.state.gradient) <= near
            free = jnp.ones_like(slope, bool).at[: x.size].set(~pressed)
        return Inverse(site.slope.from_flat(_solve(history, slope, free, site)), history)


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right)  # Unlike a product, this reads a row of the ring in place.


def _is_curved(move: Array, change: Array, eps: float) -> Array:
    move, change = lax.stop_gradient((move, change))
    lengths = jnp.sqrt(_dot(move, move)) * jnp.sqrt(_dot(change, change))
    return (_dot(move, change) > eps * lengths) & (lengths > 0)


def _wiped(rows: tuple[Array, Array], wanted: Array) -> tuple[Array, Array]:
    return jax.tree.map(lambda part: jnp.where(wanted, 0, part), rows)


def _extended(history: History, position: Array, slope: Array, site: Site) -> History:
    # An estimate that has led nowhere is forgotten.
    rows, is_stale = (history.moves, history.changes), site.stuck | ~history.started
    rows = _wiped(rows, is_stale) if site.unrolled else change_if(is_stale, _wiped, rows)
    pair, turn = (position - history.position, slope - history.slope), history.turn + 1
    is_usable = ~is_stale & _is_curved(*pair, site.local.eps)
    moves, changes = (
        lax.dynamic_update_index_in_dim(old, jnp.where(is_usable, row, 0), -turn % len(old), 0)
        for old, row in zip(rows, pair, strict=True)
    )
    return History(position, slope, moves, changes, history.started | True, turn)


def _solve(history: History, slope: Array, free: Array | None, site: Site) -> Array:
    """The two-loop recursion, within the free coordinates."""
    size = len(history.moves)
    places = (jnp.arange(size, dtype=jnp.int32) - history.turn) % size

    def pair_at(place: Array) -> list[Array]:
        rows = [lax.dynamic_index_in_dim(a, place, keepdims=False) for a in history.bulk.values()]
        return rows if free is None else [jnp.where(free, row, 0) for row in rows]

    def remove(vector: Array, place: Array) -> tuple[Array, Any]:
        move, change = pair_at(place)
        product = _dot(move, change)
        is_usable = product > 0 if free is None else _is_curved(move, change, site.local.eps)
        weight = jnp.where(is_usable, 1 / jnp.where(is_usable, product, 1), 0)
        share = weight * _dot(move, vector)
        return vector - share * change, (weight, share)

    def restore(vector: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (move, change), weight, share = pair_at(row[0]), *row[1:]
        return vector + (share - weight * _dot(change, vector)) * move, None

    rest, (weights, shares) = lax.scan(remove, slope, places)
    newest = jnp.argmax(weights > 0)
    change, steepness = pair_at(places[newest])[1], largest(slope)
    reach = jnp.maximum(largest(site.state.x), largest(site.local.units.variables))
    blind = jnp.where(steepness > 0, steepness, 1) / (_FIRST_STEP * reach)
    if site.reuses:  # Such a solve has measured a first secant.
        blind = jnp.maximum(blind, largest(site.local.curvatures / site.local.units.variables))
    curvature = jnp.where(weights[newest] > 0, weights[newest] * _dot(change, change), blind)
    return lax.scan(restore, rest / curvature, (places, weights, shares), reverse=True)[0]
