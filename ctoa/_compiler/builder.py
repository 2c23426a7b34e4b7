"""Appends instructions to the IR. It folds constants, reuses equal values and hoists invariants."""

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from ctoa._compiler.ir import BOOL, INDEX, Block, Buffer, Instruction, Range, Space, get_identity

# A Python int where it is known when compiling.
type Offset = int | Instruction

ALIGNMENT = 64

COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
_FOLDERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
}
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "max", "min", "eq", "ne"})


class Builder:
    """Builds the body of one function.

    Attributes:
        max_unrolled: Arrays of up to this many elements are SSA values, with no loop over them.
    """

    def __init__(self, max_unrolled: int) -> None:
        self.max_unrolled, self.body = max_unrolled, Block(0)
        self.constants = bytearray()
        self._blocks = [self.body]
        # Nothing is hoisted out of this block. Those inside it are the bodies of parallel loops.
        self._barrier = self.body
        self._values: list[dict[Hashable, Instruction]] = [{}]
        self._literals: dict[Hashable, Instruction] = {}
        self._tables: dict[Hashable, Buffer] = {}
        # It changes whenever memory may have, so that no load is reused across a store.
        self._epoch = 0

    def make_constant(self, value: Any, dtype: np.dtype) -> Instruction:
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if (constant := self._literals.get(key)) is None:
            constant = self._literals[key] = Instruction("constant", dtype, attribute=value)
        return constant

    def apply(self, opcode: str, *operands: Any) -> Instruction:
        """Arithmetic on operands of one dtype. A Python number takes that of the others."""
        dtype = next((a.dtype for a in operands if type(a) is Instruction), INDEX)
        values = [a if type(a) is Instruction else self.make_constant(a, dtype) for a in operands]
        if opcode in _COMMUTATIVE and values[0].is_constant:
            values.reverse()
        result_dtype = BOOL if opcode in COMPARISONS else dtype
        if values[-1].is_constant:
            if values[0].is_constant and opcode in _FOLDERS:
                with np.errstate(all="ignore"):
                    folded = _FOLDERS[opcode](*(value.attribute for value in values))
                return self.make_constant(folded, result_dtype)
            if (same := _simplify(opcode, values[0], values[-1])) is not None:
                return same
        return self._append_pure(opcode, result_dtype, tuple(values))

    def select(self, condition: Instruction, if_true: Any, if_false: Any) -> Instruction:
        dtype = next((a.dtype for a in (if_true, if_false) if type(a) is Instruction), INDEX)
        first, second = (
            a if type(a) is Instruction else self.make_constant(a, dtype)
            for a in (if_true, if_false)
        )
        if condition.is_constant or first is second:
            return first if first is second or condition.attribute else second
        return self._append_pure("select", dtype, (condition, first, second))

    def convert(self, value: Instruction, dtype: np.dtype) -> Instruction:
        if value.dtype == dtype:
            return value
        if dtype == BOOL:
            return self.apply("ne", value, 0)
        if value.is_constant and np.can_cast(value.dtype, dtype):
            return self.make_constant(value.attribute, dtype)
        return self._append_pure("convert", dtype, (value,))

    def bitcast(self, value: Instruction, dtype: np.dtype) -> Instruction:
        return value if value.dtype == dtype else self._append_pure("bitcast", dtype, (value,))

    def call_math(self, name: str, *operands: Instruction) -> Instruction:
        """The function of C's math library that has this name for doubles."""
        return self._append_pure("math", operands[0].dtype, operands, name)

    def add(self, first: Offset, second: Offset) -> Offset:
        if isinstance(first, int) and isinstance(second, int):
            return first + second
        return self.apply("add", first, second)

    def scale(self, offset: Offset, factor: int) -> Offset:
        return offset * factor if isinstance(offset, int) else self.apply("mul", offset, factor)

    def to_offset(self, value: Instruction) -> Offset:
        """An integer of any dtype. One that int64 cannot hold saturates."""
        if value.dtype == np.uint64:
            value = self.apply("min", value, np.iinfo(INDEX).max)
        return int(value.attribute) if value.is_constant else self.convert(value, INDEX)

    def to_value(self, offset: Offset) -> Instruction:
        return self.make_constant(offset, INDEX) if isinstance(offset, int) else offset

    def clamp(self, offset: Offset, upper: int) -> Offset:
        if isinstance(offset, int) or not upper:
            return min(max(offset, 0), upper) if isinstance(offset, int) else 0
        return self.apply("min", self.apply("max", offset, 0), upper)

    def allocate(self, dtype: np.dtype, size: int) -> Buffer:
        buffer = Buffer(dtype, size, Space.STACK if size <= self.max_unrolled else Space.SCRATCH)
        self._append(Instruction("allocate", dtype, attribute=buffer))
        return buffer

    def add_table(self, values: np.ndarray) -> Buffer:
        key = values.dtype, values.tobytes()
        if key not in self._tables:
            self._tables[key] = Buffer(
                values.dtype, values.size, Space.CONSTANT, len(self.constants)
            )
            self.constants += key[1] + bytes(-values.nbytes % ALIGNMENT)
        return self._tables[key]

    def load(self, buffer: Buffer, offset: Offset = 0) -> Instruction:
        operands = (self.to_value(offset),)
        return self._append_pure("load", buffer.dtype, operands, buffer, self._epoch)

    def store(self, buffer: Buffer, offset: Offset, value: Instruction) -> None:
        self._epoch += 1
        self._append(Instruction("store", buffer.dtype, (self.to_value(offset), value), buffer))

    def call(self, name: str, pointers: Sequence[tuple[Buffer, Offset]]) -> None:
        """An external function, which may read and write all of these buffers."""
        self._epoch += 1
        offsets = tuple(self.to_value(offset) for _, offset in pointers)
        self._append(
            Instruction("call", INDEX, offsets, (name, [buffer for buffer, _ in pointers]))
        )

    def defer_spill(self, values: Sequence[Instruction]) -> Callable[[], Buffer]:
        """A function for a buffer of these values. They are stored here if it is ever called."""
        site = Instruction("sequence", INDEX)
        self._append(site)

        @functools.cache
        def spill() -> Buffer:
            buffer, body = Buffer(values[0].dtype, len(values), Space.STACK), Block(0, site)
            site.bodies = (body,)
            body.instructions += [
                Instruction("store", buffer.dtype, (self.to_value(k), value), buffer, body)
                for k, value in enumerate(values)
            ]
            return buffer

        return spill

    def emit_loop(self, length: int, body: Callable[[Offset], None], is_parallel: bool) -> None:
        if length <= 1:
            return body(0) if length else None
        loop = Instruction("for", INDEX)
        with self._enter(loop, is_parallel) as block:
            loop.attribute = Range(Instruction("index", INDEX, block=block), length, is_parallel)
            body(loop.attribute.counter)
        return self._append(loop)

    def emit_reduction(
        self, length: int, reducer: str, term: Callable[[Offset], Instruction]
    ) -> Instruction:
        """`length` is at least 1."""
        if length == 1:
            return term(0)
        loop = Instruction("for", INDEX)
        with self._enter(loop, True) as block:
            loop.attribute = Range(Instruction("index", INDEX, block=block), length, True, reducer)
            value = term(loop.attribute.counter)
        loop.dtype, loop.operands = value.dtype, (value,)
        self._append(loop)
        return loop

    def emit_while(self, test: Callable[[], Instruction], body: Callable[[], None]) -> None:
        loop = Instruction("while", INDEX)
        with self._enter(loop, False):
            loop.operands = (test(),)
        with self._enter(loop, False):
            body()
        self._append(loop)

    def emit_if(
        self,
        condition: Instruction,
        if_true: Callable[[], None],
        if_false: Callable[[], None] = lambda: None,
    ) -> None:
        if condition.is_constant:
            return if_true() if condition.attribute else if_false()
        branch = Instruction("if", INDEX, (condition,))
        for body in (if_true, if_false):
            with self._enter(branch, False):
                body()
        return self._append(branch)

    @contextlib.contextmanager
    def _enter(self, owner: Instruction, is_parallel: bool) -> Iterator[Block]:
        block, outer_barrier = Block(len(self._blocks), owner), self._barrier
        owner.bodies += (block,)
        self._blocks.append(block)
        self._values.append({})
        if not is_parallel:
            self._barrier, self._epoch = block, self._epoch + 1
        yield block
        self._barrier = outer_barrier
        del self._blocks[-1], self._values[-1]

    def _append(self, instruction: Instruction) -> None:
        instruction.block = self._blocks[-1]
        instruction.block.instructions.append(instruction)

    def _append_pure(
        self,
        opcode: str,
        dtype: np.dtype,
        operands: tuple[Instruction, ...],
        attribute: Any = None,
        epoch: int = 0,
    ) -> Instruction:
        """It goes in the outermost block that has its operands. A loop is appended at its end."""
        block = self._barrier
        for operand in operands:
            if operand.block is not None and operand.block.depth > block.depth:
                block = operand.block
        key, values = (opcode, dtype, operands, attribute, epoch), self._values[block.depth]
        if (value := values.get(key)) is None:
            value = values[key] = Instruction(opcode, dtype, operands, attribute, block)
            block.instructions.append(value)
        return value


def _simplify(opcode: str, value: Instruction, constant: Instruction) -> Instruction | None:
    """The operand that the result equals. The sign of a zero is not kept."""
    number, dtype = constant.attribute, value.dtype
    reducer = {"sub": "add", "div": "mul"}.get(opcode, opcode)
    if reducer not in ("add", "mul", "and", "or", "max", "min"):
        return None
    if number == get_identity(reducer, dtype):
        return value
    is_absorbing = opcode == "mul" and dtype.kind != "f" and number == 0
    return constant if is_absorbing or dtype == BOOL else None
