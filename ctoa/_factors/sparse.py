"""What is asked of a way to factor the sparse symmetric matrices of one pattern."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.indexing import take
from ctoa._factors.cholesky import raised
from ctoa._factors.schedule import Schedule


class SparseCholesky(Protocol):
    @property
    def rows(self) -> np.ndarray:
        """With `columns`, one of each symmetric pair of entries, in the order that it takes."""

    @property
    def columns(self) -> np.ndarray: ...

    @property
    def time(self) -> float:
        """About that of a factorization and two solves, in nanoseconds on one core."""

    def factor(self, entries: Array, diagonal: Array) -> tuple[Any, Array]:
        """The factor of the matrix with this added diagonal, and whether it has none."""

    def solve(self, factor: Any, vector: Array) -> Array: ...


def with_diagonal(method: SparseCholesky | Schedule, entries: Array, diagonal: Array) -> Array:
    """The entries, in the method's order, with a diagonal added."""
    on_diagonal = raised(entries + take(diagonal, method.rows))
    return jnp.where(method.rows == method.columns, on_diagonal, entries)
