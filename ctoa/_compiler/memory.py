"""Places the scratch buffers, so that those whose lifetimes do not overlap share memory."""

import itertools

from ctoa._compiler.builder import ALIGNMENT
from ctoa._compiler.ir import Block, Buffer, Function, Space


def plan_scratch(function: Function) -> int:
    """Set the position of each scratch buffer, and return the number of bytes that they need."""
    live: list[tuple[int, int, int]] = []  # The first byte, the byte after the last, and the end.
    total = 0
    for buffer, (start, end) in _find_lifetimes(function.body).items():
        live = sorted(entry for entry in live if entry[2] >= start)
        size, position = -(-buffer.byte_count // ALIGNMENT) * ALIGNMENT, 0
        for first, after, _ in live:
            if first - position >= size:
                break
            position = after
        buffer.position, total = position, max(total, position + size)
        live.append((position, position + size, end))
    return total


def _find_lifetimes(body: Block) -> dict[Buffer, list[int]]:
    """The first and last time of each, in the order of allocation.

    One that is accessed inside a loop, and allocated before it, lives until that loop ends.
    """
    lifetimes, clock = dict[Buffer, list[int]](), itertools.count()

    def visit(block: Block) -> set[Buffer]:
        accessed = set[Buffer]()
        for instruction in block.instructions:
            if instruction.opcode == "allocate" and instruction.attribute.space is Space.SCRATCH:
                lifetimes[instruction.attribute] = [next(clock)] * 2
            elif instruction.bodies or instruction.buffers:
                start = next(clock)
                buffers = set(instruction.buffers).union(*map(visit, instruction.bodies))
                outer = [b for b in buffers if b in lifetimes and lifetimes[b][0] < start]
                end = next(clock)
                for buffer in outer:
                    lifetimes[buffer][1] = end
                accessed.update(outer)
        return accessed

    visit(body)
    return lifetimes
