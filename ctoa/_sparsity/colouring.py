"""Groups the columns of a sparse matrix, so that one product yields all those of a group."""

import itertools

import numpy as np

from ctoa._sparsity.dependence import Pattern


def colour(pattern: Pattern) -> np.ndarray:
    """A colour for each column, such that no row has two of one colour.

    Each takes the first colour that is free (Curtis, Powell and Reid, 1974).
    """
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    present = [0] * pattern.shape[0]  # The colours in each row, as bits.
    colours = []
    for start, end in itertools.pairwise(starts):
        taken = 0
        for row in rows[start:end]:
            taken |= present[row]
        free = ~taken & (taken + 1)
        for row in rows[start:end]:
            present[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)
