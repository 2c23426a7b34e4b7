"""Rules for the primitives that act on each element by itself."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ctoa._compiler.arrays import Array, Emitter, Index, Type
from ctoa._compiler.builder import COMPARISONS
from ctoa._compiler.ir import BOOL, Instruction, UnsupportedError
from ctoa._compiler.lowering import Registry, Rule, Scope

RULES = Registry()

# The cost of a division or a root, and of a call, where an addition has 1.
_DIVISION_COST, _CALL_COST = 4, 16
_MATH_FUNCTIONS = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log log1p
    log2 nextafter sin sinh tan tanh
"""

type ScalarRule = Callable[..., Instruction]


def map_elements(
    emitter: Emitter, result: Type, fn: ScalarRule, *operands: Array, cost: int = 1
) -> Array:
    """`fn` of the operands' elements. Scalars, and axes of size 1, are broadcast."""
    arrays = [a if a.shape == result.shape else emitter.make_cheap(a) for a in operands]

    def load(array: Array, index: Index) -> Instruction:
        if array.shape == result.shape:
            return array.load(index)
        return array.load([k if n > 1 else 0 for n, k in zip(array.shape, index, strict=False)])

    def element(index: Index) -> Instruction:
        return fn(*(load(array, index) for array in arrays))

    is_flat = all(a.size == 1 or (a.is_flat and a.shape == result.shape) for a in arrays)
    return emitter.define(result, element, arrays, cost, is_flat)


def register_scalar(primitives: str, cost: int = 1) -> Callable[[ScalarRule], ScalarRule]:
    """For a function of the emitter, the result's dtype, scalars and parameters."""

    def add(fn: ScalarRule) -> ScalarRule:
        def lower(scope: Scope, result: Type, *operands: Array, **parameters: Any) -> Array:
            compute = functools.partial(fn, scope.emitter, result.dtype, **parameters)
            return map_elements(scope.emitter, result, compute, *operands, cost=cost)

        rule = Rule(lower, frozenset(inspect.getfullargspec(fn).kwonlyargs))
        RULES.update(dict.fromkeys(primitives.split(), rule))
        return fn

    return add


def _apply(opcode: str, b: Emitter, _: np.dtype, *operands: Instruction) -> Instruction:
    return b.apply(opcode, *operands)


def _call_math(name: str, b: Emitter, _: np.dtype, *operands: Instruction) -> Instruction:
    return b.call_math(name, *operands)


def get_opcode(name: str, dtype: np.dtype) -> str:
    """That of a binary operation, which is a logical one for booleans."""
    logical = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return logical.get(name, name) if dtype == BOOL else name


def _combine(name: str, b: Emitter, dtype: np.dtype, *operands: Instruction) -> Instruction:
    return b.apply(get_opcode(name, dtype), *operands)


for _name in (*COMPARISONS, "abs", "and", "ceil", "floor", "neg", "or", "sub", "xor"):
    register_scalar(_name)(functools.partial(_apply, _name))
for _name in ("add", "max", "min"):
    register_scalar(_name)(functools.partial(_combine, _name))
for _name in _MATH_FUNCTIONS.split():
    register_scalar(_name, _CALL_COST)(functools.partial(_call_math, _name))
RULES["add_any"] = RULES["add"]
register_scalar("sqrt", _DIVISION_COST)(functools.partial(_apply, "sqrt"))


@register_scalar("mul")
def _multiply(
    b: Emitter, dtype: np.dtype, x: Instruction, y: Instruction, *, out_dtype: Any = None
) -> Instruction:
    return b.apply(get_opcode("mul", dtype), b.convert(x, dtype), b.convert(y, dtype))


def _is_overflow(b: Emitter, x: Instruction, y: Instruction) -> Instruction:
    if x.dtype.kind == "u":
        return b.make_constant(False, BOOL)
    return b.apply("and", b.apply("eq", x, np.iinfo(x.dtype).min), b.apply("eq", y, -1))


def _divide_integers(opcode: str, b: Emitter, x: Instruction, y: Instruction) -> Instruction:
    """As in XLA, neither a divisor of zero nor an overflow traps."""
    is_zero = b.apply("eq", y, 0)
    result = b.apply(opcode, x, b.select(b.apply("or", is_zero, _is_overflow(b, x, y)), 1, y))
    return b.select(is_zero, ~x.dtype.type(0) if opcode == "div" else x, result)


@register_scalar("div", _DIVISION_COST)
def _divide(b: Emitter, dtype: np.dtype, x: Instruction, y: Instruction) -> Instruction:
    return b.apply("div", x, y) if dtype.kind == "f" else _divide_integers("div", b, x, y)


@register_scalar("rem", _CALL_COST)
def _take_remainder(b: Emitter, dtype: np.dtype, x: Instruction, y: Instruction) -> Instruction:
    return b.call_math("fmod", x, y) if dtype.kind == "f" else _divide_integers("rem", b, x, y)


@register_scalar("not")
def _invert(b: Emitter, dtype: np.dtype, x: Instruction) -> Instruction:
    return b.apply("xor", x, ~dtype.type(0))


@register_scalar("square")
def _square(b: Emitter, _: np.dtype, x: Instruction) -> Instruction:
    return b.apply("mul", x, x)


@register_scalar("one_minus_square", 3)
def _subtract_square_from_one(b: Emitter, _: np.dtype, x: Instruction) -> Instruction:
    return b.apply("mul", b.apply("add", 1, x), b.apply("sub", 1, x))


@register_scalar("integer_pow", 2)
def _raise_to_integer(b: Emitter, dtype: np.dtype, x: Instruction, *, y: int) -> Instruction:
    power = b.make_constant(1, dtype)
    for bit in f"{abs(y):b}":
        power = b.apply("mul", power, power)
        power = b.apply("mul", power, x) if bit == "1" else power
    return power if y >= 0 else _divide(b, dtype, b.make_constant(1, dtype), power)


@register_scalar("pow", _CALL_COST)
def _raise(b: Emitter, dtype: np.dtype, x: Instruction, y: Instruction) -> Instruction:
    return b.call_math("pow", x, b.convert(y, dtype))


@register_scalar("rsqrt", 2 * _DIVISION_COST)
def _invert_root(b: Emitter, _: np.dtype, x: Instruction) -> Instruction:
    return b.apply("div", 1, b.apply("sqrt", x))


@register_scalar("logistic", _CALL_COST)
def _compute_logistic(b: Emitter, _: np.dtype, x: Instruction) -> Instruction:
    return b.apply("div", 1, b.apply("add", 1, b.call_math("exp", b.apply("neg", x))))


@register_scalar("sign", 3)
def _take_sign(b: Emitter, dtype: np.dtype, x: Instruction) -> Instruction:
    rest = x if dtype.kind == "u" else b.select(b.apply("lt", x, 0), -1, x)
    return b.select(b.apply("gt", x, 0), 1, rest)


@register_scalar("is_finite", 2)
def _is_finite(b: Emitter, _: np.dtype, x: Instruction) -> Instruction:
    return b.apply("lt", b.apply("abs", x), np.inf)


@register_scalar("round")
def _round(b: Emitter, _: np.dtype, x: Instruction, *, rounding_method: Any) -> Instruction:
    return b.apply(
        "roundeven" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", x
    )


@register_scalar("clamp", 2)
def _clamp(
    b: Emitter, dtype: np.dtype, lower: Instruction, x: Instruction, upper: Instruction
) -> Instruction:
    return _combine("min", b, dtype, _combine("max", b, dtype, x, lower), upper)


@register_scalar("select_n")
def _select(b: Emitter, _: np.dtype, which: Instruction, *cases: Instruction) -> Instruction:
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = b.select(which if which.dtype == BOOL else b.apply("ge", which, k), case, result)
    return result


@register_scalar("convert_element_type")
def _convert(b: Emitter, dtype: np.dtype, x: Instruction, *, new_dtype: Any) -> Instruction:
    return b.convert(x, dtype)


@RULES.register("bitcast_convert_type")
def _bitcast(scope: Scope, result: Type, operand: Array, *, new_dtype: Any) -> Array:
    if result.shape != operand.shape or BOOL in (result.dtype, operand.dtype):
        raise UnsupportedError(f"it bitcasts {operand.dtype} to {result.dtype}")
    return map_elements(
        scope.emitter, result, lambda x: scope.emitter.bitcast(x, new_dtype), operand
    )


def _shift(opcode: str, b: Emitter, dtype: np.dtype, x: Instruction, y: Instruction) -> Instruction:
    """A count that is negative or too large shifts every bit out."""
    bit_count, count = 8 * dtype.itemsize, b.bitcast(y, np.dtype(f"u{dtype.itemsize}"))
    shifted = b.apply(opcode, x, b.bitcast(b.apply("min", count, bit_count - 1), dtype))
    return shifted if opcode == "ashr" else b.select(b.apply("lt", count, bit_count), shifted, 0)


register_scalar("shift_left")(functools.partial(_shift, "shl"))
register_scalar("shift_right_logical")(functools.partial(_shift, "lshr"))
register_scalar("shift_right_arithmetic")(functools.partial(_shift, "ashr"))
