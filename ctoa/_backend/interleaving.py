"""Makes the trips of an inner loop that seldom repeats into trips of the solve's own loop.

The host waits for each test of a loop, and a batch repeats an inner loop for as long as any member
does. So such a loop gets just one trip in each step. A member that needs more keeps the loop's
carry and drops the rest of that step, to take it again. Its iterates are what they would have been.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp

from ctoa._backend.loops import Loop
from ctoa._graph.graph import Builder, Graph, Operation, Value

_LOOPS = frozenset({"while", "scan", "cond", "ctoa_solve"})


def interleaved(loop: Loop) -> Loop:
    """The same loop, with more in its carry. That comes last, and starts from zeros."""
    if not any(map(_is_interleaved, loop.body.operations)):
        return loop
    step = _Step()
    is_whole = step.add_all(loop.body.operations, step.make(lambda: jnp.array(True)))
    carry = step.selected(is_whole, loop.body.outputs, loop.body.inputs[loop.fixed :])
    kept = tuple(step.kept)
    body = Graph.between(loop.body.inputs + kept, step.operations, (*carry, *step.kept.values()))
    return replace(loop, test=loop.test._replace(inputs=loop.test.inputs + kept), body=body)


def _is_interleaved(operation: Operation) -> bool:
    """A trip that is seldom wanted is too dear for every step if it has loops of its own."""
    loop = operation.apply
    if not isinstance(loop, Loop) or loop.usual_trips is None:
        return False
    return loop.usual_trips > 0 or _LOOPS.isdisjoint(op.name for op in loop.body.operations)


class _Step(Builder):
    """The new body.

    Attributes:
        kept: Each further input, with its value for the next step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.kept: dict[Value, Value] = {}

    def add_all(self, operations: Sequence[Operation], is_wanted: Value) -> Value:
        """Returns whether they were wanted, and no loop among them has trips left."""
        reached = {}
        for operation in operations:
            if isinstance(operation.apply, Loop) and _is_interleaved(operation):
                resumes = Value(is_wanted.aval)
                reached[resumes] = is_wanted
                is_wanted = self._add_trip(operation, operation.apply, is_wanted, resumes)
            elif isinstance(operation.apply, Loop):
                self.operations.append(_only_if(is_wanted, operation, operation.apply))
            else:
                self.operations.append(operation)
        for resumes, was_reached in reached.items():
            self.kept[resumes] = self.make(lambda a, b: a & ~b, was_reached, is_wanted)
        return is_wanted

    def _add_trip(
        self, operation: Operation, loop: Loop, is_wanted: Value, resumes: Value
    ) -> Value:
        fixed, start = operation.inputs[: loop.fixed], operation.inputs[loop.fixed :]
        saved = [Value(value.aval) for value in operation.outputs]
        before = self.selected(resumes, saved, start)
        (going,) = self.splice(loop.test, (*fixed, *before))
        trip = Builder()
        after = trip.splice(loop.body, (*fixed, *before))
        is_done = self.add_all(trip.operations, self.make(jnp.logical_and, is_wanted, going))
        self.selected(is_done, after, before, operation.outputs)
        self.kept.update(zip(saved, operation.outputs, strict=True))
        (going,) = self.splice(loop.test, (*fixed, *operation.outputs))
        return self.make(lambda a, b: a & ~b, is_wanted, going)


def _only_if(is_wanted: Value, operation: Operation, loop: Loop) -> Operation:
    """A loop must not run on what an unfinished one has left."""
    test, flag = Builder(loop.test.operations), Value(is_wanted.aval)
    going = test.make(jnp.logical_and, flag, *loop.test.outputs)
    gated = replace(
        loop,
        test=Graph.between((flag, *loop.test.inputs), test.operations, [going]),
        body=loop.body._replace(inputs=(flag, *loop.body.inputs)),
    )
    return operation._replace(apply=gated, inputs=(is_wanted, *operation.inputs))
