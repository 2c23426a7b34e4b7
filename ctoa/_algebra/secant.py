"""Curvature that is learned from how the gradient changes, where no Hessian is to be had."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._algebra.base import Algebra, Derivatives, Lifted
from ctoa._algebra.dense import Dense, DenseAlgebra
from ctoa._algebra.products import Level, NoAlgebra
from ctoa._base.arrays import largest, matvec, vecmat
from ctoa._base.precision import NEARLY_ROUNDING, epsilon
from ctoa._base.pytrees import change_if, choose
from ctoa._problem.completion import Piecewise
from ctoa._problem.derivatives import jacobian
from ctoa._problem.standard import Problem

# A change of the gradient is bent until it shows this share of the known curvature (Powell, 1978).
_LEAST_CURVATURE = 0.2
# The whole matrix shrinks to no less than this share in one step.
_MOST_SHRINKING = 0.5


class Secant(NamedTuple):
    """A move of x, and the change of the Lagrangian's gradient that came with it."""

    move: Array
    change: Array


class Lesson(NamedTuple):
    """What has been learned, and the derivatives at the last point, which the next step needs.

    Attributes:
        is_blank: Whether nothing is known yet.
        curvature: A matrix, or the size of each of its rows.
        age: The steps since it was the Hessian itself.
        is_due: Whether it has to be that at the next point.
    """

    is_blank: Array
    x: Array
    cost_gradient: Array
    jacobian: Array
    curvature: Array
    age: Any = None
    is_due: Any = None


class Learning(Algebra):
    """An algebra with a memory.

    Attributes:
        reuses: Whether a trial point gets its gradient too, so that the next step need not.
    """

    reuses: bool

    @property
    def learning(self) -> Learning:
        return self

    @abc.abstractmethod
    def blank(self, x: Array, constraint_count: int) -> Lesson: ...

    @abc.abstractmethod
    def learn(
        self, problem: Problem, point: Any, lifted: Lifted, lesson: Lesson, first: Secant
    ) -> tuple[Derivatives, Lesson]:
        """The derivatives at a point. If the lesson is blank, `first` stands for the last step."""


def sizes_of(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def _speed(move: Array, x: Array) -> Array:
    """The length of a move beside x, or 0 if it is little more than rounding."""
    is_telling = jnp.any(jnp.abs(move) > NEARLY_ROUNDING(epsilon(x)) * jnp.abs(x))
    return jnp.where(is_telling, largest(move / sizes_of(x)), 0)


class _Sized(Level):
    """A Hessian of which only the sizes of the rows are known. They are for the verdict."""

    def __init__(self, x: Array, rows: Array) -> None:
        super().__init__(x)
        self._rows = rows / sizes_of(x)

    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        return self._rows * jnp.abs(x), self._none

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        return self._rows * lengths, self._none


@dataclass(frozen=True)
class Gradients(Learning):
    """For a method that reads gradients alone, under no constraints but bounds."""

    name, curvature, reuses = NoAlgebra.name, NoAlgebra.curvature, True

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Derivatives]:
        return problem.lift(x, multipliers), Level(x)

    def blank(self, x: Array, constraint_count: int) -> Lesson:
        zero = jnp.zeros_like(x)
        return Lesson(jnp.ones_like(x, bool, shape=()), zero, zero, zero[:0], zero)

    def learn(
        self, problem: Problem, point: Any, lifted: Lifted, lesson: Lesson, first: Secant
    ) -> tuple[Derivatives, Lesson]:
        x, gradient = point.x, lifted[0]
        last = Secant(x - lesson.x, gradient - lesson.cost_gradient)
        move, change = choose(lesson.is_blank, first, last)
        speed = _speed(move, x)
        rows = jnp.abs(change) / jnp.where(speed > 0, speed, 1)
        rows = jnp.where((speed > 0) & jnp.isfinite(rows), rows, lesson.curvature)
        onward = Lesson(lesson.is_blank & False, x, gradient, lesson.jacobian, rows)
        return _Sized(x, rows), _if_finite(onward, lesson)


@dataclass(frozen=True)
class DenseSecant(Learning):
    """The exact Hessian of the functions that have one, and a damped BFGS matrix for the others."""

    reuses: bool
    name, curvature = "dense", "gradients"

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Dense]:
        return DenseAlgebra().expand(problem, x, multipliers)

    def blank(self, x: Array, constraint_count: int) -> Lesson:
        rows, matrix = (jnp.zeros_like(x, shape=(k, x.size)) for k in (constraint_count, x.size))
        zero = jnp.zeros_like(x)
        return Lesson(jnp.ones_like(x, bool, shape=()), zero, zero, rows, matrix)

    def learn(
        self, problem: Problem, point: Any, lifted: Lifted, lesson: Lesson, first: Secant
    ) -> tuple[Derivatives, Lesson]:
        exact = DenseAlgebra().expand(_exact_part(problem), point.x, point.multipliers)[1].hessian
        exact = jnp.where(jnp.isfinite(exact).all(), exact, 0)
        onward = _learned(problem, point, lifted[0], lesson, first, exact)
        return Dense(exact + onward.curvature, onward.jacobian), _if_finite(onward, lesson)


@dataclass(frozen=True)
class SparingHessian(DenseSecant):
    """The Hessian where it is due and finite, and BFGS updates of the last one in between.

    Attributes:
        interval: It is due after this many steps, and wherever the solve might end.
    """

    interval: int = 1
    curvature, spares_hessian = "hessian", True

    def blank(self, x: Array, constraint_count: int) -> Lesson:
        lesson, one = super().blank(x, constraint_count), jnp.ones_like(x, jnp.int32, shape=())
        return lesson._replace(age=one, is_due=one >= self.interval)

    def learn(
        self, problem: Problem, point: Any, lifted: Lifted, lesson: Lesson, first: Secant
    ) -> tuple[Derivatives, Lesson]:
        def refreshed(matrix: Array, now: Array) -> Array:
            x = jnp.where(now, point.x, lesson.x)
            exact = DenseAlgebra().expand(problem, x, point.multipliers)[1].hessian
            return jnp.where(jnp.isfinite(exact).all(), exact, matrix)

        onward = _learned(problem, point, lifted[0], lesson, first, None)
        matrix = change_if(lesson.is_due, refreshed, onward.curvature)
        age = jnp.where(lesson.is_due, 0, lesson.age + 1)
        onward = onward._replace(curvature=matrix, age=age, is_due=age + 1 >= self.interval)
        return Dense(matrix, onward.jacobian), _if_finite(onward, lesson)


def _learned(
    problem: Problem,
    point: Any,
    gradient: Array,
    lesson: Lesson,
    first: Secant,
    exact: Array | None,
) -> Lesson:
    """The lesson at this point, whose matrix is to make up for what `exact` leaves out."""
    x, multipliers, rows = point.x, point.multipliers, lesson.jacobian
    if problem.constraint_count:
        rows = jacobian(lambda x: (problem.values(x)[1], None), problem.mode)(x)[0]
    before = lesson.cost_gradient + vecmat(multipliers, lesson.jacobian)
    move, change = choose(lesson.is_blank, first, Secant(x - lesson.x, gradient - before))
    secant = Secant(move, change if exact is None else change - matvec(exact, move))
    matrix = _updated(lesson.curvature, secant, x)
    matrix = jnp.where(lesson.is_blank, _first_guess(secant, x, gradient), matrix)
    return Lesson(lesson.is_blank & False, x, gradient - vecmat(multipliers, rows), rows, matrix)


def _if_finite(onward: Lesson, lesson: Lesson) -> Lesson:
    return choose(jnp.isfinite(onward.cost_gradient).all(), onward, lesson)


def _exact_part(problem: Problem) -> Problem:
    functions = problem.evaluate
    if not isinstance(functions, Piecewise):
        return problem
    return dataclasses.replace(
        problem, evaluate=lambda x: (*functions.without_aux(x, exact_only=True), None)
    )


def _first_guess(secant: Secant, x: Array, gradient: Array) -> Array:
    """A diagonal of the size that the secant shows, or at which a step is as long as x."""
    sizes, speed = sizes_of(x), _speed(secant.move, x)
    seen = largest(secant.change * sizes) / jnp.where(speed > 0, speed, 1)
    size = jnp.maximum(jnp.where(jnp.isfinite(seen), seen, 0), largest(gradient * sizes))
    return jnp.diag(jnp.where(size > 0, size, 1) / sizes / sizes)


def _updated(matrix: Array, secant: Secant, x: Array) -> Array:
    move, change = secant
    foreseen = matvec(matrix, move)
    known, seen = jnp.sum(move * foreseen), jnp.sum(move * change)
    is_usable = (_speed(move, x) > 0) & (known > 0) & jnp.isfinite(seen)
    # BFGS soon raises a curvature that is too low, and is slow to lower one (Al-Baali, 1993).
    shrink = jnp.where(is_usable & (seen > 0), seen / jnp.where(is_usable, known, 1), 1)
    shrink = jnp.clip(shrink, _MOST_SHRINKING, 1)
    matrix, foreseen, known = shrink * matrix, shrink * foreseen, shrink * known
    is_flat = is_usable & (seen < _LEAST_CURVATURE * known)
    share = jnp.where(is_flat, (1 - _LEAST_CURVATURE) * known, 1) / jnp.where(
        is_flat, known - seen, 1
    )
    change = jnp.where(is_usable, share * change + (1 - share) * foreseen, 0)
    gained = change / jnp.sqrt(jnp.where(is_usable, jnp.sum(move * change), 1))
    lost = jnp.where(is_usable, foreseen, 0) / jnp.sqrt(jnp.where(is_usable, known, 1))
    onward = matrix + gained[:, None] * gained[None, :] - lost[:, None] * lost[None, :]
    return jnp.where(jnp.isfinite(onward).all(), onward, matrix)
