"""Sparse Cholesky factors, by the multifrontal method of Duff and Reid (1983).

All fronts at one depth of the tree are independent, and are factored as a batch of dense matrices.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.indexing import add_at, take
from ctoa._factors import partitioned
from ctoa._factors.cholesky import raised
from ctoa._factors.schedule import Batch, Schedule

# Nanoseconds for a batch, for a front, for each entry of a front, and for each operation.
_BATCH, _FRONT, _ENTRY, _FLOP = 3e4, 2e3, 6.0, 0.1


class Panel(NamedTuple):
    """The rows of the upper triangular factor that belong to a batch of fronts."""

    block: Array
    coupling: Array


def factor(schedule: Schedule, entries: Array, diagonal: Array) -> tuple[list[Any], Array]:
    """The factor of the matrix with these entries and this added diagonal, and whether it failed.

    Only the upper triangle of a front is ever read.
    """
    if partitioned.suits(schedule):
        return partitioned.factor(schedule, entries, diagonal)
    diagonal = take(jnp.append(diagonal, 1), schedule.variables)
    handed_up: list[tuple[Batch, Array]] = []
    panels, failed = [], jnp.array(False)
    for level in schedule.levels:
        storage = jnp.zeros_like(entries, shape=(level.size,))
        storage = add_at(storage, level.places, entries[level.entries])
        for batch, update in handed_up:
            # Left as constants, the compiler would work out a place for every entry, and keep it.
            rows, columns = lax.optimization_barrier((batch.parent_rows, batch.parent_columns))
            storage = add_at(storage, rows[:, :, None] + columns[:, None, :], update)

        handed_up = []
        for batch in level.batches:
            fronts = storage[batch.start : batch.start + math.prod(batch.shape)]
            fronts, size = fronts.reshape(batch.shape), batch.pivots
            added = _rows(diagonal, batch.first_slot, len(fronts), size)
            block = fronts[:, :size, :size]
            block = jnp.where(jnp.eye(size, dtype=bool), raised(block + added[:, None]), block)
            # The transposes are in the order in which LAPACK stores a matrix, so nothing moves.
            block = lax.linalg.cholesky(block.mT, symmetrize_input=False)
            failed |= jnp.isnan(block[:, -1, -1]).any()
            coupling = fronts[:, :size, size:]
            if coupling.size:
                coupling = lax.linalg.triangular_solve(
                    block, coupling.mT, left_side=False, lower=True, transpose_a=True
                ).mT
                gram = jnp.matmul(coupling.mT, coupling, precision=lax.Precision.HIGHEST)
                handed_up.append((batch, fronts[:, size:, size:] - gram))
            panels.append(Panel(block, coupling))
    return panels, failed


def solve(schedule: Schedule, panels: list[Any], vector: Array) -> Array:
    if partitioned.suits(schedule):
        return partitioned.solve(schedule, panels, vector)
    batches = schedule.batches
    padded, halfway = take(jnp.append(vector, 0), schedule.variables), []
    for batch, (block, coupling) in zip(batches, panels, strict=True):
        part = _substitute(block, _rows(padded, batch.first_slot, *block.shape[:2]), False)
        padded = add_at(padded, batch.border, -jnp.sum(coupling * part[:, :, None], axis=1))
        halfway.append(part)
    for batch, (block, coupling), part in zip(
        batches[::-1], panels[::-1], halfway[::-1], strict=True
    ):
        part -= jnp.sum(coupling * take(padded, batch.border)[:, None, :], axis=2)
        part = _substitute(block, part, True)
        padded = lax.dynamic_update_slice(padded, part.ravel(), [batch.first_slot])
    return take(padded, schedule.slots)


def _rows(vector: Array, start: int, count: int, size: int) -> Array:
    return vector[start : start + count * size].reshape(count, size)


def _substitute(lower: Array, rows: Array, transpose: bool) -> Array:
    return lax.linalg.triangular_solve(
        lower, rows[:, :, None], left_side=True, lower=True, transpose_a=transpose
    )[:, :, 0]


class Frontal(NamedTuple):
    """A `SparseCholesky` whose work is in dense blocks, side by side. It suits an accelerator."""

    schedule: Schedule

    @property
    def rows(self) -> np.ndarray:
        return self.schedule.rows

    @property
    def columns(self) -> np.ndarray:
        return self.schedule.columns

    @property
    def time(self) -> float:
        schedule = self.schedule
        fronts = sum(_BATCH + _FRONT * batch.shape[0] for batch in schedule.batches)
        return (
            fronts + _ENTRY * sum(level.size for level in schedule.levels) + _FLOP * schedule.work
        )

    def factor(self, entries: Array, diagonal: Array) -> tuple[list[Panel], Array]:
        return factor(self.schedule, entries, diagonal)

    def solve(self, factor: list[Panel], vector: Array) -> Array:
        return solve(self.schedule, factor, vector)
