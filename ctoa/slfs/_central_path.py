"""An SLF whose target is a point of the central path, for derivatives that are smoothed."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import beyond
from ctoa.slfs._barrier_clock import Clock, Errors
from ctoa.slfs._base import Polish
from ctoa.slfs._bounds import Bounds, stacked
from ctoa.slfs._penalty_barrier import PenaltyBarrier


class _Centring(Polish):
    """The barrier stays to the end."""

    def timed(self, clock: Clock, on: Array | None) -> Clock:
        return dataclasses.replace(clock, polishing=None if on is None else jnp.array(False))

    def is_optimal(self, slf: Any, clock: Clock, local: Local, usual: Array, tol: Array) -> Array:
        bounds, z = Bounds.of(local.problem), clock.bound_multipliers
        errors = Errors.at(clock, local.state, local, bounds)
        misses = z * bounds.distances(local.state) - slf.weight
        misses = beyond(misses, z * stacked(local.rounding)[None]) / slf.weight
        sizes = [errors.dual, errors.primal, jnp.where(bounds.present, misses, 0).ravel()]
        if cones := local.problem.cones:
            z, noise = clock.cone_multipliers, cones.among(local.rounding.constraints)
            misses = cones.product(z, cones.among(local.state.slack)) - slf.weight * cones.diagonal
            sizes.append(beyond(misses, cones.spread(jnp.abs(z), jnp.sum) * noise) / slf.weight)
        return (clock.cost_unit > 0) & (largest(jnp.concatenate(sizes)) <= tol)


class CentralPath(PenaltyBarrier):
    """The penalty-barrier function, with a μ that ends at `weight`, in the user's units."""

    weight: Any = None
    _damping: ClassVar[float] = 0.0
    _keeps_barrier: ClassVar[bool] = True
    _polish: ClassVar[Polish] = _Centring()

    def _least_barrier(self, local: Local, tol: Array) -> Array:
        return self.weight

    def remember(self, clock: Clock) -> dict[str, Array]:
        return {"barrier": self.weight, "multipliers": clock.bound_multipliers}
