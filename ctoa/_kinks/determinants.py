"""Keeps a log-determinant that acts as a barrier to the positive definite matrices.

`slogdet` is finite for indefinite matrices too, so a long step could leap the barrier.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.precision import HALF_PRECISION, epsilon
from ctoa._kinks.finding import Kink
from ctoa._kinks.forms import Form, Known


class Definite(Form):
    """It has no variables. A matrix that starts positive definite is NaN once it is indefinite."""

    is_checked = False

    def __init__(self, kink: Kink) -> None:
        super().__init__(kink)
        self.shapes = []

    def _tests(self, known: Known) -> tuple[Array, Array]:
        """Whether each matrix is symmetric, and whether it has a Cholesky factor."""
        matrix = lax.stop_gradient(known[self.kink.node.inputs[0]])
        skew, size = (jnp.max(jnp.abs(a), (-2, -1)) for a in (matrix - matrix.mT, matrix))
        corner = lax.linalg.cholesky(matrix)[..., -1, -1]
        return skew <= HALF_PRECISION(epsilon(matrix)) * size, corner > 0

    def applies(self, known: Known) -> Array:
        return jnp.logical_and(*self._tests(known))

    def ranges(self, size: Array) -> list[tuple[Any, Any]]:
        return []

    def start(self, known: Known) -> list[Array]:
        return []

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        is_symmetric, is_definite = self._tests(known)
        return jnp.where(convex & is_symmetric & ~is_definite, jnp.nan, known[self.kink.value]), []

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        return [], []
