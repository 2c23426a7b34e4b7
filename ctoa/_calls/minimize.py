"""`minimize`: the call that runs a whole solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax import Array

from ctoa._adjoint.implicit import solve_implicit
from ctoa._adjoint.unrolled import solve_unrolled
from ctoa._backend.cache import call_compiled
from ctoa._base.checks import require_at_least_zero, require_count
from ctoa._base.pytrees import is_traced
from ctoa._calls.arguments import Call, as_scalar, read_call
from ctoa._calls.sharded import keeping_sharding
from ctoa._generator.solver import Solver
from ctoa._generator.task import Adjoint
from ctoa._result.solution import Solution


def minimize(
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
    adjoint: Literal["implicit", "inexact", "unrolled"] = "implicit",
    record: bool = False,
    progress: bool = False,
    lift_kinks: bool = True,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Find a local minimum of `fun(x, *args)` within bounds and constraints.

    The solve is one compiled loop, and works under `jax.jit`, `jax.vmap` and `jax.grad`. A
    numerical failure raises nothing: check `success` on the result.

    Args:
        fun: A pure JAX function that returns a real scalar.
        x0: The start: an array, a list of numbers, or any pytree. Integers become floats, except
            in an equinox module, where only floating arrays are variables. Its precision is the
            precision of the solve.
        solver: The method. The default is `ctoa.methods.interior_point()`.
        args: Further arguments of `fun` and of every constraint.
        bounds: `(lower, upper)`, or SciPy's `Bounds`. Each side is a scalar, an array or a prefix
            of the pytree `x0`, with None or infinity for no bound. No function is evaluated
            outside the bounds.
        constraints: A `ctoa.Constraint` or a list of them. SciPy's constraints work too.
        tol: The bound on the KKT residuals. The default is 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most steps to take.
        has_aux: Whether `fun` returns a pair (cost, aux).
        warm_start: A solution of a similar problem, whose point, multipliers and clock are
            reused. One that ran out of steps is continued. `x0` then serves only if that point
            turns out to be of no use.
        adjoint: "implicit" differentiates the answer with respect to the problem's data.
            "inexact" does the same at whatever point is returned, unless the status is `NOT_FINITE`
            or `UNBOUNDED`. "unrolled" differentiates the steps, also with respect to `x0` and the
            solver's gains; its time and memory grow with `max_steps`.
        record: Whether to keep every iterate in `Solution.trace`, which has `max_steps + 1` rows.
        progress: Whether to print a row for each step, or under `vmap` one bar for the batch. It
            uses a host callback, which `jax.export` refuses. An unrolled solve shows only its end.
        lift_kinks: Whether `abs`, `max`, `min`, `relu`, `clip` and norms that are used convexly are
            replaced by variables and limits, and so solved exactly. Only `interior_point` and `sqp`
            do that.
        smoothing: If it is positive, the values are still the answer's, and the derivatives are
            those of the point where each distance to a limit times its multiplier equals this. It
            is in the cost's units, and may be traced. A linear program then has a useful gradient.

    Returns:
        A `ctoa.Solution`.

    Example:
        >>> import ctoa
        >>> circle = ctoa.Constraint(lambda x: x @ x, upper=2.0)
        >>> solution = ctoa.minimize(lambda x: x[0] + x[1], [0.0, 0.0], constraints=circle)
        >>> print(solution.success, solution.x.round(2))
        True [-1. -1.]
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
        remembers=adjoint != "unrolled",
    )
    return solve_call(call, adjoint, smoothing, max_steps, progress)


def solve_call(
    call: Call, adjoint: str, smoothing: float | Array, max_steps: int | Array, progress: bool
) -> Solution:
    if adjoint not in ("implicit", "inexact", "unrolled"):
        raise ValueError(f'`adjoint` must be "implicit", "inexact" or "unrolled"; got {adjoint!r}.')
    require_at_least_zero(smoothing=smoothing)
    is_given = is_traced(smoothing)
    weight = as_scalar(smoothing, call.tol.dtype) if is_given or smoothing > 0 else None
    # A point of the central path does not depend on the steps, so there are none to unroll.
    unrolls = adjoint == "unrolled" and weight is None
    if unrolls:
        require_count(0, max_steps=max_steps)
    kind = Adjoint(weight, is_given, inexact=adjoint != "implicit")
    solution = call_compiled(
        _solve, call, kind, int(max_steps) if unrolls else None, bool(progress)
    )
    if progress and not is_traced(solution):
        jax.effects_barrier()  # What the caller prints next comes after the table.
    return solution


def _solve(call: Call, adjoint: Adjoint, unrolled_steps: int | None, progress: bool) -> Solution:
    if progress:  # This runs only while the solve is traced.
        print("Compiling the solve. That takes seconds, and is done once.", flush=True)

    def solve(call: Call) -> Solution:
        task, frame = call.prepare(minimize, unrolled=unrolled_steps is not None)
        task = dataclasses.replace(task, adjoint=adjoint, progress=progress)
        if unrolled_steps is None:
            task = dataclasses.replace(task, x0=call.known_start(task))
            return frame.report(solve_implicit(task), task)
        return frame.report(solve_unrolled(task, unrolled_steps), task)

    return keeping_sharding(solve, call)
