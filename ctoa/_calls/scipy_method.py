"""ctoa as a method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
lazy from scipy.optimize import OptimizeResult, OptimizeWarning

from ctoa._backend.cache import call_compiled
from ctoa._base.checks import warn
from ctoa._calls.arguments import read_call
from ctoa._calls.minimize import minimize
from ctoa._calls.stepping import Run, init, step
from ctoa._generator.solver import Solver
from ctoa._problem.completion import completed
from ctoa._problem.statement import Statement
from ctoa._result.solution import Solution
from ctoa.methods import lbfgs

# The status by which SciPy says that the callback raised StopIteration.
_STOPPED = 99
Measure = Callable[[Any], tuple[float, np.ndarray]]


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    solver: Solver | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    disp: bool = False,
    verbose: int = 0,
    **unknown: Any,
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, with functions written in JAX.

    The solve is in float64, as SciPy's are, whatever JAX's setting. `jac`, `hess` and `hessp` are
    not needed and not used. An option that is not listed gets an `OptimizeWarning`.

    Args:
        bounds: SciPy's `Bounds`, or one `(low, high)` pair for each variable.
        constraints: SciPy's dicts, `LinearConstraint` and `NonlinearConstraint`.
        callback: Called after each step: with x, with `intermediate_result`, or with both as for
            "trust-constr". It may raise `StopIteration`, and the last kind may return True.
        solver: An option: the ctoa method. The default is `ctoa.methods.interior_point()`.
        maxiter: An option: the most steps to take.
        tol: The bound on the KKT residuals. The option `gtol` overrules it, and the option `ftol`
            stands in for it.
        disp: An option, like `verbose`: whether to print the steps, or with a callback the result.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`,
        `njev`, `maxcv`, and the whole `ctoa.Solution` as `solution`. `status` is a `ctoa.Status`,
        or 99 if the callback stopped the solve.

    Example:
        >>> import ctoa, scipy.optimize
        >>> result = scipy.optimize.minimize(
        ...     lambda x: x @ x, [3, 4], method=ctoa.scipy_method, bounds=[(1, None), (None, -2)]
        ... )
        >>> print(result.success, result.x.round(6))
        True [ 1. -2.]
    """
    if unknown:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    if getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        # For `jac=True` SciPy wraps the function in a cache that cannot be traced.
        fun = _first_result(fun.fun)
    x0 = np.atleast_1d(np.asarray(x0, np.float64))
    options: dict[str, Any] = {
        "args": args if isinstance(args, tuple) else (args,),
        "bounds": _as_sides(bounds, x0.size),
        "constraints": constraints,
        "tol": next((given for given in (gtol, tol, ftol) if given is not None), None),
    } | ({} if maxiter is None else {"max_steps": int(maxiter)})

    with jax.enable_x64(True):
        measure = _measuring(fun, x0, options["args"])
        if callback is None:
            solution = minimize(fun, x0, solver, progress=bool(disp or verbose), **options)
            stopped = False
        else:
            solution, stopped = _step_with(callback, init(fun, x0, solver, **options), measure)
            if disp or verbose:
                print(solution)
        slope = measure(solution.x)[1]
        solution = jax.device_get(solution)
    evaluations = int(solution.steps + solution.stats["trials"] + 1)
    return OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        jac=slope,
        success=bool(solution.success) and not stopped,
        status=_STOPPED if stopped else int(solution.status),
        message="`callback` raised `StopIteration`." if stopped else solution.message,
        nit=int(solution.steps),
        nfev=evaluations,
        njev=evaluations,
        maxcv=float(solution.infeasibility),
        solution=solution,
    )


def _first_result(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: fun(*args)[0]


def _measuring(fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...]) -> Measure:
    """The cost and its gradient at any x, with one compilation for all calls."""
    call = read_call(fun, x0, lbfgs(), args, None, (), None, 0, False, None, False)

    def measure(x: Any) -> tuple[float, np.ndarray]:
        slope, _, cost = call_compiled(_lift, call.statement, x)
        return float(cost), np.array(slope)

    return measure


def _lift(statement: Statement, x: jax.Array) -> tuple[jax.Array, ...]:
    return completed(statement.standardize(), 1).lift(x, x[:0])


def _as_sides(bounds: Any, size: int) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    pairs = list(bounds)
    if len(pairs) not in (1, size) or not all(hasattr(p, "__len__") and len(p) == 2 for p in pairs):
        raise ValueError(
            f"`bounds` must be SciPy's Bounds, or a (low, high) pair for each of the {size} "
            "variables."
        )
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return np.array(lower, float), np.array(upper, float)


def _step_with(callback: Callable[..., Any], run: Run, measure: Measure) -> tuple[Solution, bool]:
    """The solution, and whether the callback stopped the solve."""
    try:
        parameters = inspect.signature(callback).parameters
    except TypeError, ValueError:  # Some built-in functions have none.
        parameters = inspect.Signature().parameters
    needed = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def result() -> OptimizeResult:
        cost, slope = measure(run.x)
        return OptimizeResult(x=np.array(run.x), fun=cost, grad=slope, nit=int(run.steps))

    def stops() -> bool:
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=result())
        elif len(needed) == 2:
            return bool(callback(np.array(run.x), result()))
        else:
            callback(np.array(run.x))
        return False

    run = step(run)
    while run.running:
        try:
            stopped = stops()
        except StopIteration:
            stopped = True
        if stopped:  # The next pass judges the point that the callback saw.
            return dataclasses.replace(step(run).solution, steps=run.steps), True
        run = step(run)
    return run.solution, False
