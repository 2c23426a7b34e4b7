"""A solve whose derivatives are those of its answer, and not of its steps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ctoa._adjoint import sensitivity, smoothing
from ctoa._adjoint.sensitivity import Rates
from ctoa._algebra.retargeting import retargeted
from ctoa._backend.folding import is_worth_knowing
from ctoa._backend.primitive import for_its_target
from ctoa._base.configuration import solver_settings
from ctoa._base.pytrees import choose
from ctoa._base.target import for_accelerator
from ctoa._generator import loop
from ctoa._generator.progress import with_progress
from ctoa._generator.report import Answer
from ctoa._generator.task import Task
from ctoa._problem.standard import Problem
from ctoa._result.status import Status


@jax.tree_util.register_static
class _Known:
    """Carries a NumPy array past JAX's transformations, which would trace it.

    The backend can then fold it into the program, which it cannot do with an argument.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array = array


def _opened(tree: Any, change: Callable[[np.ndarray], Any] = jnp.asarray) -> Any:
    def is_known(node: Any) -> bool:
        return isinstance(node, _Known)

    return jax.tree.map(lambda a: change(a.array) if is_known(a) else a, tree, is_leaf=is_known)


def solve_implicit(task: Task) -> Answer:
    def hidden(leaf: Any) -> Any:
        # JAX fails on a custom rule whose operand is a NumPy array under `vmap`, inside `jit`.
        if isinstance(leaf, jax.core.Tracer) and isinstance(jax.typeof(leaf), jax.core.ShapedArray):
            return leaf.copy()
        return _Known(leaf) if isinstance(leaf, np.ndarray) and is_worth_knowing(leaf) else leaf

    return _solve_implicit(jax.tree.map(hidden, task))


@eqx.filter_custom_jvp
@solver_settings()
def _solve_implicit(task: Task) -> Answer:
    return with_progress(_solve, task) if task.progress else _solve(task)


def _solve(hidden: Task) -> Answer:
    was_for_accelerator = for_accelerator()

    def solve(hidden: Task) -> Answer:
        task = _opened(hidden)
        algebra = task.algebra
        if for_accelerator() != was_for_accelerator:
            algebra = retargeted(algebra)
        prepared = dataclasses.replace(
            task, problem=algebra.prepared(task.problem), algebra=algebra
        )
        return Answer.of(loop.run(prepared), task)

    return for_its_target(solve, dataclasses.replace(hidden, kinks=None))


@_solve_implicit.def_jvp
@solver_settings()
def _differentiate(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Answer, Answer]:
    # The answer depends on the problem alone, and not on the start or the solver.
    task, change = _opened(*primals), _opened(tangents[0].problem, lambda _: None)
    answer = _solve_implicit(*primals)
    rates = jax.tree.map(_zero_tangent, answer)
    if not jax.tree.leaves(change):
        return answer, rates
    usable, adjoint = _is_usable(task, answer), task.adjoint
    if adjoint.smoothing is None or not smoothing.has_path(task.problem):
        found, solved = _exact(task, answer, change, usable)
    elif smoothing.is_centring(task):
        masked = _masked(change, usable)
        found, solved = smoothing.rates(task.problem, task, answer.outcome, masked), usable
    else:
        is_smooth = adjoint.smoothing > 0
        centring = smoothing.centring(task, answer.outcome.best.x, usable & is_smooth)
        centre = solve_implicit(centring)
        solved = usable & is_smooth & _is_usable(centring, centre)
        found = smoothing.rates(task.problem, centring, centre.outcome, _masked(change, solved))
        if adjoint.may_be_exact:
            exact = _exact(task, answer, change, usable & ~is_smooth)
            found, solved = choose(is_smooth, (found, solved), exact)
    spoiled = _nan_unless_zero(change, found)
    x, y, z, cost, aux = jax.tree.map(lambda a, b: jnp.where(solved, a, b), found, spoiled)
    best = rates.outcome.best._replace(x=x, multipliers=y, bound_multipliers=z)
    outcome = rates.outcome._replace(best=best)
    return answer, rates._replace(outcome=outcome, cost=cost, aux=eqx.combine(aux, rates.aux))


def _is_usable(task: Task, answer: Answer) -> Array:
    status = answer.outcome.status
    if task.adjoint.inexact:
        return (status != int(Status.NOT_FINITE)) & (status != int(Status.UNBOUNDED))
    return status == int(Status.SUCCESS)


def _masked(change: Problem, wanted: Array) -> Problem:
    """A select stops a failed member's NaN on the way in and on the way out.

    A product with zero would not. In reverse mode that protects a parameter that a batch shares.
    """
    return jax.tree.map(lambda part: jnp.where(wanted, part, 0), change)


def _exact(task: Task, answer: Answer, change: Problem, wanted: Array) -> tuple[Rates, Array]:
    found, is_settled = sensitivity.rates(task, answer.outcome, _masked(change, wanted), wanted)
    return found, wanted & (is_settled | task.adjoint.inexact)


def _zero_tangent(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if eqx.is_inexact_array(leaf) else None


def _nan_unless_zero(change: Problem, like: Any) -> Any:
    """Rates that are zero if the change is, and NaN otherwise, in forward and in reverse mode.

    So a failed solve has no plausible derivative, and yet adds nothing to a gradient once its
    result is masked out. No linear map does that, but the solver of a linear solve may.
    """
    inputs = ravel_pytree(change)[0]
    outputs, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    both = jnp.concatenate([inputs.real.astype(outputs.dtype), outputs])

    def spoil(_: object, vector: Array) -> Array:
        return jnp.zeros_like(vector) + jnp.where(jnp.any(vector != 0), jnp.nan, 0)

    spoiled = lax.custom_linear_solve(lambda v: v, both, spoil, symmetric=True)
    return unravel(spoiled[inputs.size :])
