"""The papers' own SLF: the squared distance to the target."""

import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_positive
from ctoa._problem.limits import Limits
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Dynamics, State
from ctoa.slfs._base import SLF


class Quadratic(SLF):
    """S = ‖r‖² / 2, where r is the residual of the KKT conditions (physics 6.5).

    With equalities alone, r is the Lagrangian's gradient and the constraints. An inequality or a
    bound enters by the function of Fischer and Burmeister, which is zero exactly where the
    complementarity conditions (4.13) hold. Under `FritzJohn` dynamics r also holds the distance of
    (q0, y) from unit length, which keeps them from all vanishing.

    S is zero at maxima and saddles too, and can have minima that are not zero.

    Attributes:
        epsilon: If given, a solve succeeds once S <= epsilon, as in physics 5.2.4, and `tol` has no
            say in it. Each residual is then at most sqrt(2 epsilon).
    """

    epsilon: float | Array | None = None

    def __check_init__(self) -> None:
        if self.epsilon is not None:
            require_positive(epsilon=self.epsilon)

    @property
    def stop(self) -> float | Array | None:
        return self.epsilon

    def check(self, dynamics: Dynamics) -> None:
        if "velocity" in dynamics.further_coordinates:
            raise ValueError(
                "The SLF Quadratic holds no velocity, so an acceleration cannot drain it. With "
                "these `dynamics`, use ctoa.slfs.Momentum()."
            )

    def __call__(self, state: State, clock: None, problem: Problem) -> Array:
        residual = kkt_residual(state, problem)
        return residual.dot(residual) / 2


def kkt_residual(state: State, problem: Problem) -> Control:
    """One equation for each steered coordinate. They all hold exactly on the target (4.12)."""
    weight = state.cost_multiplier
    if weight is not None:
        weight = (weight**2 + jnp.sum(state.multipliers**2) - 1) / 2
    return Control(
        _complementarity(state.x, state.gradient, problem.bounds),
        _complementarity(state.constraints, -state.multipliers, problem.limits),
        jnp.zeros_like(state.slack),
        cost_multiplier=weight,
    )


def _complementarity(values: Array, multiplier: Array, limits: Limits) -> Array:
    """Zero where the multiplier is zero within the limits, or has the sign of an active one."""
    residual = multiplier
    for present, limit, sign in (
        (limits.any_upper, limits.upper, -1),
        (limits.any_lower, limits.lower, 1),
    ):
        if present:
            finite = jnp.isfinite(limit)
            room = sign * (values - jnp.where(finite, limit, 0))
            residual = jnp.where(finite, sign * _soft_minimum(room, sign * residual), residual)
    return jnp.where(limits.equal, values - limits.lower, residual)


def _soft_minimum(a: Array, b: Array) -> Array:
    """a + b - sqrt(a² + b²), without cancellation and with a finite derivative at the origin."""
    square, total = a * a + b * b, a + b
    length = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    positive = total > 0
    return jnp.where(positive, 2 * a * b / jnp.where(positive, total + length, 1), total - length)
