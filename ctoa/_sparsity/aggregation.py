"""Gathers neighbouring variables into aggregates, which are the variables of a coarser problem."""

import numpy as np

from ctoa._sparsity.dependence import Pattern


def aggregate(graph: Pattern) -> np.ndarray:
    """An aggregate for each vertex of a symmetric pattern with a full diagonal.

    Each forms around one vertex of a maximal independent set, which is found as by Luby (1986).
    """

    def greatest_nearby(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values[graph.indices], graph.indptr[:-1])

    count = graph.shape[0]
    ranks = np.random.default_rng(0).permutation(count).astype(np.int32)
    centres, undecided = np.zeros(count, bool), np.ones(count, bool)
    while undecided.any():
        centres |= undecided & (greatest_nearby(np.where(undecided, ranks, -1)) == ranks)
        undecided &= ~(graph @ centres)
    labels = np.cumsum(centres, dtype=np.int32) - 1
    strongest = greatest_nearby(np.where(centres, ranks, -1))
    return labels[np.argsort(ranks)][strongest]
