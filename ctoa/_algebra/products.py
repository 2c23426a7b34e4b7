"""Derivatives as products alone."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._algebra.base import Algebra, Derivatives, Lifted
from ctoa._base.arrays import irregular
from ctoa._problem.derivatives import linearize
from ctoa._problem.standard import Problem


class Products(Derivatives):
    """Products by autodiff, with no matrix formed. Sizes are estimated from single products."""

    def __init__(self, problem: Problem, x: Array, multipliers: Array) -> None:
        self.both_times = linearize(lambda x: problem.lift(x, multipliers)[:2], problem.mode, x)
        self._x = x

    def hessian_times(self, direction: Array) -> Array:
        return self.both_times(direction)[0]

    def jacobian_times(self, direction: Array) -> Array:
        return self.both_times(direction)[1]

    def transpose_times(self, weights: Array) -> Array:
        return jax.linear_transpose(self.jacobian_times, self._x)(weights)[0]

    # |H v| <= |H||v|, so these estimates err on the side of a stricter verdict.
    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        stationarity, rows = map(_finite, self.both_times(x * irregular(x)))
        return stationarity + _finite(self.transpose_times(multipliers)), rows

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        curvatures, rows = self.both_times(lengths * irregular(lengths))
        return _finite(curvatures), _finite(rows)


@dataclass(frozen=True)
class NoAlgebra(Algebra):
    """For a method that solves no linear system."""

    name, curvature = "none", "gradients"

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Products]:
        return problem.lift(x, multipliers), Products(problem, x, multipliers)


class Level(Derivatives):
    """Those of a cost that is taken to be linear, with no constraints. x may have any shape."""

    def __init__(self, x: Array) -> None:
        self._zero, self._none = jnp.zeros_like(x), jnp.zeros_like(x, shape=(0,))

    def hessian_times(self, direction: Array) -> Array:
        return self._zero

    def jacobian_times(self, direction: Array) -> Array:
        return self._none

    def transpose_times(self, weights: Array) -> Array:
        return self._zero

    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        return self._zero, self._none

    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        return self._zero, self._none


def _finite(product: Array) -> Array:
    """A first-order method can go on where the curvature is infinite or undefined."""
    return jnp.where(jnp.isfinite(product), jnp.abs(product), 0)
