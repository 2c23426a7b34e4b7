"""The forms in which a large Hessian or Jacobian is held."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._algebra.structure import Sparsity
from ctoa._base.arrays import Map, matvec, scrambled, vecmat
from ctoa._base.indexing import add_at, runs, take
from ctoa._base.sums import Sums
from ctoa._problem.cones import Frame
from ctoa._problem.jordan import picked

# How many products with random signs go into one estimate of an operator's size.
_PROBES = 4


class Matrix(abc.ABC):
    @abc.abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def transpose_times(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def row_sums(self, sizes: Array) -> Array:
        """|A| sizes, or an estimate that is no larger."""

    @abc.abstractmethod
    def column_sums(self, sizes: Array) -> Array:
        """|A|ᵀ sizes, likewise."""

    @abc.abstractmethod
    def row_norms(self, lengths: Array) -> Array:
        """The largest magnitude in each row, with columns scaled by `lengths`, or an estimate."""

    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A, or an estimate."""

    @abc.abstractmethod
    def turned(self, frame: Frame) -> Matrix:
        """With the rows of the cones in this frame. Those of one cone must have one pattern."""


def _turned_entries(frame: Frame, entries: Array, rows: np.ndarray) -> Array:
    """The last axis of `entries` goes row by row, and `rows` tells the row of each."""
    starts = np.searchsorted(rows, np.arange(frame.cones.start + frame.cones.size + 1))
    parts, sources = [entries], np.arange(rows.size)
    for (kind, _), basis, table in zip(
        frame.cones.blocks, frame.bases, frame.cones.tables, strict=True
    ):
        counts = np.diff(starts)[table[:, 0]]
        cones = np.repeat(np.arange(counts.size), counts)
        places = starts[table][cones] + runs(0 * counts, counts)[:, None]
        if places.size:
            sources[places.ravel()] = sum(part.shape[-1] for part in parts) + np.arange(places.size)
            turned = kind.turn(basis[cones], picked(entries, places), False)
            parts.append(turned.reshape(*entries.shape[:-1], -1))
    return picked(jnp.concatenate(parts, -1), sources) if parts[1:] else entries


class _Tables:
    """The entries of a matrix as the terms of its products with vectors."""

    def __init__(self, sums: Sums, values: Array, columns: np.ndarray) -> None:
        padded = jnp.append(values, 0)
        tables = sums.laid_out(np.arange(columns.size), columns.size)
        self._sums, self._values = sums, [take(padded, table) for table in tables]
        self._columns = sums.laid_out(columns)

    def times(
        self, vector: Array, change: Map = jnp.asarray, reduce: Callable[..., Array] = jnp.sum
    ) -> Array:
        pairs = zip(self._values, self._columns, strict=True)
        return self._sums.total([change(a) * take(vector, places) for a, places in pairs], reduce)


class Entries(Matrix):
    """The values at the places of a sparsity."""

    def __init__(self, sparsity: Sparsity, values: Array, symmetric: bool = False) -> None:
        self.sparsity, self.values = sparsity, values
        self._by_row = _Tables(sparsity.by_row, values, sparsity.columns)
        self._by_column = (
            self._by_row if symmetric else _Tables(sparsity.by_column, values, sparsity.rows)
        )

    def times(self, vector: Array) -> Array:
        return self._by_row.times(vector)

    def transpose_times(self, vector: Array) -> Array:
        return self._by_column.times(vector)

    def row_sums(self, sizes: Array) -> Array:
        return self._by_row.times(sizes, jnp.abs)

    def column_sums(self, sizes: Array) -> Array:
        return self._by_column.times(sizes, jnp.abs)

    def row_norms(self, lengths: Array) -> Array:
        return self._by_row.times(lengths, jnp.abs, functools.partial(jnp.max, initial=0))

    def column_squares(self, weights: Array) -> Array:
        return self._by_column.times(weights, jnp.square)

    def turned(self, frame: Frame) -> Entries:
        return Entries(self.sparsity, _turned_entries(frame, self.values, self.sparsity.rows))

    def diagonal(self) -> Array:
        return take(self.values, np.flatnonzero(self.sparsity.rows == self.sparsity.columns))


class WithWideRows(Matrix):
    """A sparse matrix, with a few of its empty rows filled in full."""

    def __init__(self, narrow: Entries, places: np.ndarray, wide: Array) -> None:
        self.narrow, self.places, self.wide = narrow, places, wide

    def times(self, vector: Array) -> Array:
        return add_at(self.narrow.times(vector), self.places, matvec(self.wide, vector))

    def transpose_times(self, vector: Array) -> Array:
        return self.narrow.transpose_times(vector) + vecmat(take(vector, self.places), self.wide)

    def row_sums(self, sizes: Array) -> Array:
        return add_at(self.narrow.row_sums(sizes), self.places, matvec(jnp.abs(self.wide), sizes))

    def column_sums(self, sizes: Array) -> Array:
        return self.narrow.column_sums(sizes) + vecmat(take(sizes, self.places), jnp.abs(self.wide))

    def row_norms(self, lengths: Array) -> Array:
        norms = jnp.max(jnp.abs(self.wide) * lengths[None, :], axis=1)
        return add_at(self.narrow.row_norms(lengths), self.places, norms)

    def column_squares(self, weights: Array) -> Array:
        """Of the narrow rows alone. The wide ones are a term of low rank, and are treated so."""
        return self.narrow.column_squares(weights)

    def turned(self, frame: Frame) -> WithWideRows:
        wide = _turned_entries(frame, self.wide.T, self.places).T
        return WithWideRows(self.narrow.turned(frame), self.places, wide)


class Operator(Matrix):
    """Known by its products alone. Products with random signs estimate the 2-norms of its rows."""

    def __init__(self, times: Map, transpose_times: Map) -> None:
        self._times, self._transpose_times = times, transpose_times

    def times(self, vector: Array) -> Array:
        return self._times(vector)

    def transpose_times(self, vector: Array) -> Array:
        return self._transpose_times(vector)

    def row_sums(self, sizes: Array) -> Array:
        return _typical(self._times, sizes)

    def column_sums(self, sizes: Array) -> Array:
        return _typical(self._transpose_times, sizes)

    def row_norms(self, lengths: Array) -> Array:
        return _typical(self._times, lengths)

    def column_squares(self, weights: Array) -> Array:
        return _typical(self._transpose_times, jnp.sqrt(weights), 4 * _PROBES) ** 2

    def turned(self, frame: Frame) -> Operator:
        return Operator(
            lambda vector: frame.turn_rows(self._times(vector)),
            lambda vector: self._transpose_times(frame.turn_rows(vector, back=True)),
        )

    def diagonal(self, lengths: Array) -> Array:
        """For a symmetric one: the d for which d^-½ A d^-½ has rows of about unit length."""
        first = self.row_norms(lengths) / lengths
        scale = lax.rsqrt(jnp.where(first > 0, first, 1))
        return self.row_norms(scale) / scale


def _typical(times: Map, sizes: Array, count: int = _PROBES) -> Array:
    """The root mean square of the products with `sizes` under random signs, as a constant."""
    probes = jnp.sign(scrambled(sizes, count)) * sizes[None, :]
    products = lax.stop_gradient(jax.vmap(times)(probes))
    return jnp.sqrt(sum(row * row for row in products) / count)
