"""Removes the instructions that no output depends on."""

from collections import defaultdict

from ctoa._compiler.ir import Block, Buffer, Function, Instruction, walk


def remove_dead_code(function: Function) -> None:
    writers = defaultdict[Buffer, list[Instruction]](list)
    for instruction in walk(function.body):
        if instruction.opcode in ("store", "call"):
            for buffer in instruction.buffers:
                writers[buffer].append(instruction)
        elif instruction.opcode == "allocate" and instruction.attribute.alias is None:
            writers[instruction.attribute].append(instruction)

    live = set[Instruction]()
    pending = [writer for buffer in function.outputs for writer in writers.pop(buffer, ())]
    while pending:
        if (instruction := pending.pop()) in live:
            continue
        live.add(instruction)
        pending += instruction.operands
        if instruction.block and instruction.block.owner:
            pending.append(instruction.block.owner)
        for buffer in instruction.buffers:
            pending += writers.pop(buffer, ())

    def sweep(block: Block) -> None:
        block.instructions = [each for each in block.instructions if each in live]
        for instruction in block.instructions:
            for body in instruction.bodies:
                sweep(body)

    sweep(function.body)
