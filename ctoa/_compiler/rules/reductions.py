"""Rules for reductions, cumulative reductions and products of arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctoa._compiler.arrays import Array, Element, Emitter, Index, Shape, Type
from ctoa._compiler.builder import Offset
from ctoa._compiler.ir import INDEX, Instruction, UnsupportedError, get_identity
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.elementwise import get_opcode
from ctoa._compiler.rules.shapes import insert_entry, reshape

RULES = Registry()

# A longer sum of float32 terms is taken in float64, as a running total would lose digits.
_MAX_NARROW_SUM = 512
_REDUCERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}


def _get_accumulator_dtype(reducer: str, dtype: np.dtype, term_count: int) -> np.dtype:
    is_widened = reducer == "add" and dtype == np.float32 and term_count > _MAX_NARROW_SUM
    return np.dtype(np.float64) if is_widened else dtype


def _reduce_elements(
    emitter: Emitter, result: Type, shape: Shape, reducer: str, term: Any
) -> Array:
    """Each element combines `term(index, inner_index)` over the inner indices in `shape`."""
    dtype = _get_accumulator_dtype(reducer, result.dtype, math.prod(shape))

    def element(index: Index) -> Instruction:
        total = emitter.reduce(
            shape,
            get_opcode(reducer, dtype),
            dtype,
            lambda k: emitter.convert(term(index, k), dtype),
        )
        return emitter.convert(total, result.dtype)

    return _compute(emitter, result, element, math.prod(shape))


def _compute(emitter: Emitter, result: Type, element: Element, term_count: int) -> Array:
    """An element with a loop of its own is emitted once, however few there are."""
    is_unrolled = max(term_count, math.prod(result.shape)) <= emitter.max_unrolled
    return (emitter.define if is_unrolled else emitter.tabulate)(result, element)


def _merge_indices(outer: Index, inner_axes: Sequence[int], inner: Index) -> Index:
    """An index with `inner` at the `inner_axes`, and `outer` at the others."""
    known, rest = dict(zip(inner_axes, inner, strict=True)), iter(outer)
    return [known[axis] if axis in known else next(rest) for axis in range(len(outer) + len(inner))]


def _reduce(reducer: str, scope: Scope, result: Type, operand: Array, *, axes: Shape) -> Array:
    emitter, axes, rank = scope.emitter, tuple(sorted(axes)), len(result.shape)
    if operand.is_flat and axes and axes[0] == rank:
        operand = reshape(emitter, operand, (*result.shape, math.prod(operand.shape[rank:])))
        axes = (rank,)

    def term(index: Index, inner: Index) -> Instruction:
        return operand.load(_merge_indices(index, axes, inner))

    return _reduce_elements(emitter, result, tuple(operand.shape[k] for k in axes), reducer, term)


def _find_extremum(
    reducer: str, scope: Scope, result: Type, operand: Array, *, axes: Shape, index_dtype: Any
) -> Array:
    """The first index of the extreme value, or of NaN."""
    emitter, (axis,) = scope.emitter, axes
    source, length = emitter.make_cheap(operand), operand.shape[axis]

    def element(index: Index) -> Instruction:
        def load(inner: Index) -> Instruction:
            return source.load(insert_entry(index, axis, inner[0]))

        extremum = emitter.reduce((length,), get_opcode(reducer, source.dtype), source.dtype, load)

        def locate(inner: Index) -> Instruction:
            value = load(inner)
            is_extreme = emitter.apply("eq", value, extremum)
            is_nan = emitter.apply("ne", value, value)
            return emitter.select(emitter.apply("or", is_extreme, is_nan), inner[0], length - 1)

        return emitter.convert(emitter.reduce((length,), "min", INDEX, locate), result.dtype)

    return _compute(emitter, result, element, length)


def _accumulate(
    reducer: str, scope: Scope, result: Type, operand: Array, *, axis: int, reverse: bool
) -> Array:
    emitter, dtype, length = scope.emitter, result.dtype, result.shape[axis]
    buffer, opcode = emitter.allocate(dtype, operand.size), get_opcode(reducer, dtype)
    total = emitter.allocate(_get_accumulator_dtype(reducer, dtype, length), 1)

    def add_term(outer: Index, inner: Index) -> None:
        step: Offset = emitter.add(emitter.scale(inner[0], -1), length - 1) if reverse else inner[0]
        index = insert_entry(outer, axis, step)
        term = emitter.convert(operand.load(index), total.dtype)
        emitter.store(total, 0, value := emitter.apply(opcode, emitter.load(total), term))
        emitter.store(
            buffer, emitter.flatten_index(result.shape, index), emitter.convert(value, dtype)
        )

    def scan_line(outer: Index) -> None:
        emitter.store(
            total, 0, emitter.make_constant(get_identity(opcode, total.dtype), total.dtype)
        )
        emitter.for_each((length,), functools.partial(add_term, outer), False)

    emitter.for_each(result.shape[:axis] + result.shape[axis + 1 :], scan_line, False)
    return emitter.wrap_buffer(result.shape, buffer)


for _name, _reducer in (_REDUCERS | {"and": "and", "or": "or", "xor": "xor"}).items():
    RULES.register(f"reduce_{_name}")(functools.partial(_reduce, _reducer))
for _name, _reducer in _REDUCERS.items():
    RULES.register(f"cum{_name}")(functools.partial(_accumulate, _reducer))
for _name in ("max", "min"):
    RULES.register(f"arg{_name}")(functools.partial(_find_extremum, _name))


@RULES.register("dot_general")
def multiply_arrays(
    scope: Scope,
    result: Type,
    *operands: Array,
    dimension_numbers: Any,
    precision: Any = (),
    preferred_element_type: Any = None,
) -> Array:
    if not isinstance(precision, tuple):
        raise UnsupportedError(f"it has a product with the algorithm {precision}")
    emitter, (contracted, batch) = scope.emitter, dimension_numbers
    depth = tuple(operands[0].shape[axis] for axis in contracted[0])
    term_count, batch_rank = math.prod(result.shape) * math.prod(depth), len(batch[0])
    sides = [side if side.size >= term_count else emitter.make_cheap(side) for side in operands]
    split = len(sides[0].shape) - len(depth)

    def term(index: Index, inner: Index) -> Instruction:
        free, shared = (index[batch_rank:split], index[split:]), (*inner, *index[:batch_rank])
        factors = [
            side.load(_merge_indices(free[k], (*contracted[k], *batch[k]), shared))
            for k, side in enumerate(sides)
        ]
        converted = (emitter.convert(factor, result.dtype) for factor in factors)
        return emitter.apply(get_opcode("mul", result.dtype), *converted)

    return _reduce_elements(emitter, result, depth, "add", term)
