"""Decides which loops run several iterations at once, one in each lane of a vector."""

from typing import NamedTuple

from ctoa._compiler.ir import INDEX, Instruction, walk

_VECTOR_BYTES = 32
# A loop of this many vectors takes two at a time, which hides the latency of a reduction.
_LONG_LOOP = 8
_SCALAR_ONLY = frozenset({"call", "if", "math", "while"})


class Vectorization(NamedTuple):
    """That of one loop.

    Attributes:
        strides: For each offset that is affine in the loop's index, its change per iteration.
        varying: The other values that differ between the lanes.
    """

    lane_count: int
    strides: dict[Instruction, int]
    varying: set[Instruction]


def find_vectorization(loop: Instruction) -> Vectorization | None:
    """None unless the loop is parallel, and accesses consecutive elements or a fixed one."""
    if not loop.attribute.is_parallel:
        return None
    strides, varying = {loop.attribute.counter: 1}, set[Instruction]()
    for instruction in walk(loop.bodies[0]):
        opcode, operands = instruction.opcode, instruction.operands
        if not any(operand in strides or operand in varying for operand in operands):
            continue
        if opcode in _SCALAR_ONLY or (instruction.buffers and strides.get(operands[0]) != 1):
            return None
        if (stride := _find_stride(instruction, strides, varying)) is None:
            varying.add(instruction)
        else:
            strides[instruction] = stride
    item_size = max((value.dtype.itemsize for value in varying), default=INDEX.itemsize)
    lane_count, length = _VECTOR_BYTES // max(item_size, 4), loop.attribute.length
    lane_count *= 2 if length >= _LONG_LOOP * lane_count else 1
    return Vectorization(min(lane_count, 1 << (length.bit_length() - 1)), strides, varying)


def _find_stride(
    instruction: Instruction, strides: dict[Instruction, int], varying: set[Instruction]
) -> int | None:
    operands = instruction.operands
    if not varying.isdisjoint(operands):
        return None
    if instruction.opcode == "add":
        return sum(strides.get(operand, 0) for operand in operands)
    if instruction.opcode == "mul" and operands[1].is_constant:
        return strides[operands[0]] * int(operands[1].attribute)
    return None
