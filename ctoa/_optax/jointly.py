"""Runs one step of the loop on all of the parameters as one vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.secant import Gradients
from ctoa._backend.cache import call_compiled
from ctoa._backend.primitive import as_one_step
from ctoa._base.configuration import solver_settings
from ctoa._base.precision import NEARLY_ROUNDING, epsilon
from ctoa._base.pytrees import choose
from ctoa._calls.arguments import Call, read_call
from ctoa._calls.minimize import minimize
from ctoa._generator import loop
from ctoa._generator.carry import Carry
from ctoa._generator.course import Course
from ctoa._generator.evaluation import Experience, Known
from ctoa._generator.solver import Solver
from ctoa._generator.task import Task
from ctoa._iterate.local import ROUNDINGS
from ctoa._optax import rounding, stored
from ctoa._problem.standard import Problem
from ctoa.metrics._limited_memory import History
from ctoa.slfs._barrier_clock import Clock

Memory = dict[str, Array]
Cost = Callable[[list[Array]], Array]

# The keys that format 1 has for the penalty-barrier clock: those of its fields, and two with none.
_CLOCK = {name: name for name in ("barrier", "width", "cost_unit", "sizes", "record", "waiting")}
_CLOCK["forces"] = "bound_multipliers"
_RETIRED = "inner_tol", "last_violation"


class Evaluated(NamedTuple):
    """The cost, and its gradient for each leaf."""

    value: Array
    gradients: list[Array]


def start(solver: Solver, leaves: list[Array], bounds: Any) -> Memory:
    with solver_settings():
        return stored.named(_kept(Carry.first(_task(_call(solver, None, leaves, bounds)))))


def _call(solver: Solver, cost: Cost | None, leaves: list[Array], bounds: Any) -> Call:
    def as_given(variables: tuple[Array, ...], cost: Cost | None) -> Array:
        typed = [a.astype(b.dtype) for a, b in zip(variables, leaves, strict=True)]
        return jnp.zeros(()) if cost is None else cost(typed)

    return read_call(
        as_given, tuple(leaves), solver, (cost,), bounds, (), None, 1, False, None, False
    )


def _task(call: Call) -> Task:
    task, _ = call.prepare(minimize)
    # The user's loop decides when to stop. Steps cease only where rounding leaves nothing to gain.
    tol = jnp.full_like(task.tol, NEARLY_ROUNDING(epsilon(task.tol)))
    return dataclasses.replace(task, tol=tol, finishes=False)


def _kept(carry: Carry) -> dict[str, Any]:
    kept, clock = (
        _at_turn(carry.course, None)._asdict() | {"stuck": carry.stuck},
        carry.course.clock,
    )
    if not isinstance(clock, Clock):
        return kept
    unused = dict.fromkeys(_RETIRED, jnp.zeros_like(clock.barrier))
    return kept | {"clock": unused | {key: getattr(clock, name) for key, name in _CLOCK.items()}}


def _at_turn(course: Course, turn: Array | None) -> Course:
    """Format 1 has no room for the place in a ring of steps, so the count of updates tells it."""

    def is_ring(node: Any) -> bool:
        return isinstance(node, History)

    return jax.tree.map(
        lambda a: a._replace(turn=turn) if is_ring(a) else a, course, is_leaf=is_ring
    )


def _tilted(problem: Problem, x: Array, slope: Array, own: Array) -> tuple[Problem, Array]:
    """The problem with a linear term that turns its own slope at x into this one, and that term.

    An earlier link of an optax chain may have clipped the gradient, or added a weight decay to it.
    """
    tilt = lax.stop_gradient(slope - own)
    # A difference that rounding explains would only blur a line search.
    tilt = jnp.where(jnp.abs(tilt) <= ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(own), 0, tilt)

    def evaluate(other: Array) -> tuple[Array, Array, Any]:
        cost, constraints, aux = problem.evaluate(other)
        return cost + jnp.sum(tilt * (other - x)), constraints, aux

    return dataclasses.replace(problem, evaluate=evaluate), tilt


def update(
    solver: Solver,
    leaves: list[Array],
    gradients: list[Array],
    memory: Memory,
    bounds: Any,
    scale: Any,
    cost: Cost | None,
    count: Array,
    given: Evaluated | None,
) -> tuple[list[Array], Memory, Evaluated | None]:
    """The change of each leaf, the next memory, and what is known of the cost where they lead.

    With no `cost`, only its slope is known. `given` spares its evaluation at the leaves.
    """
    call = _call(solver, cost, leaves, bounds)
    changes, memory, reached = call_compiled(
        _as_one_update, call, gradients, memory, scale, count, given
    )
    return [a.astype(b.dtype) for a, b in zip(changes, leaves, strict=True)], memory, reached


def _as_one_update(*arguments: Any) -> tuple[list[Array], Memory, Evaluated | None]:
    return as_one_step(lambda: _update(*arguments))


def _update(
    call: Call,
    gradients: list[Array],
    memory: Memory,
    scale: Any,
    count: Array,
    given: Evaluated | None,
) -> tuple[list[Array], Memory, Evaluated | None]:
    task, layout = _task(call), call.statement.layout
    here, limits, slope = task.x0, task.problem.bounds, layout.flatten(gradients)
    own = task.problem.lift(here, here[:0])[0] if given is None else layout.flatten(given.gradients)
    problem, tilt = _tilted(task.problem, here, slope, own)
    task = dataclasses.replace(task, problem=problem)
    fresh, reuses = Carry.first(task), given is not None and isinstance(task.algebra, Gradients)
    if given is not None and reuses:
        lifted = own + tilt, here[:0], jnp.asarray(given.value, here.dtype)
        known = Known(here, here[:0], lifted, jnp.isfinite(lifted[2]))
        fresh = fresh._replace(experience=Experience(None, None, known))
    kept = stored.restored(memory, _kept(fresh), count)
    if isinstance(fresh.course.clock, Clock):
        fields = {name: kept["clock"][key] for key, name in _CLOCK.items()}
        kept["clock"] = dataclasses.replace(fresh.course.clock, **fields)
    stuck, course = kept.pop("stuck"), _at_turn(Course(**kept), count)

    # The parameters rule, except at the first update, whose start the SLF may have had to move.
    point = task.solver.slf.confine(eqx.tree_at(lambda p: p.x, course.point, here), task.problem)
    point = choose(course.units.cost == 0, fresh.course.point, point)
    # Each update may see another cost, so no verdict on earlier ones is kept.
    carry = loop.step(task, fresh._replace(course=course._replace(point=point), stuck=stuck))

    target = carry.course.point.x
    change = target - here if scale is None else limits.clip(here + scale * (target - here)) - here
    if limits.any_limit:
        change = rounding.within(here, change.astype(here.dtype), limits.lower, limits.upper)
    reached = None
    if reuses and scale is None and (last := carry.experience.known) is not None:
        is_there = last.is_valid & jnp.array_equal(last.x, target)
        value = jnp.where(is_there, last.lifted[2] - jnp.sum(tilt * (target - here)), jnp.inf)
        reached = Evaluated(value, layout.leaves(last.lifted[0] - tilt))
    return layout.leaves(change), stored.named(_kept(carry)), reached
