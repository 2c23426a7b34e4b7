"""LLVM's syntax for types, constants and arithmetic, on scalars and on vectors."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctoa._compiler.builder import COMPARISONS
from ctoa._compiler.ir import BOOL, Instruction

_ROUNDINGS = frozenset({"ceil", "floor", "round", "roundeven", "sqrt"})


@functools.cache
def format_type(dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":
        scalar = "float" if dtype.itemsize == 4 else "double"
    else:
        scalar = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def format_constant(value: Any, dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":  # A float32 is written as the double that it equals.
        scalar = f"0x{np.float64(value if value == value else np.nan).view(np.uint64):016X}"
    else:
        scalar = str(int(value))
    return scalar if lanes == 1 else f"splat ({format_type(dtype)} {scalar})"


def _format_suffix(dtype: np.dtype, lanes: int) -> str:
    """That which names an overload of an intrinsic."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else format_type(dtype)
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


class Text:
    """The lines of a function's body. Methods that add a value return its name."""

    def __init__(self) -> None:
        self.lines = list[str]()
        self.declarations = dict[str, None]()
        self._counter = itertools.count()

    def emit(self, expression: str) -> str:
        name = f"%v{next(self._counter)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def make_label(self) -> str:
        return f"b{next(self._counter)}"

    def begin_block(self, label: str | None = None) -> str:
        label = label or self.make_label()
        self.lines.append(f"br label %{label}\n{label}:")
        return label

    def call(self, name: str, kind: str, arguments: Sequence[tuple[str, str]]) -> str:
        """`arguments` are pairs of a type and a value. A function with a result has no effect."""
        attributes = "nounwind" if kind == "void" else "nounwind memory(none)"
        self.declarations[
            f"declare {kind} @{name}({', '.join(k for k, _ in arguments)}) {attributes}"
        ] = None
        expression = f"call {kind} @{name}({', '.join(map(' '.join, arguments))})"
        if kind != "void":
            return self.emit(expression)
        self.lines.append(expression)
        return ""

    def compute(self, instruction: Instruction, operands: Sequence[str], lanes: int) -> str:
        """An instruction that neither accesses memory nor has a body."""
        dtype, source = instruction.dtype, instruction.operands[0].dtype
        match instruction.opcode:
            case "select":
                return self.select(dtype, operands, lanes)
            case "convert":
                return self._convert(source, dtype, operands[0], lanes)
            case "bitcast":
                return self._cast("bitcast", source, dtype, operands[0], lanes)
            case "math":
                name, kind = instruction.attribute + "f" * (dtype.itemsize == 4), format_type(dtype)
                return self.call(name, kind, [(kind, operand) for operand in operands])
        return self.apply(instruction.opcode, source, operands, lanes)

    def select(self, dtype: np.dtype, operands: Sequence[str], lanes: int) -> str:
        kind, (condition, first, second) = format_type(dtype, lanes), operands
        return self.emit(
            f"select {format_type(BOOL, lanes)} {condition}, {kind} {first}, {kind} {second}"
        )

    def apply(self, opcode: str, dtype: np.dtype, operands: Sequence[str], lanes: int = 1) -> str:
        """Arithmetic on operands of this dtype."""
        kind = format_type(dtype, lanes)
        if dtype.kind == "f":
            return self._apply_to_floats(opcode, dtype, operands, lanes)
        sign = "s" if dtype.kind == "i" else "u"
        if opcode in ("max", "min"):
            return self._call_intrinsic(sign + opcode, dtype, operands, lanes)
        if opcode == "neg":
            return self.emit(f"sub {kind} zeroinitializer, {operands[0]}")
        if opcode == "abs":
            negated = self.apply("neg", dtype, operands, lanes)
            return self.apply("max", dtype, [negated, *operands], lanes)
        if opcode in COMPARISONS:
            opcode = f"icmp {opcode if opcode in ('eq', 'ne') else sign + opcode}"
        return self.emit(
            f"{sign * (opcode in ('div', 'rem'))}{opcode} {kind} {', '.join(operands)}"
        )

    def spread(self, scalar: str, dtype: np.dtype, lanes: int, stride: int) -> str:
        """A vector that begins with `scalar`, and changes by `stride` from lane to lane."""
        kind, element = format_type(dtype, lanes), format_type(dtype)
        first = self.emit(f"insertelement {kind} poison, {element} {scalar}, i64 0")
        vector = self.emit(
            f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        )
        if not stride:
            return vector
        steps = ", ".join(f"{element} {k * stride % 2**64}" for k in range(lanes))
        return self.emit(f"add {kind} {vector}, <{steps}>")

    def reduce_lanes(self, reducer: str, dtype: np.dtype, vector: str, lanes: int) -> str:
        """Combine the halves until one value is left. With one lane, `vector` is returned."""
        while lanes > 1:
            kind, lanes, halves = format_type(dtype, lanes), lanes // 2, []
            for start in (0, lanes):
                mask = ", ".join(f"i32 {start + k}" for k in range(lanes))
                shuffle = f"shufflevector {kind} {vector}, {kind} poison, <{lanes} x i32> <{mask}>"
                halves.append(
                    self.emit(shuffle if lanes > 1 else f"extractelement {kind} {vector}, {mask}")
                )
            vector = self.apply(reducer, dtype, halves, lanes)
        return vector

    def _apply_to_floats(
        self, opcode: str, dtype: np.dtype, operands: Sequence[str], lanes: int
    ) -> str:
        kind = format_type(dtype, lanes)
        if opcode == "abs" or opcode in _ROUNDINGS:
            return self._call_intrinsic(
                "fabs" if opcode == "abs" else opcode, dtype, operands, lanes
            )
        if opcode in ("max", "min"):  # Either NaN is the result. The sign of a zero is not ordered.
            is_first = self.apply("gt" if opcode == "max" else "lt", dtype, operands, lanes)
            extremum, first = self.select(dtype, [is_first, *operands], lanes), operands[0]
            return self.select(
                dtype, [self.apply("ne", dtype, [first] * 2, lanes), first, extremum], lanes
            )
        if opcode in COMPARISONS:
            opcode = f"cmp {'u' if opcode == 'ne' else 'o'}{opcode}"
        return self.emit(f"f{opcode} {kind} {', '.join(operands)}")

    def _call_intrinsic(
        self, name: str, dtype: np.dtype, operands: Sequence[str], lanes: int
    ) -> str:
        kind, name = format_type(dtype, lanes), f"llvm.{name}.{_format_suffix(dtype, lanes)}"
        return self.call(name, kind, [(kind, operand) for operand in operands])

    def _cast(self, opcode: str, source: np.dtype, target: np.dtype, value: str, lanes: int) -> str:
        return self.emit(
            f"{opcode} {format_type(source, lanes)} {value} to {format_type(target, lanes)}"
        )

    def _convert(self, source: np.dtype, target: np.dtype, value: str, lanes: int) -> str:
        """As in XLA, a float that an integer cannot hold saturates, and NaN becomes 0."""
        if source.kind == "f" and target.kind != "f":
            suffixes = f"{_format_suffix(target, lanes)}.{_format_suffix(source, lanes)}"
            name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat.{suffixes}"
            return self.call(
                name, format_type(target, lanes), [(format_type(source, lanes), value)]
            )
        is_wider, sign = source == BOOL or target.itemsize > source.itemsize, source.kind == "i"
        if source.kind == "f":
            opcode = "fpext" if is_wider else "fptrunc"
        elif target.kind == "f":
            opcode = "sitofp" if sign else "uitofp"
        elif is_wider:
            opcode = "sext" if sign else "zext"
        else:
            opcode = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return self._cast(opcode, source, target, value, lanes)
