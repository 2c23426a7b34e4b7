"""Rules for large products and for triangular solves, by BLAS."""

import math
from typing import Any

from ctoa._compiler.arrays import Array, Emitter, Shape, Type
from ctoa._compiler.cpu.lapack import call_routine, map_matrices
from ctoa._compiler.ir import Buffer
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.reductions import multiply_arrays
from ctoa._compiler.rules.shapes import reshape, transpose

RULES = Registry()

# BLAS takes a product of matrices from this many terms on, if each side is at least this long.
_MIN_BLAS_TERMS, _MIN_BLAS_SIDE = 500, 3


def _get_buffer(emitter: Emitter, array: Array) -> Buffer:
    """One that must only be read."""
    return array.buffer or emitter.copy_to_buffer(array)


def _arrange_matrices(
    emitter: Emitter, array: Array, summed: Shape, batch: Shape
) -> tuple[Array, bool]:
    """An operand of a product as a stack of matrices, and whether their rows are summed over."""
    free = tuple(axis for axis in range(len(array.shape)) if axis not in (*summed, *batch))
    groups = sorted([summed, free])
    sides = (math.prod(array.shape[axis] for axis in group) for group in groups)
    shape = *(array.shape[axis] for axis in batch), *sides
    transposed = transpose(emitter, array, (*batch, *groups[0], *groups[1]))
    return reshape(emitter, transposed, shape), groups[0] == summed


@RULES.register("dot_general")
def _multiply(
    scope: Scope,
    result: Type,
    *operands: Array,
    dimension_numbers: Any,
    precision: Any = (),
    preferred_element_type: Any = None,
) -> Array:
    emitter, dtype, (contracted, batched) = scope.emitter, result.dtype, dimension_numbers
    batch = result.shape[: len(batched[0])]
    depth = math.prod(operands[0].shape[axis] for axis in contracted[0])
    rows, columns = (side.size // max(math.prod(batch) * depth, 1) for side in operands)
    sizes = columns, rows, depth
    is_plain = dtype.kind == "f" and {side.dtype for side in operands} == {dtype}
    is_plain &= isinstance(precision, tuple)
    if not is_plain or math.prod(sizes) < _MIN_BLAS_TERMS or min(sizes) < _MIN_BLAS_SIDE:
        return multiply_arrays(
            scope, result, *operands, dimension_numbers=dimension_numbers, precision=precision
        )

    left, sums_left_rows = _arrange_matrices(emitter, operands[0], contracted[0], batched[0])
    right, sums_right_rows = _arrange_matrices(emitter, operands[1], contracted[1], batched[1])
    modes = "N" if sums_right_rows else "T", "T" if sums_left_rows else "N"

    def multiply(left: Array, right: Array) -> list[Array]:
        product = emitter.allocate(dtype, rows * columns)
        sides = [a for side in (right, left) for a in (_get_buffer(emitter, side), side.shape[1])]
        call_routine(emitter, "gemm", dtype, *modes, *sizes, 1.0, *sides, 0.0, product, columns)
        return [emitter.wrap_buffer(result.shape[len(batch) :], product)]

    return map_matrices(emitter, batch, [result], [left, right], multiply)[0]


@RULES.register("triangular_solve")
def _solve_triangular(
    scope: Scope,
    result: Type,
    *operands: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    emitter, dtype, size = scope.emitter, result.dtype, operands[0].shape[-1]
    half, diagonal = "U" if lower else "L", "U" if unit_diagonal else "N"

    def solve(triangle: Array, right: Array) -> list[Array]:
        matrix, solution = (_get_buffer(emitter, triangle), size), emitter.copy_to_buffer(right)
        if right.size == size:
            modes = half, "T" if transpose_a != left_side else "N", diagonal
            call_routine(emitter, "trsv", dtype, *modes, size, *matrix, solution, 1)
        else:
            side, (rows, columns) = "R" if left_side else "L", right.shape
            options = side, half, "T" if transpose_a else "N", diagonal, columns, rows
            call_routine(emitter, "trsm", dtype, *options, 1.0, *matrix, solution, columns)
        return [emitter.wrap_buffer(right.shape, solution)]

    return map_matrices(emitter, operands[0].shape[:-2], [result], operands, solve)[0]
