"""The rows of g that lie in cones, and the bases in which they look like rows with bounds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.pytrees import record, static
from ctoa._problem.jordan import Kind, picked


class Block(NamedTuple):
    """Cones of one kind, one after another."""

    kind: Kind
    cones: int

    @property
    def size(self) -> int:
        return self.cones * self.kind.size


@dataclass(frozen=True)
class Cones:
    """The rows from `start` on, which have no limits. It is false if there are none.

    Its methods take a vector of those rows alone, unless they say that they take all `rows`.
    """

    start: int = 0
    blocks: tuple[Block, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.blocks)

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def rank(self) -> int:
        """The number of eigenvalues. Each counts as a bound does."""
        return sum(cones * kind.rank for kind, cones in self.blocks)

    @property
    def diagonal(self) -> np.ndarray:
        """Which entries are on a diagonal. As numbers, this is the identity."""
        return np.concatenate([np.tile(np.equal(*k.places), cones) for k, cones in self.blocks])

    @property
    def tables(self) -> list[np.ndarray]:
        """For each block, the numbers of the rows of each cone."""
        ends = self.start + np.cumsum([block.size for block in self.blocks], dtype=int)
        pairs = zip(self.blocks, ends, strict=True)
        return [np.arange(end - b.size, end).reshape(b.cones, -1) for b, end in pairs]

    def among(self, rows: Array) -> Array:
        return rows[..., self.start : self.start + self.size]

    def placed(self, rows: Array, own: Array) -> Array:
        """The rows, with those of the cones replaced."""
        before, _, after = jnp.split(rows, [self.start, self.start + self.size], -1)
        return jnp.concatenate([before, own, after], -1)

    def split(self, own: Array) -> list[Array]:
        """An array for each block, with a row for each cone."""
        parts = jnp.split(own, np.cumsum([block.size for block in self.blocks[:-1]], dtype=int), -1)
        pairs = zip(parts, self.blocks, strict=True)
        return [part.reshape(*own.shape[:-1], cones, kind.size) for part, (kind, cones) in pairs]

    def each(self, fn: Callable[..., Array], *vectors: Array) -> Array:
        """`fn(kind, *elements)` for each block, as one vector."""
        kinds = [block.kind for block in self.blocks]
        return _joined(list(map(fn, kinds, *map(self.split, vectors), strict=True)))

    def spread(self, own: Array, reduce: Callable[..., Array]) -> Array:
        """A reduction over each cone, at each of its entries."""
        return self.each(lambda _, a: jnp.broadcast_to(reduce(a, -1)[:, None], a.shape), own)

    def pooled(self, rows: Array) -> Array:
        """These sizes, with the largest of each cone for all its rows. No basis changes those."""
        return self.placed(rows, self.spread(self.among(rows), jnp.max)) if self else rows

    def product(self, a: Array, b: Array) -> Array:
        return self.each(lambda kind, a, b: kind.product(a, b), a, b)

    def eigenvalues(self, own: Array) -> Array:
        return self.each(lambda kind, a: kind.eigenvalues(a), own)

    def log_determinant(self, own: Array) -> Array:
        return jnp.sum(self.each(lambda kind, a: kind.log_determinant(a), own))

    def excess(self, own: Array) -> Array:
        """The vector less the nearest one in the cones."""
        frame = self.frame(own)
        return frame.composed(jnp.minimum(frame.values[0], 0))

    def frame(self, own: Array) -> Frame:
        return _frame(self, own)


@record
class Frame:
    """A basis for each cone, in which some vector is diagonal.

    Attributes:
        values: For each entry, that vector's eigenvalues in its row and in its column, in two rows.
    """

    cones: Cones = static()
    bases: tuple[Array, ...]
    values: Array

    def turn(self, own: Array, back: bool = False) -> Array:
        """A vector in this frame, or `back` from it. It may have further axes in front."""
        return _turned(self.cones, self.bases, own, back)

    def turn_rows(self, rows: Array, back: bool = False) -> Array:
        return self.cones.placed(rows, self.turn(self.cones.among(rows), back))

    def composed(self, values: Array) -> Array:
        """The vector with other eigenvalues, which are read from the diagonal."""
        return self.turn(jnp.where(self.cones.diagonal, values, 0), back=True)


def turn_rows(frame: Frame | None, rows: Array, back: bool = False) -> Array:
    return rows if frame is None else frame.turn_rows(rows, back)


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


# A step asks for these two some twenty times. Jitted, they are traced once.
@functools.partial(jax.jit, static_argnums=0)
def _frame(cones: Cones, own: Array) -> Frame:
    kinds = [block.kind for block in cones.blocks]
    found = [kind.decompose(part) for kind, part in zip(kinds, cones.split(own), strict=True)]
    values = [
        _joined([picked(a, kind.places[side]) for kind, (a, _) in zip(kinds, found, strict=True)])
        for side in range(2)
    ]
    return Frame(cones, tuple(basis for _, basis in found), jnp.stack(values))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _turned(cones: Cones, bases: Any, own: Array, back: bool) -> Array:
    rows = zip(cones.blocks, bases, cones.split(own), strict=True)
    parts = [block.kind.turn(basis, part, back) for block, basis, part in rows]
    return jnp.concatenate([part.reshape(*own.shape[:-1], -1) for part in parts], -1)
