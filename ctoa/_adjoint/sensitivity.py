"""How an answer moves with the problem's arrays, by the implicit function theorem."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._adjoint.binding import find_binding
from ctoa._adjoint.residual_rows import WithResiduals, squares_of, stiffness_of
from ctoa._algebra.base import Derivatives
from ctoa._algebra.products import Products
from ctoa._generator.carry import Outcome
from ctoa._generator.task import Task
from ctoa._problem.completion import Piecewise, completed, with_data
from ctoa._problem.derivatives import linearize
from ctoa._problem.limits import Limits
from ctoa._problem.standard import Problem


class Rates(NamedTuple):
    x: Array
    multipliers: Array
    bound_multipliers: Array
    cost: Array
    aux: Any


class Data:
    """The arrays of a `stated` problem that `change`. `own` is that with all its derivatives."""

    def __init__(self, stated: Problem, own: Problem, change: Problem) -> None:
        moving = jax.tree.map(lambda rate: rate is not None, change, is_leaf=lambda v: v is None)
        self.parameters, self._others = eqx.partition(stated, moving)
        if isinstance(own.evaluate, Piecewise) and jax.tree.leaves(change.bounds):
            # A fixed variable moves with its bounds, and differences have to follow it there.
            bounds, reach = own.bounds, jnp.where(own.bounds.equal, jnp.inf, 0)
            free = dataclasses.replace(
                bounds, lower=bounds.lower - reach, upper=bounds.upper + reach
            )
            own = dataclasses.replace(own, evaluate=dataclasses.replace(own.evaluate, bounds=free))
        self._own, self._change = own, change

    def stated(self, parameters: Problem) -> Problem:
        return eqx.combine(parameters, self._others)

    def moved(self, parameters: Problem) -> Problem:
        return with_data(self._own, self.stated(parameters))

    def results(self, x: Array, rate: Array) -> tuple[Array, Any]:
        """The rates of the cost and of aux."""

        def results(parameters: Problem, x: Array) -> tuple[Array, Any]:
            cost, _, aux = self.moved(parameters).evaluate(x)
            return cost, eqx.filter(aux, eqx.is_inexact_array)

        return linearize(results, self._own.mode, self.parameters, x)(self._change, rate)


def rates(task: Task, outcome: Outcome, change: Problem, solved: Array) -> tuple[Rates, Array]:
    """For this `change` of the problem's arrays; and whether the limits that bind were found."""
    stated, x = task.problem, outcome.best.x
    n, m, goal = x.size, stated.constraint_count, stated.goal
    # The solve itself may have needed no second derivatives.
    own = problem = completed(stated, 2 if goal == "minimum" else 1)
    data, pulls, stiffness = Data(stated, own, change), x[:0], x[:0]
    if goal != "minimum":
        squares = squares_of(own, x)
        problem, pulls = WithResiduals.of(stated, squares.pulls), squares.pulls
        stiffness = stiffness_of(squares) if goal == "fit" else stiffness
    binding = find_binding(task, outcome, problem, pulls, stiffness, solved)
    x, faces = binding.x, binding.faces

    def conditions(parameters: Problem, x: Array) -> tuple[Array, Array]:
        if goal == "minimum":
            return faces.turned(data.moved(parameters)).lift(x, binding.y)[:2]
        fit = faces.turned(WithResiduals.of(data.stated(parameters), pulls))
        gradient, rows, _ = fit.lift(x, binding.y)
        if goal == "root":
            return gradient, rows
        # A pull changes with its residual, and also with the scale of the loss.
        moved = squares_of(data.moved(parameters), x)
        return gradient, jnp.append(rows[:m], moved.pulls / stiffness)

    # A variable that a bound holds moves with it. The others make up for what that upsets.
    dragged = jnp.where(binding.held, _limit_rate(change.bounds, binding.sides[:n]), 0)
    gradient, rows = linearize(conditions, problem.mode, data.parameters, x)(change, dragged)
    shifts = jnp.pad(_limit_rate(change.limits, binding.sides[n:]), (0, pulls.size))
    products = Products(faces.turned(problem), x, binding.y)
    witness, is_checked = witness_of(problem, products, binding.matrices), not task.adjoint.inexact
    weights = jnp.append(jnp.where(faces.stiffness > 0, faces.stiffness, 1), stiffness)

    def solve(right: Array) -> Array:
        return binding.equations.solve(products, witness, weights, binding.doubt, right, is_checked)

    right = jnp.concatenate([-gradient, shifts - rows])
    dx, dy = jnp.split(faces.solution(solve, products, right, n), [n])

    pushed = gradient + products.hessian_times(dx) + products.transpose_times(dy)
    cost, aux = data.results(x, dx + dragged)
    dy, dz = faces.turn(dy[:m], back=True), jnp.where(binding.held, -pushed, 0)
    found = Rates(dx + dragged, dy, dz, cost, aux)
    return found, binding.is_settled


def witness_of(problem: Problem, products: Products, matrices: Derivatives) -> Derivatives:
    """The functions' own products keep digits that a matrix has lost. Differences have none."""
    functions = (getattr(problem.evaluate, "pulled", None) or problem).evaluate
    return matrices if isinstance(functions, Piecewise) and any(functions.lacking) else products


def _limit_rate(change: Limits, sides: Array) -> Array:
    """The rate of the limit on each of these sides."""
    lower, upper = (0 if side is None else side for side in (change.lower, change.upper))
    return jnp.where(sides < 0, lower, upper).astype(sides.dtype)
