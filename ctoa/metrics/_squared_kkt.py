"""The metric that turns the quadratic SLF into Newton's method for the KKT equations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Dynamics
from ctoa.metrics._base import Inverse, Metric
from ctoa.slfs import SLF, Quadratic
from ctoa.slfs._quadratic import kkt_residual


class SquaredKKT(Metric):
    """W = KᵀK, where K is the derivative of the residual r of `Quadratic` (physics 6.11).

    The control is -K⁺r. With equalities, K is the KKT matrix and that is the step of SQP
    (Proposition 6.1). This is the method as printed: it is drawn to saddles and maxima as much as
    to minima, and reports them as a success. `ctoa.methods.sqp` does not.
    """

    @property
    def solves_by(self) -> str:
        return "dense"

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if not isinstance(slf, Quadratic):
            raise ValueError(
                "The SquaredKKT metric is the curvature of ctoa.slfs.Quadratic(). With another "
                "`slf`, use the Hessian or Identity metric."
            )

    def invert(self, site: Site, memory: Any) -> Inverse:
        problem, zero = site.local.problem, Control.zero(site.state)
        residual, rate = jax.linearize(lambda q: kkt_residual(q, problem).flat, site.state)

        def column(vector: Array) -> Array:
            return rate(site.local.lift(zero.from_flat(vector)))

        matrix = jax.vmap(column, out_axes=1)(jnp.eye(residual.size, dtype=residual.dtype))
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return Inverse(zero.from_flat(jnp.linalg.pinv(matrix, rtol=site.local.eps) @ residual))
