"""A program as a flat list of operations, which can be pruned, split and run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax


@dataclass(frozen=True, eq=False)
class Value:
    """An array in a graph. It is either a constant, or an input or an operation's result.

    Attributes:
        known: Its entries, if it is small and they can be worked out before the program runs.
    """

    aval: Any
    constant: Any = None
    known: np.ndarray | None = None


class Operation(NamedTuple):
    """One primitive, or a loop with all that is in it.

    Attributes:
        apply: From the arrays of `inputs` to those of `outputs`.
        small: Whether it may be compiled into one kernel with its neighbours.
        weight: How much code it makes, in operations.
    """

    name: str
    apply: Callable[..., Sequence[Array]]
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    small: bool
    weight: float = 1


# These cost nothing where they are used, and memory traffic if they are computed ahead.
FREE = frozenset({"broadcast_in_dim", "iota", "reshape", "squeeze"})


class Graph(NamedTuple):
    """Operations in an order in which they can run."""

    inputs: tuple[Value, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[Value, ...]

    @classmethod
    def between(
        cls, inputs: Iterable[Value], operations: Sequence[Operation], outputs: Iterable[Value]
    ) -> Graph:
        """Those of the operations that lead from the inputs to the outputs."""
        inputs, outputs = tuple(inputs), tuple(outputs)
        return cls(inputs, tuple(leading_to(outputs, operations, inputs)), outputs)

    @property
    def small(self) -> bool:
        return all(operation.small for operation in self.operations)

    @property
    def weight(self) -> float:
        return sum(operation.weight for operation in self.operations)

    def run(self, *arrays: Array) -> list[Array]:
        known = dict(zip(self.inputs, arrays, strict=True))
        for operation in self.operations:
            results = operation.apply(*(known.get(v, v.constant) for v in operation.inputs))
            known.update(zip(operation.outputs, results, strict=True))
        return [known.get(value, value.constant) for value in self.outputs]

    def split(self, changing: Sequence[Value]) -> tuple[Graph, Graph]:
        """The work that does not depend on these inputs, and the rest.

        The first takes the other inputs. The second takes the first's results, and then `changing`.
        """
        tainted, later = set(changing), []
        for operation in self.operations:
            if not tainted.isdisjoint(operation.inputs):
                tainted.update(operation.outputs)
                later.append(operation)
            elif operation.name in FREE:
                later.append(operation)
        rest = Graph.between(changing, later, self.outputs)
        handed = free_values(rest.operations, rest.outputs, changing)
        fixed = [value for value in self.inputs if value not in tainted]
        return Graph.between(fixed, self.operations, handed), rest._replace(
            inputs=(*handed, *changing)
        )


class Builder:
    """A list of operations that grows."""

    def __init__(self, operations: Iterable[Operation] = ()) -> None:
        self.operations = list(operations)

    def make(self, fn: Callable[..., Array], *inputs: Value) -> Value:
        """The result of a little arithmetic."""
        shapes = (jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in inputs)
        result = Value(*jax.make_jaxpr(fn)(*shapes).out_avals)
        self.operations.append(Operation("made", lambda *a: [fn(*a)], inputs, (result,), False))
        return result

    def selected(
        self,
        condition: Value,
        if_true: Sequence[Value],
        if_false: Sequence[Value],
        results: Sequence[Value] | None = None,
    ) -> Sequence[Value]:
        results = results or [Value(value.aval) for value in if_false]
        self.operations += [
            Operation("select_n", lambda *a: [lax.select(*a)], (condition, a, b), (result,), False)
            for a, b, result in zip(if_true, if_false, results, strict=True)
        ]
        return results

    def splice(self, graph: Graph, inputs: Sequence[Value]) -> tuple[Value, ...]:
        """The results of a copy of the graph."""
        names = dict(zip(graph.inputs, inputs, strict=True))
        for operation in graph.operations:
            names.update({value: replace(value) for value in operation.outputs})
            own = (renamed(values, names) for values in (operation.inputs, operation.outputs))
            self.operations.append(operation._replace(inputs=next(own), outputs=next(own)))
        return renamed(graph.outputs, names)


def leading_to[Step: Any](
    wanted: Iterable[Value], steps: Sequence[Step], given: Iterable[Value] = ()
) -> list[Step]:
    """Those of the operations, or of the nodes, that these values need, in their order."""
    given, kept = set(given), []
    needed = set(wanted) - given
    for step in reversed(steps):
        if not needed.isdisjoint(step.outputs):
            kept.append(step)
            needed.update(value for value in step.inputs if value not in given)
    return kept[::-1]


def free_values(
    operations: Sequence[Operation], outputs: Sequence[Value] = (), given: Sequence[Value] = ()
) -> tuple[Value, ...]:
    """The values, other than constants, that are read and are neither computed here nor given."""
    known = {value for operation in operations for value in operation.outputs}.union(given)
    read = [*(value for operation in operations for value in operation.inputs), *outputs]
    return tuple(dict.fromkeys(v for v in read if v not in known and v.constant is None))


def renamed(values: Sequence[Value], names: Mapping[Value, Value]) -> tuple[Value, ...]:
    return tuple(names.get(value, value) for value in values)
