"""The quadratic SLF with a velocity, with constant gains."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_positive
from ctoa._base.pytrees import is_traced
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import Residuals
from ctoa._problem.derivatives import gradient
from ctoa._problem.standard import Problem
from ctoa.dynamics import Dynamics, State, Velocity
from ctoa.slfs._base import SLF, require_dynamics
from ctoa.slfs._quadratic import kkt_residual


class Momentum(SLF):
    """V = a ‖λ‖² / 2 + b ‖v‖² / 2 + c λ·v, where λ = -∇L and v is the velocity (accelerated 4.18).

    In the identity metric both minimum principles give u = -σ (-c ∇L + b v), which is the heavy
    ball's equation (4.23).

    The paper gives no V for constraints. Ours writes V = (a - c²/b) ‖λ‖² / 2 + b ‖v + c λ/b‖² / 2
    and adds their residuals, as in `Quadratic`, to λ. If the multipliers have a velocity, it joins
    v. If not, v is drawn down the slope of the squared residuals as well.

    Attributes:
        a: The weight of the gradient.
        b: The weight of the velocity.
        c: Their coupling: negative, with c² < a b.
    """

    a: float | Array = 1.0
    b: float | Array = 1.0
    c: float | Array = -0.7

    def __check_init__(self) -> None:
        require_positive(a=self.a, b=self.b)
        if not is_traced(self) and not -((self.a * self.b) ** 0.5) < self.c < 0:
            raise ValueError(f"`c` must be negative, with c² < a b; got {self.c}.")

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Velocity, "depends on the velocity")

    def __call__(self, state: State, clock: Any, problem: Problem) -> Array:
        residual = kkt_residual(state, problem)
        a, b, c = (jnp.asarray(gain, state.x.dtype) for gain in (self.a, self.b, self.c))
        lag = state.velocity - c / b * residual.x
        if state.multiplier_velocity is not None:
            lag = jnp.concatenate([lag, state.multiplier_velocity + c / b * residual.multipliers])
        elif problem.constraint_count:

            def weighted(x: Array) -> tuple[Array, None]:
                return jnp.sum(residual.multipliers * problem.evaluate(x)[1]), None

            lag -= c / b * gradient(weighted, problem.mode)(state.x)[0]
        return ((a - c * c / b) * residual.dot(residual) + b * jnp.sum(lag**2)) / 2

    def advance(
        self, clock: Any, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, Any]:
        return stopped_at_bounds(local.state, local.problem), clock


def stopped_at_bounds(state: State, problem: Problem) -> State:
    """The state, with no velocity into a bound that x has reached."""
    blocked = problem.bounds.room(state.x, state.velocity) <= 0
    return dataclasses.replace(state, velocity=jnp.where(blocked, 0, state.velocity))
