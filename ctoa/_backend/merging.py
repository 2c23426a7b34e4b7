"""Merges the reductions to a number that do not depend on each other, so that they take one launch.

A kernel ends at a reduction, and a step has about a hundred. XLA merges only those of one shape
that read the same array. Here each waits until nothing else can run, and is padded to the longest.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array, lax

from ctoa._graph.graph import Graph, Operation, Value

# Each takes some of a kernel's shared memory, and of its registers.
_MOST_MERGED = 16


@dataclass(frozen=True)
class Reduction:
    """That of a whole array, which is computed `plainly` if it stays alone."""

    combine: Callable[[Array, Array], Array]
    neutral: np.ndarray
    plainly: Callable[..., Sequence[Array]]

    def __call__(self, array: Array) -> Sequence[Array]:
        return self.plainly(array)


def with_merged_reductions(graph: Graph) -> Graph:
    done, waiting = list[Operation](), list(graph.operations)
    while waiting:
        missing, group, later = set[Value](), list[Operation](), list[Operation]()
        for operation in waiting:
            is_ready = missing.isdisjoint(operation.inputs)
            if is_ready and not isinstance(operation.apply, Reduction):
                done.append(operation)
                continue
            missing.update(operation.outputs)
            (group if is_ready and len(group) < _MOST_MERGED else later).append(operation)
        done += group if len(group) < 2 else [_merged(group)]
        waiting = later
    return graph._replace(operations=tuple(done))


def _merged(group: list[Operation]) -> Operation:
    inputs = tuple(operation.inputs[0] for operation in group)
    outputs = tuple(operation.outputs[0] for operation in group)
    return Operation("reduce", functools.partial(_reduce, group), inputs, outputs, False)


def _reduce(group: list[Operation], *arrays: Array) -> list[Array]:
    kinds: list[Any] = [operation.apply for operation in group]
    longest = max(array.size for array in arrays)
    padded = [
        lax.pad(array.ravel(), kind.neutral, [(0, longest - array.size, 0)])
        for array, kind in zip(arrays, kinds, strict=True)
    ]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [kind.combine(a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    results = lax.reduce(padded, [kind.neutral for kind in kinds], combine, (0,))
    return [r.reshape(op.outputs[0].aval.shape) for r, op in zip(results, group, strict=True)]
