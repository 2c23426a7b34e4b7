"""`covariance`: the uncertainty of a fit."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.choice import require_dense_fits
from ctoa._backend.cache import call_compiled
from ctoa._base.checks import require_kind
from ctoa._base.precision import HALF_PRECISION, epsilon
from ctoa._calls.arguments import Call, read_call
from ctoa._calls.warm_starts import read_warm
from ctoa._generator.report import Frame
from ctoa._iterate.local import ROUNDINGS
from ctoa._problem.completion import completed
from ctoa._problem.derivatives import jacobian
from ctoa._problem.limits import Limits
from ctoa._problem.squares import SumOfLosses
from ctoa._result.solution import Solution
from ctoa.methods import gradient_descent

# With columns of length 1, a singular value below this many roundings of the largest is zero.
_RANK_ROUNDINGS = 30
_NEEDS_NO_ALGEBRA = gradient_descent()


def covariance(
    residuals: Callable[..., Any],
    solution: Solution,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float | Array = 1.0,
    has_aux: bool = False,
    absolute_sigma: bool = False,
) -> Array:
    """The covariance of the parameters of a fit, as SciPy's `curve_fit` gives it.

    That is the inverse of JᵀJ, times the residuals' variance. Unlike in `curve_fit`, limits that
    are active hold, so a parameter on a bound has no variance, and the others have that of the fit
    without it. One that the data does not determine has an infinite one.

    Args:
        residuals: As it was given to `ctoa.least_squares`, like all arguments but the last.
        solution: The fit.
        absolute_sigma: Whether the residuals are already in units of their errors. If not, their
            variance is estimated from their sum of squares.

    Returns:
        One matrix, over the parameters in the order of `jax.flatten_util.ravel_pytree`.

    Example:
        >>> import ctoa, jax.numpy as jnp
        >>> def misfit(mean):
        ...     return mean - jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> print(ctoa.covariance(misfit, ctoa.least_squares(misfit, 0.0)).round(3))
        [[0.417]]
    """
    require_kind(Solution, "the result of ctoa.least_squares", solution=solution)
    if jnp.ndim(solution.status):
        raise ValueError("`solution` is a batch. Map ctoa.covariance over it with jax.vmap.")
    cost = SumOfLosses.checked(residuals, loss, f_scale, has_aux, "`residuals`")
    options = None, 0, True, solution, False, False
    call = read_call(
        cost, solution.x, _NEEDS_NO_ALGEBRA, args, bounds, constraints, *options, "fit"
    )
    if call.statement.shapes != tuple(map(jnp.shape, solution.multipliers)):
        raise ValueError("`constraints` must be those with which `solution` was fitted.")
    require_dense_fits(sum(call.statement.layout.sizes), 0)
    return call_compiled(_covariance, call, solution, bool(absolute_sigma))


def _covariance(call: Call, solution: Solution, absolute_sigma: bool) -> Array:
    statement, problem = call.statement, completed(call.statement.standardize(), 1)
    x = statement.layout.flatten(call.variables)
    best, frame = solution.replace(), Frame(statement.layout, statement.shapes, None)
    found, eps = read_warm(best, frame, x), epsilon(x)

    def rows(x: Array) -> tuple[tuple[Array, Array], Any]:
        cost, constraints, (squares, _) = problem.evaluate(x)
        return (squares.residuals.astype(x.dtype), constraints), (
            cost,
            constraints,
            squares.stiffness,
        )

    (slopes, normals), (cost, values, stiffness) = jacobian(rows, problem.mode)(x)
    slopes *= jnp.sqrt(jnp.maximum(stiffness, eps)).astype(x.dtype)[:, None]
    lengths = _lengths(slopes, 0)
    slopes, normals = slopes / lengths[None, :], normals / lengths[None, :]
    held = _is_active(problem.bounds, x, found.bound_multipliers, 1 / lengths, jnp.abs(x))
    terms = jnp.abs(normals) @ (lengths * jnp.abs(x))
    binding = _is_active(problem.limits, values, found.multipliers, _lengths(normals, 1), terms)

    # Heavy rows would cost digits, so the active limits are eliminated exactly.
    normals = jnp.where(binding[:, None] & ~held[None, :], normals, 0)
    _, sizes, axes = _decomposed(
        jnp.concatenate(
            [normals / _lengths(normals, 1)[:, None], jnp.diag(held * 1.0).astype(x.dtype)]
        )
    )
    free = jnp.where((sizes > HALF_PRECISION(eps))[:, None], 0, axes)
    free = jnp.where(held[None, :], 0, free)
    _, sizes, axes = _decomposed(slopes @ free.T)
    known, axes = sizes > _RANK_ROUNDINGS * eps * jnp.maximum(sizes[0], 1), axes @ free
    spread = (
        jnp.where(known[:, None], axes / jnp.where(known, sizes, 1)[:, None], 0) / lengths[None, :]
    )
    spare = len(slopes) - jnp.sum(known)
    variance = 1 if absolute_sigma else 2 * cost / jnp.maximum(spare, 1)

    # The null space is known as well as the least singular value that is not in it stands clear.
    doubt = jnp.maximum(ROUNDINGS * eps / jnp.min(jnp.where(known, sizes, 1)), HALF_PRECISION(eps))
    loose = jnp.sum(jnp.where(known[:, None], 0, axes) ** 2, axis=0) > doubt**2
    loose |= ~held & (spare <= 0) & (not absolute_sigma)
    return jnp.where(loose[:, None] | loose[None, :], jnp.inf, variance * spread.T @ spread)


def _lengths(matrix: Array, axis: int) -> Array:
    squares = lax.stop_gradient(jnp.sum(matrix * matrix, axis))
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _decomposed(matrix: Array) -> Any:
    """The singular value decomposition, with a value for each column."""
    rows, columns = matrix.shape
    return jnp.linalg.svd(
        jnp.pad(matrix, ((0, max(columns - rows, 0)), (0, 0))), full_matrices=False
    )


def _is_active(
    limits: Limits, values: Array, multipliers: Array, give: Array, terms: Array
) -> Array:
    """Whether each value would pass its limit if its multiplier were zero."""
    room = jnp.maximum(limits.room(values, multipliers), ROUNDINGS * epsilon(values) * terms)
    return limits.equal | (jnp.abs(multipliers) * give * give > room)
