"""Measures the noise in the functions, where a solve seems to have reached its floor.

Rounding is foreseen from the sizes of the terms. But a Cholesky factor or an adaptive integrator
inside a function is far noisier than its result shows. So the functions are evaluated at a few
points in a row, just far enough apart to round differently, and their second differences are the
noise (Moré and Wild, 2011). A gradient that is wrong but smooth shows none.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Lifted
from ctoa._base.arrays import irregular, largest
from ctoa._base.devices import while_loop
from ctoa._base.precision import HALF_PRECISION, EpsTo, epsilon
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._problem.standard import Problem
from ctoa.dynamics import Point

# How many further points are evaluated, and how many roundings of x lie between two of them.
POINTS, _SPACING = 3, 64
# Two second differences may both be small by chance, so the noise is taken to be this many.
_MARGIN = 2
# Noise beyond this share of the cost, of a constraint's unit or of a slope's terms is no floor, but
# a fault or a kink.
MOST_NOISE = 1e-3
# A slope that jumps by more is noise even so, if the cost's is within this factor of that times x.
_NOISIER_SLOPE = 100
# A cost that has moved by this share since it was measured has reached other ground.
_ELSEWHERE = 1e-2
# A search of this many trials shows trouble, and one of that many shows that values and slopes
# disagree, as they do for an adaptive integrator, whose choice of steps has no derivative.
_TROUBLED, _CONTRADICTED = 4, 12
# The slopes are then believed for this many steps, up to the rise of the cost that comes with this
# square of a move beside x.
_BENEFIT, _MOST_DOUBT = 10, 1e-6
# A cost that has crept up by this many times its noise, in this many troubled searches, refutes its
# gradient.
_CREEP, _STRIKES = 30, 12
# The first pause between two measurements, in steps. Each further one is twice as long.
_FIRST_PAUSE = 2
# The move, beside x, by which the first curvature is found where there is no Hessian.
FIRST_SECANT = EpsTo(0.35)


class Survey(NamedTuple):
    """The lifted values at a point, their change to the next one, and their largest bend."""

    here: Lifted
    change: Lifted
    bend: Lifted


def inward(problem: Problem, x: Array, move: Array) -> Array:
    """The move, turned or dropped wherever a row of such moves would leave the bounds."""
    for other in (-move, 0):
        move = jnp.where(problem.bounds.room(x, move) > 2 * POINTS * jnp.abs(move), move, other)
    return move


def finest_move(x: Array) -> Array:
    return _SPACING * epsilon(x) * x * jnp.sign(irregular(x))


def survey(
    problem: Problem,
    point: Point,
    move: Array,
    count: Array,
    known: Lifted,
    is_known: Array,
    usual_trips: int | None = None,
) -> Survey:
    """Evaluate the point unless it is known, and `count` more, with one copy of the functions."""

    def visit(carry: tuple[Array, Survey, Lifted, Lifted]) -> tuple[Array, Survey, Lifted, Lifted]:
        k, found, last, step = carry
        values = problem.lift(point.x + k * move, point.multipliers)
        change = jax.tree.map(jnp.subtract, values, last)
        bend = jax.tree.map(
            lambda a, b, c: jnp.maximum(a, jnp.abs(b - c)), found.bend, change, step
        )
        parts = (
            (k == 0, values, found.here),
            (k == 1, change, found.change),
            (k > 1, bend, found.bend),
        )
        return k + 1, Survey(*(choose(*part) for part in parts)), values, change

    zero = jax.tree.map(jnp.zeros_like, known)
    start = is_known.astype(jnp.int32), Survey(known, zero, zero), known, zero
    return while_loop(lambda carry: carry[0] <= count, visit, start, usual_trips)[1]


class Noise(NamedTuple):
    """What has been measured, and when to measure again.

    Attributes:
        levels: The noise in the Lagrangian's gradient, in the constraints and in the cost.
        cost: The cost where that was.
        is_wanted: Whether the next step begins with a measurement.
        pause, waiting: The least number of steps between two, and how many of those are left.
        benefit: For how many more steps the slopes are believed against the values.
        strikes: The troubled searches since the cost was last at its least.
    """

    levels: Lifted
    cost: Array
    is_wanted: Array
    pause: Array
    waiting: Array
    benefit: Array
    strikes: Array

    @classmethod
    def blank(cls, point: Point) -> Noise:
        zero, count = (jnp.zeros_like(point.x, kind, shape=()) for kind in (None, jnp.int32))
        levels = jnp.zeros_like(point.x), jnp.zeros_like(point.multipliers), zero
        return cls(levels, zero, count > 0, count + _FIRST_PAUSE, count, count, count)

    def entered(self, found: Survey, local: Local, may_tie: bool) -> Noise:
        """With this survey, if it was wanted, and without what was measured far from here."""
        cost, units = local.state.cost, local.units
        small = HALF_PRECISION(local.eps) * units.flatness
        gradient, constraints, value = (_MARGIN * bend for bend in found.bend)
        if may_tie:
            # A kink's jump does not grow with the distance from the origin, so neither may this.
            lengths = jnp.minimum(jnp.abs(local.state.x), units.variables)
            terms = local.derivatives.magnitudes(lengths, local.state.multipliers)[0]
            terms += jnp.abs(local.cost_gradient)
            alike = _NOISIER_SLOPE * value / largest(local.state.x)
            gradient = jnp.minimum(gradient, jnp.fmax(MOST_NOISE * terms, alike))
        # With no Hessian, only the survey tells what the rounding of x does to the gradient.
        steady = jnp.abs(found.change[0]) - found.bend[0]
        gradient = jnp.maximum(gradient, ROUNDINGS / _SPACING * steady)
        constraints = jnp.minimum(constraints, MOST_NOISE * jnp.minimum(units.constraints, 1))
        new = gradient, constraints, jnp.minimum(value, MOST_NOISE * jnp.abs(cost) + small)
        is_near = jnp.abs(cost - self.cost) <= _ELSEWHERE * jnp.abs(cost) + small

        def merged(old: Array, new: Array) -> Array:
            new = jnp.where(seldom(self.is_wanted) & jnp.isfinite(new), new, 0)
            return jnp.maximum(jnp.where(is_near, old, 0), new)

        levels = jax.tree.map(merged, self.levels, new)
        cost = jnp.where(self.is_wanted, cost, self.cost)
        return lax.stop_gradient(self._replace(levels=levels, cost=cost))

    def applied(self, local: Local, least_cost: Array) -> Local:
        """The same place, with this noise as its rounding wherever it is more."""
        old, (gradient, constraints, cost) = local.rounding, self.levels
        constraints = jnp.maximum(old.constraints, constraints)
        rounding = dataclasses.replace(
            old,
            gradient=jnp.maximum(old.gradient, gradient),
            constraints=constraints,
            violation=constraints,
            cost=jnp.maximum(old.cost, cost),
        )
        # A wrong gradient must not creep uphill, so all rises together stay within the allowance.
        doubt = _most_doubt(local) - jnp.maximum(local.state.cost - least_cost, 0)
        doubt = jnp.where(self.benefit > 0, jnp.maximum(doubt, 0), 0)
        return dataclasses.replace(local, rounding=rounding, noise=cost, doubt=doubt)

    def refutes(self, local: Local, least_cost: Array) -> Array:
        """Whether the slopes lead uphill, by steps too short for the cost to object to."""
        if local.problem.constraint_count:  # Meeting them may cost any amount.
            return jnp.array(False)
        rise = local.state.cost - least_cost
        return (self.strikes >= _STRIKES) & (
            rise > _CREEP * local.rounding.cost + _most_doubt(local)
        )

    def after(
        self, local: Local, promise: Array, trials: Array, stalls: Array, least_cost: Array
    ) -> Noise:
        """After a step that promised this fall of S. `stalls` says that it gained nothing."""
        size = MOST_NOISE * jnp.abs(local.state.cost)
        is_late = jnp.abs(promise) <= size + HALF_PRECISION(local.eps) * local.units.flatness
        is_wanted = is_late & (stalls | (trials >= _TROUBLED)) & (self.waiting == 0)
        is_contradicted = is_late & (trials >= _CONTRADICTED)
        return self._replace(
            is_wanted=is_wanted,
            pause=jnp.where(is_wanted, 2 * self.pause, self.pause),
            waiting=jnp.where(is_wanted, self.pause, jnp.maximum(self.waiting - 1, 0)),
            strikes=jnp.where(
                local.state.cost > least_cost, self.strikes + (trials >= _TROUBLED), 0
            ),
            benefit=jnp.where(is_contradicted, _BENEFIT, jnp.maximum(self.benefit - 1, 0)),
        )


def _most_doubt(local: Local) -> Array:
    bend = _MOST_DOUBT * largest(local.curvatures * local.units.variables)
    return jnp.minimum(bend, MOST_NOISE * jnp.abs(local.state.cost))
