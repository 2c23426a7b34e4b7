"""Evaluates the point of a step, with what earlier steps have learned of the functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._algebra.base import Lifted
from ctoa._algebra.products import Level
from ctoa._algebra.secant import Lesson, Secant, sizes_of
from ctoa._base.arrays import irregular, largest
from ctoa._base.precision import epsilon
from ctoa._generator.task import Task
from ctoa._iterate.local import Local, normalized
from ctoa._iterate.noise import FIRST_SECANT, POINTS, Noise, finest_move, inward, survey
from ctoa._iterate.units import Units
from ctoa.dynamics import Point, State


class Known(NamedTuple):
    """The lifted values at the point of the last trial that was accepted."""

    x: Array
    multipliers: Array
    lifted: Lifted
    is_valid: Array

    @classmethod
    def of(cls, state: State) -> Known:
        lifted = state.gradient, state.constraints, state.cost
        return cls(state.x, state.multipliers, lifted, jnp.ones_like(state.cost, bool))

    def holds_at(self, point: Point) -> Array:
        is_there = jnp.array_equal(self.x, point.x)
        return self.is_valid & is_there & jnp.array_equal(self.multipliers, point.multipliers)


class Experience(NamedTuple):
    """Each part is None in a solve that has no use for it."""

    noise: Noise | None
    lesson: Lesson | None
    known: Known | None

    @classmethod
    def blank(cls, task: Task, point: Point) -> Experience:
        if task.unrolled or not task.finishes:
            return cls(None, None, None)
        noise = Noise.blank(point)
        if task.algebra.learning is None:
            return cls(noise, None, None)
        known = Known(point.x, point.multipliers, noise.levels, noise.is_wanted)
        return cls(noise, task.algebra.learning.blank(point.x, point.multipliers.size), known)

    def confirming(self, optimal: Array) -> tuple[Array, Experience]:
        """Whether an optimal point may count as one. Only the Hessian itself rules out a saddle."""
        if self.lesson is None or self.lesson.age is None:
            return optimal, self
        lesson = self.lesson._replace(is_due=self.lesson.is_due | (optimal & (self.lesson.age > 0)))
        return optimal & (self.lesson.age == 0), self._replace(lesson=lesson)

    def after(self, reached: State | None, forgetting: Array) -> Experience:
        """After a step. A lesson that has led nowhere is forgotten."""
        known, lesson = self.known, self.lesson
        if known is not None:
            known = (
                Known.of(reached) if reached else known._replace(is_valid=known.is_valid & False)
            )
        if lesson is not None:
            lesson = lesson._replace(is_blank=lesson.is_blank | forgetting)
        return self._replace(lesson=lesson, known=known)


def evaluate(
    task: Task, point: Point, units: Units, experience: Experience, least_cost: Array
) -> tuple[Local, Experience]:
    problem, algebra, point = task.problem, task.algebra, normalized(point)
    noise, lesson, known = experience
    if noise is None and known is not None:
        none = jnp.zeros((), jnp.int32)
        lifted = survey(problem, point, point.x, none, known.lifted, known.holds_at(point)).here
        return Local.of(problem, point, units, lifted, Level(point.x)), experience
    if noise is None:
        return Local.at(problem, algebra, point, units), experience

    move, count = finest_move(point.x), jnp.where(noise.is_wanted, POINTS, 0)
    if lesson is None or known is None:
        local = Local.at(problem, algebra, point, units)
        here = Known.of(local.state)
        move = inward(problem, point.x, move)
        found = survey(problem, point, move, count, here.lifted, here.is_valid, usual_trips=0)
    else:
        # A measurement of the noise goes first. The secant that it gives is dropped as too short.
        is_first = lesson.is_blank & ~noise.is_wanted
        wide = FIRST_SECANT(epsilon(point.x)) * _first_sizes(point.x) * irregular(point.x)
        move = inward(problem, point.x, jnp.where(is_first, wide, move))
        found = survey(problem, point, move, count + is_first, known.lifted, known.holds_at(point))
        first = Secant(move, found.change[0])
        derivatives, lesson = algebra.learning.learn(problem, point, found.here, lesson, first)
        local = Local.of(problem, point, units, found.here, derivatives)
    noise = noise.entered(found, local, task.may_tie)
    return noise.applied(local, least_cost), Experience(noise, lesson, known)


def _first_sizes(x: Array) -> Array:
    """A start that is tiny throughout is likely to be in tiny units."""
    size = largest(x)
    return sizes_of(x) * jnp.where(size > 0, jnp.minimum(size, 1), 1)
