"""What is known of an array in a traced program: its value, or what each entry depends on."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

# A pattern is a boolean matrix with a row for each entry of an array, in C order, and a column for
# each entry of the program's input.
type Pattern = sparse.csr_array
# A product of patterns may visit this many times as many entries as it is allowed to keep.
_WORK_PER_ENTRY = 20


class TooDenseError(Exception):
    """A pattern would have more entries than is worth keeping."""


class Fact(NamedTuple):
    """One array. With neither a pattern nor a value, it is data that does not depend on the input.

    Attributes:
        compute: Gives its value, if that is a constant of the program. Few are ever asked for.
        dense: Whether it depends on the input in a way that was too dense to follow.
        sources: The known arguments from which its value comes, or on which its pattern rests.
    """

    shape: tuple[int, ...]
    pattern: Pattern | None = None
    compute: Callable[[], np.ndarray] | None = None
    dense: bool = False
    sources: frozenset[int] = frozenset()

    @classmethod
    def constant(cls, value: Any) -> Fact:
        return cls(np.shape(value), compute=functools.cache(lambda: np.asarray(value)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> np.ndarray:
        """The row of each entry, in the array's shape."""
        return np.arange(self.size, dtype=np.int32).reshape(self.shape)


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    places = np.ravel(rows).astype(np.int32), np.ravel(columns).astype(np.int32)
    return sparse.csr_array((np.ones(places[0].size, bool), places), shape=shape)


def picking(sources: np.ndarray, size: int) -> Pattern:
    """The map under which each entry is the one that `sources` names, or none if that is -1."""
    sources = np.ravel(sources)
    kept = sources >= 0
    starts = np.concatenate([[0], np.cumsum(kept)]).astype(np.int32)
    parts = np.ones(starts[-1], bool), sources[kept].astype(np.int32), starts
    return sparse.csr_array(parts, shape=(sources.size, size))


def gathering(targets: np.ndarray, size: int) -> Pattern:
    """The map under which each entry is added to the one that `targets` names, unless -1."""
    return picking(targets, size).T.tocsr()


def compose(step: Pattern, pattern: Pattern, budget: int) -> Pattern:
    """The pattern after a further linear map, if that is sure to stay within the budget."""
    counts = step @ np.diff(pattern.indptr).astype(np.int64)
    if (
        np.minimum(counts, pattern.shape[1]).sum() > budget
        or counts.sum() > _WORK_PER_ENTRY * budget
    ):
        raise TooDenseError
    return step @ pattern
