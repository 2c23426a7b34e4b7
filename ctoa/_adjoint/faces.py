"""The cones at an answer, as rows that are hard, that give way, or that are free.

Their rows G and their multipliers Y have the product G∘Y = -μ, with μ = 0 unless it is smoothed. In
the frame that makes both diagonal, the change of that equation has one term for each row, whose
weight is the sum of two multipliers over the sum of two distances.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Algebra, Lifted, Solvable
from ctoa._algebra.products import Products
from ctoa._base.pytrees import frozen
from ctoa._problem.cones import Cones, Frame
from ctoa._problem.standard import Problem
from ctoa.slfs._scaling import centred

Solve = Callable[[Array], Array]


class _Turned(Problem):
    """Another problem, with the rows of its cones in a frame that stays as it is."""

    inner: Any = None
    frame: Any = None

    def lift(self, x: Array, multipliers: Array) -> Lifted:
        gradient, rows, cost = self.inner.lift(x, self.frame.turn_rows(multipliers, back=True))
        return gradient, self.frame.turn_rows(rows), cost


class Faces:
    """Without cones it changes nothing. As it is constructed, the rows of cones are all free.

    Attributes:
        frame: That of G + c Y, where c is the `compliance`.
        stiffness: That of each row of the cones, from zero to infinity.
    """

    compliance: Array
    _inside: Array
    _outside: Array
    _drifts: tuple[Array, Array]

    def __init__(self, problem: Problem, x: Array) -> None:
        self._cones: Cones = problem.cones
        self.frame: Frame | None = None
        self.stiffness = jnp.zeros_like(x, shape=(self._cones.size,))

    @classmethod
    def at(
        cls,
        problem: Problem,
        x: Array,
        y: Array,
        compliance: Array,
        weight: Array | float = 0.0,
        frame: Frame | None = None,
    ) -> Faces:
        """Those at a point. Its `frame` is computed unless it is given."""
        faces = cls(problem, x)
        if not (cones := problem.cones):
            return faces
        rows, y, compliance = cones.among(problem.values(x)[1]), cones.among(y), frozen(compliance)
        faces.frame = frame = frame or cones.frame(frozen(rows + compliance * y))
        inside, outside = (jnp.mean(a, 0) for a in centred(frame, compliance, frozen(weight)))
        faces.compliance, faces._inside, faces._outside = compliance, inside, outside
        faces.stiffness = jnp.where(outside > 0, outside / inside, 0)
        # These are zero, and have the derivatives of G and Y.
        faces._drifts = frame.turn(rows - frozen(rows)), frame.turn(y - frozen(y))
        return faces

    def turn(self, rows: Array, back: bool = False) -> Array:
        return rows if self.frame is None else self.frame.turn_rows(rows, back)

    def pressing(self, y: Array) -> Array:
        """The turned multipliers, without what is left of those of the free rows."""
        y = self.turn(y)
        own = self._cones.among(y)
        return self._cones.placed(y, own - frozen(jnp.where(self.stiffness == 0, own, 0)))

    def turned(self, problem: Problem) -> Problem:
        if self.frame is None:
            return problem
        fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        return _Turned(**fields, inner=problem, frame=self.frame)

    def expand(self, algebra: Algebra, problem: Problem, x: Array, y: Array) -> Any:
        """`algebra.expand` of the turned problem."""
        (gradient, rows, cost), matrices = algebra.expand(problem, x, self.turn(y, back=True))
        if self.frame is not None and isinstance(matrices, Solvable):
            matrices = matrices.turned(self.frame)
        return (gradient, self.turn(rows), cost), matrices

    def solution(self, solve: Solve, products: Products, right: Array, n: int) -> Array:
        """`solve(right)`, with derivatives of its own that know how the frame turns."""
        if not (cones := self._cones):
            return solve(right)
        is_free, none = self.stiffness == 0, jnp.zeros_like(right[n:])
        weights = jnp.where(is_free, self._inside, self._outside)
        weights = 1 / jnp.where(weights > 0, weights, 1)

        def responding(right: Array, moves: Array, turns: Array) -> Array:
            error = cones.product(self._drifts[1], moves) + cones.product(self._drifts[0], turns)
            error *= weights
            freed = cones.placed(none, jnp.where(is_free, -error, 0))
            remainder = jnp.append(-products.transpose_times(freed), cones.placed(none, error))
            return solve(right + remainder) + jnp.pad(freed, (n, 0))

        def times(both: Array) -> Array:
            moves = cones.among(products.jacobian_times(both[:n]))
            return both - responding(jnp.zeros_like(both), moves, cones.among(both[n:]))

        def same(_: Solve, both: Array) -> Array:
            return both

        first = responding(right, -cones.among(right[n:]), jnp.zeros_like(weights))
        return lax.custom_linear_solve(times, first, same, same)
