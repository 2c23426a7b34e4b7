"""Derivatives at a point of the central path, which unlike a vertex moves with every number.

There each distance d to a limit and its multiplier z have the product μ. Each limit then acts as a
term of curvature z²/μ, and none binds.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._adjoint.binding import algebra_for
from ctoa._adjoint.equations import Equations
from ctoa._adjoint.faces import Faces
from ctoa._adjoint.sensitivity import Data, Rates, witness_of
from ctoa._algebra.products import Products
from ctoa._base.pytrees import frozen
from ctoa._generator.carry import Outcome
from ctoa._generator.solver import Solver
from ctoa._generator.task import Task
from ctoa._problem.completion import completed
from ctoa._problem.derivatives import linearize
from ctoa._problem.standard import Problem
from ctoa.controls import PredictorCorrector
from ctoa.dynamics import Point
from ctoa.metrics import KKT
from ctoa.slfs._bounds import Bounds, over_sides
from ctoa.slfs._central_path import CentralPath
from ctoa.steps import Backtracking

# From an answer, a point of its central path takes about ten steps.
_MOST_STEPS = 200


def has_path(problem: Problem) -> bool:
    return Bounds.of(problem).any_barrier


def is_centring(task: Task) -> bool:
    return isinstance(task.solver.slf, CentralPath)


def centring(task: Task, x: Array, wanted: Array) -> Task:
    """The solve that leads from the answer x to the point of the path."""
    problem = dataclasses.replace(completed(task.problem, 2), goal="minimum")
    weight = lax.stop_gradient(jnp.where(task.adjoint.smoothing > 0, task.adjoint.smoothing, 1))
    solver = Solver(CentralPath(None, None, weight), PredictorCorrector(KKT()), Backtracking())
    steps = jnp.where(wanted, _MOST_STEPS, 0).astype(task.max_steps.dtype)
    start, algebra = lax.stop_gradient(x), algebra_for(task, problem, x)
    settings: dict[str, Any] = {"unrolled": False, "recorded": 0, "adjoint": task.adjoint}
    return Task(problem, solver, start, None, task.tol, steps, algebra, task.minimize, **settings)


def rates(stated: Problem, task: Task, centre: Outcome, change: Problem) -> Rates:
    """For this `change` of the `stated` problem's arrays. `centre` is the outcome of `task`."""
    problem, (x, y) = task.problem, centre.best[:2]
    data, n = Data(stated, completed(stated, 2), change), x.size
    bounds, weight = Bounds.of(problem), centre.clock["barrier"]
    # The multipliers keep digits that a tiny distance has lost. That gives their derivatives alone.
    multipliers = jnp.where(bounds.present, centre.clock["multipliers"], 0)
    distances = bounds.signed_distances(Point(x, y, problem.values(x)[1]))
    sigma = (multipliers / (weight + multipliers * (distances - frozen(distances)))) ** 2 * weight
    own, of_rows = jnp.split(over_sides(sigma), [n])
    of_rows = jnp.where(problem.limits.equal, jnp.inf, of_rows)
    compliance = problem.cones.among(centre.units.constraints) ** 2 / centre.units.cost
    faces = Faces.at(problem, x, y, compliance, weight)
    y, of_rows = (
        faces.turn(y),
        jnp.append(of_rows[: y.size - faces.stiffness.size], faces.stiffness),
    )

    # A limit that moves takes its barrier along, and a fixed variable or an equality with it.
    sides = {"lower": _rates_of(change, "lower", x, y), "upper": _rates_of(change, "upper", x, y)}
    moves = [sides["lower"]] * bounds.limits.any_lower + [sides["upper"]] * bounds.limits.any_upper
    moved_terms = over_sides(sigma * jnp.array(moves).reshape(sigma.shape))
    held, total = problem.bounds.equal, over_sides(sigma)[n:]
    dragged = jnp.where(held, sides["lower"][:n], 0)
    shifts = moved_terms[n:] / jnp.where(total > 0, total, 1)
    shifts = jnp.where(problem.limits.equal, sides["lower"][n:], shifts)

    def conditions(parameters: Problem, x: Array) -> tuple[Array, Array]:
        return faces.turned(data.moved(parameters)).lift(x, y)[:2]

    gradient, rows = linearize(conditions, problem.mode, data.parameters, x)(change, dragged)
    still, point, stiffness = frozen((problem, (x, y), (own, of_rows)))
    matrices = faces.expand(task.algebra, still, *point)[1]
    equations = Equations.of_barrier(
        matrices, ~held, *stiffness, centre.units.variables, problem.cones
    )
    products = Products(faces.turned(problem), x, y)
    solve = functools.partial(
        equations.solve,
        products,
        witness_of(problem, products, matrices),
        jnp.where(of_rows > 0, of_rows, 1),
        jnp.zeros_like(x),
        is_checked=not task.adjoint.inexact,
        diagonal_terms=own,
    )
    right = jnp.concatenate([moved_terms[:n] - gradient, shifts - rows])
    dx, dy = jnp.split(faces.solution(solve, products, right, n), [n])
    pushed = gradient + products.hessian_times(dx) + products.transpose_times(dy)
    return Rates(dx + dragged, faces.turn(dy, back=True), -pushed, *data.results(x, dx + dragged))


def _rates_of(change: Problem, side: str, x: Array, y: Array) -> Array:
    """Those of the bounds and then of the limits, on one side."""
    given = getattr(change.bounds, side), getattr(change.limits, side)
    pairs = zip(given, (x, y), strict=True)
    return jnp.concatenate([jnp.zeros_like(like) if a is None else a for a, like in pairs])
