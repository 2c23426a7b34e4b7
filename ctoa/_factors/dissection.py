"""Orders the variables for elimination, by nested dissection (George and Liu, 1978).

A separator cuts the graph of a matrix in two, and is eliminated after both halves. On a band this
is block cyclic reduction. On a square grid the factor has n log n entries, where a band has n^1.5.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ctoa._sparsity.dependence import Pattern

# Parts that are not even connected are packed together up to about this size.
_PACKED = 8


class Tree(NamedTuple):
    """Blocks of variables, each eliminated before its parent. Block 0 is the root; it may be empty.

    Attributes:
        owners: The block of each variable.
        parents: The parent of each block.
        depths: The number of blocks above each block.
    """

    owners: np.ndarray
    parents: np.ndarray
    depths: np.ndarray


def dissect(graph: Pattern, last: np.ndarray, block: int, most_work: float) -> Tree | None:
    """The tree for a symmetric pattern, with the variables `last` in its root.

    Separators are merged into blocks of up to `block` variables, and a part of half that is not
    cut: a larger one means more arithmetic, but fewer levels to compile. It is None as soon as the
    blocks alone are seen to take more than `most_work` operations.
    """
    owners = np.where(last, 0, -1)
    above = np.zeros_like(owners)  # For a variable that has no block yet, that block's parent.
    parents, depths, sizes = np.array([-1]), np.array([0]), np.array([last.sum()])
    while (left := np.flatnonzero(owners < 0)).size:
        remainder = graph[left][:, left]
        count, parts = csgraph.connected_components(remainder, directed=False)
        part_sizes, parent = np.bincount(parts), np.zeros(count, int)
        parent[parts] = above[left]
        taken = _separators(remainder, parts, part_sizes, 2 * part_sizes > block)
        taken_sizes = np.bincount(parts[taken], minlength=count)
        whole = taken_sizes == part_sizes

        joining = np.bincount(parent, taken_sizes * ~whole, sizes.size)
        merged = ~whole & (sizes + joining <= block)[parent]
        # Each block hands up a square as wide as its parent, so under a wide one fewer is better.
        room = np.clip(sizes[parent] // 2, _PACKED, block)
        labels = np.where(whole, _packs(parent, part_sizes * whole, room), -1 - np.arange(count))
        _, first, fresh = np.unique(labels[~merged], return_index=True, return_inverse=True)
        blocks = parent.copy()
        blocks[~merged] = sizes.size + fresh
        new_parents = parent[~merged][first]
        parents, depths = np.r_[parents, new_parents], np.r_[depths, depths[new_parents] + 1]

        owners[left[taken]], above[left] = blocks[parts[taken]], blocks[parts]
        sizes = np.bincount(owners[owners >= 0], minlength=parents.size)
        if np.sum(sizes.astype(float) ** 3) / 3 > most_work:
            return None
    return Tree(owners, parents, depths)


def _separators(
    graph: Pattern, parts: np.ndarray, sizes: np.ndarray, large: np.ndarray
) -> np.ndarray:
    """In each large part, the variables at one distance from an end. In the others, all."""
    if not large.any():
        return np.ones(parts.size, bool)
    weighted, starts = graph.astype(float), np.cumsum(sizes) - sizes
    distances = np.diff(graph.indptr).astype(float)
    for _ in range(2):
        ends = np.lexsort((distances, parts))[(starts + sizes - 1)[large]]
        distances = csgraph.dijkstra(weighted, indices=ends, min_only=True)
    distances = np.where(large[parts], distances, 0).astype(int)

    # Each distance in each part gets a number. A part has no more distances than variables.
    levels = starts[parts] + distances
    rows, columns = graph.nonzero()
    leads_on = np.zeros(parts.size, bool)
    leads_on[rows[distances[columns] > distances[rows]]] = True
    cut = np.bincount(levels[leads_on], minlength=parts.size)
    part = np.repeat(np.arange(sizes.size), sizes)
    within = np.cumsum(np.bincount(levels, minlength=parts.size)) - starts[part]
    smaller_side = np.minimum(within - cut, sizes[part] - within).astype(float)
    merit = np.where(cut > 0, smaller_side**2 / np.maximum(cut, 1), 0)
    best = np.lexsort((merit, part))[starts + sizes - 1]
    useful = large & (4 * smaller_side[best] > cut[best]) & (merit[best] > 0)
    return ~useful[parts] | (leads_on & (levels == best[parts]))


def _packs(parents: np.ndarray, sizes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """A label for each part, which tiny parts with one parent share."""
    tiny = 2 * sizes <= room
    order = np.lexsort((parents, ~tiny))
    filled = (np.cumsum(sizes[order]) - sizes[order]) // room[order]
    opens = (np.diff(filled) != 0) | (np.diff(parents[order]) != 0) | ~tiny[order][1:]
    labels = np.empty_like(order)
    labels[order] = np.r_[0, np.cumsum(opens)]
    return labels
