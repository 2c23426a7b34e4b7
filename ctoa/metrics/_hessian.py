"""Newton's metric, and the horizon metric that generalizes it."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._algebra.base import RightSide
from ctoa._algebra.dense import Dense
from ctoa._base.arrays import largest, matvec, without
from ctoa._base.checks import require_count
from ctoa._base.pytrees import is_traced
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Point
from ctoa.metrics._base import NEAR, Inverse
from ctoa.metrics._curvature import (
    CurvatureMetric,
    ScalableMetric,
    examine,
    into_bounds,
    matrices,
    solvable,
)

# A growing horizon stops growing after this many steps.
_MAX_GROWTH = 100
# A semidefinite matrix that was computed in float32 may be this far from it.
_FLOAT32_SLACK = 1e-6


class Hessian(ScalableMetric):
    """W = H + δI on x, where δ >= 0 makes it positive definite, and the identity on the rest.

    A variable that the slope presses against a near bound is decoupled from the others, so that
    projecting the step onto the bounds keeps it a descent (Bertsekas, 1982).

    Attributes:
        algebra: How H is solved with, as in `ctoa.methods.interior_point`.
    """

    def invert(self, site: Site, memory: Array) -> Inverse:
        (diagonal, pressed), rhs = _decoupled(site), RightSide(site.slope.x, site.slope.x)
        inverted, memory, saddle, way_down = examine(
            site, solvable(site), diagonal, rhs, memory, dropped=pressed
        )
        direction = dataclasses.replace(site.slope, x=inverted.solution)
        return Inverse(direction, memory, escape=(saddle, _escape(site, way_down)))


class Horizon(CurvatureMetric):
    """The metric of Zhang and Wang, whose step looks N steps ahead at a price uᵀRu/2 for each.

    Its inverse applies their recursion (12), g ← (R + H)⁻¹(∇f + R g), N + 1 times from g = 0, with
    one factorization. R = 0 gives Newton's step, and R > 0 a step even where H is singular. Near a
    minimum the error shrinks by (R / (R + H))^(N+1) at each step. R + H is shifted where it is not
    positive definite, and bounds are treated as in `Hessian`.

    Attributes:
        weight: R, as a number or a matrix over the flattened variables. By default it is the slope
            over the size of x, so that it vanishes at the answer.
        steps: N.
        schedule: Whether N stays "fixed" (11), is "shrinking" by one at each step and then starts
            over (Algorithm 1), or is "growing" by one for up to 100 steps.
    """

    weight: Any = None
    steps: int = eqx.field(default=10, static=True)
    schedule: Literal["fixed", "shrinking", "growing"] = eqx.field(default="fixed", static=True)

    def __check_init__(self) -> None:
        require_count(0, steps=self.steps)
        if self.schedule not in ("fixed", "shrinking", "growing"):
            raise ValueError(
                f'`schedule` must be "fixed", "shrinking" or "growing"; got {self.schedule!r}.'
            )
        if self.weight is None or is_traced(self.weight):
            return
        matrix = np.atleast_2d(np.asarray(self.weight, float))
        square = matrix.shape == (len(matrix),) * 2 and np.isfinite(matrix).all()
        if not (square and np.allclose(matrix, matrix.T)) or (
            np.linalg.eigvalsh(matrix)[0] < -_FLOAT32_SLACK * np.abs(matrix).max()
        ):
            raise ValueError(
                "`weight` must be a number >= 0 or a symmetric positive semidefinite matrix."
            )

    def start(self, point: Point) -> Any:
        if np.shape(self.weight) not in ((), (point.x.size,) * 2):
            raise ValueError(
                f"`weight` has shape {np.shape(self.weight)} for {point.x.size} variables. Make it "
                "a square matrix of that size, or a number."
            )
        return super().start(point), jnp.zeros_like(point.x, jnp.int32, shape=())

    def invert(self, site: Site, memory: Any) -> Inverse:
        shift, count = memory
        (diagonal, pressed), rhs = _decoupled(site), RightSide(site.slope.x, site.slope.x)
        # Where the solve is about to end, R must not hide a saddle.
        weight = jnp.where(site.resting, 0, self._weight(site))
        weight = weight if pressed is None else without(weight, pressed)
        weighted = Dense(matrices(site).hessian + weight, matrices(site).jacobian)
        inverted, shift, saddle, way_down = examine(
            site, weighted, diagonal, rhs, shift, dropped=pressed
        )

        most = self.steps + (_MAX_GROWTH if self.schedule == "growing" else 0)
        horizon = {
            "fixed": most,
            "shrinking": self.steps - count % (self.steps + 1),
            "growing": jnp.minimum(self.steps + count, most),
        }[self.schedule]

        def look_further(stage: Array, step: Array) -> Array:
            further = inverted.solve(site.slope.x + matvec(weight, step))
            return jnp.where(stage <= horizon, further, step)

        stages = (most if site.unrolled else horizon) + 1
        step = lax.fori_loop(0, stages, look_further, jnp.zeros_like(site.slope.x))
        direction = dataclasses.replace(site.slope, x=step)
        return Inverse(direction, (shift, count + 1), escape=(saddle, _escape(site, way_down)))

    def _weight(self, site: Site) -> Array:
        x = site.state.x
        if self.weight is None:
            size = jnp.maximum(site.local.units.variables, jnp.abs(x))
            return jnp.diag(largest(site.slope.x * size) / size / size)
        weight = jnp.asarray(self.weight, x.dtype)
        return weight if weight.ndim else weight * jnp.eye(x.size, dtype=x.dtype)


def _decoupled(site: Site) -> tuple[Array, Array | None]:
    """The stiffness of the variables that are pressed against a bound, and which they are."""
    local, x = site.local, site.state.x
    bounds, gradient = local.problem.bounds, site.state.gradient
    if not bounds.any_limit:
        return jnp.zeros_like(x), None
    own = solvable(site).own_curvatures()
    room, near = bounds.room(x, -gradient), NEAR * local.units.variables
    pressed = (room <= near) & (room * own < jnp.abs(gradient))
    # Soft enough for a full step to reach the bound.
    diagonal = jnp.where(pressed, jnp.abs(gradient) / (2 * near), bounds.equal)
    return diagonal, pressed | bounds.equal


def _escape(site: Site, way_down: Array) -> Control:
    return dataclasses.replace(Control.zero(site.state), x=into_bounds(site, way_down))
