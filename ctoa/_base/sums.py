"""Sums of terms by target, for targets that are known in advance.

A scatter would add the terms one by one. Here each target gathers its own, as a row of a table.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.indexing import take

# A further table takes time to compile. It must save this many entries, and this share of them.
_LEAST_SAVING, _LEAST_SHARE = 500, 0.2


class Sums(NamedTuple):
    """The terms of each target, in tables of rows of about one length.

    Attributes:
        tables: The numbers of the terms. Rows are padded with -1.
        order: Each target's row in the joined tables, or None if that is its own number.
    """

    tables: tuple[np.ndarray, ...]
    order: np.ndarray | None

    @classmethod
    def of(cls, targets: np.ndarray, size: int) -> Sums:
        counts, terms = np.bincount(targets, minlength=size), np.argsort(targets, kind="stable")
        starts, terms = np.cumsum(counts) - counts, np.append(terms, [-1]).astype(np.int32)
        saving = max(_LEAST_SAVING, _LEAST_SHARE * (targets.size + size))
        groups = _alike(np.argsort(counts, kind="stable"), counts, saving, size)

        def table(rows: np.ndarray) -> np.ndarray:
            ranks = np.arange(counts[rows].max(initial=0))
            return terms[np.where(ranks < counts[rows, None], starts[rows, None] + ranks, -1)]

        order = np.argsort(np.concatenate(groups)).astype(np.int32) if len(groups) > 1 else None
        return cls(tuple(map(table, groups)), order)

    @property
    def size(self) -> int:
        return sum(table.size for table in self.tables)

    def laid_out(self, places: np.ndarray, padding: int | None = None) -> list[np.ndarray]:
        """The tables with a place for each term. By default, padding repeats its row's first."""
        places = np.append(places, [padding or 0]).astype(np.int32)
        if padding is None:
            return [places[np.where(table < 0, table[:, :1], table)] for table in self.tables]
        return [places[table] for table in self.tables]

    def total(self, terms: Sequence[Array], reduce: Callable[..., Array] = jnp.sum) -> Array:
        """From the values of the tables' terms, which must be zero for padding."""
        rows = jnp.concatenate([reduce(table, axis=1) for table in terms])
        return rows if self.order is None else take(rows, self.order)


def _alike(rows: np.ndarray, counts: np.ndarray, saving: float, cost: int) -> list[np.ndarray]:
    """Rows that are sorted by length, in groups. To part them at all has this further cost."""
    lengths = counts[rows]
    saved = (lengths[-1:] - lengths) * np.arange(1, rows.size + 1)
    if saved.max(initial=0) < saving + cost:
        return [np.sort(rows)]
    halves = np.split(rows, [saved.argmax() + 1])
    return [group for half in halves for group in _alike(half, counts, saving, 0)]
