"""The symmetric cones, as Jordan algebras (Faraut and Korányi, 1994).

An element is like a symmetric matrix: it has eigenvalues, it lies in its cone if none is negative,
and an orthogonal change of basis makes it diagonal. It is held along the last axis of an array: its
diagonal first and √2 times each other entry after that, so that inner products are plain ones.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_2 = math.sqrt(2)


class Kind(abc.ABC):
    """A cone.

    Attributes:
        size: The length of an element.
        rank: How many eigenvalues it has.
    """

    size: int
    rank: int

    @property
    @abc.abstractmethod
    def places(self) -> np.ndarray:
        """The row and the column for which each entry of an element stands, in two rows."""

    @abc.abstractmethod
    def decompose(self, element: Array) -> tuple[Array, Array]:
        """The eigenvalues, in no order, and a basis for `turn`."""

    @abc.abstractmethod
    def turn(self, basis: Array, element: Array, back: bool) -> Array:
        """Any element, in that basis or `back` from it. It may have further axes in front."""

    @abc.abstractmethod
    def product(self, a: Array, b: Array) -> Array:
        """The mean of ab and ba."""

    @abc.abstractmethod
    def eigenvalues(self, element: Array) -> Array: ...

    def log_determinant(self, element: Array) -> Array:
        """It is NaN outside the cone."""
        return jnp.sum(jnp.log(self.eigenvalues(element)), -1)


@dataclass(frozen=True)
class SecondOrder(Kind):
    """‖u‖ ≤ t, turned so that it reads ‖w‖² ≤ 2ab for an element (a, b, w)."""

    size: int
    rank = 2

    @staticmethod
    def element(t: Array, u: Array) -> Array:
        mean, first = t[..., None] / _ROOT_2, u[..., :1] / _ROOT_2
        return jnp.concatenate([mean + first, mean - first, u[..., 1:]], -1)

    @property
    def places(self) -> np.ndarray:
        entries = np.arange(self.size)
        return np.stack([entries == 1, entries > 0]).astype(int)

    def _parted(self, element: Array) -> tuple[Array, Array]:
        """The mean of the eigenvalues, and what is left of the element without it."""
        a, b = element[..., :1], element[..., 1:2]
        is_diagonal = np.broadcast_to(np.equal(*self.places), element.shape)
        return (a + b) / 2, jnp.where(is_diagonal, self._diagonal((a - b) / 2, -1), element)

    def _diagonal(self, first: Array, ratio: int, size: int | None = None) -> Array:
        return _times(first, np.r_[1, ratio, np.zeros((size or self.size) - 2)])

    def _values(self, mean: Array, length: Array) -> Array:
        return mean + self._diagonal(length / _ROOT_2, -1, self.rank)

    def decompose(self, element: Array) -> tuple[Array, Array]:
        """The basis is the normal of the mirror that takes it to the further diagonal element."""
        mean, rest = self._parted(element)
        length = jnp.sqrt(_dot(rest, rest)) * jnp.where(rest[..., :1] < 0, -1, 1)
        normal = rest + self._diagonal(length / _ROOT_2, -1)
        square = _dot(normal, normal)
        normal *= lax.rsqrt(jnp.where(square > 0, square, 1) / 2)
        return self._values(mean, -length), normal

    def turn(self, basis: Array, element: Array, back: bool) -> Array:
        normal = lax.broadcast_to_rank(basis, element.ndim)
        return element - _dot(normal, element) * normal

    def product(self, a: Array, b: Array) -> Array:
        (of_a, u), (of_b, v) = self._parted(a), self._parted(b)
        return self._diagonal(_dot(a, b) / 2, 1) + of_a * v + of_b * u

    def eigenvalues(self, element: Array) -> Array:
        mean, rest = self._parted(element)
        return self._values(mean, jnp.sqrt(_dot(rest, rest)))


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, -1, keepdims=True)


@dataclass(frozen=True)
class Semidefinite(Kind):
    """The symmetric matrices with no negative eigenvalue."""

    rank: int

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.rank * (self.rank + 1) // 2

    @property
    def places(self) -> np.ndarray:
        return np.hstack([np.diag_indices(self.rank), np.tril_indices(self.rank, -1)])

    def element(self, matrix: Array) -> Array:
        """That of the symmetric matrix with this lower triangle."""
        rows, columns = self.places
        entries = picked(matrix.reshape(*matrix.shape[:-2], -1), self.rank * rows + columns)
        return _times(entries, np.where(rows == columns, 1, _ROOT_2))

    def matrix(self, element: Array) -> Array:
        rows, columns = self.places
        table = np.zeros((self.rank, self.rank), int)
        table[rows, columns] = table[columns, rows] = np.arange(self.size)
        return picked(_times(element, np.where(rows == columns, 1, 1 / _ROOT_2)), table)

    def decompose(self, element: Array) -> tuple[Array, Array]:
        vectors, values = lax.linalg.eigh(self.matrix(element), symmetrize_input=False)
        return values, vectors

    def turn(self, basis: Array, element: Array, back: bool) -> Array:
        basis = basis.mT if back else basis
        half = jnp.einsum("...cij,cjk->...cik", self.matrix(element), basis, precision="highest")
        return self.element(jnp.einsum("...cik,cil->...ckl", half, basis, precision="highest"))

    def product(self, a: Array, b: Array) -> Array:
        both = jnp.matmul(self.matrix(a), self.matrix(b), precision="highest")
        return self.element(both + both.mT) / 2

    def eigenvalues(self, element: Array) -> Array:
        return self.decompose(element)[0]

    def log_determinant(self, element: Array) -> Array:
        lower = lax.linalg.cholesky(self.matrix(element), symmetrize_input=False)
        return 2 * jnp.sum(jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)), -1)


def picked(array: Array, indices: Any) -> Array:
    """The entries at these places along the last axis, which are known to be in range."""
    return array.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _times(array: Array, weights: np.ndarray) -> Array:
    return array * np.broadcast_to(
        weights.astype(array.dtype), (1,) * (array.ndim - 1) + (weights.size,)
    )
