"""Rules for calls, branches and loops."""

from collections.abc import Sequence
from typing import Any

from ctoa._compiler.arrays import Array, Type
from ctoa._compiler.builder import Offset
from ctoa._compiler.ir import Instruction, Space, UnsupportedError
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.shapes import reshape, take_window
from ctoa._graph.jaxprs import body_of_call, scan_counts
from ctoa._graph.primitives import CALLS

RULES = Registry()


@RULES.register(" ".join(CALLS))
def _inline(scope: Scope, results: list[Type], *operands: Array, **parameters: Any) -> list[Array]:
    return scope.lower_body(body_of_call(parameters), operands)


@RULES.register("custom_linear_solve")
def _solve(
    scope: Scope, results: list[Type], *operands: Array, const_lengths: Any, jaxprs: Any
) -> list[Array]:
    start = const_lengths.matvec + const_lengths.vecmat
    constants = operands[start : start + const_lengths.solve]
    return scope.lower_body(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


@RULES.register("cond")
def _branch(
    scope: Scope,
    results: list[Type],
    which: Array,
    *operands: Array,
    branches: Sequence[Any],
    branches_platforms: Any = None,
) -> list[Array]:
    emitter = scope.emitter
    inputs, buffers = list(map(emitter.make_cheap, operands)), emitter.allocate_buffers(results)
    borrowed = {buffer for array in inputs for buffer in array.sources}

    def run(branch: Any) -> None:
        for buffer, array in zip(buffers, scope.lower_body(branch, inputs), strict=True):
            own = array.buffer
            if own and own.space is Space.SCRATCH and own.alias is None and own not in borrowed:
                own.alias = buffer
            else:
                emitter.write(buffer, array)

    def choose(first: int) -> None:
        if first == len(branches) - 1:
            return run(branches[first])
        is_later = emitter.apply("gt", which.load(()), first)
        return emitter.emit_if(is_later, lambda: choose(first + 1), lambda: run(branches[first]))

    choose(0)
    return emitter.wrap_buffers(results, buffers)


class _Carry:
    """The buffers that a loop updates. They are filled before it begins."""

    def __init__(self, scope: Scope, types: Sequence[Type], start: Sequence[Array]) -> None:
        self._emitter, self._types = scope.emitter, types
        self.buffers = list(map(scope.emitter.copy_to_buffer, start))

    def read(self) -> list[Array]:
        return self._emitter.wrap_buffers(self._types, self.buffers)

    def update(self, arrays: Sequence[Array]) -> None:
        emitter, carried = self._emitter, set(self.buffers)
        changes = [
            (buffer, array if carried.isdisjoint(array.sources) else emitter.materialize(array))
            for buffer, array in zip(self.buffers, arrays, strict=True)
            if array.buffer is not buffer
        ]
        for buffer, array in changes:
            emitter.write(buffer, array)


@RULES.register("while")
def _loop(
    scope: Scope,
    results: list[Type],
    *operands: Array,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Array]:
    fixed = list(map(scope.emitter.make_cheap, operands[: cond_nconsts + body_nconsts]))
    carry = _Carry(scope, results, operands[len(fixed) :])

    def test() -> Instruction:
        (is_running,) = scope.lower_body(cond_jaxpr, [*fixed[:cond_nconsts], *carry.read()])
        if is_running.shape:
            raise UnsupportedError("it has a batch of loops that end at different times")
        return is_running.load(())

    def advance() -> None:
        inputs = [*fixed[cond_nconsts:], *carry.read()]
        carry.update(scope.lower_body(body_jaxpr, inputs, carry.buffers))

    scope.emitter.emit_while(test, advance)
    return carry.read()


@RULES.register("scan")
def _scan(
    scope: Scope,
    results: list[Type],
    *operands: Array,
    jaxpr: Any,
    length: int,
    reverse: bool,
    **_: Any,
) -> list[Array]:
    emitter, (fixed_count, carry_count) = scope.emitter, scan_counts(scope.equation)
    fixed = list(map(emitter.make_cheap, operands[:fixed_count]))
    scanned = list(map(emitter.make_cheap, operands[fixed_count + carry_count :]))
    carry = _Carry(scope, results[:carry_count], operands[fixed_count:][:carry_count])
    stacked = emitter.allocate_buffers(results[carry_count:])

    def take_row(row: Offset, array: Array) -> Array:
        shape = array.shape[1:]
        window = take_window(emitter, array, (1, *shape), (row, *[0] * len(shape)))
        return reshape(emitter, window, shape)

    def advance(step: Offset) -> None:
        row = emitter.add(emitter.scale(step, -1), length - 1) if reverse else step
        inputs = [*fixed, *carry.read(), *(take_row(row, array) for array in scanned)]
        outputs = scope.lower_body(jaxpr, inputs, carry.buffers)
        for buffer, array in zip(stacked, outputs[carry_count:], strict=True):
            emitter.write(buffer, array, emitter.scale(row, array.size))
        carry.update(outputs[:carry_count])

    emitter.emit_loop(length, advance, False)
    return [*carry.read(), *emitter.wrap_buffers(results[carry_count:], stacked)]
