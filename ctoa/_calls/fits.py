"""`least_squares` and `root`: the same loop, with a metric made of the residuals' Jacobian."""

from collections.abc import Callable
from typing import Any, Literal

from jax import Array

from ctoa._calls.arguments import read_call
from ctoa._calls.minimize import solve_call
from ctoa._generator.solver import Solver
from ctoa._problem.constraint import listed
from ctoa._problem.squares import SumOfLosses
from ctoa._result.solution import Solution
from ctoa.controls import MinimumEffort
from ctoa.metrics._gauss_newton import BalancedGaussNewton, GaussNewton
from ctoa.slfs import Cost
from ctoa.slfs._balanced import Balanced
from ctoa.steps import Backtracking

_LEVENBERG_MARQUARDT = Solver(Cost(), MinimumEffort(GaussNewton()), Backtracking(hermite=True))
_FOR_ROOTS = Solver(Balanced(), MinimumEffort(BalancedGaussNewton()), Backtracking(hermite=True))


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    solver: Solver | None = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float | Array = 1.0,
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
    """Fit x so that `residuals(x, *args)` is small. The other arguments are those of `minimize`.

    Args:
        residuals: A pure JAX function that returns an array or a pytree of arrays. A complex
            residual counts as two. It needs derivatives in one mode only.
        solver: The default is the method of Levenberg and Marquardt, and with `constraints` it is
            `ctoa.methods.interior_point()`.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", as in SciPy's `least_squares`; or
            a function of the squared residuals that returns ρ and its two derivatives.
        f_scale: The size of residual from which a robust loss treats it as an outlier.

    Returns:
        A `ctoa.Solution`, whose `fun` is half the sum of the losses.

    Example:
        >>> import ctoa, jax.numpy as jnp
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.0, 0.5, 0.25])
        >>> fit = ctoa.least_squares(lambda p: p[0] * p[1] ** t - y, [1.0, 1.0])
        >>> print(fit.success, fit.x.round(3))
        True [2.  0.5]
    """
    cost = SumOfLosses.checked(residuals, loss, f_scale, has_aux, "`residuals`")
    options = tol, max_steps, True, warm_start, record, lift_kinks
    call = read_call(
        cost,
        x0,
        _chosen(solver, constraints, _LEVENBERG_MARQUARDT),
        args,
        bounds,
        constraints,
        *options,
        "fit",
        adjoint != "unrolled",
    )
    return solve_call(call, adjoint, smoothing, max_steps, progress)


def root(
    fn: Callable[..., Any],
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
) -> Solution:
    """Find an x at which `fn(x, *args)` is zero. The other arguments are those of `least_squares`.

    `SUCCESS` means a root: each equation holds to `tol`, also beside the size of its own terms. A
    minimum of the residuals that is no root is `INFEASIBLE`.

    Args:
        fn: A pure JAX function that returns an array or a pytree of arrays, of any size.

    Returns:
        A `ctoa.Solution`, whose `infeasibility` is the largest residual and whose `fun` is half the
        sum of their squares.

    Example:
        >>> import ctoa, jax.numpy as jnp
        >>> solution = ctoa.root(lambda x: jnp.cos(x) - x, 0.0)
        >>> print(solution.success, f"{solution.x:.4f}")
        True 0.7391
    """
    cost = SumOfLosses.checked(fn, "linear", 1.0, has_aux, "`fn`")
    options = tol, max_steps, True, warm_start, record, lift_kinks
    call = read_call(
        cost,
        x0,
        _chosen(solver, constraints, _FOR_ROOTS),
        args,
        bounds,
        constraints,
        *options,
        "root",
        adjoint != "unrolled",
    )
    return solve_call(call, adjoint, 0.0, max_steps, progress)


def _chosen(solver: Solver | None, constraints: Any, default: Solver) -> Solver | None:
    return default if solver is None and not listed(constraints) else solver
