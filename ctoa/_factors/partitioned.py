"""The multifrontal factor with each front inverted (Alvarado and Schreiber, 1993).

A solve is then one product for each level of the tree, up and down, and nothing is scattered. That
takes an accelerator half the launches. On a band, the number of levels is logarithmic.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.indexing import take
from ctoa._base.sums import Sums
from ctoa._base.target import for_accelerator
from ctoa._factors.schedule import Batch, Schedule
from ctoa._factors.sparse import with_diagonal

# Each entry of a front needs an index. With more, arithmetic takes longer than launches anyway.
_MOST_ENTRIES = 10**6


def suits(schedule: Schedule) -> bool:
    return for_accelerator() and sum(level.size for level in schedule.levels) <= _MOST_ENTRIES


def factor(schedule: Schedule, entries: Array, diagonal: Array) -> tuple[list[Array], Array]:
    """For each batch of fronts [[A, B], [Bᵀ, D]], with A = LLᵀ: L⁻¹ above -BᵀA⁻¹."""
    entries, inverses = with_diagonal(schedule, entries, diagonal), []
    handed_up: list[tuple[Array, np.ndarray]] = []
    for level in schedule.levels:
        terms, handed_up = [(entries[level.entries], level.places), *handed_up], []
        for batch in level.batches:
            fronts = _summed(terms, batch.start, math.prod(batch.shape)).reshape(batch.shape)
            count, size = len(fronts), batch.pivots
            slots = schedule.variables[batch.first_slot :][: count * size].reshape(count, size, 1)
            is_padding = (slots == diagonal.size) & np.eye(size, dtype=bool)
            block = jnp.where(is_padding, 1, fronts[:, :size, :size])
            lower = lax.linalg.cholesky(block.mT, symmetrize_input=False)
            unit = np.eye(size, batch.shape[1], dtype=block.dtype)[None]
            right = jnp.where(unit.any(axis=1, keepdims=True), unit, fronts[:, :size])
            both = lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)
            products = jnp.matmul(both[:, :, size:].mT, both, precision=lax.Precision.HIGHEST)
            inverses.append(jnp.concatenate([both[:, :, :size], -products[:, :, :size]], axis=1))
            handed_up.append(
                (fronts[:, size:, size:] - products[:, :, size:], _targets(batch, schedule))
            )
    corners = [inverse[:, inverse.shape[2] - 1, -1] for inverse in inverses]
    return inverses, ~jnp.isfinite(jnp.concatenate(corners)).all()


def solve(schedule: Schedule, inverses: list[Array], vector: Array) -> Array:
    terms, halfway = [(vector, schedule.slots)], []
    for batch, inverse in zip(schedule.batches, inverses, strict=True):
        count, _, size = inverse.shape
        own = _summed(terms, batch.first_slot, count * size).reshape(count, 1, size)
        both = jnp.sum(inverse * own, axis=2)
        terms.append((both[:, size:], batch.border))
        halfway.append(both[:, :size])

    # The slots from a batch's own on, with the last one for padding.
    known = jnp.zeros_like(vector, shape=(1,))
    for batch, inverse, part in zip(
        schedule.batches[::-1], inverses[::-1], halfway[::-1], strict=True
    ):
        border = take(known, batch.border - np.int32(batch.first_slot + part.size))
        found = jnp.sum(inverse * jnp.concatenate([part, border], axis=1)[:, :, None], axis=1)
        known = jnp.concatenate([found.ravel(), known])
    return take(known, schedule.slots)


def _targets(batch: Batch, schedule: Schedule) -> np.ndarray:
    """Where the upper triangle of each update goes in the next level. The rest goes to -1."""
    is_real = batch.border < schedule.variables.size - 1
    places = batch.parent_rows[:, :, None] + batch.parent_columns[:, None, :]
    return np.where(np.triu(is_real[:, :, None] & is_real[:, None, :]), places, -1)


def _summed(terms: Sequence[tuple[Array, np.ndarray]], start: int, size: int) -> Array:
    """For each of these targets, the sum of the values that have it."""
    total = jnp.zeros_like(terms[0][0], shape=(size,))
    for values, targets in terms:
        places = np.flatnonzero((targets >= start) & (targets < start + size))
        if places.size:
            sums, padded = Sums.of(targets.ravel()[places] - start, size), jnp.append(values, 0)
            total += sums.total([take(padded, t) for t in sums.laid_out(places, values.size)])
    return total
