"""Runs a solve, or a batch of them, on a GPU or a TPU: with few launches, and few waits."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._backend import kernels, substitutes, window
from ctoa._backend.interleaving import interleaved
from ctoa._backend.loops import Loop
from ctoa._backend.merging import Reduction, with_merged_reductions
from ctoa._backend.packing import with_packed_carry
from ctoa._backend.reader import SURE_LOOP, Reader, as_traced, form_of
from ctoa._base.devices import usual_trips_of
from ctoa._graph.graph import FREE, Builder, Graph, Operation, Value

# A concatenation is a launch of its own. Up to this many parts, a selection among them is cheaper.
_FEW_PARTS = 4


def run(*operands: Array, program: Any, batched: tuple[bool, ...], size: int | None) -> list[Array]:
    graph = _rewritten(_Reader().graph(program, ()), size)

    def solve(*arrays: Array) -> list[Array]:
        return list(map(jnp.asarray, graph.run(*arrays)))

    if size is None:
        return solve(*operands)
    return jax.vmap(solve, [0 if own else None for own in batched], axis_size=size)(*operands)


class _Reader(Reader):
    """It tells each `Loop` and each `Reduction`, and does nothing that only a CPU gains from."""

    def substitute(self, name: str, settings: dict[str, Any], avals: list[Any]) -> Any:
        is_plain = name == "concatenate" and kernels.has_plain_types(avals) and avals[-1].size
        if is_plain and len(avals) - 1 <= _FEW_PARTS:
            return functools.partial(_joined, axis=settings["dimension"])
        return None

    def finished(self, body: Graph, in_a_kernel: bool) -> Graph:
        return body

    def kept(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        (name, settings, avals), apply = form_of(equation), as_traced(equation)
        if name == "while":
            return self._as_loop(equation, inputs)
        if name == "cond" or (name == "scan" and settings["length"]):
            apply = self._with_bodies(equation, inputs)[0]
        elif (kind := substitutes.reduction(name, settings, avals)) and (
            avals[0].size > avals[-1].size == 1
        ):
            apply = Reduction(*kind, apply)
        return self._record(equation, apply, inputs, False)

    def _as_loop(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        if self._never_runs(equation, inputs):
            return inputs[-len(equation.outvars) :]
        if equation.params["cond_jaxpr"].out_avals[0].shape:  # It is from a `vmap` in a function.
            return self._record(equation, *self._loop(equation, inputs)[:2], False)
        (test, of_test), (body, of_body), start = self._parts_of_loop(equation, inputs)
        unread = [tuple(Value(value.aval) for value in side) for side in (of_test, of_body)]
        own, carry = test.inputs[: len(of_test)], test.inputs[len(of_test) :]
        loop = Loop(
            test._replace(inputs=own + unread[1] + carry),
            body._replace(inputs=unread[0] + body.inputs),
            usual_trips_of(equation.params["cond_jaxpr"]),
        )
        results = self._record(equation, loop, (*of_test, *of_body, *start), False)
        if self._hoisting:
            self.operations[-1] = self.operations[-1]._replace(name=SURE_LOOP)
        return results


def _joined(*parts: Array, axis: int) -> Array:
    start, whole, total = 0, parts[0], sum(part.shape[axis] for part in parts)
    for part in (part for part in parts if part.size):
        widths = [(0, 0, 0)] * part.ndim
        widths[axis] = (start, total - start - part.shape[axis], 0)
        padded = lax.pad(part, np.zeros((), part.dtype), widths)
        is_own = lax.broadcasted_iota(np.int32, padded.shape, axis) >= start
        whole = lax.select(is_own, padded, whole) if start else padded
        start += part.shape[axis]
    return whole


def _rewritten(graph: Graph, size: int | None = None) -> Graph:
    """The graph of one member, in a batch of this size."""
    builder = Builder()
    for operation in graph.operations:
        if not isinstance(loop := operation.apply, Loop):
            builder.operations.append(operation)
            continue
        if operation.name == SURE_LOOP:
            loop = interleaved(loop)
            more = [value.aval for value in loop.body.inputs[len(operation.inputs) :]]
            operation = operation._replace(
                inputs=operation.inputs + tuple(builder.make(_zeros(aval)) for aval in more),
                outputs=operation.outputs + tuple(map(Value, more)),
            )
        slots = size and window.slots_for(size, _entries(loop.body))
        loop = replace(loop, body=_rewritten(with_merged_reductions(loop.body)))
        for part in with_packed_carry(operation, loop):
            if isinstance(part.apply, Loop) and part.name == SURE_LOOP and slots and slots != size:
                part = part._replace(apply=window.in_window(part.apply, slots))
            builder.operations.append(part)
    return Graph.between(graph.inputs, builder.operations, graph.outputs)


def _zeros(aval: Any) -> Callable[[], Array]:
    return lambda: jnp.zeros(aval.shape, aval.dtype)


def _entries(graph: Graph) -> int:
    """How many it computes, with one trip of each loop."""

    def of(operation: Operation) -> int:
        if isinstance(operation.apply, Loop):
            return _entries(operation.apply.body)
        sizes = (getattr(value.aval, "size", 0) for value in operation.outputs)
        return 0 if operation.name in FREE else sum(sizes)

    return sum(map(of, graph.operations))
