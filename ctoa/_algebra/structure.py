"""The structure of a problem's derivatives, as index arrays that are worked out once."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from ctoa._algebra import costs
from ctoa._algebra.products import Products
from ctoa._base.indexing import lookup, runs
from ctoa._base.pytrees import split_arrays, with_arrays
from ctoa._base.sums import Sums
from ctoa._base.target import for_accelerator
from ctoa._factors.band import Band
from ctoa._factors.dissection import dissect
from ctoa._factors.entrywise import Entrywise
from ctoa._factors.frontal import Frontal
from ctoa._factors.schedule import Schedule, schedule
from ctoa._factors.sparse import SparseCholesky
from ctoa._problem.standard import Problem
from ctoa._sparsity.aggregation import aggregate
from ctoa._sparsity.colouring import colour
from ctoa._sparsity.dependence import Pattern, gathering, incidence
from ctoa._sparsity.detection import Detected, detect

# How many times fewer variables a coarse problem has, and its most work for each fine one.
_COARSENING, _COARSE_WORK = 24, 1000
# The size of a dense block. A coarse problem is small, and so can afford larger ones.
_BLOCK, _COARSE_BLOCK = 24, 96
# On an accelerator a level of blocks costs more for its launches than for its arithmetic.
_ACCELERATOR_BLOCK = 64
_MAX_COARSENINGS = 6
# A row with this many entries is cheap, however few variables there are.
_ALWAYS_NARROW = 16
# No other factor beats a band this narrow.
_NARROW_BAND = 16
# Fronts take seconds to compile, so they must be this many times as quick as a loop.
_COMPILING = 1.3


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """The entries of a matrix that may be other than zero, row by row.

    Attributes:
        sources: Where each is found in the flattened products with the colours.
    """

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray

    @property
    def pattern(self) -> Pattern:
        return incidence(self.rows, self.columns, self.shape)

    @functools.cached_property
    def by_row(self) -> Sums:
        return Sums.of(self.rows, self.shape[0])

    @functools.cached_property
    def by_column(self) -> Sums:
        return Sums.of(self.columns, self.shape[1])


class Compression(NamedTuple):
    """How to get H and J from a few products. Either is None if it has to stay a product.

    Attributes:
        colours: That of each variable. A product is taken with each colour's indicator.
        jacobian: Without its wide rows.
        wide: The rows of J that are got one by one in reverse mode, and kept in full.
        decisive: As for `Algebra`.
    """

    colours: np.ndarray
    hessian: Sparsity | None
    jacobian: Sparsity | None
    wide: np.ndarray
    decisive: frozenset[int] = frozenset()

    @property
    def has_narrow_rows(self) -> bool:
        return self.jacobian is not None and self.jacobian.rows.size > 0


class Assembly(NamedTuple):
    """How to fill in and factor the sparse part of H + Jᵀ diag(weights) J.

    Attributes:
        from_hessian: For each entry that is factored, that of H, or one past the last for none.
        pairs: Rows of two entries of J, whose product is a term of `gram`.
        gram: The sums that make the entries of JᵀJ.
    """

    cholesky: SparseCholesky
    from_hessian: np.ndarray
    pairs: np.ndarray
    gram: Sums


class Coarsening(NamedTuple):
    """H, summed over aggregates of variables.

    Attributes:
        sources, targets: Which entries of H are added to which of the schedule.
    """

    aggregates: np.ndarray
    schedule: Schedule
    sources: np.ndarray
    targets: np.ndarray


def patterns(problem: Problem, x: Any, budget: int, constants: int) -> Detected:
    """Those of H and J, for any x, any multipliers and any of the problem's data.

    The first `constants` of its arrays are no data, and their values count.
    """
    arrays, rest = split_arrays(problem.evaluate)

    def products(direction: Array, x: Array, multipliers: Array, *arrays: Any) -> Any:
        at = dataclasses.replace(problem, evaluate=with_arrays(arrays, rest))
        return Products(at, x, multipliers).both_times(direction)

    multipliers = jax.eval_shape(lambda x: problem.evaluate(x)[1], x)
    return detect(products, (x, x, multipliers, *arrays), budget, range(3, 3 + constants))


def widest_narrow_row(n: int) -> float:
    """A row of k entries puts k² into a factor, which beyond 2√n is more than a few vectors."""
    return max(2 * math.sqrt(n), _ALWAYS_NARROW)


def _crowded(pattern: Pattern) -> np.ndarray:
    """Which rows have so many entries that they would spoil a colouring, or fill a factor."""
    counts = np.diff(pattern.indptr)
    return counts > max(widest_narrow_row(pattern.shape[1]), 4 * np.median(counts))


def compress(
    hessian: Pattern | None, jacobian: Pattern | None, shape: tuple[int, int], most_rows: int
) -> Compression:
    """With up to `most_rows` colours and as many wide rows. What needs more stays a product."""
    m, n = shape
    wide = np.ones(m, bool)
    if jacobian is not None and m:
        wide = np.diff(jacobian.indptr) > widest_narrow_row(n)
    known = wide.sum() <= most_rows
    narrow = sparse.csr_array(shape, dtype=bool)
    if known and jacobian is not None:
        narrow = sparse.diags_array(~wide, dtype=bool).tocsr() @ jacobian

    hubs, others = np.zeros(n, bool), sparse.csr_array((0, n), dtype=bool)
    if hessian is not None:
        hessian = hessian + hessian.T + sparse.eye_array(n, dtype=bool)
        hubs = _crowded(hessian)
        others = hessian[~hubs]
    stacked = sparse.vstack([others, narrow], format="csr")
    colours = np.full(n, np.diff(stacked.indptr).max(initial=0))
    if colours[0] <= most_rows:
        # A hub gets a colour of its own. That yields its column, and by symmetry its row.
        colours = colour(stacked)
        colours[hubs] = colours[~hubs].max(initial=-1) + 1 + np.arange(hubs.sum())
    if colours.max() >= most_rows:
        if hessian is not None:
            return compress(None, jacobian, shape, most_rows)
        return Compression(np.zeros(n, np.int32), None, None, np.zeros(0, np.int32))

    def sparsity(pattern: Pattern, mirrored: np.ndarray) -> Sparsity:
        pattern.sort_indices()
        rows, columns = pattern.nonzero()
        direct = colours[columns] * pattern.shape[0] + rows
        sources = np.where(mirrored[rows], colours[rows % n] * n + columns, direct)
        return Sparsity(pattern.shape, *(a.astype(np.int32) for a in (rows, columns, sources)))

    return Compression(
        colours,
        None if hessian is None else sparsity(hessian, hubs),
        sparsity(narrow, np.zeros(m, bool)) if known else None,
        np.flatnonzero(wide & known).astype(np.int32),
    )


def _plan_factor(
    graph: Pattern, block: int, most_work: float, most_storage: float
) -> Schedule | None:
    # The blocks themselves are seldom a tenth of the work, unless there is just one.
    tree = dissect(graph, _crowded(graph), block, most_work / 3)
    found = tree and schedule(graph, tree, most_storage)
    return found if found and found.work <= most_work and found.storage <= most_storage else None


def _quickest(graph: Pattern, most_work: float, most_storage: float) -> SparseCholesky | None:
    """Loops of small steps suit a CPU alone."""
    on_cpu = not for_accelerator()
    band = Band.of(graph) if on_cpu else None
    if band is not None and band.sources.shape[1] <= _NARROW_BAND:
        return band
    schedule = _plan_factor(graph, _BLOCK, most_work, most_storage)
    if schedule and not on_cpu:
        schedule = _plan_factor(graph, _ACCELERATOR_BLOCK, most_work, most_storage) or schedule
    options: list[SparseCholesky | None] = [band, schedule and Frontal(schedule)]
    if on_cpu:
        times = [costs.TIME_PER_WORK * most_work, *(option.time for option in options if option)]
        options.append(Entrywise.of(graph, _COMPILING * min(times)))

    def time(option: SparseCholesky) -> float:
        return option.time * (_COMPILING if isinstance(option, Frontal) else 1)

    return min(filter(None, options), key=time, default=None)


def assemble(compression: Compression, most_work: float, most_storage: float) -> Assembly | None:
    """None if the factor would be too costly. Where H is a product, it has J's part alone."""
    hessian, jacobian = compression.hessian, compression.jacobian
    if jacobian is None:
        return None
    counts = np.bincount(jacobian.rows, minlength=jacobian.shape[0])
    if np.sum(counts.astype(float) ** 2) > most_storage / 4:
        return None
    graph = jacobian.pattern.T @ jacobian.pattern
    graph += sparse.eye_array(graph.shape[0], dtype=bool) if hessian is None else hessian.pattern
    found = _quickest(graph.tocsr(), most_work, most_storage)
    if found is None:
        return None

    repeats = counts[jacobian.rows]
    first = np.repeat(np.arange(repeats.size), repeats)
    second = runs((np.cumsum(counts) - counts)[jacobian.rows], repeats)
    entries = found.rows, found.columns
    targets = lookup(*entries, (jacobian.columns[first], jacobian.columns[second]))
    kept = targets < found.rows.size
    from_hessian = first[:0] if hessian is None else lookup(hessian.rows, hessian.columns, entries)
    pairs = np.array([first[kept], second[kept]], np.int32)
    return Assembly(found, from_hessian, pairs, Sums.of(targets[kept], found.rows.size))


def coarsen(hessian: Sparsity) -> Coarsening | None:
    """The finest coarse problem that is cheap to factor, if there is one."""
    n, graph = hessian.shape[0], hessian.pattern
    aggregates = np.arange(n, dtype=np.int32)
    for _ in range(_MAX_COARSENINGS):
        # A hub would draw everything into one aggregate.
        apart = sparse.diags_array(~_crowded(graph), dtype=bool)
        labels = aggregate(
            (apart @ graph @ apart + sparse.eye_array(*graph.shape, dtype=bool)).tocsr()
        )
        members = gathering(labels, labels.max() + 1)
        aggregates, graph = labels[aggregates], members @ graph @ members.T
        if _COARSENING * graph.shape[0] > n:
            continue
        if found := _plan_factor(graph.tocsr(), _COARSE_BLOCK, _COARSE_WORK * n, _COARSE_WORK * n):
            wanted = aggregates[hessian.rows], aggregates[hessian.columns]
            targets = lookup(found.rows, found.columns, wanted)
            sources = np.flatnonzero(targets < found.rows.size).astype(np.int32)
            return Coarsening(aggregates, found, sources, targets[sources])
    return None
