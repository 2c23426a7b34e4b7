"""Turns an elimination tree into batches of dense fronts of one shape, with all their indices."""

from typing import NamedTuple

import numpy as np

from ctoa._factors.dissection import Tree
from ctoa._sparsity.dependence import Pattern, gathering, incidence

# A further batch costs time to compile. It must save this many entries of padding, and this share
# of the entries of all fronts.
_LEAST_SAVING, _LEAST_SHARE = 200_000, 0.1
# Fronts are freed level by level, so all of them together may be this many times what fits.
_LEVELS_ALIVE = 10


class Batch(NamedTuple):
    """Fronts that are eliminated together. A front holds a block, and then its border.

    The border is the later variables that eliminating the block couples with each other.

    Attributes:
        pivots: The padded size of a block.
        first_slot: Where the blocks lie, one after another, in the padded vector.
        border: The slot of each variable of each border. Padding has the last slot.
        start: Where the fronts lie in their level's flat storage.
        parent_rows: For each variable of each border, where its row of the parent's front starts
            in the next level's storage. Padding, whose entries are zero, goes to the first row.
        parent_columns: Likewise, its column there.
    """

    pivots: int
    first_slot: int
    border: np.ndarray
    start: int
    parent_rows: np.ndarray
    parent_columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        count, width = self.border.shape
        return count, self.pivots + width, self.pivots + width


class Level(NamedTuple):
    """The batches at one depth of the tree.

    Attributes:
        size: That of their flat storage.
        entries: Which of the matrix's entries belong to them.
        places: Where those go in the storage.
    """

    batches: tuple[Batch, ...]
    size: int
    entries: slice
    places: np.ndarray


class Schedule(NamedTuple):
    """How to factor matrices of one pattern.

    Attributes:
        levels: From the leaves to the root.
        slots: The place of each variable in the padded vector.
        variables: The variable in each slot, or n for padding.
        rows, columns: One of each symmetric pair of entries, in the order that the levels take.
    """

    levels: tuple[Level, ...]
    slots: np.ndarray
    variables: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def batches(self) -> list[Batch]:
        return [batch for level in self.levels for batch in level.batches]

    @property
    def work(self) -> float:
        """The floating-point operations of one factorization."""
        shapes = [(b.pivots, *b.border.shape) for b in self.batches]
        return sum(count * (p**3 / 3 + p * p * r + 2 * p * r * r) for p, count, r in shapes)

    @property
    def storage(self) -> int:
        """The entries of the factor, and of the two largest levels that lead to it."""
        factor = sum(b.shape[0] * b.shape[1] * b.pivots for b in self.batches)
        return factor + 2 * max(level.size for level in self.levels)


def schedule(graph: Pattern, tree: Tree, most_storage: float) -> Schedule | None:
    """The schedule for a symmetric pattern with a full diagonal, unless it is far too large."""
    n, sizes = tree.owners.size, np.bincount(tree.owners, minlength=tree.parents.size)
    borders = _borders(graph, tree)
    widths = np.diff(borders.indptr)
    entries = np.sum((sizes + widths).astype(float) ** 2)
    if entries > _LEVELS_ALIVE * most_storage:
        return None
    saving = max(_LEAST_SAVING, _LEAST_SHARE * entries)
    groups = [
        _alike(np.flatnonzero((tree.depths == depth) & (sizes > 0)), sizes, widths, saving)
        for depth in range(tree.depths.max(), -1 if sizes[0] else 0, -1)
    ]

    # For each block: its first slot, and the padded block, side and start of its front.
    first, padded, side, start = np.zeros((4, sizes.size), int)
    slot_count, level_sizes = 0, []
    for level in groups:
        size = 0
        for blocks in level:
            pivots, steps = sizes[blocks].max(), np.arange(blocks.size)
            full = pivots + widths[blocks].max()
            first[blocks], start[blocks] = slot_count + pivots * steps, size + full**2 * steps
            padded[blocks], side[blocks] = pivots, full
            slot_count, size = slot_count + pivots * blocks.size, size + full**2 * blocks.size
        level_sizes.append(int(size))
    if max(level_sizes) > most_storage:
        return None

    order = np.argsort(tree.owners, kind="stable")
    slots = np.empty(n, int)
    slots[order] = np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(n)
    variables = np.full(slot_count + 1, n, np.int32)
    variables[slots] = np.arange(n)
    # With every border in the order of the slots, a triangle of a front maps into its parent's.
    holders, members = borders.nonzero()
    keys = np.sort(holders.astype(int) * (slot_count + 1) + slots[members])

    def place(blocks: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The row that each of these slots has in the front of each of these blocks."""
        rank = np.searchsorted(keys, blocks * (slot_count + 1) + wanted) - borders.indptr[blocks]
        own = wanted - first[blocks]
        return np.where(own < padded[blocks], own, padded[blocks] + rank)

    def batch(blocks: np.ndarray) -> Batch:
        real = np.arange(widths[blocks].max()) < widths[blocks, None]
        border = np.full(real.shape, slot_count)
        ranks = borders.indptr[blocks, None] + np.arange(real.shape[1])
        border[real] = keys[ranks[real]] % (slot_count + 1)
        parents = tree.parents[blocks, None]
        columns = np.where(real, place(parents, border), 0)
        rows = start[parents] + side[parents] * columns
        border, rows, columns = (a.astype(np.int32) for a in (border, rows, columns))
        one = blocks[0]
        return Batch(int(padded[one]), int(first[one]), border, int(start[one]), rows, columns)

    rows, columns = graph.nonzero()
    upper = np.flatnonzero(slots[rows] <= slots[columns])
    upper = upper[np.lexsort((slots[columns[upper]], slots[rows[upper]]))]
    rows, columns = rows[upper], columns[upper]
    owners = tree.owners[rows]
    places = start[owners] + side[owners] * (slots[rows] - first[owners])
    places = (places + place(owners, slots[columns])).astype(np.int32)
    ends = np.cumsum([0, *np.bincount(tree.depths[owners])[::-1]]).tolist()
    levels = tuple(
        Level(tuple(map(batch, level)), size, slice(begin, end), places[begin:end])
        for level, size, begin, end in zip(groups, level_sizes, ends, ends[1:], strict=False)
    )
    return Schedule(levels, slots.astype(np.int32), variables, rows, columns)


def _borders(graph: Pattern, tree: Tree) -> Pattern:
    """A row for each block: the later neighbours of its own variables, and of its children's."""
    count = tree.parents.size
    blocks, members = (gathering(tree.owners, count) @ graph).nonzero()
    depths = tree.depths[tree.owners]
    found, passed = [], np.zeros((2, 0), int)
    for depth in range(tree.depths.max(), 0, -1):
        here = tree.depths[blocks] == depth
        pairs = np.hstack([passed, [blocks[here], members[here]]])
        later = pairs[:, depths[pairs[1]] < depth]
        found.append(np.array(incidence(later[0], later[1], (count, depths.size)).nonzero()))
        passed = np.array([tree.parents[found[-1][0]], found[-1][1]])
    pairs = np.hstack([passed[:, :0], *found])
    return incidence(pairs[0], pairs[1], (count, depths.size))


def _alike(
    blocks: np.ndarray, sizes: np.ndarray, widths: np.ndarray, saving: float
) -> list[np.ndarray]:
    """The blocks, in groups within which padding all to one shape wastes little."""

    def padded_entries(ordered: np.ndarray) -> np.ndarray:
        sides = np.maximum.accumulate(sizes[ordered]) + np.maximum.accumulate(widths[ordered])
        return np.arange(1, ordered.size + 1) * sides.astype(float) ** 2

    whole, options = padded_entries(blocks)[-1], []
    for measure in (sizes, widths, sizes + widths) if blocks.size > 1 else ():
        ordered = blocks[np.argsort(measure[blocks], kind="stable")]
        split = padded_entries(ordered)[:-1] + padded_entries(ordered[::-1])[-2::-1]
        options.append((split.min(), np.split(ordered, [split.argmin() + 1])))
    least, halves = min(options, key=lambda option: option[0], default=(whole, []))
    if whole - least < saving:
        return [blocks]
    return [group for half in halves for group in _alike(np.sort(half), sizes, widths, saving)]
