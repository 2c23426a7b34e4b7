"""Writes the loop IR as LLVM IR."""

from collections.abc import Sequence

import numpy as np

from ctoa._compiler.ir import BOOL, INDEX, Block, Buffer, Function, Instruction, Space, get_identity
from ctoa._compiler.llvm_text import Text, format_constant, format_type
from ctoa._compiler.vectorization import Vectorization, find_vectorization

ENTRY_POINT = "run_member"
_SCALAR = Vectorization(1, {}, set())


class Renderer:
    """Renders `i64 run_member(ptr pointers, i64 member, i64 worker)`, which returns 0.

    `pointers` are those of the inputs, the constants, the outputs and the workers' scratch memory.

    Args:
        batched: For each input, whether it has a row for each member. Every output has.
        is_checked: Whether it returns 1 in place of any access outside a buffer.
    """

    def __init__(
        self, function: Function, batched: Sequence[bool], scratch_size: int, is_checked: bool
    ) -> None:
        self._function, self._is_checked, self._text = function, is_checked, Text()
        self._names, self._vectors = dict[Instruction, str](), _SCALAR
        self._allocas = dict[Buffer, str]()
        rows = [
            buffer.byte_count * own for buffer, own in zip(function.inputs, batched, strict=True)
        ]
        rows += [0, *(buffer.byte_count for buffer in function.outputs)]
        self._bases = [self._load_base(k, "%member", size) for k, size in enumerate(rows)]
        self._bases.append(self._load_base(len(rows), "%worker", scratch_size))

    def render(self) -> str:
        self._render_block(self._function.body)
        allocas = [
            f"{name} = alloca [{buffer.size} x {format_type(_get_stored_dtype(buffer))}]"
            for buffer, name in self._allocas.items()
        ]
        header = f"define i64 @{ENTRY_POINT}(ptr %pointers, i64 %member, i64 %worker) nounwind {{"
        footer = "ret i64 0\nout_of_bounds:\nret i64 1\n}"
        return "\n".join([*self._text.declarations, header, *allocas, *self._text.lines, footer])

    def _load_base(self, position: int, row: str, row_size: int) -> str:
        emit = self._text.emit
        base = emit(f"load ptr, ptr {emit(f'getelementptr ptr, ptr %pointers, i64 {position}')}")
        return emit(f"getelementptr [{row_size} x i8], ptr {base}, i64 {row}") if row_size else base

    def _render_block(self, block: Block) -> None:
        for instruction in block.instructions:
            match instruction.opcode:
                case "allocate":
                    pass
                case "sequence":
                    self._render_block(instruction.bodies[0])
                case "load" | "store":
                    self._render_access(instruction)
                case "call":
                    self._render_call(instruction)
                case "for":
                    self._render_for(instruction)
                case "while":
                    self._render_while(instruction)
                case "if":
                    self._render_if(instruction)
                case _:
                    lanes = self._count_lanes(instruction)
                    operands = [self._read(operand, lanes) for operand in instruction.operands]
                    self._names[instruction] = self._text.compute(instruction, operands, lanes)

    def _count_lanes(self, instruction: Instruction) -> int:
        return self._vectors.lane_count if instruction in self._vectors.varying else 1

    def _read(self, value: Instruction, lanes: int = 1) -> str:
        """As a scalar, an affine offset is that of the first lane."""
        if value.is_constant:
            return format_constant(value.attribute, value.dtype, lanes)
        if lanes == 1 or value in self._vectors.varying:
            return self._names[value]
        return self._text.spread(
            self._names[value], value.dtype, lanes, self._vectors.strides.get(value, 0)
        )

    def _locate(self, buffer: Buffer, offset: str) -> str:
        input_count, emit = len(self._function.inputs), self._text.emit
        match buffer.space:
            case Space.STACK:
                base = self._allocas.setdefault(buffer, f"%stack{len(self._allocas)}")
            case Space.INPUT:
                base = self._bases[buffer.position]
            case Space.OUTPUT:
                base = self._bases[input_count + 1 + buffer.position]
            case Space.CONSTANT | Space.SCRATCH:
                region = self._bases[input_count if buffer.space is Space.CONSTANT else -1]
                base = emit(f"getelementptr i8, ptr {region}, i64 {buffer.position}")
        kind = format_type(_get_stored_dtype(buffer))
        return base if offset == "0" else emit(f"getelementptr {kind}, ptr {base}, i64 {offset}")

    def _render_access(self, access: Instruction) -> None:
        text, (buffer,), lanes = self._text, access.buffers, self._count_lanes(access)
        offset = self._read(access.operands[0])
        if self._is_checked:
            is_inside = text.emit(f"icmp ult i64 {offset}, {max(buffer.size - lanes + 1, 0)}")
            label = text.make_label()
            text.lines.append(f"br i1 {is_inside}, label %{label}, label %out_of_bounds\n{label}:")
        kind = format_type(buffer.dtype, lanes)
        stored = format_type(_get_stored_dtype(buffer), lanes)
        address = f"ptr {self._locate(buffer, offset)}, align {buffer.dtype.itemsize}"
        if access.opcode == "load":
            value = text.emit(f"load {stored}, {address}")
            self._names[access] = (
                value if kind == stored else text.emit(f"trunc {stored} {value} to {kind}")
            )
        else:
            value = self._read(access.operands[1], lanes)
            value = value if kind == stored else text.emit(f"zext {kind} {value} to {stored}")
            text.lines.append(f"store {stored} {value}, {address}")

    def _render_call(self, call: Instruction) -> None:
        pairs = zip(call.buffers, call.operands, strict=True)
        pointers = [("ptr", self._locate(buffer, self._read(offset))) for buffer, offset in pairs]
        self._text.call(call.attribute[0], "void", pointers)

    def _render_if(self, branch: Instruction) -> None:
        text, labels = self._text, [self._text.make_label() for _ in range(3)]
        condition = self._read(branch.operands[0])
        text.lines.append(f"br i1 {condition}, label %{labels[0]}, label %{labels[1]}")
        for label, body in zip(labels, branch.bodies, strict=False):
            text.lines.append(f"{label}:")
            self._render_block(body)
            text.lines.append(f"br label %{labels[2]}")
        text.lines.append(f"{labels[2]}:")

    def _render_while(self, loop: Instruction) -> None:
        text = self._text
        test, body, end = text.begin_block(), text.make_label(), text.make_label()
        self._render_block(loop.bodies[0])
        text.lines.append(
            f"br i1 {self._read(loop.operands[0])}, label %{body}, label %{end}\n{body}:"
        )
        self._render_block(loop.bodies[1])
        text.lines.append(f"br label %{test}\n{end}:")

    def _render_for(self, loop: Instruction) -> None:
        """The last vector overlaps the one before it, so that no lane is ever out of range."""
        text, outer, (index, length, _, reducer) = self._text, self._vectors, loop.attribute
        own = find_vectorization(loop) if outer is _SCALAR else None
        step, total_lanes = (own.lane_count,) * 2 if own else (1, self._count_lanes(loop))
        self._vectors, kind = own or outer, format_type(loop.dtype, total_lanes)

        before, head = text.begin_block(), text.begin_block()
        latch, end = text.make_label(), text.make_label()
        counter = text.emit(f"phi i64 [0, %{before}], [%{head}.next, %{latch}]")
        if reducer:
            identity = format_constant(get_identity(reducer, loop.dtype), loop.dtype, total_lanes)
            total = text.emit(f"phi {kind} [{identity}, %{before}], [%{head}.total, %{latch}]")
        overlaps = length % step != 0
        start = text.apply("min", INDEX, [counter, str(length - step)]) if overlaps else counter
        self._names[index] = start
        self._render_block(loop.bodies[0])
        if reducer:
            term = self._read(loop.operands[0], total_lanes)
            if overlaps and reducer in ("add", "mul", "xor"):
                lane_indices = self._read(index, step)
                first_new = text.spread(counter, INDEX, step, 0)
                is_new = text.apply("ge", INDEX, [lane_indices, first_new], step)
                term = text.select(loop.dtype, [is_new, term, identity], step)
            total = text.apply(reducer, loop.dtype, [total, term], total_lanes)
            text.lines.append(f"%{head}.total = bitcast {kind} {total} to {kind}")
        text.begin_block(latch)
        text.lines.append(f"%{head}.next = add nuw nsw i64 {counter}, {step}")
        is_running = text.emit(f"icmp ult i64 %{head}.next, {length}")
        text.lines.append(f"br i1 {is_running}, label %{head}, label %{end}\n{end}:")
        self._vectors = outer
        if reducer:
            self._names[loop] = text.reduce_lanes(reducer, loop.dtype, total, step)


def _get_stored_dtype(buffer: Buffer) -> np.dtype:
    return np.dtype(np.uint8) if buffer.dtype == BOOL else buffer.dtype
