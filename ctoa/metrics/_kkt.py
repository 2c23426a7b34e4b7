"""The primal-dual metric of the default solver."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._algebra.base import RightSide
from ctoa._base.precision import HALF_PRECISION
from ctoa._iterate.site import Site
from ctoa._problem.cones import turn_rows
from ctoa.dynamics import Control, Dynamics
from ctoa.metrics._base import Inverse
from ctoa.metrics._curvature import ScalableMetric, examine, solvable
from ctoa.slfs import SLF, PenaltyBarrier
from ctoa.slfs._penalty_barrier import stiffness

CurvatureName = Literal["auto", "hessian", "gradients"]


class Factored(NamedTuple):
    """The KKT metric at one site.

    Attributes:
        solve_for: Maps a further dual residual of x and the slacks, as one vector, to its step.
        is_convex: Whether the metric needed no shift.
    """

    inverse: Inverse
    solve_for: Callable[[Array], Control]
    is_convex: Array


class KKT(ScalableMetric):
    """The primal-dual Hessian of the penalty-barrier SLF, over x, the slacks and the multipliers.

    Its inverse turns the slope of that SLF into Newton's step for the regularized KKT equations.
    Eliminating the slacks and the multipliers leaves the condensed matrix

        H + Σₓ + Jᵀ (ρ + Σₛ⁻¹)⁻¹ J + δI,

    where Σ is a bound's multiplier over its distance. The metric is positive definite exactly when
    this matrix is, so one n-by-n Cholesky factorization both tests and solves, no inertia has to
    be counted, and redundant constraints do no harm. δ >= 0 is raised until it succeeds.

    Attributes:
        algebra: How that matrix is solved with, as in `ctoa.methods.interior_point`.
        curvature: Where H comes from, likewise.
    """

    curvature: CurvatureName = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        if self.curvature not in ("auto", "hessian", "gradients"):
            raise ValueError(
                f'`curvature` must be "auto", "hessian" or "gradients"; got {self.curvature!r}.'
            )

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if not isinstance(slf, PenaltyBarrier):
            raise ValueError(
                "The KKT metric takes its barrier and its penalty widths from "
                "ctoa.slfs.PenaltyBarrier. With another `slf`, use the Hessian or Identity metric."
            )

    def invert(self, site: Site, memory: Array) -> Inverse:
        return factor(site, memory).inverse


def factor(site: Site, memory: Array) -> Factored:
    local, derivatives, slope = site.local, solvable(site), site.slope
    sigma_x, sigma_slack, widths = stiffness(site)
    # In their principal frame, the rows of cones are as independent as any others.
    frame = site.clock.scaling and site.clock.scaling.principal
    derivatives = derivatives if frame is None else derivatives.turned(frame)

    def turned(control: Control, back: bool = True) -> Control:
        if frame is None:
            return control
        rows = frame.turn_rows(jnp.stack([control.multipliers, control.slack]), back)
        return Control(control.x, *rows)

    slope = turned(slope, back=False)
    fixed, equal = local.problem.bounds.equal, local.problem.limits.equal
    dropped = fixed if local.problem.bounds.any_equal else None

    def onto_x(of_rows: Array) -> Array:
        return jnp.where(fixed, 0, derivatives.transpose_times(of_rows))

    # Eliminating a slack and its multiplier gives its row the weight (ρ + 1/Σₛ)⁻¹. The slack then
    # follows a share 1 / (1 + ρ Σₛ) of the change in its constraint.
    share = jnp.where(equal, 0, 1 / (1 + widths * sigma_slack))
    weights = jnp.where(equal, 1 / widths, sigma_slack * share)

    def expanded(x: Array, miss: Array, of_slack: Array) -> Control:
        """The whole step, from that of x, the linearized constraints and the slacks' residual."""
        multipliers = weights * miss - share * of_slack
        return turned(Control(x, multipliers, share * (miss + widths * of_slack)))

    # The slope of S holds the penalty's gradient twice over, and the KKT equations not at all.
    doubled = 2 * slope.multipliers / widths
    primal, of_slack = -slope.multipliers, slope.slack - doubled
    dual = slope.x + onto_x(doubled + share * of_slack)
    # Within rounding of a bound no step removes it, and it would excuse errors in the rest.
    touching = jnp.abs(dual) <= sigma_x * local.rounding.x
    rhs = RightSide(
        condensed=slope.x + onto_x(doubled + weights * primal + share * of_slack),
        dual_error=jnp.where(touching, HALF_PRECISION(local.eps), 1) * dual,
        primal_error=local.units.cost * jnp.sum((primal / local.units.constraints) ** 2),
        parts=(dual, primal),
    )
    inverted, memory, saddle, way_down = examine(
        site, derivatives, sigma_x + fixed, rhs, memory, dropped=dropped, weights=weights
    )
    miss = inverted.miss
    if miss is None:
        miss = derivatives.jacobian_times(inverted.solution) - primal
    direction = expanded(inverted.solution, miss, of_slack)

    def second_order_correction(miss: Array) -> Control:
        miss = turn_rows(frame, miss)
        x = -inverted.solve(onto_x(weights * miss))
        slack = turn_rows(frame, share * (derivatives.jacobian_times(x) + miss), back=True)
        return Control(x, jnp.zeros_like(miss), slack)

    def solve_for(residual: Array) -> Control:
        of_x, of_slack = residual[: fixed.size], turn_rows(frame, residual[fixed.size :])
        of_x = jnp.where(fixed, 0, of_x) + onto_x(share * of_slack)
        if inverted.solve_pair is not None:
            return expanded(*inverted.solve_pair(of_x, jnp.zeros_like(of_slack)), of_slack)
        x = inverted.solve(of_x)
        return expanded(x, derivatives.jacobian_times(x), of_slack)

    way_down = jnp.where(fixed, 0, way_down)
    along = jnp.where(equal, 0, derivatives.jacobian_times(way_down) * share)
    escape = Control(way_down, jnp.zeros_like(along), turn_rows(frame, along, back=True))
    is_curved = local.problem.constraint_count and not local.problem.is_quadratic
    correction = second_order_correction if is_curved else None
    inverse = Inverse(direction, memory, correction, (saddle, escape))
    return Factored(inverse, solve_for, inverted.shift == 0)
