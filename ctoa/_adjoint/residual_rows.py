"""A fit or a root, with its residuals as further rows of the Jacobian.

The Hessian of a sum of squares holds JᵀJ, which has lost half of the digits. Here J is kept apart:
each residual is a constraint that gives way, and the slope of the cost in it is its multiplier. The
equations of a root do not give way at all, so it makes no difference how they are weighted.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Lifted
from ctoa._base.precision import epsilon
from ctoa._base.program import Program
from ctoa._problem.completion import completed, whole_of
from ctoa._problem.limits import join
from ctoa._problem.squares import Squares
from ctoa._problem.standard import Problem, Residual


class _Rows(eqx.Module):
    """`pulled` has Σ pull · residual as its cost, with the pulls held fixed. A root has none."""

    fit: Problem
    pulled: Problem | None

    def __call__(self, x: Array) -> tuple[Array, Array, None]:
        cost, constraints, (squares, _) = self.fit.evaluate(x)
        return cost, jnp.concatenate([constraints, squares.residuals.astype(x.dtype)]), None


class WithResiduals(Problem):
    """Its rows are the constraints and then the residuals. Its Hessian lacks JᵀJ."""

    @classmethod
    def of(cls, fit: Problem, pulls: Array) -> WithResiduals:
        fit = completed(fit, 1)
        pulled = None if fit.goal == "root" else completed(_pulled(fit, pulls), 2)
        mode = fit.mode if pulled is None or pulled.mode == "both" else pulled.mode
        limits = join([fit.limits, Residual.of(fit).limits], pulls.dtype)
        return cls(_Rows(fit, pulled), fit.bounds, limits, mode, fit.leaf_shapes)

    def lift(self, x: Array, multipliers: Array) -> Lifted:
        rows: Any = self.evaluate
        cost, values, _ = rows(x)
        if rows.pulled is None:
            return jnp.zeros_like(x), values, cost
        return rows.pulled.lift(x, multipliers[: rows.fit.constraint_count])[0], values, cost


def _pulled(fit: Problem, pulls: Array) -> Problem:
    whole = whole_of(fit)
    count = len(whole.functions.captured)

    def evaluate(pulls: Array, *arrays: Array) -> tuple[Array, list[Array], None]:
        functions = dataclasses.replace(whole.functions, captured=list(arrays[:count]))
        _, constraints, (squares, _) = functions(*arrays[count:])
        return jnp.sum(pulls * squares.residuals), constraints, None

    leaves = whole.layout.leaves(jnp.zeros_like(pulls, shape=(fit.size,)))
    program = Program.of(evaluate, pulls, *whole.functions.captured, *leaves, data=1 + count)
    return dataclasses.replace(fit, evaluate=dataclasses.replace(whole, functions=program))


def squares_of(fit: Problem, x: Array) -> Squares:
    return Squares(*(part.astype(x.dtype) for part in fit.evaluate(x)[2][0]))


def stiffness_of(squares: Squares) -> Array:
    """That of each residual's loss, but never quite zero, as it is for an outlier under Huber's."""
    residuals, pulls, stiffness = squares
    secant = lax.stop_gradient(jnp.abs(pulls / jnp.where(residuals == 0, 1, residuals)))
    least = jnp.maximum(epsilon(pulls) * secant, float(jnp.finfo(pulls.dtype).tiny) ** 0.5)
    return jnp.where(jnp.abs(stiffness) < least, least, stiffness)
