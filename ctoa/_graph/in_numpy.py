"""Primitives on concrete arrays. The commonest are done in NumPy, which has nothing to compile."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from ctoa._base.indexing import matching_gather
from ctoa._graph.jaxprs import bind, on_one_device
from ctoa._graph.primitives import MARKS


def _sliced(_: Any, settings: dict[str, Any], array: np.ndarray) -> np.ndarray:
    strides = settings["strides"] or (1,) * array.ndim
    return array[
        tuple(
            map(slice, settings["start_indices"], settings["limit_indices"], strides, strict=True)
        )
    ]


def _broadcast(shape: tuple[int, ...], settings: dict[str, Any], array: np.ndarray) -> np.ndarray:
    widened = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    moved = np.moveaxis(widened, range(array.ndim), settings["broadcast_dimensions"])
    return np.broadcast_to(moved, shape)


def _padded(
    shape: tuple[int, ...], settings: dict[str, Any], array: np.ndarray, filler: np.ndarray
) -> np.ndarray:
    result, places = np.full(shape, filler), []
    for axis, (before, _, between) in enumerate(settings["padding_config"]):
        place = before + (between + 1) * np.arange(array.shape[axis])
        inside = (place >= 0) & (place < shape[axis])
        array = array.compress(inside, axis)
        places.append(place[inside])
    result[np.ix_(*places)] = array
    return result


def _gathered(
    shape: Sequence[int], settings: dict[str, Any], array: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    layout, grid = settings["dimension_numbers"], np.indices(shape, sparse=True)
    batch = [places for axis, places in enumerate(grid) if axis not in layout.offset_dims]
    offsets = (grid[axis] for axis in layout.offset_dims)
    paired = dict(
        zip(layout.operand_batching_dims, layout.start_indices_batching_dims, strict=True)
    )
    places, inside = [], np.True_
    for axis, (size, taken) in enumerate(zip(array.shape, settings["slice_sizes"], strict=True)):
        place: Any = 0
        if axis in layout.start_index_map:
            start = indices[(*batch, layout.start_index_map.index(axis))].astype(np.int64)
            place = np.clip(start, 0, size - taken)
            inside = inside & (place == start)
        if axis in paired:
            place = batch[paired[axis]]
        elif axis not in layout.collapsed_slice_dims:
            place = place + next(offsets)
        places.append(place)
    result = np.broadcast_to(array[tuple(places)], shape)
    if settings["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return np.where(inside, result, np.asarray(settings["fill_value"], array.dtype))
    return result


def _window(array: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, np.int64), 0, np.subtract(array.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes, strict=True))


def _updated(_: Any, __: Any, array: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(array)
    result[_window(array, starts, part.shape)] = part
    return result


# These only move entries about. Each takes the shape of a result, the settings and the operands.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, settings, *arrays: np.concatenate(arrays, settings["dimension"]),
    "dynamic_slice": lambda shape, _, array, *starts: array[_window(array, starts, shape)],
    "dynamic_update_slice": _updated,
    "gather": _gathered,
    "pad": _padded,
    "reshape": lambda shape, settings, array: (
        array.transpose(settings["dimensions"]) if settings["dimensions"] else array
    ).reshape(shape),
    "rev": lambda _, settings, array: np.flip(array, settings["dimensions"]),
    "select_n": lambda _, __, which, *cases: np.select(
        [which <= k for k in range(len(cases))], cases, cases[-1]
    ),
    "slice": _sliced,
    "split": lambda _, settings, array: np.split(
        array, np.cumsum(settings["sizes"])[:-1], settings["axis"]
    ),
    "squeeze": lambda shape, _, array: array.reshape(shape),
    "stack": lambda _, settings, *arrays: np.stack(arrays, settings["axis"]),
    "transpose": lambda _, settings, array: array.transpose(settings["permutation"]),
    "unstack": lambda _, settings, array: list(np.moveaxis(array, settings["axis"], 0)),
}
# These agree with XLA on integers, on truth values and on floats.
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
}
_REDUCTIONS = {"reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or, "reduce_sum": np.add}
_FLOATS = np.dtype(np.float32), np.dtype(np.float64)


@np.errstate(all="ignore")
def by_numpy(
    equation: Any, settings: dict[str, Any], arrays: Sequence[np.ndarray]
) -> list[np.ndarray] | None:
    """Its results, or None if NumPy has no rule that agrees with XLA's."""
    name, first = equation.primitive.name, equation.outvars[0].aval
    if name in _MOVES and (name != "gather" or arrays[0].size):
        results = _MOVES[name](first.shape, settings, *arrays)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))
    if not all(a.dtype in _FLOATS or a.dtype.kind in "biu" for a in (*arrays, first)):
        return None
    if name == "iota":
        count = np.indices(first.shape, sparse=True)[settings["dimension"]]
        result = np.broadcast_to(count, first.shape)
    elif name in _ENTRYWISE and len({array.dtype for array in arrays}) == 1:
        if any(value is not None for value in settings.values()):  # Such as a wider result.
            return None
        result = _ENTRYWISE[name](*arrays)
    elif name in _REDUCTIONS:
        result = _REDUCTIONS[name].reduce(arrays[0], tuple(settings["axes"]))
    elif name == "div" and first.dtype in _FLOATS:
        result = np.divide(*arrays)
    elif name == "convert_element_type" and (
        first.dtype in _FLOATS or arrays[0].dtype not in _FLOATS
    ):
        result = arrays[0]
    else:
        return None
    return [np.asarray(result).astype(first.dtype)]


def evaluated(equation: Any, *arrays: np.ndarray, **changes: Any) -> list[np.ndarray]:
    """Its results for these operands, and with these changes to its settings."""
    settings, arrays = on_one_device(equation.params) | changes, tuple(map(np.asarray, arrays))
    if equation.primitive.name in MARKS:  # JAX refuses some of them outside a `shard_map`.
        return list(arrays)
    if (results := by_numpy(equation, settings, arrays)) is not None:
        return results
    nowhere = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with jax.ensure_compile_time_eval(), equation.ctx.manager, nowhere:
        return list(map(np.asarray, bind(equation.primitive, settings, *arrays)))


def scatter_targets(equation: Any, indices: np.ndarray) -> np.ndarray:
    """Where in the flat operand a scatter puts each update, or -1."""
    shape, _, update_shape = (atom.aval.shape for atom in equation.invars)
    if not math.prod(shape):
        return np.full(math.prod(update_shape), -1)
    reading = matching_gather(len(shape), update_shape, equation.params)
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return _gathered(update_shape, reading, places, indices).ravel()


def in_three_axes(array: np.ndarray, equation: Any, operand: int) -> np.ndarray:
    """An array like an operand of a `dot_general`, with its axes stacked, free and contracted."""
    contracted, stacked = (pair[operand] for pair in equation.params["dimension_numbers"])
    free = [axis for axis in range(array.ndim) if axis not in (*stacked, *contracted)]
    groups = stacked, free, contracted
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)
