"""Other ways to compute primitives on a CPU: mostly plain loops, which can join one kernel."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._backend import kernels
from ctoa._base.indexing import at, matching_gather, put

# XLA sums up to this many entries well. It pads a longer run into blocks, which is slow.
_SHORT_RUN = 16
# XLA's product of a vector and a matrix is slow on the columns beyond a multiple of this.
_LANES = 4
# The most terms of a large sum that are added as they are written.
_TERMS = 8
# Past this many, the call to LAPACK is worth what it costs.
_FEW_PIVOTS = 44

# Past this many entries, XLA reduces by windows of that size, in code that is long and scalar.
_WINDOW = 32
# Each reduction's operation, and its neutral element.
_REDUCTIONS: dict[str, tuple[Callable[[Array, Array], Array], float]] = {
    "reduce_and": (lax.bitwise_and, 1),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_or": (lax.bitwise_or, 0),
    "reduce_sum": (lax.add, 0),
}

_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"
# The primitives that have substitutes, and the settings that those take into account.
_UNDERSTOOD = {
    "cholesky": "",
    "cumsum": "axis reverse",
    "dot_general": "dimension_numbers out_sharding precision preferred_element_type",
    **dict.fromkeys(_REDUCTIONS, "axes out_sharding"),
    "scatter": _SCATTER,
    "scatter-add": _SCATTER,
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
}


def _understands(name: str, settings: dict[str, Any]) -> bool:
    if name not in _UNDERSTOOD:
        return False
    if not {k for k, v in settings.items() if v is not None} <= set(_UNDERSTOOD[name].split()):
        return False
    if name == "scatter":  # With a function, it comes from `.at[].apply`.
        return settings["update_jaxpr"] is None
    # An algorithm for a product may ask for fewer digits than its type has.
    return name != "dot_general" or isinstance(settings["precision"], tuple | None)


def reduction(
    name: str, settings: dict[str, Any], avals: Sequence[Any]
) -> tuple[Callable[[Array, Array], Array], np.ndarray] | None:
    """Its operation and its neutral element, if it is a plain reduction of floats or of truths."""
    kinds = (bool,) if name in ("reduce_and", "reduce_or") else (np.float32, np.float64)
    if name in _REDUCTIONS and _understands(name, settings) and avals[0].dtype in kinds:
        return _REDUCTIONS[name][0], np.asarray(_REDUCTIONS[name][1], avals[0].dtype)
    return None


def find(name: str, settings: dict[str, Any], avals: Sequence[Any]) -> Callable[..., Any] | None:
    """A better way to compute a primitive with these operands and result, if there is one."""
    if not _understands(name, settings):
        return None
    dtype, first = avals[0].dtype, avals[0]
    if reduction(name, settings, avals):
        axes, last = settings["axes"], first.ndim - 1
        if last in axes and first.shape[last] > _WINDOW and 0 < first.size < kernels.SHARED_OUT:
            return functools.partial(_in_one_loop, name=name, axes=axes)
    if dtype not in (np.float32, np.float64):
        return None
    if name == "reduce_sum" and first.size >= kernels.LARGE:
        terms = math.prod(first.shape[axis] for axis in settings["axes"])
        return functools.partial(_short_sum, axes=settings["axes"]) if terms <= _TERMS else None
    if not all(0 < aval.size < kernels.LARGE for aval in avals):
        return None
    if name in ("scatter", "scatter-add"):
        return functools.partial(_scatter, settings=settings, adding=name == "scatter-add")
    if any(aval.dtype != dtype for aval in avals):
        return None
    if name == "cholesky" and first.ndim == 2 and first.shape[0] <= _FEW_PIVOTS:
        return _cholesky
    if name == "triangular_solve" and avals[1].shape == (first.shape[0], 1):
        is_plain = settings["left_side"] and settings["lower"] and not settings["unit_diagonal"]
        if is_plain:
            return functools.partial(_substitute, backward=settings["transpose_a"])
    if name == "cumsum" and first.shape[settings["axis"]] > _SHORT_RUN:
        return functools.partial(_running_sum, axis=settings["axis"], reverse=settings["reverse"])
    if name == "dot_general" and not kernels.admits(name, settings, avals):
        contracted, stacked = settings["dimension_numbers"]
        depth = math.prod(first.shape[axis] for axis in contracted[0])
        is_matrix_product = min(first.size, avals[1].size) > depth
        if not stacked[0] and is_matrix_product:
            return functools.partial(_product, contracted=contracted)
    return None


def _count(times: Any, update: Callable[[Any, Any], Any], value: Any) -> Any:
    return lax.while_loop(
        lambda carry: carry[0] < times,
        lambda carry: (carry[0] + np.int32(1), update(*carry)),
        (np.int32(0), value),
    )[1]


def _cholesky(matrix: Array) -> Array:
    """Builds the transpose row by row, as rows are contiguous. It is all NaN if it fails."""
    size = len(matrix)
    if size > _SHORT_RUN:
        matrix = jnp.pad(matrix, ((0, -size % _LANES), (0, 0)))
    places = np.arange(len(matrix), dtype=np.int32)

    def next_row(j: Array, upper: Array) -> Array:
        row = at(matrix, j, 1) - at(upper, j, 1) @ upper
        pivot = at(row, j)
        scale = lax.select(pivot > 0, 1 / jnp.sqrt(pivot), jnp.full_like(pivot, jnp.nan))
        return put(upper, jnp.where(places >= j, scale * row, 0), j)

    upper = _count(size, next_row, jnp.zeros_like(matrix.T))[:, :size]
    return jnp.where(jnp.isnan(upper[-1, -1]), jnp.nan, upper.T)


def _substitute(lower: Array, column: Array, backward: bool) -> Array:
    """Solves with a lower triangular matrix, or `backward` with its transpose."""
    places = np.arange(len(lower), dtype=np.int32)

    def eliminate(done: Array, vector: Array) -> Array:
        j = places[-1] - done if backward else done
        line, unsolved = (at(lower, j), places < j) if backward else (at(lower, j, 1), places > j)
        entry = at(vector, j) / at(line, j)
        return jnp.where(unsolved, vector - entry * line, jnp.where(places == j, entry, vector))

    return _count(len(lower), eliminate, column.ravel())[:, None]


def _product(left: Array, right: Array, contracted: Sequence[Sequence[int]]) -> Array:
    """A `dot_general` with no batch, as a product with a vector for each row."""
    count = len(contracted[0])
    left, right = (
        jnp.moveaxis(side, axes, range(count))
        for side, axes in zip((left, right), contracted, strict=True)
    )
    shape, depth = left.shape[count:] + right.shape[count:], math.prod(left.shape[:count])
    left, right = left.reshape(depth, -1), right.reshape(depth, -1)

    def next_row(k: Array, total: Array) -> Array:
        return put(total, at(left, k, 1) @ right, k)

    blank = jnp.zeros((left.shape[1], right.shape[1]), left.dtype)
    return _count(len(blank), next_row, blank).reshape(shape)


def _short_sum(array: Array, axes: Sequence[int]) -> Array:
    """As plain additions, which fuse with their neighbours where a library's reduction cannot."""
    ranges = [
        range(size) if axis in axes else [slice(None)] for axis, size in enumerate(array.shape)
    ]
    return functools.reduce(lax.add, (array[index] for index in itertools.product(*ranges)))


def _in_one_loop(array: Array, name: str, axes: Sequence[int]) -> Array:
    """XLA leaves a reduction of a pair as it is, so this one gets a partner that does nothing."""
    combine, neutral = _REDUCTIONS[name][0], np.asarray(_REDUCTIONS[name][1], array.dtype)
    pair = array, jnp.full_like(array, neutral)
    found = lax.reduce(pair, (neutral, neutral), lambda a, b: (combine(a[0], b[0]), a[1]), axes)
    return combine(*found)


def _running_sum(array: Array, axis: int, reverse: bool) -> Array:
    last = np.int32(array.shape[axis] - 1)

    def add(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        j = last - done if reverse else done
        total = carry[0] + at(carry[1], j, axis)
        return total, put(carry[1], total, j, axis)

    zero = jnp.zeros_like(lax.index_in_dim(array, 0, axis, False))
    return _count(last + 1, add, (zero, array))[1]


def _scatter(
    operand: Array, indices: Array, updates: Array, settings: dict[str, Any], adding: bool
) -> Array:
    """Entry by entry. Without its sign, the target -1 is clamped to a spare place at the end."""
    places = np.arange(operand.size, dtype=np.int32).reshape(operand.shape)
    reading = matching_gather(operand.ndim, updates.shape, settings)
    targets = lax.gather(places, indices, **reading).ravel().astype(np.uint32)
    entries = updates.ravel()

    def enter(k: Array, flat: Array) -> Array:
        target, new = at(targets, k), at(entries, k)
        return put(flat, at(flat, target) + new if adding else new, target)

    return _count(entries.size, enter, jnp.pad(operand.ravel(), (0, 1)))[:-1].reshape(operand.shape)
