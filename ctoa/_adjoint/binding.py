"""The limits and the faces of cones that bind at a solution, and the equations that they make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._adjoint.active_set import ActiveSet, Step
from ctoa._adjoint.equations import Equations
from ctoa._adjoint.faces import Faces
from ctoa._adjoint.kinked import rests_on_a_kink
from ctoa._adjoint.touching import approaches_touching_limits, rests_on_touching_limits
from ctoa._algebra.base import Algebra, Solvable
from ctoa._algebra.choice import Wish, choose_algebra
from ctoa._backend.primitive import as_one_program
from ctoa._base.arrays import largest
from ctoa._base.devices import is_spread, varied, varying_axes
from ctoa._base.program import Program
from ctoa._base.pytrees import choose, frozen
from ctoa._generator.carry import Outcome
from ctoa._generator.task import Task
from ctoa._problem.cones import Frame
from ctoa._problem.limits import Limits, join
from ctoa._problem.standard import Problem
from ctoa._result.status import Status

# Along a curved valley of minima, a slope g that is left makes a curvature of up to about g / x.
_VALLEY_BEND = 4
# Each round takes a factorization. Nearly every solution needs one, and few need more than three.
_MAX_ROUNDS = 20
# Newton's steps have found another solution if x or the cost changes by this many times √tol.
_MAX_DRIFT = 10


class Binding(NamedTuple):
    """What binds.

    Attributes:
        x: The solution, after the Newton steps that its cones needed.
        held: The variables that a bound holds.
        sides: For x and then g, a number that is negative where the lower limit is pressed.
        y: The multipliers of all rows, in the frame of `faces`. They are zero for one that does
            not bind.
        doubt: As for `Equations.solve`.
        is_settled: Whether Newton's step confirmed all this.
    """

    x: Array
    faces: Faces
    held: Array
    sides: Array
    y: Array
    matrices: Solvable
    equations: Equations
    doubt: Array
    is_settled: Array


class _Guess(NamedTuple):
    """A point, its `sides` as for `ActiveSet`, and the limits that an earlier round has freed."""

    x: Array
    y: Array
    sides: Array
    freed: Array


def algebra_for(task: Task, problem: Problem, x: Array) -> Algebra:
    """One that solves with the Hessian of `problem`: the task's own, if that does."""
    if task.algebra.name != "none" and task.problem.goal == "minimum":
        return task.algebra
    return choose_algebra(problem, Wish("auto", is_spread([x])), x)


def _with_value(array: Array, value: Array) -> Array:
    """`value`, with the derivatives of `array`."""
    return frozen(value) + (array - frozen(array))


class _Found(NamedTuple):
    """The values behind a `Binding`, which have no derivatives.

    Attributes:
        selected: `Binding.y`.
        gradient: The Lagrangian's.
    """

    x: Array
    y: Array
    selected: Array
    sides: Array
    compliance: Array
    frame: Frame | None
    gradient: Array
    equations: Equations
    is_settled: Array


class _Search:
    """The search for what binds at one solution. The arguments are those of `find_binding`."""

    def __init__(
        self,
        task: Task,
        outcome: Outcome,
        problem: Problem,
        pulls: Array,
        stiffness: Array,
        solved: Array,
    ) -> None:
        stated, x = task.problem, outcome.best.x
        self.task, self.pulls, self.solved, self.units = task, pulls, solved, frozen(outcome.units)
        self.algebra, self.variable_count = algebra_for(task, problem, x), x.size
        self.hard_count = outcome.best.multipliers.size - stated.cones.size
        self.row_limits = jax.tree.map(lambda side: side[: self.hard_count], stated.limits)
        self.is_checked = not task.adjoint.inexact and stated.goal != "root"
        self.has_curved_rows = self.is_checked and self.hard_count > 0 and not stated.is_quadratic
        zero = np.zeros(pulls.size - stiffness.size, x.dtype)
        limits = [stated.bounds, self.row_limits, Limits(zero, zero, False, False, True)]
        self.problem, self.limits, self.stiffness = frozen(
            (problem, join(limits, x.dtype), stiffness)
        )

    def select_multipliers(self, faces: Faces, y: Array, sides: Array) -> Array:
        """Those of the rows that bind. What is left of any other would pass for curvature."""
        binds = (sides[self.variable_count :][: self.hard_count] != 0) | self.row_limits.equal
        of_limits, of_cones = jnp.split(faces.pressing(y), [self.hard_count])
        return jnp.concatenate([jnp.where(binds, of_limits, 0), of_cones, self.pulls])

    def build_active_set(self, faces: Faces, x: Array, y: Array, sides: Array | None) -> ActiveSet:
        """With the multipliers of these `sides`, or with all of them."""
        y = jnp.append(y, self.pulls) if sides is None else self.select_multipliers(faces, y, sides)
        x, y = frozen((x, y))
        expansion = faces.expand(self.algebra, self.problem, x, y)
        soft, cones = jnp.append(faces.stiffness, self.stiffness), self.task.problem.cones
        return ActiveSet(self.limits, x, y, expansion, soft, self.units.variables, cones)

    def settle_sides(self, active_set: ActiveSet, start: _Guess) -> tuple[_Guess, Array, Any]:
        """As `_iterate`, for a problem with no cones."""

        def examine(guess: _Guess) -> tuple[_Guess, Array, Any]:
            revised, stands, *results = _examine(active_set, guess, self.solved)
            return revised, stands, results

        return _iterate(examine, start)

    def settle_faces(
        self, start: _Guess, compliance: Array, is_idle: Array
    ) -> tuple[_Guess, Array, Any]:
        """As `_iterate`. Faces turn with x, so a round is a semismooth Newton step."""
        task = self.task

        def examine(guess: _Guess) -> tuple[_Guess, Array, Any]:
            faces = Faces.at(self.problem, guess.x, guess.y, compliance)
            active_set = self.build_active_set(faces, guess.x, guess.y, guess.sides)
            revised, stands, equations, step = _examine(active_set, guess, self.solved)
            if not task.adjoint.inexact:
                stands &= active_set.confirms_faces(faces, step, is_idle) | ~self.solved
                x = self.problem.bounds.clip(guess.x + step.move)
                revised = revised._replace(x=x, y=faces.turn(step.y, back=True))
            return revised, stands, (equations, step, faces.frame, active_set.cost)

        return _iterate(examine, start)

    def is_same_solution(self, x: Array, new_x: Array, cost: Array, new_cost: Array) -> Array:
        """Far from the origin, only the cost shows that Newton's steps have found another one."""
        own = slice(self.task.own.size if self.task.own else None)
        precision = jnp.sqrt(self.task.tol)
        drift = jnp.abs(new_x - x) / jnp.maximum(jnp.abs(x), self.units.variables)
        cost_drift = jnp.abs(new_cost - cost) / (jnp.abs(cost) + self.units.cost)
        return jnp.maximum(largest(drift[own]), cost_drift) <= _MAX_DRIFT * precision

    def check_regularity(
        self,
        faces: Faces,
        x: Array,
        y: Array,
        step: Step,
        active_set: ActiveSet,
        equations: Equations,
    ) -> Array:
        """Whether x is at neither touching limits nor a kink that was not lifted."""
        task, turned, hard_count = self.task, faces.turned(self.problem), self.hard_count
        is_singular = jnp.array(False)
        if self.has_curved_rows:
            is_singular |= rests_on_touching_limits(
                turned, x, y, hard_count, active_set.matrices, equations
            )
            is_singular |= approaches_touching_limits(
                turned, x, step.move, hard_count, active_set, equations
            )
        if task.may_tie and self.is_checked:
            lengths = self.units.variables
            is_singular |= rests_on_a_kink(turned, x, y, step.move, lengths, active_set, equations)
        return ~is_singular

    def run(self, outcome: Outcome) -> _Found:
        stated, (x, y), solved = self.task.problem, outcome.best[:2], self.solved
        is_idle, weights = jnp.zeros_like(y, bool), jnp.zeros_like(x)
        if (kinks := self.task.kinks) is not None:
            *tight, is_idle, weights = kinks.tighten(self.problem, x, y, self.units.constraints)
            x, y = choose(outcome.status == int(Status.SUCCESS), tuple(tight), (x, y))

        # The cost of a root is zero wherever it is, so that no limit is ever pressed.
        has_inequality = self.limits.any_lower or self.limits.any_upper
        may_bind = bool(stated.cones) or (stated.goal != "root" and has_inequality)
        faces, first = Faces(stated, x), jnp.zeros_like(x, shape=self.limits.lower.shape)
        if may_bind:
            active_set = self.build_active_set(faces, x, y, None)
            first = active_set.guess()
        last = start = _Guess(x, y, first, jnp.zeros_like(first, bool))

        compliance = x[:0]
        if stated.cones:
            compliance = active_set.estimate_compliance(first, self.units, weights)
            last, is_settled, (equations, step, frame, cost) = self.settle_faces(
                start, compliance, is_idle
            )
            is_settled &= self.is_same_solution(x, last.x, active_set.cost, cost)
            x, y = choose(is_settled, last[:2], (x, y))
            faces = Faces.at(self.problem, x, y, compliance, frame=frame)
        active_set = self.build_active_set(faces, x, y, last.sides)
        selected = self.select_multipliers(faces, y, last.sides)
        if not may_bind:
            equations, is_settled = active_set.equations(first), solved
            step = Step(jnp.zeros_like(x), selected, solved & False)
        elif not stated.cones:
            last, is_settled, (equations, step) = self.settle_sides(active_set, start)
            selected = self.select_multipliers(faces, y, last.sides)

        if self.has_curved_rows:
            # The multiplier of a limit that was set free passes to others, and their curvature
            # with it. Those of kinks at a tie may be estimates.
            is_stale = jnp.any(last.sides != first) | (kinks is not None)
            selected = jnp.where(
                is_stale & (jnp.arange(selected.size) < self.hard_count), step.y, selected
            )
        is_settled &= self.check_regularity(faces, x, selected, step, active_set, equations)
        point = x, y, selected, last.sides
        return _Found(*point, compliance, faces.frame, active_set.gradient, equations, is_settled)


def find_binding(
    task: Task, outcome: Outcome, problem: Problem, pulls: Array, stiffness: Array, solved: Array
) -> Binding:
    """`problem` has a row for each of the `pulls` too. A root's rows have no `stiffness`.

    The rows of cones are the first of those that give way. A fit or a root has none.
    """
    stated, (x, y, z), outcome = task.problem, outcome.best[:3], frozen(outcome)
    search = _Search(frozen(task), outcome, problem, frozen(pulls), stiffness, solved)
    found = as_one_program(lambda: search.run(outcome))

    x, y = _with_value(x, found.x), _with_value(y, found.y)
    faces = Faces.at(problem, x, y, found.compliance, frame=found.frame)
    selected = search.select_multipliers(faces, y, found.sides)[: y.size]
    selected = _with_value(jnp.append(selected, pulls), found.selected)
    matrices = faces.expand(search.algebra, search.problem, found.x, found.selected)[1]

    held = (found.sides[: x.size] != 0) | stated.bounds.equal
    bend = _VALLEY_BEND * jnp.abs(found.gradient / jnp.where(found.x == 0, jnp.inf, found.x))
    doubt = jnp.zeros_like(x) if stated.is_quadratic else jnp.where(held, 0, bend)
    sides = found.sides[: x.size + search.hard_count]
    sides = jnp.where(sides != 0, sides, jnp.concatenate([z, y[: search.hard_count]]))
    sides = jnp.pad(sides, (0, stated.cones.size))
    return Binding(
        x, faces, held, sides, selected, matrices, found.equations, doubt, found.is_settled
    )


def _examine(
    active_set: ActiveSet, guess: _Guess, solved: Array
) -> tuple[_Guess, Array, Equations, Step]:
    """The revised guess, whether its sides stand, its equations, and Newton's step."""
    equations = active_set.equations(guess.sides)
    sides, step = active_set.revise(equations, guess.sides, guess.freed, solved)
    sides = jnp.where(solved, sides, guess.sides)
    revised = guess._replace(sides=sides, freed=guess.freed | ((guess.sides != 0) & (sides == 0)))
    return revised, jnp.all(sides == guess.sides), equations, step


def _iterate(
    examine: Callable[[_Guess], tuple[_Guess, Array, Any]], start: _Guess
) -> tuple[_Guess, Array, Any]:
    """The last guess, whether it stood, and the further results of examining it."""
    # The loop hands out its last factor, so that only one is compiled and none is repeated.
    traced = Program.of(lambda *arrays: examine(_Guess(*arrays)), *start)
    zeros = [varied(jnp.zeros(a.shape, a.dtype), varying_axes(a)) for a in traced.closed.out_avals]
    blank = jax.tree.unflatten(traced.structure, zeros)[2]

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, guess, _ = carry
        revised, stands, results = traced(*guess)
        return jnp.where(stands, -1, rounds - 1), choose(stands, guess, revised), results

    first = jnp.full_like(start.sides, _MAX_ROUNDS, jnp.int32, shape=()), start, blank
    rounds, last, results = lax.while_loop(lambda carry: carry[0] > 0, advance, first)
    return last, rounds < 0, results
