"""The loop IR: scalar instructions in SSA form, in nested blocks, over flat buffers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


class UnsupportedError(Exception):
    """The program has a primitive, a parameter or a dtype that the compiler does not know."""


class Space(Enum):
    STACK = auto()
    SCRATCH = auto()
    CONSTANT = auto()
    INPUT = auto()
    OUTPUT = auto()


@dataclass(slots=True, eq=False)
class Buffer:
    """`size` contiguous elements.

    Attributes:
        position: The index of an input or output, or else the byte offset in its space.
        alias: Another buffer whose memory it uses.
    """

    dtype: np.dtype
    size: int
    space: Space
    position: int = 0
    alias: Buffer | None = None

    @property
    def storage(self) -> Buffer:
        return self if self.alias is None else self.alias.storage

    @property
    def byte_count(self) -> int:
        return self.size * self.dtype.itemsize


class Range(NamedTuple):
    """The iterations of a counted loop. Each has at least one.

    Attributes:
        is_parallel: Whether they may run in any order, and more than once.
        reducer: The opcode that combines their values, if the loop is a reduction.
    """

    counter: Instruction
    length: int
    is_parallel: bool
    reducer: str | None = None


@dataclass(slots=True, eq=False)
class Block:
    """Instructions in the order in which they run. `owner` is the one that has it as a body."""

    depth: int
    owner: Instruction | None = None
    instructions: list[Instruction] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class Instruction:
    """An operation, and the scalar that it yields.

    Arithmetic has only `operands`. The other opcodes are:

    | Opcode     | `operands`           | `attribute`     | `bodies`            |
    | ---------- | -------------------- | --------------- | ------------------- |
    | `constant` |                      | Its value       |                     |
    | `index`    |                      |                 |                     |
    | `math`     | The arguments        | Its name in C   |                     |
    | `allocate` |                      | The `Buffer`    |                     |
    | `load`     | The offset           | The `Buffer`    |                     |
    | `store`    | The offset, a value  | The `Buffer`    |                     |
    | `call`     | An offset per buffer | Name, buffers   |                     |
    | `for`      | A reduction's term   | The `Range`     | The body            |
    | `while`    | The test's result    |                 | The test, the body  |
    | `if`       | The condition        |                 | Then, else          |
    | `sequence` |                      |                 | What is added later |
    """

    opcode: str
    dtype: np.dtype
    operands: tuple[Instruction, ...] = ()
    attribute: Any = None
    block: Block | None = None
    bodies: tuple[Block, ...] = ()

    @property
    def is_constant(self) -> bool:
        return self.opcode == "constant"

    @property
    def buffers(self) -> tuple[Buffer, ...]:
        """The memory that it accesses."""
        if self.opcode in ("load", "store"):
            return (self.attribute.storage,)
        return tuple(b.storage for b in self.attribute[1]) if self.opcode == "call" else ()


class Function(NamedTuple):
    """A lowered program. `constants` is the memory of `Space.CONSTANT`."""

    body: Block
    inputs: list[Buffer]
    outputs: list[Buffer]
    constants: bytes


def walk(block: Block) -> Iterator[Instruction]:
    """Every instruction at any depth, each after those in its bodies."""
    for instruction in block.instructions:
        for body in instruction.bodies:
            yield from walk(body)
        yield instruction


def get_identity(reducer: str, dtype: np.dtype) -> Any:
    """The value that leaves the other operand of `reducer` as it is."""
    if reducer in ("max", "min"):
        limits: Any = (-np.inf, np.inf)
        if dtype.kind != "f":
            limits = np.iinfo(dtype).min, np.iinfo(dtype).max
        return limits[reducer == "min"]
    return ~dtype.type(0) if reducer == "and" else int(reducer == "mul")
