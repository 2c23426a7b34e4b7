"""Puts the outcome of the loop back into the user's own terms."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.arrays import in_shapes, irregular, largest, over_all
from ctoa._base.precision import NEARLY_ROUNDING, epsilon
from ctoa._base.pytrees import Label, choose
from ctoa._generator.carry import Outcome
from ctoa._generator.ledger import Candidate
from ctoa._generator.linear_conflict import find_linear_conflict
from ctoa._generator.task import Task
from ctoa._problem.standard import Problem
from ctoa._problem.variables import Layout
from ctoa._result.messages import NAME
from ctoa._result.notes import Notes, fingerprint
from ctoa._result.solution import Solution
from ctoa._result.status import Status

Shapes = tuple[tuple[int, ...], ...]


class Answer(NamedTuple):
    """An outcome, and the problem's functions at its point."""

    outcome: Outcome
    cost: Array
    constraints: Array
    aux: Any

    @classmethod
    def of(cls, outcome: Outcome, task: Task) -> Answer:
        outcome = _with_linear_conflict(outcome, task)
        answer = cls(outcome, *task.problem.evaluate(outcome.best.x))
        if task.own is None:
            return answer
        is_false = (outcome.status == int(Status.SUCCESS)) & ~_holds(answer, task.own, task.tol)
        status = jnp.where(is_false, int(Status.STALLED), outcome.status)
        return answer._replace(outcome=outcome._replace(status=status))


def _with_linear_conflict(outcome: Outcome, task: Task) -> Outcome:
    best, status, n = outcome.best, outcome.status, task.problem.size
    is_solved = status == int(Status.SUCCESS)
    has_failed = (status == int(Status.STALLED)) | (status == int(Status.NOT_FINITE))
    allowed = task.tol * jnp.minimum(outcome.units.constraint_peak, 1)
    found = find_linear_conflict(task.problem, best.x, allowed, is_solved, has_failed)
    if found is None:
        return outcome
    is_proved, (z, y) = found[0], jnp.split(found[1], [n])
    proof = best._replace(
        multipliers=y, bound_multipliers=z, suspect=lax.argmax(jnp.abs(y), 0, jnp.int32)
    )
    status = jnp.where(is_proved, int(Status.INFEASIBLE), status)
    return outcome._replace(best=choose(is_proved, proof, best), status=status)


def _holds(lifted: Answer, own: Problem, tol: Array) -> Array:
    """Whether the user's own functions are at an answer what the lifted ones say.

    They must not be much better either. A stand-in can drift from its kink to where a function of
    it is flat, and the point is then stationary for the lifted problem alone.
    """
    units, m = lifted.outcome.units, own.constraint_count
    x = lax.stop_gradient(lifted.outcome.best.x[: own.size])

    def flaws(cost: Array, constraints: Array) -> Array:
        return jnp.append(jnp.abs(own.limits.excess(constraints)), cost)

    # The second point shows what the rounding of x does to each of them.
    beside = own.bounds.clip(x * (1 + NEARLY_ROUNDING(epsilon(x)) * irregular(x)))
    costs, rows = lax.map(lambda x: own.values(x), jnp.stack([x, beside]))
    values = jnp.c_[rows, costs]
    noise = jnp.nan_to_num(jnp.abs(values[1] - values[0])) + tol * jnp.abs(values[0])
    allowed = jnp.sqrt(tol) * jnp.append(units.constraints[:m], units.cost) + noise
    claimed = flaws(lifted.cost, lifted.constraints[:m])
    weights = jnp.append(lifted.outcome.best.multipliers[:m], 1)
    drift = jnp.sum(weights * (jnp.append(lifted.constraints[:m], lifted.cost) - values[0]))
    is_tight = drift <= jnp.sum(jnp.abs(weights) * allowed)
    return jnp.all(flaws(costs[0], rows[0]) <= claimed + allowed) & is_tight


class Frame(eqx.Module):
    """The shapes in which the user gave the variables, the constraints and aux.

    Attributes:
        names: Those of the constraints, or None for one that has none.
        lifted: The shapes of the lifted kinks' variables, and those of their rows, if the
            solution is to keep them.
        unknown: Those of arrays of zeros that it keeps in their place.
    """

    layout: Layout
    shapes: Shapes = eqx.field(static=True)
    aux_rest: Any
    names: tuple[str | None, ...] = eqx.field(default=(), static=True)
    lifted: tuple[Shapes, Shapes] = eqx.field(default=((), ()), static=True)
    unknown: Shapes = eqx.field(default=(), static=True)

    def variables(self, x: Array) -> Any:
        return self.layout.unflatten(x[: sum(self.layout.sizes)])

    def per_constraint(self, vector: Array) -> tuple[Array, ...]:
        """One array for each constraint, in the shape that it returns."""
        return in_shapes(vector, self.shapes)

    def report(self, answer: Answer, task: Task) -> Solution:
        problem = task.problem if task.own is None else task.own
        answer = answer if task.own is None else _in_own_terms(answer, task.own)
        outcome, best = answer.outcome, answer.outcome.best
        sizes = [math.prod(shape) for shape in self.shapes]
        best, cost_multiplier = _weigh(best)
        violation = jnp.abs(problem.limits.excess(answer.constraints))
        outside = jnp.maximum(problem.bounds.lower - best.x, best.x - problem.bounds.upper)
        violations = lax.stop_gradient([violation, jnp.maximum(outside, 0)])
        aux = eqx.combine(answer.aux, self.aux_rest)
        if problem.goal != "minimum":
            squares, aux = aux
            violations += [lax.stop_gradient(squares.residuals).astype(best.x.dtype)] * (
                problem.goal == "root"
            )
        return Solution(
            x=self.layout.unflatten(best.x),
            fun=answer.cost,
            status=outcome.status,
            steps=outcome.steps,
            multipliers=self.per_constraint(best.multipliers),
            bound_multipliers=self.layout.split(best.bound_multipliers),
            cost_multiplier=cost_multiplier,
            optimality=best.optimality,
            infeasibility=over_all(largest, violations),
            aux=aux,
            stats={
                "algebra": Label(task.algebra.name),
                "curvature": Label(task.algebra.curvature),
                "trials": outcome.trials,
                **_locate_worst(violation, sizes),
                **{NAME.format(k): Label(name) for k, name in enumerate(self.names) if name},
            },
            clock=outcome.clock,
            trace=outcome.trace
            and outcome.trace._replace(x=jax.vmap(self.layout.split)(outcome.trace.x)),
            _notes=self._notes(outcome, problem),
        )

    def _notes(self, outcome: Outcome, problem: Problem) -> Notes:
        last, n, m = outcome.last, problem.size, problem.constraint_count
        lifted = [
            in_shapes(*pair)
            for pair in zip((last.x[n:], last.multipliers[m:]), self.lifted, strict=True)
        ]
        return {
            "x": self.layout.split(last.x[:n]),
            "multipliers": self.per_constraint(last.multipliers[:m]),
            "lifted": (
                *lifted[0],
                *lifted[1],
                *(jnp.zeros_like(last.x, shape=shape) for shape in self.unknown),
            ),
            "mark": fingerprint(self.layout.leaves(outcome.best.x), outcome.best.cost),
            "suspect": jnp.where(outcome.best.suspect < m, outcome.best.suspect, -1),
            "crossed": _first_flawed(problem),
        }


def _first_flawed(problem: Problem) -> Array:
    """Of the rows and then the bounds. As for the status, limits that cross come before NaN."""
    first, end = jnp.int32(-1), problem.constraint_count
    for is_flawed in (lambda a: jnp.isnan(a.lower) | jnp.isnan(a.upper), lambda a: a.crossed):
        for limits, start in ((problem.bounds, end), (problem.limits, 0)):
            if (flawed := is_flawed(limits)).size:
                first = jnp.where(flawed.any(), start + lax.argmax(flawed, 0, jnp.int32), first)
    return first


def _in_own_terms(answer: Answer, problem: Problem) -> Answer:
    outcome, n, m = answer.outcome, problem.size, problem.constraint_count
    best, trace = outcome.best, outcome.trace
    best = best._replace(
        x=best.x[:n], multipliers=best.multipliers[:m], bound_multipliers=best.bound_multipliers[:n]
    )
    cost, constraints, aux = problem.evaluate(best.x)
    # At a kink, only the lifted cost has the right derivatives.
    change = jnp.where(jnp.isfinite(answer.cost), answer.cost - lax.stop_gradient(answer.cost), 0)
    if trace is not None:

        def measured(x: Array) -> tuple[Array, Array]:
            cost, constraints, _ = problem.evaluate(jnp.where(jnp.isnan(x), best.x, x))
            both = cost, largest(problem.limits.excess(constraints))
            return jax.tree.map(lambda value: jnp.where(jnp.isnan(x[0]), jnp.nan, value), both)

        costs, violations = lax.map(measured, trace.x[:, :n])
        trace = trace._replace(x=trace.x[:, :n], fun=costs, infeasibility=violations)
    outcome = outcome._replace(best=best, trace=trace)
    return Answer(outcome, lax.stop_gradient(cost) + change, constraints, aux)


def _weigh(best: Candidate) -> tuple[Candidate, Array]:
    """At a Fritz John point the cost has no weight, and the multipliers get unit length."""
    if best.abnormal is None:
        return best, jnp.ones_like(best.cost)
    share = lax.rsqrt(jnp.where(best.abnormal, jnp.sum(best.multipliers**2), 1))
    scaled = best._replace(
        multipliers=share * best.multipliers,
        bound_multipliers=share * best.bound_multipliers,
        optimality=share * best.optimality,
    )
    return scaled, (~best.abnormal).astype(best.cost.dtype)


def _locate_worst(violation: Array, sizes: list[int]) -> dict[str, Array]:
    """Which constraint, and which entry of it, is violated most. Both are -1 if none is."""
    owners = np.concatenate([[-1], np.repeat(np.arange(len(sizes)), sizes)]).astype(np.int32)
    entries = np.concatenate([[-1], *map(np.arange, sizes)]).astype(np.int32)
    worst = jnp.argmax(jnp.concatenate([jnp.zeros(1, violation.dtype), violation]))
    # Indexing would do, but JAX refuses that for a batch that is sharded over explicit axes.
    chosen = np.arange(owners.size, dtype=np.int32) == worst
    return {
        "worst_constraint": jnp.max(jnp.where(chosen, owners, -1)),
        "worst_entry": jnp.max(jnp.where(chosen, entries, -1)),
    }
