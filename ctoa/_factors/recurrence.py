"""Sums of products that feed each other, as one loop whose indices are worked out in advance."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.devices import counted
from ctoa._base.indexing import at, runs, take, with_window

# The results of one pass of the loop, and the products in each.
_BATCH, _PRODUCTS = 16, 4
# Nanoseconds for a pass.
PASS_TIME = 110
# Every vector of values begins with these numbers.
CONSTANTS = 0.0, 1.0, -1.0
ZERO, ONE, MINUS_ONE = range(3)


class Results(NamedTuple):
    """Each is (first - Σ products) * scale. A product is a value times one or more coefficients.

    Attributes:
        levels: A result reads only those of lower levels.
        firsts: The number of a given value.
        scales: The number of a coefficient. Where the coefficients are values too there is no
            scale, and this is `ZERO` for a result that is to be inverted.
        counts: How many products each has.
    """

    levels: np.ndarray
    firsts: np.ndarray
    scales: np.ndarray
    counts: np.ndarray


class Recurrence(NamedTuple):
    """Values are numbered with the given ones first, and then the results.

    Attributes:
        places: Where the value of each number ends up.
        table: The places of the firsts, the scales, and each product's factors, each for all
            passes. A processor then fetches them ahead. With those of one pass side by side it
            does not, and a table beyond its cache takes three times as long.
    """

    places: np.ndarray
    table: np.ndarray

    @classmethod
    def of(
        cls, given: int, results: Results, products: np.ndarray, own_coefficients: bool
    ) -> Recurrence:
        """`products` has a column for each, in the order of their results, with its value last.

        With `own_coefficients`, the coefficients are values too.
        """
        results, products, count = *_shortened(given, results, products), results.levels.size
        is_copy = (results.counts == 0) & (results.scales == ONE)
        places = np.r_[np.arange(given), results.firsts]
        results = Results(*(field[~is_copy] for field in results))
        order = np.argsort(results.levels, kind="stable")
        sizes = np.unique_counts(results.levels).counts
        padded = -(-sizes // _BATCH) * _BATCH
        slots = np.empty_like(order)
        slots[order] = runs(np.cumsum(padded) - padded, sizes)
        places[given + np.flatnonzero(~is_copy)] = given + slots

        def coefficients(numbers: np.ndarray) -> np.ndarray:
            return places[numbers] if own_coefficients else numbers

        table = np.zeros((2 + len(products) * _PRODUCTS, padded.sum()), np.int32)
        table[1] = ONE
        table[0, slots], table[1, slots] = results.firsts, results.scales
        owners, ranks = np.repeat(slots, results.counts), runs(0 * slots, results.counts)
        for k, factors in enumerate([*map(coefficients, products[:-1]), places[products[-1]]]):
            table[2 + len(products) * ranks + k, owners] = factors
        # Reading the table is much of the time, so it is as narrow as its places allow.
        kind = np.uint16 if table.max(initial=0) < 2**16 else np.uint32
        table = table.reshape(len(table), -1, _BATCH).astype(kind)
        return cls(places[: given + count].astype(np.int32), table)

    @property
    def passes(self) -> int:
        return self.table.shape[1]

    def run(self, given: Array, coefficients: Array | None = None) -> Array:
        table, length = jnp.asarray(self.table), (len(self.table) - 2) // _PRODUCTS

        def advance(k: Array, values: Array) -> Array:
            rows = at(table, k, 1).astype(np.uint32)
            own = values if coefficients is None else coefficients
            total = take(values, rows[0])
            for last in range(1 + length, len(rows), length):
                factors = [take(own, rows[q]) for q in range(last + 1 - length, last)]
                total -= functools.reduce(lax.mul, factors, take(values, rows[last]))
            if coefficients is None:
                total = jnp.where(rows[1] == ZERO, 1 / total, total)
            else:
                total *= take(coefficients, rows[1])
            return with_window(values, total, given.size + k * _BATCH)

        values = jnp.pad(given, (0, self.passes * _BATCH))
        if coefficients is not None:
            values += jnp.zeros_like(coefficients, shape=())
        return counted(self.passes, advance, values) if self.passes else values


def _shortened(given: int, results: Results, products: np.ndarray) -> tuple[Results, np.ndarray]:
    """With each long sum cut into pieces, which are further results just below its level."""
    step = 0.5
    while (long := results.counts > _PRODUCTS).any():
        counts, is_moved = results.counts[long], np.repeat(long, results.counts)
        pieces = -(-counts // _PRODUCTS)
        sizes = np.minimum(
            np.repeat(counts, pieces) - _PRODUCTS * runs(0 * pieces, pieces), _PRODUCTS
        )
        same = np.ones_like(sizes)
        levels = np.repeat(results.levels[long], pieces) - step
        added = Results(levels, ZERO * same, ONE * same, sizes)

        shorter = np.where(long, -(-results.counts // _PRODUCTS), results.counts)
        kept, is_new = np.full((len(products), shorter.sum()), ONE), np.repeat(long, shorter)
        kept[:, ~is_new] = products[:, ~is_moved]
        kept[0, is_new], kept[-1, is_new] = MINUS_ONE, given + shorter.size + np.arange(sizes.size)
        products, step = np.hstack([kept, products[:, is_moved]]), step / 2
        results = Results(*map(np.append, results._replace(counts=shorter), added, strict=True))
    return results, products
