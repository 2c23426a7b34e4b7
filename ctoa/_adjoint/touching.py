"""Tells whether limits that bind touch each other without crossing, as v ≥ u² and v ≥ -u² do.

Their multipliers can then be traded for one another, and each choice gives the Lagrangian another
curvature. The solve's own choice is arbitrary, and so would the derivative be.
"""

import jax.numpy as jnp
from jax import Array, lax

from ctoa._adjoint.active_set import ActiveSet
from ctoa._adjoint.equations import Equations
from ctoa._algebra.base import Derivatives
from ctoa._algebra.products import Products
from ctoa._base.arrays import largest, scrambled
from ctoa._base.precision import HALF_PRECISION, NEARLY_ROUNDING, epsilon
from ctoa._base.pytrees import change_if
from ctoa._problem.standard import Problem

# The share of a probe that dependent rows leave, and of the curvature that a trade changes. It is
# small because a single direction is tried, which may be nearly blind to the change.
_NOTICEABLE = 1e-3
# The rows' curvature is read at this multiple of Newton's step, which keeps noise out of it.
_STRETCH = 16
# Near limits that touch, a second step continues the first by a quarter. Elsewhere it does not.
_MAX_SECOND_STEP = 0.1


def rests_on_touching_limits(
    problem: Problem, x: Array, y: Array, hard: int, matrices: Derivatives, equations: Equations
) -> Array:
    """Whether multipliers that fit as well as `y` change the curvature along a free direction.

    The first `hard` rows are constraints, and the others the residuals of a fit.
    """
    n, blur, is_hard = x.size, HALF_PRECISION(epsilon(x)), jnp.arange(y.size) < hard
    columns, rows = jnp.split(equations.scales, [n])
    probe = jnp.where(equations.scales != 0, scrambled(equations.scales, 1)[0], 0)
    dual, gaps = jnp.pad(probe[:n], (0, y.size)), jnp.pad(jnp.where(is_hard, probe[n:], 0), (n, 0))
    slide, closing = lax.map(equations.inverse, jnp.stack([dual, gaps]))

    # Dependent rows cannot close just any gaps. What they leave is a trade that keeps Jᵀy.
    left = jnp.where(is_hard, gaps[n:] - rows * matrices.jacobian_times(columns * closing[:n]), 0)
    size, pushes = largest(left), largest(columns * matrices.transpose_times(rows * left))
    share = largest(jnp.where(y == 0, 0, rows * left / y))
    is_free = (size > _NOTICEABLE) & (pushes < blur * size) & (share > 0)
    # A row with no slope in the free variables trades with their bounds.
    traded = jnp.where(rows == 0, 0, y + jnp.where(is_free, rows * left / share, 0))

    def bends_otherwise(_: Array, needed: Array) -> Array:
        way = jnp.where(needed, columns * slide[:n], 0)
        bends = lax.map(
            lambda y: Products(problem, x, y).hessian_times(way), jnp.stack([y, traded])
        )
        change = jnp.sum(way * (bends[1] - bends[0]))
        return jnp.abs(change) > _NOTICEABLE * jnp.abs(jnp.sum(dual * slide)) + blur

    is_traded = jnp.any(traded != y)
    return change_if(is_traded, bends_otherwise, is_traded & False)


def approaches_touching_limits(
    problem: Problem, x: Array, move: Array, hard: int, search: ActiveSet, equations: Equations
) -> Array:
    """Whether Newton's `move` converges only linearly, by the test of Deuflhard (2004).

    Within the tolerance of a point where limits touch, they would otherwise pass for a corner.
    """
    n, far = x.size, problem.bounds.clip(x + _STRETCH * move)
    here, there = lax.map(lambda x: problem.values(x)[1], jnp.stack([x, far]))
    bends = there - here - search.matrices.jacobian_times(far - x)
    is_curved = jnp.abs(bends) > NEARLY_ROUNDING(epsilon(x)) * search.terms[n:]
    gaps = jnp.where(is_curved & (jnp.arange(bends.size) < hard), bends / _STRETCH**2, 0)
    second, columns = (
        equations.inverse(equations.scaled(jnp.pad(gaps, (n, 0)))),
        equations.scales[:n],
    )
    first = jnp.where(columns != 0, move / columns, 0)
    # A step across the first only returns to a curved limit, which Newton's method does at once.
    direction = first / jnp.where(first.any(), largest(first), 1)
    return jnp.abs(jnp.sum(direction * second[:n])) > _MAX_SECOND_STEP * jnp.sum(direction * first)
