"""Gathers and scatters. Our own indices are known to be in range, so none is checked."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def take(vector: Array, indices: Any) -> Array:
    if not indices.size:
        return jnp.zeros(indices.shape, vector.dtype)
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    # XLA clamps each index all the same, and does so in half the time if it has no sign.
    # If NumPy adds this axis, XLA lays a long table out worse, which slows a solve by a seventh.
    places = lax.expand_dims(indices.astype(np.uint32), [indices.ndim])
    return lax.gather(vector, places, layout, (1,), mode="promise_in_bounds")


def add_at(vector: Array, indices: Any, values: Array) -> Array:
    if not indices.size:
        return vector
    layout = lax.ScatterDimensionNumbers((), (0,), (0,))
    places = indices.reshape(-1, 1)
    return lax.scatter_add(vector, places, values.ravel(), layout, mode="promise_in_bounds")


def matching_gather(
    rank: int, update_shape: Sequence[int], settings: dict[str, Any]
) -> dict[str, Any]:
    """The settings of the gather that reads where a scatter writes, and gives -1 for nowhere."""
    layout = settings["dimension_numbers"]
    dropped = (*layout.inserted_window_dims, *layout.operand_batching_dims)
    windows = (update_shape[axis] for axis in layout.update_window_dims)
    reading = lax.GatherDimensionNumbers(
        layout.update_window_dims,
        layout.inserted_window_dims,
        layout.scatter_dims_to_operand_dims,
        layout.operand_batching_dims,
        layout.scatter_indices_batching_dims,
    )
    clips = settings["mode"] == lax.GatherScatterMode.CLIP
    return {
        "dimension_numbers": reading,
        "slice_sizes": [1 if axis in dropped else next(windows) for axis in range(rank)],
        "mode": lax.GatherScatterMode.CLIP if clips else lax.GatherScatterMode.FILL_OR_DROP,
        "fill_value": -1,
    }


def at(array: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, part: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, part, index, axis, allow_negative_indices=False)


def window(vector: Array, start: Any, size: int) -> Array:
    return lax.dynamic_slice_in_dim(vector, start, size, allow_negative_indices=False)


def with_window(vector: Array, part: Array, start: Any) -> Array:
    return lax.dynamic_update_slice_in_dim(vector, part, start, 0, allow_negative_indices=False)


def lookup(rows: np.ndarray, columns: np.ndarray, wanted: Sequence[np.ndarray]) -> np.ndarray:
    """The position of each wanted (row, column) among these, or their number if it is absent."""
    keys, asked = (a.astype(np.int64) << 32 | b for a, b in ((rows, columns), wanted))
    order = np.argsort(keys, kind="stable")
    found = np.append(order, [keys.size])[np.searchsorted(keys[order], asked)]
    return np.where(np.append(keys, [-1])[found] == asked, found, keys.size).astype(np.int32)


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts[k]` numbers in a row from each `starts[k]`."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
