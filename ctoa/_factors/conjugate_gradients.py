"""Preconditioned conjugate gradients, which stop at the first sign of an indefinite matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import Map
from ctoa._base.devices import while_loop

# A squared error this far below its bound leaves nothing to gain.
_FAR_BELOW = 1e-10


class Iterate(NamedTuple):
    """The state of the method.

    Attributes:
        direction: The last that was searched. The matrix curves down along it if `indefinite`.
        error: The weighted square of the residual.
    """

    solution: Array
    residual: Array
    direction: Array
    power: Array
    error: Array
    iterations: Array
    indefinite: Array


def solve(
    times: Map,
    precondition: Map,
    right: Array,
    weights: Array,
    bound: Array,
    most: int,
    least: int = 0,
) -> Iterate:
    """Iterate from zero until Σ weights r² <= bound for the residual r, or `most` times.

    Up to `least` iterations are taken even so, unless the error is already far below the bound.
    Each iterate is a descent direction for the quadratic, so an inexact one is still of use.
    """

    def advance(state: Iterate) -> Iterate:
        steepest = precondition(state.residual)
        power = jnp.sum(state.residual * steepest)
        direction = steepest + (power / state.power) * state.direction
        image = times(direction)
        curvature = jnp.sum(direction * image)
        length = jnp.where(curvature > 0, power / curvature, 0)
        solution, residual = state.solution + length * direction, state.residual - length * image
        error, indefinite = jnp.sum(weights * residual * residual), ~(curvature > 0)
        return lax.stop_gradient(
            Iterate(solution, residual, direction, power, error, state.iterations + 1, indefinite)
        )

    def going(state: Iterate) -> Array:
        wanted = jnp.where(state.iterations < least, _FAR_BELOW * bound, bound)
        return (state.error > wanted) & (state.iterations < most) & ~state.indefinite

    right, weights, bound = lax.stop_gradient((right, weights, bound))
    zero, error = jnp.zeros_like(right), jnp.sum(weights * right * right)
    count = jnp.zeros_like(error, jnp.int32)
    start = Iterate(zero, right, zero, jnp.ones_like(error), error, count, count > 0)
    return while_loop(going, advance, start)
