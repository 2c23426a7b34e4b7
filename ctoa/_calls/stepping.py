"""`init` and `step`, for users who own the loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._backend.cache import call_compiled
from ctoa._base.pytrees import split_arrays, with_arrays
from ctoa._calls.arguments import Call, read_call
from ctoa._calls.minimize import minimize
from ctoa._generator import loop
from ctoa._generator.carry import Carry
from ctoa._generator.report import Answer, Frame
from ctoa._generator.solver import Solver
from ctoa._generator.task import Task
from ctoa._result.solution import Solution
from ctoa._result.status import RUNNING, Status


class Run(eqx.Module):
    """A solve in progress, from `ctoa.init`.

    It is a pytree of arrays, so it can be carried through `lax.scan` or `lax.while_loop`, and
    batched by `vmap`. It holds traced functions, so to store progress, store its `solution`.
    """

    _carry: Carry
    _arrays: list[Any]
    _rest: Any = eqx.field(static=True)

    @property
    def running(self) -> Array:
        """Whether the solve has yet to end."""
        return self._carry.status == RUNNING

    @property
    def steps(self) -> Array:
        """How many steps have been taken."""
        return self._carry.steps

    @property
    def x(self) -> Any:
        """The latest iterate. It is evaluated and judged by the next `step`."""
        return self._given()[1].variables(self._carry.course.point.x)

    @property
    def solution(self) -> Solution:
        """What `minimize` would return if it ended here: `MAX_STEPS` if it has no answer yet."""
        return call_compiled(_report, self)

    def _given(self) -> tuple[Task, Frame]:
        return with_arrays(self._arrays, self._rest)


def init(
    fun: Callable[..., Any],
    x0: Any,
    solver: Solver | None = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    tol: float | Array | None = None,
    max_steps: int | Array = 3000,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    record: bool = False,
    differentiable: bool = False,
    lift_kinks: bool = True,
) -> Run:
    """Set up the solve that `ctoa.minimize` would run with these arguments, and take no step.

    With `differentiable`, reverse mode can pass through the steps, each of which costs a little
    more.

    Example:
        >>> import ctoa
        >>> run = ctoa.init(lambda x: (x - 3) ** 2, 0.0)
        >>> while run.running:
        ...     run = ctoa.step(run)
        >>> print(run.solution.success, f"{run.solution.x:.3f}")
        True 3.000
    """
    call = read_call(
        fun,
        x0,
        solver,
        args,
        bounds,
        constraints,
        tol,
        max_steps,
        has_aux,
        warm_start,
        record,
        lift_kinks,
        remembers=not differentiable,
    )
    return call_compiled(_set_up, call, bool(differentiable))


def _set_up(call: Call, differentiable: bool) -> Run:
    task, frame = call.prepare(minimize, unrolled=differentiable)
    # A loop's carry must keep its types, and a weak type would not.
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), Carry.first(task))
    return Run(carry, *split_arrays((task, frame)))


def step(run: Run) -> Run:
    """Judge the latest iterate and, unless the solve ends there, take one step from it.

    A run that has ended comes back unchanged.
    """
    if not isinstance(run, Run):
        raise TypeError(f"`run` must come from ctoa.init or ctoa.step; got a {type(run).__name__}.")
    return Run(call_compiled(_advance, run), run._arrays, run._rest)


def _advance(run: Run) -> Carry:
    return loop.step_if_running(run._given()[0], run._carry)


def _report(run: Run) -> Solution:
    task, frame = run._given()
    outcome = run._carry.outcome(task)
    so_far = jnp.where(run._carry.ledger.solved, int(Status.SUCCESS), int(Status.MAX_STEPS))
    status = jnp.where(run.running, so_far, outcome.status).astype(outcome.status.dtype)
    return frame.report(Answer.of(outcome._replace(status=status), task), task)
