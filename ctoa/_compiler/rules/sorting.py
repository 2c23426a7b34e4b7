"""Rules that sort short axes. Each element's rank is a vectorized count of those before it."""

from collections.abc import Callable, Sequence

import numpy as np

from ctoa._compiler.arrays import Array, Emitter, Index, Type
from ctoa._compiler.ir import INDEX, Instruction, UnsupportedError
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.elementwise import map_elements
from ctoa._compiler.rules.shapes import make_iota, replace_entry, take_window

RULES = Registry()

# The time is quadratic in the length of the axis. Beyond this, XLA's sort is faster.
_MAX_LENGTH = 1024


def _make_keys(
    emitter: Emitter, array: Array, normalize: Callable[[Instruction], Instruction]
) -> Array:
    """Integers in the order of the elements. Floats are ordered by their bits, once normalized."""
    if array.dtype.kind != "f":
        return emitter.make_cheap(array)
    dtype = np.dtype(f"i{array.dtype.itemsize}")

    def convert(value: Instruction) -> Instruction:
        bits = emitter.bitcast(normalize(value), dtype)
        return emitter.select(
            emitter.apply("lt", bits, 0), emitter.apply("xor", bits, np.iinfo(dtype).max), bits
        )

    return emitter.materialize(map_elements(emitter, Type(array.shape, dtype), convert, array))


def _sort_by_keys(
    emitter: Emitter, keys: Sequence[Array], arrays: Sequence[Array], axis: int, comparison: str
) -> list[Array]:
    """A stable sort, by the first key that differs."""
    shape = keys[0].shape
    if shape[axis] > _MAX_LENGTH:
        raise UnsupportedError(f"it sorts an axis of more than {_MAX_LENGTH} elements")
    buffers = emitter.allocate_buffers(arrays)

    def move_element(index: Index) -> None:
        def count_if_before(other: Index) -> Instruction:
            is_before = emitter.apply("lt", other[0], index[axis])
            for key in reversed(keys):
                pair = key.load(replace_entry(index, axis, *other)), key.load(index)
                is_before = emitter.select(
                    emitter.apply("eq", *pair), is_before, emitter.apply(comparison, *pair)
                )
            return emitter.convert(is_before, INDEX)

        rank = emitter.to_offset(emitter.reduce((shape[axis],), "add", INDEX, count_if_before))
        offset = emitter.flatten_index(shape, replace_entry(index, axis, rank))
        for buffer, array in zip(buffers, arrays, strict=True):
            emitter.store(buffer, offset, array.load(index))

    emitter.nest_loops(shape, move_element, True)
    return emitter.wrap_buffers(arrays, buffers)


@RULES.register("sort")
def _sort(
    scope: Scope, results: list[Type], *operands: Array, dimension: int, num_keys: int
) -> list[Array]:
    emitter = scope.emitter

    def normalize(value: Instruction) -> Instruction:
        """All zeros are equal, and so are all NaNs, which come last."""
        value = emitter.select(emitter.apply("eq", value, 0), 0, value)
        return emitter.select(emitter.apply("ne", value, value), np.nan, value)

    keys = [_make_keys(emitter, operand, normalize) for operand in operands[:num_keys]]
    return _sort_by_keys(emitter, keys, operands, dimension, "lt")


@RULES.register("top_k")
def _take_largest(
    scope: Scope, results: list[Type], operand: Array, *, k: int, axis: int
) -> list[Array]:
    emitter, origin = scope.emitter, [0] * len(operand.shape)
    indices = make_iota(emitter, Type(operand.shape, results[1].dtype), axis)
    keys = _make_keys(emitter, operand, lambda value: value)
    arrays = _sort_by_keys(emitter, [keys], [operand, indices], axis, "gt")
    return [take_window(emitter, array, results[0].shape, origin) for array in arrays]
