"""Calls to SciPy's BLAS and LAPACK, by the function pointers that it exports for Cython.

Their matrices are column-major, so to them a row-major buffer holds the transpose.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ctoa._compiler.arrays import Array, Emitter, Index, Shape, Type
from ctoa._compiler.builder import Offset
from ctoa._compiler.ir import Buffer
from ctoa._compiler.rules.shapes import make_view

INTEGER = np.dtype(np.int32)
_ROUTINES = {
    cython_blas: "gemm trsm trsv",
    cython_lapack: "geqrf gesdd getrf orgqr potrf syevd",
}


def _get_symbol(routine: str, dtype: np.dtype) -> str:
    return f"ctoa_{'s' if dtype.itemsize == 4 else 'd'}{routine}"


@functools.cache
def get_addresses() -> dict[str, int]:
    """By the symbols that compiled code refers to."""
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = {
        f"ctoa_{prefix}{routine}": module.__pyx_capi__[prefix + routine]
        for module, routines in _ROUTINES.items()
        for routine in routines.split()
        for prefix in "sd"
    }
    return {symbol: get_pointer(capsule, get_name(capsule)) for symbol, capsule in capsules.items()}


def call_routine(emitter: Emitter, routine: str, dtype: np.dtype, *arguments: Any) -> None:
    """Fortran takes each argument by pointer: a buffer, a character, an int or a float."""

    def locate(argument: Any) -> tuple[Buffer, Offset]:
        if isinstance(argument, Buffer):
            return argument, 0
        if isinstance(argument, str):
            return emitter.add_table(np.frombuffer(argument.encode(), np.uint8)), 0
        return emitter.add_table(
            np.array([argument], dtype if isinstance(argument, float) else INTEGER)
        ), 0

    emitter.call(_get_symbol(routine, dtype), list(map(locate, arguments)))


def map_matrices(
    emitter: Emitter,
    batch: Shape,
    results: Sequence[Type],
    operands: Sequence[Array],
    compute: Callable[..., Sequence[Array]],
) -> list[Array]:
    """`compute` for each entry of the leading `batch` axes of the operands and the results."""
    if not batch:
        return list(compute(*operands))
    buffers = emitter.allocate_buffers(results)

    def compute_entry(index: Index) -> None:
        position, rank = emitter.flatten_index(batch, index), len(batch)
        parts = [make_view(emitter, a, a.shape[rank:], lambda k: (*index, *k)) for a in operands]
        for buffer, array in zip(buffers, compute(*parts), strict=True):
            emitter.write(buffer, array, emitter.scale(position, array.size))

    emitter.nest_loops(batch, compute_entry, False)
    return emitter.wrap_buffers(results, buffers)
