"""Rules for the primitives whose indices are data. No index can lead outside a buffer."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from ctoa._compiler.arrays import Array, Emitter, Index, Shape, Type
from ctoa._compiler.builder import Offset
from ctoa._compiler.ir import BOOL, Instruction, UnsupportedError
from ctoa._compiler.lowering import Registry, Scope
from ctoa._compiler.rules.shapes import take_window

RULES = Registry()


def _clamp_starts(emitter: Emitter, starts: Sequence[Array], shape: Shape, window: Shape) -> Index:
    rows = zip(starts, shape, window, strict=True)
    return [emitter.clamp(emitter.to_offset(k.load(())), size - length) for k, size, length in rows]


@RULES.register("dynamic_slice")
def _slice(scope: Scope, result: Type, operand: Array, *starts: Array, slice_sizes: Shape) -> Array:
    clamped = _clamp_starts(scope.emitter, starts, operand.shape, result.shape)
    return take_window(scope.emitter, operand, result.shape, clamped)


@RULES.register("dynamic_update_slice")
def _update_slice(
    scope: Scope, result: Type, operand: Array, update: Array, *starts: Array
) -> Array:
    emitter = scope.emitter
    clamped = _clamp_starts(emitter, starts, operand.shape, update.shape)

    def locate(index: Index) -> Index:
        return list(map(emitter.add, index, clamped, strict=True))

    if operand.elements is not None and all(isinstance(start, int) for start in clamped):
        return emitter.assemble(result, [(operand, tuple), (update, locate)])
    buffer, (update,) = scope.claim_buffer(operand, update)
    emitter.write_part(buffer, result.shape, update, locate)
    return emitter.wrap_buffer(result.shape, buffer)


class _Windows:
    """The windows of an operand that a gather reads or a scatter writes.

    Args:
        sizes: Those of a window, along each axis of the operand.
        indexed_axes: The operand's axis for each entry of an index vector.
        batch_axes: Pairs of an axis of the operand and one of `indices`.
        window_axes: The operand's axes that a window keeps.
    """

    def __init__(
        self,
        emitter: Emitter,
        operand: Array,
        indices: Array,
        sizes: Sequence[int],
        indexed_axes: Sequence[int],
        batch_axes: Sequence[tuple[int, int]],
        window_axes: Sequence[int],
    ) -> None:
        if not operand.size:
            raise UnsupportedError("it indexes an empty array")
        self._emitter, self._indices, self._rank = emitter, indices, len(sizes)
        self._indexed_axes = indexed_axes
        self._batch_axes = batch_axes
        self._window_axes = window_axes
        self._limits = [int(operand.shape[axis] - sizes[axis]) for axis in indexed_axes]
        known = indices.known
        self._is_checked = known is None or not np.all((known >= 0) & (known <= self._limits))

    def find_start(self, batch: Index) -> tuple[list[Offset], Instruction]:
        """A window's first index, clamped into range, and whether it was in range."""
        emitter = self._emitter
        start: list[Offset] = [0] * self._rank
        is_inside = emitter.make_constant(True, BOOL)
        for axis, batch_axis in self._batch_axes:
            start[axis] = batch[batch_axis]
        for k, (axis, limit) in enumerate(zip(self._indexed_axes, self._limits, strict=True)):
            start[axis] = given = emitter.to_offset(self._indices.load((*batch, k)))
            if self._is_checked:
                start[axis] = emitter.clamp(given, limit)
                is_inside = emitter.apply("and", is_inside, emitter.apply("eq", given, start[axis]))
        return start, is_inside

    def locate(self, start: Index, within: Index) -> Index:
        offsets = dict(zip(self._window_axes, within, strict=True))
        return [self._emitter.add(first, offsets.get(axis, 0)) for axis, first in enumerate(start)]


def _list_other_axes(rank: int, *excluded: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in axes for axes in excluded)]


@RULES.register("gather")
def _gather(
    scope: Scope,
    result: Type,
    operand: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any = None,
) -> Array:
    emitter, numbers = scope.emitter, dimension_numbers
    is_filled = mode == lax.GatherScatterMode.FILL_OR_DROP
    if is_filled and fill_value is None:
        raise UnsupportedError("it has a gather with no fill value")
    source = operand if np.prod(result.shape) <= operand.size else emitter.make_cheap(operand)
    batch_axes = list(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    window_axes = _list_other_axes(
        len(operand.shape), numbers.collapsed_slice_dims, numbers.operand_batching_dims
    )
    windows = _Windows(
        emitter, source, indices, slice_sizes, numbers.start_index_map, batch_axes, window_axes
    )
    outer_axes = _list_other_axes(len(result.shape), numbers.offset_dims)

    def element(index: Index) -> Instruction:
        start, is_inside = windows.find_start([index[axis] for axis in outer_axes])
        value = source.load(windows.locate(start, [index[axis] for axis in numbers.offset_dims]))
        return emitter.select(is_inside, value, fill_value) if is_filled else value

    # Fused into a loop, it would keep that from being vectorized.
    return emitter.materialize(emitter.define(result, element, [source, indices]))


@RULES.register("scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub")
def _scatter(
    scope: Scope,
    result: Type,
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_consts: Sequence[Any],
    update_jaxpr: Any = None,
) -> Array:
    emitter, numbers, rank = scope.emitter, dimension_numbers, len(result.shape)
    if update_consts:
        raise UnsupportedError("it has a scatter whose function closes over an array")
    buffer, (indices, updates) = scope.claim_buffer(operand, indices, updates)
    batch_axes = list(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    window_axes = _list_other_axes(
        rank, numbers.inserted_window_dims, numbers.operand_batching_dims
    )
    window = tuple(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [dict(zip(window_axes, window, strict=True)).get(axis, 1) for axis in range(rank)]
    windows = _Windows(
        emitter,
        operand,
        indices,
        sizes,
        numbers.scatter_dims_to_operand_dims,
        batch_axes,
        window_axes,
    )
    outer_axes = _list_other_axes(len(updates.shape), numbers.update_window_dims)
    order, scalar = np.argsort([*outer_axes, *numbers.update_window_dims]), Type((), result.dtype)

    def update_element(batch: Index, start: Index, within: Index) -> None:
        offset = emitter.flatten_index(result.shape, windows.locate(start, within))
        value = updates.load([(*batch, *within)[k] for k in order])
        if update_jaxpr is not None:
            pair = [
                emitter.wrap_elements(scalar, [a]) for a in (emitter.load(buffer, offset), value)
            ]
            value = scope.lower_body(update_jaxpr, pair)[0].load(())
        emitter.store(buffer, offset, value)

    def update_window(batch: Index) -> None:
        start, is_inside = windows.find_start(batch)
        body = functools.partial(update_element, batch, start)
        write = functools.partial(emitter.for_each, window, body, update_jaxpr is None)
        return write() if mode == lax.GatherScatterMode.CLIP else emitter.emit_if(is_inside, write)

    emitter.for_each(indices.shape[:-1], update_window, False)
    return emitter.wrap_buffer(result.shape, buffer)
