"""Rules for factorizations, by LAPACK."""

import functools
import math
from typing import Any

import numpy as np

from ctoa._compiler.arrays import Array, Emitter, Index, Shape, Type
from ctoa._compiler.builder import Offset
from ctoa._compiler.cpu.lapack import INTEGER, call_routine, map_matrices
from ctoa._compiler.ir import BOOL, Buffer, Instruction, UnsupportedError
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.elementwise import map_elements
from ctoa._compiler.rules.shapes import make_iota, transpose

RULES = Registry()

# LAPACK's work arrays allow for blocks of this many columns.
_BLOCK_SIZE = 32


def _copy_columns(emitter: Emitter, matrix: Array) -> Buffer:
    return emitter.copy_to_buffer(transpose(emitter, matrix, (1, 0)))


def _wrap_columns(emitter: Emitter, shape: Shape, buffer: Buffer) -> Array:
    return transpose(emitter, emitter.wrap_buffer(shape[::-1], buffer), (1, 0))


def _call_checked(emitter: Emitter, routine: str, dtype: np.dtype, *arguments: Any) -> Instruction:
    """Whether the routine succeeded, by its last argument `info`."""
    info = emitter.allocate(INTEGER, 1)
    call_routine(emitter, routine, dtype, *arguments, info)
    return emitter.apply("eq", emitter.load(info), 0)


def _select_or_fill(emitter: Emitter, condition: Instruction, array: Array, fill: float) -> Array:
    select = functools.partial(emitter.select, condition, if_false=fill)
    return map_elements(emitter, Type(array.shape, array.dtype), select, array)


def _replace_unless_finite(emitter: Emitter, matrix: Array) -> tuple[Array, Instruction]:
    """Zeros in place of a matrix that LAPACK would refuse, and whether it was finite."""
    matrix = emitter.make_cheap(matrix)

    def is_element_finite(index: Index) -> Instruction:
        return emitter.apply("lt", emitter.apply("abs", matrix.load(index)), np.inf)

    is_finite = emitter.reduce(matrix.shape, "and", BOOL, is_element_finite)
    return _select_or_fill(emitter, is_finite, matrix, 0), is_finite


@RULES.register("cholesky")
def _factor_cholesky(scope: Scope, result: Type, operand: Array) -> Array:
    emitter, size = scope.emitter, result.shape[-1]

    def factor(matrix: Array) -> list[Array]:
        buffer = _copy_columns(emitter, matrix)
        is_definite = _call_checked(emitter, "potrf", result.dtype, "L", size, buffer, size)
        lower = _wrap_columns(emitter, matrix.shape, buffer)
        return [_select_or_fill(emitter, is_definite, lower, np.nan)]

    return map_matrices(emitter, result.shape[:-2], [result], [operand], factor)[0]


@RULES.register("eigh")
def _decompose_symmetric(
    scope: Scope, results: list[Type], operand: Array, *, lower: bool, sort_eigenvalues: bool
) -> list[Array]:
    emitter, dtype, size = scope.emitter, operand.dtype, operand.shape[-1]
    work_size, integer_count = 1 + (6 + _BLOCK_SIZE) * size + 2 * size**2, 3 + 5 * size

    def decompose(matrix: Array) -> list[Array]:
        def read_half(index: Index) -> Instruction:
            is_read = emitter.apply("ge" if lower else "le", *index)
            return emitter.select(is_read, matrix.load(index), 0)

        half, is_finite = _replace_unless_finite(
            emitter, emitter.define(matrix, read_half, [matrix])
        )
        vectors, values = _copy_columns(emitter, half), emitter.allocate(dtype, size)
        work = emitter.allocate(dtype, work_size), work_size
        integer_work = emitter.allocate(INTEGER, integer_count), integer_count
        arguments = "V", "L" if lower else "U", size, vectors, size, values, *work, *integer_work
        has_converged = _call_checked(emitter, "syevd", dtype, *arguments)
        arrays = _wrap_columns(emitter, matrix.shape, vectors), emitter.wrap_buffer((size,), values)
        is_valid = emitter.apply("and", is_finite, has_converged)
        return [_select_or_fill(emitter, is_valid, array, np.nan) for array in arrays]

    return map_matrices(emitter, operand.shape[:-2], results, [operand], decompose)


@RULES.register("svd")
def _decompose_singular(
    scope: Scope, results: list[Type], operand: Array, *, full_matrices: bool, compute_uv: bool
) -> list[Array]:
    emitter, dtype, (rows, columns) = scope.emitter, operand.dtype, operand.shape[-2:]
    if not operand.size:
        raise UnsupportedError("it has the SVD of an empty matrix")
    rank, mode = min(rows, columns), ("A" if full_matrices else "S") if compute_uv else "N"
    work_size = 4 * rank**2 + 7 * rank + _BLOCK_SIZE * (rows + columns)
    shapes = [result.shape[-2:] for result in results[1:]] or [(1, 1)] * 2

    def decompose(matrix: Array) -> list[Array]:
        matrix, is_finite = _replace_unless_finite(emitter, matrix)
        values, left, right = (emitter.allocate(dtype, math.prod(s)) for s in [(rank,), *shapes])
        factors = values, left, shapes[0][0], right, shapes[1][0]
        work = emitter.allocate(dtype, work_size), work_size, emitter.allocate(INTEGER, 8 * rank)
        source = rows, columns, _copy_columns(emitter, matrix), rows
        has_converged = _call_checked(emitter, "gesdd", dtype, mode, *source, *factors, *work)
        arrays = [emitter.wrap_buffer((rank,), values)]
        if compute_uv:
            arrays += map(
                functools.partial(_wrap_columns, emitter), shapes, (left, right), strict=True
            )
        is_valid = emitter.apply("and", is_finite, has_converged)
        return [_select_or_fill(emitter, is_valid, array, np.nan) for array in arrays]

    return map_matrices(emitter, operand.shape[:-2], results, [operand], decompose)


def _apply_swaps(emitter: Emitter, swaps: Array, size: int) -> Array:
    """The permutation that results if each row in turn is swapped with its entry of `swaps`."""
    permutation = emitter.copy_to_buffer(make_iota(emitter, Type((size,), INTEGER), 0))

    def swap_rows(row: Offset) -> None:
        other = emitter.clamp(emitter.to_offset(swaps.load((row,))), size - 1)
        first, second = emitter.load(permutation, row), emitter.load(permutation, other)
        emitter.store(permutation, row, second)
        emitter.store(permutation, other, first)

    emitter.emit_loop(swaps.size, swap_rows, False)
    return emitter.wrap_buffer((size,), permutation)


@RULES.register("lu_pivots_to_permutation")
def _convert_pivots(scope: Scope, result: Type, pivots: Array, *, permutation_size: int) -> Array:
    def convert(swaps: Array) -> list[Array]:
        return [_apply_swaps(scope.emitter, swaps, permutation_size)]

    return map_matrices(scope.emitter, result.shape[:-1], [result], [pivots], convert)[0]


@RULES.register("lu")
def _factor_lu(scope: Scope, results: list[Type], operand: Array) -> list[Array]:
    emitter, dtype, (rows, columns) = scope.emitter, operand.dtype, operand.shape[-2:]
    if not operand.size:
        raise UnsupportedError("it has the LU factorization of an empty matrix")
    rank = min(rows, columns)

    def factor(matrix: Array) -> list[Array]:
        factors, pivots = _copy_columns(emitter, matrix), emitter.allocate(INTEGER, rank)
        _call_checked(emitter, "getrf", dtype, rows, columns, factors, rows, pivots)
        swaps = emitter.tabulate(
            Type((rank,), INTEGER), lambda k: emitter.apply("sub", emitter.load(pivots, *k), 1)
        )
        return [
            _wrap_columns(emitter, matrix.shape, factors),
            swaps,
            _apply_swaps(emitter, swaps, rows),
        ]

    return map_matrices(emitter, operand.shape[:-2], results, [operand], factor)


@RULES.register("qr")
def _factor_qr(
    scope: Scope, results: list[Type], operand: Array, *, full_matrices: bool, pivoting: bool
) -> list[Array]:
    emitter, dtype, (rows, columns) = scope.emitter, operand.dtype, operand.shape[-2:]
    if pivoting or not operand.size:
        raise UnsupportedError("it has a QR factorization with pivoting, or of an empty matrix")
    rank, (q_shape, r_shape) = min(rows, columns), (result.shape[-2:] for result in results)
    width = max(columns, q_shape[1])

    def factor(matrix: Array) -> list[Array]:
        buffer, scales = emitter.allocate(dtype, rows * width), emitter.allocate(dtype, rank)
        work = emitter.allocate(dtype, _BLOCK_SIZE * width), _BLOCK_SIZE * width
        emitter.write(buffer, transpose(emitter, matrix, (1, 0)))
        _call_checked(emitter, "geqrf", dtype, rows, columns, buffer, rows, scales, *work)

        def load(index: Index) -> Instruction:
            return emitter.load(buffer, emitter.flatten_index((width, rows), index[::-1]))

        r = emitter.tabulate(
            Type(r_shape, dtype), lambda k: emitter.select(emitter.apply("le", *k), load(k), 0)
        )
        _call_checked(emitter, "orgqr", dtype, rows, q_shape[1], rank, buffer, rows, scales, *work)
        return [emitter.tabulate(Type(q_shape, dtype), load), r]

    return map_matrices(emitter, operand.shape[:-2], results, [operand], factor)
