"""Runs a solver's parts on each parameter as a problem of its own, which keeps its sharding."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval
from jax.sharding import PartitionSpec, auto_axes

from ctoa._algebra.products import Level
from ctoa._backend.primitive import as_one_step
from ctoa._base.pytrees import choose
from ctoa._generator.solver import Solver
from ctoa._iterate.local import Local, lifted_state
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._optax import rounding, stored
from ctoa._problem.limits import Limits, join
from ctoa._problem.standard import Problem
from ctoa.controls._base import steer_by
from ctoa.dynamics import Point

Memory = dict[str, Array]

# Up to these sizes of a leaf and of the whole model, launching the operations of an update takes a
# CPU longer than their arithmetic. They then become one kernel, which takes longer to compile.
_SMALL_LEAF, _SMALL_MODEL = 512, 8192


def no_bounds(dtype: Any) -> Limits:
    return Limits(np.array(-np.inf, dtype), np.array(np.inf, dtype), False, False, False)


def start(solver: Solver, leaf: Array, bounds: Limits) -> Memory:
    """What the parts remember about one real leaf before any update."""
    return _automatic(lambda leaf: stored.named(_fresh(solver, leaf, bounds)), leaf)


def update(
    solver: Solver,
    leaf: Array,
    gradient: Array,
    memory: Memory,
    count: Array,
    bounds: Limits,
    scale: Any,
    model_size: int,
) -> tuple[Array, Memory]:
    """The change of one real leaf after `count` updates, and the next memory."""
    is_small = leaf.size <= _SMALL_LEAF and model_size <= _SMALL_MODEL
    step = functools.partial(_update, solver, bounds, scale, is_small)
    return _automatic(step, leaf, gradient, memory, count)


def reads_the_cost(solver: Solver, shape: tuple[int, ...], dtype: Any) -> bool:
    """Whether an update depends on the value of the cost, which gradients alone do not show."""
    free = no_bounds(dtype)

    def step(cost: Array, leaf: Array, gradient: Array, memory: Memory) -> Any:
        return _step(solver, free, None, leaf, gradient, memory, jnp.int32(0), cost)

    leaf = jax.ShapeDtypeStruct(shape, dtype)
    memory = jax.eval_shape(lambda leaf: start(solver, leaf, free), leaf)
    jaxpr = jax.make_jaxpr(step)(jax.ShapeDtypeStruct((), dtype), leaf, leaf, memory)
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]


def _automatic(fn: Any, leaf: Array, *others: Any) -> Any:
    """Let the compiler shard the work, and shard each result of the leaf's shape like the leaf.

    Along a mesh's explicit axes, a product of two sharded matrices has no sharding of its own.
    """
    sharding = jax.typeof(leaf).sharding
    if not sharding.mesh.explicit_axes:
        return fn(leaf, *others)
    whole = sharding.update(spec=PartitionSpec())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (leaf, *others))
    results = jax.eval_shape(fn, *shapes)
    wanted = jax.tree.map(lambda a: sharding if a.shape == leaf.shape else whole, results)
    return auto_axes(fn, out_sharding=wanted)(leaf, *others)


def _widened(leaf: Array) -> Array:
    return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32))


def _problem(x: Array, gradient: Array, bounds: Limits) -> Problem:
    """All that is known of the cost: its tangent plane."""

    def evaluate(other: Array) -> tuple[Array, Array, None]:
        return jnp.sum(gradient * (other - x)), jnp.zeros(0, x.dtype), None

    return Problem(evaluate, bounds, join([], x.dtype), "both", (x.shape,))


def _fresh(solver: Solver, leaf: Array, bounds: Limits) -> dict[str, Any]:
    x = _widened(leaf)
    none = jnp.zeros(0, x.dtype)
    point, clock = solver.slf.start(Point(x, none, none), _problem(x, x, bounds), _units(x))
    point = solver.dynamics.start(point)
    return {
        "point": dataclasses.replace(point, x=none),
        "clock": clock,
        "control": solver.control.start(point),
        "step": solver.step.start(point),
        # What earlier updates were too small to add to a leaf of half precision.
        "remainder": jnp.zeros_like(x) if rounding.is_narrow(leaf) else none,
    }


def _units(x: Array) -> Units:
    one, none = jnp.ones((), x.dtype), jnp.zeros(0, x.dtype)
    return Units(one, none, jnp.ones_like(x), one, one, none)


@eqx.filter_jit
def _update(
    solver: Solver, bounds: Limits, scale: Any, is_small: bool, *arrays: Any
) -> tuple[Array, Memory]:
    step = functools.partial(_step, solver, bounds, scale)
    return as_one_step(step, *arrays) if is_small else step(*arrays)


def _step(
    solver: Solver,
    bounds: Limits,
    scale: Any,
    leaf: Array,
    gradient: Array,
    arrays: Memory,
    count: Array,
    cost: Array | None = None,
) -> tuple[Array, Memory]:
    memory, here = stored.restored(arrays, _fresh(solver, leaf, bounds), count), _widened(leaf)
    narrow, gradient = rounding.is_narrow(leaf), gradient.astype(here.dtype)
    x = bounds.clip(here + memory["remainder"] if narrow else here)
    problem, zero, none = _problem(x, gradient, bounds), jnp.zeros((), x.dtype), x.ravel()[:0]
    lifted = gradient, none, zero if cost is None else cost
    state = lifted_state(problem, dataclasses.replace(memory["point"], x=x), lifted)
    exact = jax.tree.map(jnp.zeros_like, state)
    local = Local(problem, state, Level(x), gradient, _units(x), exact.x, none, exact)

    finite, no = jnp.isfinite(jnp.sum(gradient)), jnp.array(False)
    unjudged = Residuals(finite, zero + jnp.inf, zero, no, no, no)
    state, clock = solver.slf.advance(memory["clock"], local, unjudged, zero, no)
    local = dataclasses.replace(local, state=state)
    site = Site.at(
        local, solver.slf, clock, solver.dynamics, optimal=no, resting=no, stuck=no, active=finite
    )
    steering = steer_by(solver.control, site, memory["control"])
    jump = solver.step.jump(site, steering, memory["step"])

    target = jump.point.x if scale is None else bounds.clip(x + scale * (jump.point.x - x))
    change = jnp.where(finite, target.astype(x.dtype) - here, 0)
    if bounds.any_limit:
        change = rounding.within(leaf, change, bounds.lower, bounds.upper)
    remainder = none
    if narrow:
        change = rounding.rounded(change, leaf.dtype)
        remainder = (target - rounding.rounded(here + change, leaf.dtype)).astype(x.dtype)
    onward = {
        "point": dataclasses.replace(jump.point, x=none),
        "clock": solver.slf.follow(site, steering.control),
        "control": steering.memory,
        "step": jump.memory,
        "remainder": remainder,
    }
    return change.astype(leaf.dtype), choose(finite, stored.named(onward), arrays)
