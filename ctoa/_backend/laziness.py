"""Skips the work that matters only under a condition which is marked as `seldom` true.

A step computes what it would do at the start, at a saddle or after a failure, and then selects.
That suits a batch in step. A solve that runs by itself can branch instead.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ctoa._backend import kernels
from ctoa._base.pytrees import SELDOM
from ctoa._graph.graph import FREE, Graph, Operation, Value, free_values

# A branch takes time to compile. It must save the work on this many entries.
_LEAST_SAVING = 200

# From a branch, and whether it fits in one of XLA's kernels, to the graph that is to run.
type Finish = Callable[[Graph, bool], Graph]


def with_branches(graph: Graph, finish: Finish) -> Graph:
    """The same graph, with a branch for each run of work that only one such condition needs."""
    marks = [op.outputs[0] for op in graph.operations if op.name == SELDOM]
    if not marks:
        return graph
    # What has no zero cannot be skipped.
    kept = [
        v for op in graph.operations for v in op.outputs if not kernels.has_plain_types([v.aval])
    ]
    for mark in reversed(marks):
        graph = _branched(graph, mark, _needed_anyway(graph, mark, kept), finish)
    return graph


def _needed_anyway(graph: Graph, mark: Value, kept: list[Value]) -> set[Value]:
    """The values that are `kept`, or that can reach the results while the mark is false."""
    falses, trues = {mark}, set[Value]()
    for operation in graph.operations:
        name, inputs = operation.name, operation.inputs
        if name in FREE or name == "not":
            same, other = (trues, falses) if name == "not" else (falses, trues)
            same.update(operation.outputs if not falses.isdisjoint(inputs) else ())
            other.update(operation.outputs if not trues.isdisjoint(inputs) else ())
        elif name in ("and", "or") and not (falses if name == "and" else trues).isdisjoint(inputs):
            (falses if name == "and" else trues).update(operation.outputs)
    needed = {mark, *graph.outputs, *kept}
    for operation in reversed(graph.operations):
        if needed.isdisjoint(operation.outputs):
            continue
        name, inputs = operation.name, operation.inputs
        if name == "select_n" and (inputs[0] in falses or inputs[0] in trues):
            inputs = inputs[0], inputs[-1 if inputs[0] in trues else 1]
        elif name in ("and", "or"):
            deciding = [v for v in inputs if v in (falses if name == "and" else trues)]
            inputs = tuple(deciding[:1]) or inputs
        needed.update(inputs)
    return needed


def _branched(graph: Graph, mark: Value, needed: set[Value], finish: Finish) -> Graph:
    """Rare work waits until usual work reads it. That is a selection, so it follows the mark."""
    last_read = {v: k for k, op in enumerate(graph.operations) for v in op.inputs}
    done: list[Operation] = []
    waiting: list[Operation] = []
    rare: set[Value] = set()
    for place, operation in enumerate(graph.operations):
        if needed.isdisjoint(operation.outputs):
            waiting.append(operation)
            rare.update(operation.outputs)
            continue
        if not rare.isdisjoint(operation.inputs):
            wanted = [v for op in waiting for v in op.outputs if last_read.get(v, -1) >= place]
            done += _under(mark, waiting, wanted, done, finish)
            waiting, rare = [], set()
        done.append(operation)
    return Graph.between(graph.inputs, done, graph.outputs)


def _under(
    mark: Value, run: list[Operation], wanted: list[Value], before: list[Operation], finish: Finish
) -> list[Operation]:
    """The run as a branch, if that pays. Where it is skipped its results are zero."""
    free = [operation for operation in run if operation.name in FREE]
    made = {v for operation in run if operation.name not in FREE for v in operation.outputs}
    after = Graph.between(made, free, wanted).operations
    outputs = tuple(value for value in free_values(after, wanted) if value in made)
    # Only plain arithmetic may be left to run on the zeros of an earlier branch.
    is_plain = all(operation.name in kernels.ADMITTED | {SELDOM} for operation in run)
    saving = sum(value.aval.size for value in made) - 2 * sum(v.aval.size for v in outputs)
    if not outputs or (is_plain and saving < _LEAST_SAVING):
        return run
    operations = [*(operation for operation in before if operation.name in FREE), *run]
    operations = list(Graph.between((), operations, outputs).operations)
    branch = with_branches(Graph(free_values(operations), tuple(operations), outputs), finish)
    is_small = kernels.fit_in_one([branch])

    def skipped(*_: Array) -> list[Array]:
        return [jnp.zeros(value.aval.shape, value.aval.dtype) for value in outputs]

    def apply(is_due: Array, *arrays: Array) -> Sequence[Array]:
        taken = finish(branch, is_small)
        return lax.cond(is_due, lambda *own: taken.run(*own), skipped, *arrays)

    inputs = mark, *branch.inputs
    return [Operation("cond", apply, inputs, outputs, is_small, branch.weight), *after]
