"""Cholesky factors of a matrix whose variables can be ordered into a band, as stages can."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csgraph

from ctoa._base.arrays import vecmat
from ctoa._base.devices import counted
from ctoa._base.indexing import at, put, take, window, with_window
from ctoa._factors.sparse import with_diagonal
from ctoa._sparsity.dependence import Pattern

# Nanoseconds for a column, for each of its entries, and for each entry of the square before it.
_COLUMN, _ENTRY, _SQUARE = 70, 7.0, 0.12
# The work for each column grows with the square of the width. Past this, other factors are tried.
_WIDEST = 63


class Band(NamedTuple):
    """One loop over the columns. It keeps the last few in a ring, so that nothing is shifted.

    Attributes:
        order: The variable of each column.
        sources: For each column, where among the entries each place of the ring finds its own.
    """

    rows: np.ndarray
    columns: np.ndarray
    order: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, graph: Pattern) -> Band | None:
        """By the order of Cuthill and McKee (1969), or the given one if that is narrower."""
        rows, columns = graph.nonzero()
        orders = np.arange(graph.shape[0]), csgraph.reverse_cuthill_mckee(graph, True)
        ranks = min(map(np.argsort, orders), key=lambda own: (own[rows] - own[columns]).max())
        lower = ranks[rows] >= ranks[columns]
        rows, columns = rows[lower], columns[lower]
        width = 1 + (ranks[rows] - ranks[columns]).max()
        if width > _WIDEST:
            return None
        sources = np.full((ranks.size, width), rows.size, np.int32)
        sources[ranks[columns], ranks[rows] % width] = np.arange(rows.size)
        return cls(rows, columns, np.argsort(ranks).astype(np.int32), sources)

    @property
    def time(self) -> float:
        n, width = self.sources.shape
        return n * (_COLUMN + _ENTRY * width + _SQUARE * width**2)

    def factor(self, entries: Array, diagonal: Array) -> tuple[Array, Array]:
        """Each row is a column of the factor from its pivot on, with that pivot inverted."""
        n, width = self.sources.shape
        entries = with_diagonal(self, entries, diagonal)
        matrix = take(jnp.append(entries, 0), self.sources)

        def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            lower, ring = carry
            place = lax.rem(j, np.int32(width))
            column = at(matrix, j) - vecmat(at(ring, place, 1), ring)
            scale = 1 / jnp.sqrt(at(column, place))
            column = put(scale * column, scale, place)
            ring = put(put(ring, column, place), jnp.zeros_like(column), place, 1)
            return put(lower, window(jnp.concatenate([column, column]), place, width), j), ring

        start = jnp.zeros_like(matrix), jnp.zeros_like(matrix, shape=(width, width))
        lower = counted(n, eliminate, start)[0]
        return lower, ~jnp.isfinite(lower[:, 0]).all()

    def solve(self, factor: Array, vector: Array) -> Array:
        n, width = self.sources.shape
        is_pivot = np.arange(width) == 0

        def forward(j: Array, values: Array) -> Array:
            column, part = at(factor, j), window(values, j, width)
            entry = part[0] * column[0]
            return with_window(values, jnp.where(is_pivot, entry, part - entry * column), j)

        def backward(done: Array, values: Array) -> Array:
            j = n - 1 - done
            column, part = at(factor, j), window(values, j, width)
            return put(values, column[0] * (part[0] - jnp.sum(column[1:] * part[1:])), j)

        values = jnp.pad(take(vector, self.order), (0, width)) + jnp.zeros_like(factor, shape=())
        return take(
            counted(n, backward, counted(n, forward, values)),
            np.argsort(self.order).astype(np.int32),
        )
