"""The metric that the dynamics' own matrix cancels."""

from typing import Any

import jax.numpy as jnp

from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Dynamics
from ctoa.metrics._base import Inverse, Metric
from ctoa.slfs import SLF, Cost, ExactPenalty, PenaltyBarrier


class Cancelled(Metric):
    """W = [[H, -Jᵀ], [J, 0]], the asymmetric KKT matrix, which without constraints is the Hessian.

    The same matrix is in the dynamics, so it cancels, and is never formed or inverted. The control
    is then the SLF's own derivative with respect to the gradient and the constraints. That gives
    the flow of Arrow, Hurwicz and Uzawa (physics 6.14), and coordinate and sign descent
    (coordinate 34).

    With constraints W is only semidefinite, so S need not fall at every step.
    """

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if isinstance(slf, Cost | ExactPenalty | PenaltyBarrier) or dynamics.further_coordinates:
            raise ValueError(
                "The Cancelled metric needs an `slf` of the gradient, such as "
                "ctoa.slfs.Quadratic(), and Position `dynamics`. Otherwise there is no Hessian in "
                "the Lie derivative for it to cancel."
            )

    def invert(self, site: Site, memory: Any) -> Inverse:
        # At an inequality, S reads x in place of the gradient, or y in place of the constraint.
        partials = site.partials
        x = partials.gradient + partials.x
        x = jnp.where(site.local.problem.bounds.room(site.state.x, -x) <= 0, 0, x)
        constraints = partials.constraints + jnp.where(site.local.binding, partials.violation, 0)
        return Inverse(Control(x, partials.multipliers - constraints, partials.slack))
