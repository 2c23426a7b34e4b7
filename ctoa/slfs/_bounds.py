"""The geometry of a barrier: the bounds on the variables and on the slacks."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.pytrees import record, static
from ctoa._problem.limits import Limits, join
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Point


def stacked(point: Point | Control) -> Array:
    """The variables and the slacks as one vector, v."""
    return jnp.concatenate([point.x, point.slack])


@record
class Bounds:
    """The finite, unequal limits on v.

    Arrays have one row for each side, lower or upper, that the problem has at all. A step asks for
    the bounds and their distances some twenty times, so those are jitted, and thereby traced once.

    Attributes:
        at: Where they are.
        fixed: Which entries of v are held at one value, and so have no bound.
        inward: For each side, the direction that leads away from the bound.
        present: Which entries have a bound on each side.
        lone: Which bounds have none opposite.
        spans: The distance between each entry's bounds.
        gaps: The least distance from each bound that rounding leaves room for.
        separable: Whether no constraint ties the entries together. Each is then stopped at its own
            bound, or the one that is worst off would set the pace for all.
        eigenvalues: How many the problem's cones have. Each counts as a bound.
    """

    limits: Limits
    at: Array
    fixed: Array
    inward: Array
    present: Array
    lone: Array
    spans: Array
    gaps: Array
    separable: bool = static()
    eigenvalues: int = static(default=0)

    @staticmethod
    def of(problem: Problem) -> Bounds:
        bounds = _bounds(problem.bounds, problem.limits)
        return dataclasses.replace(bounds, eigenvalues=problem.cones.rank)

    @property
    def any_barrier(self) -> bool:
        return bool(self.present.size or self.eigenvalues)

    @property
    def count(self) -> Array:
        count = jnp.sum(self.present, dtype=self.inward.dtype)
        return count + self.eigenvalues if self.eigenvalues else count

    def signed_distances(self, point: Point) -> Array:
        """The distance to each bound, which is negative beyond it, and 1 where there is none."""
        return _signed_distances(self, point.x, point.slack)

    def distances(self, point: Point) -> Array:
        """The same, but always positive."""
        return _distances(self, point.x, point.slack)

    def logarithms(self, point: Point) -> Array:
        """Of each entry's distances. One for both sides halves the slowest operation of a step."""
        distances = self.distances(point)
        return jnp.log(math.prod(distances, start=jnp.ones(distances.shape[1], distances.dtype)))

    def placed[AnyPoint: Point](
        self, point: AnyPoint, chosen: Array, distances: Array | float
    ) -> AnyPoint:
        """The point, with some entries at these distances from their bounds."""
        values, n = stacked(point), point.x.size
        for places, taken in zip(self.at + self.inward * distances, chosen, strict=True):
            values = jnp.where(taken, places, values)
        return dataclasses.replace(point, x=values[:n], slack=values[n:])

    def rates(self, control: Control) -> Array:
        """How fast a control changes the distances."""
        return jnp.where(self.present, self.inward * stacked(control)[None], 0)

    def short_of(self, point: Point, move: Control, share: Array | float) -> Control:
        """The move, with each entry cut so that it uses up at most this share of a distance."""
        values, n = stacked(point), point.x.size
        least, most = (share * (side - values) for side in (self.limits.lower, self.limits.upper))
        change = jnp.clip(stacked(move), least, most)
        return dataclasses.replace(move, x=change[:n], slack=change[n:])

    def strictly_inside(self, values: Array) -> Array:
        """Keep rounding from putting a value on a bound, where the barrier is infinite."""
        return self.limits.clip_with_gap(values, lambda limit: _gap(limit, self.spans[0]))


@jax.jit
def _bounds(of_x: Limits, of_rows: Limits) -> Bounds:
    dtype = of_x.lower.dtype
    limits = join([of_x, of_rows], dtype)
    sides = [(1, limits.lower)] * limits.any_lower + [(-1, limits.upper)] * limits.any_upper
    at = jnp.array([at for _, at in sides], dtype).reshape(len(sides), limits.lower.size)
    present, spans = jnp.isfinite(at) & ~limits.equal[None], (limits.upper - limits.lower)[None]
    return Bounds(
        limits,
        jnp.where(present, at, 0),
        fixed=limits.equal,
        inward=jnp.array([sign for sign, _ in sides], dtype).reshape(len(sides), 1),
        present=present,
        lone=present & (jnp.isinf(limits.lower) | jnp.isinf(limits.upper))[None],
        spans=spans,
        gaps=jnp.where(present, _gap(at, spans), 1),
        separable=bool(sides) and not of_rows.lower.size,
    )


@jax.jit
def _signed_distances(bounds: Bounds, x: Array, slack: Array) -> Array:
    distances = bounds.inward * (jnp.concatenate([x, slack])[None] - bounds.at)
    return jnp.where(bounds.present, distances, 1)


@jax.jit
def _distances(bounds: Bounds, x: Array, slack: Array) -> Array:
    distances = _signed_distances(bounds, x, slack)
    return jnp.where(distances > 0, distances, bounds.gaps)


def _gap(limits: Array, spans: Array) -> Array:
    info = jnp.finfo(limits.dtype)
    least = jnp.maximum(float(info.eps) * jnp.abs(limits), float(info.tiny) ** 0.5)
    return lax.stop_gradient(jnp.minimum(least, spans / 2))


def over_sides(values: Array) -> Array:
    """The sum over the rows, which as plain additions needs no kernel of its own."""
    return sum(values, jnp.zeros(values.shape[1], values.dtype))
