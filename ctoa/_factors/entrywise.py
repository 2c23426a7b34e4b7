"""Sparse LDLᵀ factors entry by entry, for patterns with tiny dense blocks, as a grid has.

The variables are taken in the order of least degree, and all columns at one height of the
elimination tree together. The last ones have filled in, and are factored as a dense matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.linalg import spilu

from ctoa._base.indexing import lookup, runs, take
from ctoa._factors import cholesky, indefinite
from ctoa._factors.recurrence import CONSTANTS, ONE, PASS_TIME, ZERO, Recurrence, Results
from ctoa._factors.sparse import with_diagonal
from ctoa._sparsity.dependence import Pattern

# Past this many products, their indices take longer to compile than they can save.
_MOST_PRODUCTS = 10**6
# Nanoseconds for a product, and for a level of the tree in a factorization and two solves.
_PRODUCT, _LEVEL = 4.0, 10 * PASS_TIME
# The same for the dense part: for each entry, and for each operation.
_DENSE_ENTRY, _DENSE_FLOP = 6.0, 0.06
# How many times as long that part takes if it is not definite, and so is not LAPACK's.
_INDEFINITE = 2.8
# A variable with this many times √n neighbours goes last, as in AMD. It would slow the ordering.
_CROWDED = 10
_FIRST = len(CONSTANTS)


class Entrywise(NamedTuple):
    """Three recurrences: for the factor, and for the solves with it and with its transpose.

    Attributes:
        order: The variables as they are eliminated.
        pivots: Where the inverse pivots of the sparse columns are among the factor's values.
        rest: Likewise, the matrix that is left for the dense part.
        negatives: How many eigenvalues of a matrix are to be negative. With any other count, its
            factorization fails.
    """

    rows: np.ndarray
    columns: np.ndarray
    order: np.ndarray
    pivots: np.ndarray
    rest: np.ndarray
    factoring: Recurrence
    forward: Recurrence
    backward: Recurrence
    negatives: int

    @classmethod
    def of(cls, graph: Pattern, most_time: float, negatives: int = 0) -> Entrywise | None:
        if 2 * graph.nnz > _MOST_PRODUCTS:
            return None
        order = _by_least_degree(graph)
        found = _sparse_part(graph[order][:, order], most_time, negatives)
        if found is None:
            return None
        order, heights, below = order[found[0]], *found[1:]
        n, head, ranks = order.size, heights.size, np.argsort(order)
        rows, columns = graph.nonzero()
        lower = ranks[rows] >= ranks[columns]
        rows, columns = rows[lower], columns[lower]

        # The results are the inverse pivots, the entries of LD below them, and the triangle left.
        counts, tail = np.diff(below.indptr), head + np.array(np.tril_indices(n - head))
        owners, given = np.repeat(np.arange(head), counts), _FIRST + rows.size
        places = np.hstack([[np.arange(head)] * 2, [below.indices, owners], tail])
        numbers = given + head + np.arange(owners.size)
        earlier = np.arange(owners.size) - below.indptr[owners] + 1
        pairs = np.array(
            [np.repeat(np.arange(owners.size), earlier), runs(below.indptr[owners], earlier)]
        )
        targets = lookup(places[0], places[1], list(below.indices[pairs]))
        firsts = lookup(ranks[rows], ranks[columns], list(places))
        results = Results(
            levels=1.0 * np.r_[heights, np.full(n - head, n)][places[1]],
            firsts=np.where(firsts < rows.size, _FIRST + firsts, ZERO),
            scales=np.where(np.arange(firsts.size) < head, ZERO, ONE),
            counts=np.bincount(targets, minlength=firsts.size),
        )
        pairs = pairs[:, np.argsort(targets, kind="stable")]
        products = np.vstack([given + owners[pairs[0]], numbers[pairs]])
        factoring = Recurrence.of(given, results, products, own_coefficients=True)

        pivots, entries = factoring.places[given : given + head], factoring.places[numbers]
        rest = np.zeros((n - head, n - head), np.int32)
        rest[*(tail - head)] = rest[*(tail - head)[::-1]] = factoring.places[
            given + head + owners.size :
        ]
        solves = _solves(heights, below, pivots, entries)
        return cls(
            rows, columns, order.astype(np.int32), pivots, rest, factoring, *solves, negatives
        )

    @property
    def time(self) -> float:
        passes = self.factoring.passes + 2 * (self.forward.passes + self.backward.passes)
        return PASS_TIME * passes + _dense_time(len(self.rest), self.negatives)

    def factor(self, entries: Array, diagonal: Array) -> tuple[tuple[Array, ...], Array]:
        entries = with_diagonal(self, entries, diagonal)
        values = self.factoring.run(_after_constants(entries))
        if self.negatives:
            lower, last = indefinite.factor(take(values, self.rest))
        else:
            lower = lax.linalg.cholesky(take(values, self.rest).T, symmetrize_input=False)
            last = jnp.ones_like(lower[-1]) * jnp.sign(lower[-1, -1])
        pivots = jnp.concatenate([take(values, self.pivots), 1 / last])
        is_right = jnp.isfinite(pivots).all() & (jnp.sum(pivots < 0) == self.negatives)
        return (values, lower, pivots), ~is_right

    def solve(self, factor: tuple[Array, ...], vector: Array) -> Array:
        (values, lower, pivots), n, head = factor, self.order.size, self.pivots.size
        halfway = self.forward.run(_after_constants(take(vector, self.order)), values)
        halfway = take(halfway, self.forward.places[_FIRST + n :])
        last = pivots[head:] * cholesky.substitute(lower, halfway[head:], transpose=False)
        last = cholesky.substitute(lower, last, transpose=True)
        given = _after_constants(halfway[:head] / pivots[:head], last)
        places = np.r_[self.backward.places[_FIRST + n :], _FIRST + np.arange(head, n)]
        return take(
            self.backward.run(given, values), places[np.argsort(self.order)].astype(np.int32)
        )


def _after_constants(*vectors: Array) -> Array:
    return jnp.concatenate([jnp.array(CONSTANTS, vectors[0].dtype), *vectors])


def _dense_time(size: Any, negatives: int) -> Any:
    return size * size * (_DENSE_ENTRY + _DENSE_FLOP * size / 3) * (_INDEFINITE if negatives else 1)


def _by_least_degree(graph: Pattern) -> np.ndarray:
    """SciPy offers that order (Liu, 1985) only with a factor, so this takes the crudest."""
    is_crowded = np.diff(graph.indptr) > _CROWDED * graph.shape[0] ** 0.5
    last, others = np.flatnonzero(is_crowded), np.flatnonzero(~is_crowded)
    if not others.size:
        return last
    matrix = graph[others][:, others].astype(float) + others.size * sparse.eye_array(others.size)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    crude = spilu(matrix.tocsc(), 1.0, 1, diag_pivot_thresh=0, **options)
    return np.r_[others[np.argsort(crude.perm_c)], last]


def _sparse_part(
    graph: Pattern, most_time: float, negatives: int
) -> tuple[np.ndarray, np.ndarray, Pattern] | None:
    """The variables by height; and the heights and the entries of the columns that stay sparse."""
    n, upper = graph.shape[0], sparse.triu(graph, 1, format="csr")
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    columns, heights, entries = [set[int]() for _ in range(n)], [0] * n, 0
    for j, column in enumerate(columns):
        column.update(neighbours[starts[j] : starts[j + 1]])
        column.discard(j)
        if column:
            parent = min(column)
            columns[parent] |= column
            heights[parent] = max(heights[parent], heights[j] + 1)
        if (entries := entries + len(column)) > _MOST_PRODUCTS:
            return None

    order = np.argsort(heights, kind="stable")
    counts, levels = np.array([len(columns[j]) for j in order]), np.array(heights)[order]
    products = np.cumsum(np.r_[0, counts * (counts + 1) / 2 + 4 * counts])[:-1]
    dense = _dense_time(n - np.arange(n, dtype=float), negatives)
    times = np.where(
        products <= _MOST_PRODUCTS, _PRODUCT * products + _LEVEL * levels + dense, np.inf
    )
    if times.min() > most_time:
        return None
    head, ranks = times.argmin(), np.argsort(order)
    indices = ranks[[row for j in order[:head] for row in columns[j]]]
    pointers = np.r_[0, np.cumsum(counts[:head])]
    below = sparse.csr_array((np.ones(indices.size, bool), indices, pointers), shape=(head, n))
    below.sort_indices()
    return order, levels[:head], below


def _solves(
    heights: np.ndarray, below: Pattern, pivots: np.ndarray, entries: np.ndarray
) -> tuple[Recurrence, Recurrence]:
    (head, n), counts, rows = below.shape, np.diff(below.indptr), below.indices
    given, owners, own = _FIRST + n, np.repeat(np.arange(head), counts), _FIRST + np.arange(n)
    levels, scales = np.r_[heights, np.full(n - head, n)], np.r_[pivots, np.full(n - head, ONE)]
    by_row = np.argsort(rows, kind="stable")
    results = Results(1.0 * levels, own, scales, np.bincount(rows, minlength=n))
    products = np.array([entries, given + owners])[:, by_row]
    forward = Recurrence.of(given, results, products, own_coefficients=False)

    results = Results(-1.0 * heights, own[:head], pivots, counts)
    products = np.array([entries, np.where(rows < head, given, _FIRST) + rows])
    return forward, Recurrence.of(given, results, products, own_coefficients=False)
