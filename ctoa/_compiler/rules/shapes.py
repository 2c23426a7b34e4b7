"""Rules for the primitives that move elements to static indices. Most are views, with no copy."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctoa._compiler.arrays import Array, Emitter, Index, Shape, Type, make_flat_index
from ctoa._compiler.builder import Offset
from ctoa._compiler.lowering import Registry, Scope
from ctoa._graph.primitives import MARKS

RULES = Registry()


def make_view(
    emitter: Emitter, array: Array, shape: Shape, locate: Callable[[Index], Index]
) -> Array:
    """An array whose element at an index is that of `array` at `locate(index)`."""
    result = Type(shape, array.dtype)
    return emitter.define(result, lambda k: array.load(locate(k)), [array], is_flat=array.size == 1)


def replace_entry(index: Index, axis: int, *entries: Offset) -> Index:
    return (*index[:axis], *entries, *index[axis + 1 :])


def insert_entry(index: Index, axis: int, entry: Offset) -> Index:
    return (*index[:axis], entry, *index[axis:])


def transpose(emitter: Emitter, array: Array, permutation: Sequence[int]) -> Array:
    shape = tuple(array.shape[axis] for axis in permutation)
    inverse = np.argsort(permutation).tolist()
    long_axes = [axis for axis in permutation if array.shape[axis] != 1]
    if long_axes == sorted(long_axes):
        return reshape(emitter, array, shape)
    return make_view(emitter, array, shape, lambda index: [index[axis] for axis in inverse])


def reshape(emitter: Emitter, array: Array, shape: Shape) -> Array:
    if shape == array.shape:
        return array
    old_axes, new_axes = ([k for k, n in enumerate(s) if n != 1] for s in (array.shape, shape))
    if not array.is_flat and [array.shape[k] for k in old_axes] == [shape[k] for k in new_axes]:
        sources = dict(zip(old_axes, new_axes, strict=True))

        def locate(index: Index) -> Index:
            return [index[sources[k]] if k in sources else 0 for k in range(len(array.shape))]

        return make_view(emitter, array, shape, locate)
    flat = array if array.is_flat else emitter.materialize(array)

    def load(index: Index) -> Any:
        return flat.load(make_flat_index(len(flat.shape), emitter.flatten_index(shape, index)))

    known = None if flat.known is None else flat.known.reshape(shape)
    return dataclasses.replace(flat, shape=shape, load=load, known=known)


def take_window(
    emitter: Emitter,
    array: Array,
    shape: Shape,
    starts: Index,
    strides: Sequence[int] | None = None,
) -> Array:
    def locate(index: Index) -> Index:
        steps = map(emitter.scale, index, strides, strict=True) if strides else index
        return list(map(emitter.add, steps, starts, strict=True))

    view = make_view(emitter, array, shape, locate)
    has_whole_rows = array.is_flat and not strides and shape[1:] == array.shape[1:]
    return dataclasses.replace(view, is_flat=view.is_flat or has_whole_rows)


@RULES.register(" ".join(MARKS | {"stop_gradient"}))
def _pass_through(scope: Scope, result: Type, operand: Array, **_: Any) -> Array:
    return operand


@RULES.register("optimization_barrier")
def _pass_all_through(scope: Scope, results: list[Type], *operands: Array) -> list[Array]:
    return list(operands)


@RULES.register("reshape")
def _reshape(
    scope: Scope, result: Type, operand: Array, *, new_sizes: Shape, dimensions: Any = None
) -> Array:
    operand = transpose(scope.emitter, operand, dimensions) if dimensions else operand
    return reshape(scope.emitter, operand, result.shape)


@RULES.register("squeeze")
def _squeeze(scope: Scope, result: Type, operand: Array, *, dimensions: Shape) -> Array:
    return reshape(scope.emitter, operand, result.shape)


@RULES.register("transpose")
def _transpose(scope: Scope, result: Type, operand: Array, *, permutation: Shape) -> Array:
    return transpose(scope.emitter, operand, permutation)


@RULES.register("broadcast_in_dim")
def _broadcast(
    scope: Scope, result: Type, operand: Array, *, shape: Shape, broadcast_dimensions: Shape
) -> Array:
    emitter, pairs = scope.emitter, list(zip(broadcast_dimensions, operand.shape, strict=True))
    if operand.size == np.prod(shape):
        return reshape(
            emitter, transpose(emitter, operand, np.argsort(broadcast_dimensions).tolist()), shape
        )
    return make_view(
        emitter,
        emitter.make_cheap(operand),
        shape,
        lambda index: [index[axis] if size > 1 else 0 for axis, size in pairs],
    )


@RULES.register("tile")
def _tile(scope: Scope, result: Type, operand: Array, *, reps: Shape) -> Array:
    emitter = scope.emitter
    shape = tuple(itertools.chain(*zip(reps, operand.shape, strict=True)))
    repeated = make_view(emitter, emitter.make_cheap(operand), shape, lambda index: index[1::2])
    return reshape(emitter, repeated, result.shape)


@RULES.register("rev")
def _reverse(scope: Scope, result: Type, operand: Array, *, dimensions: Shape) -> Array:
    starts = [size - 1 if axis in dimensions else 0 for axis, size in enumerate(result.shape)]
    strides = [-1 if axis in dimensions else 1 for axis in range(len(starts))]
    return take_window(scope.emitter, operand, result.shape, starts, strides)


@RULES.register("slice")
def _slice(
    scope: Scope,
    result: Type,
    operand: Array,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Shape = (),
) -> Array:
    steps = list(map(int, strides)) if any(stride != 1 for stride in strides) else None
    return take_window(scope.emitter, operand, result.shape, list(map(int, start_indices)), steps)


@RULES.register("split")
def _split(
    scope: Scope, results: list[Type], operand: Array, *, sizes: Shape, axis: int
) -> list[Array]:
    origin, starts = [0] * len(operand.shape), itertools.accumulate(map(int, sizes), initial=0)
    return [
        take_window(scope.emitter, operand, result.shape, replace_entry(origin, axis, start))
        for result, start in zip(results, starts, strict=False)
    ]


@RULES.register("unstack")
def _unstack(scope: Scope, results: list[Type], operand: Array, *, axis: int) -> list[Array]:
    return [
        make_view(
            scope.emitter,
            operand,
            result.shape,
            functools.partial(insert_entry, axis=axis, entry=k),
        )
        for k, result in enumerate(results)
    ]


@RULES.register("stack")
def _stack(scope: Scope, result: Type, *operands: Array, axis: int) -> Array:
    locators = (functools.partial(insert_entry, axis=axis, entry=k) for k in itertools.count())
    return scope.emitter.assemble(result, zip(operands, locators, strict=False))


@RULES.register("concatenate")
def _concatenate(scope: Scope, result: Type, *operands: Array, dimension: int) -> Array:
    def shift(start: int, index: Index) -> Index:
        return replace_entry(index, dimension, scope.emitter.add(index[dimension], start))

    starts = itertools.accumulate((operand.shape[dimension] for operand in operands), initial=0)
    locators = (functools.partial(shift, start) for start in starts)
    return scope.emitter.assemble(result, zip(operands, locators, strict=False))


@RULES.register("pad")
def _pad(scope: Scope, result: Type, operand: Array, fill: Array, *, padding_config: Any) -> Array:
    emitter, starts, sizes = scope.emitter, [], []
    lows, strides = [int(c[0]) for c in padding_config], [int(c[2]) + 1 for c in padding_config]
    # Negative padding crops the operand.
    for low, stride, size, limit in zip(lows, strides, operand.shape, result.shape, strict=True):
        starts.append(max(-(low // stride), 0))
        sizes.append(max(min(size, -((low - limit) // stride)) - starts[-1], 0))

    def locate(index: Index) -> Index:
        rows = zip(index, starts, lows, strides, strict=True)
        return [
            emitter.add(emitter.scale(k, step), low + start * step) for k, start, low, step in rows
        ]

    filled = make_view(emitter, fill, result.shape, lambda _: ())
    cropped = take_window(emitter, operand, tuple(sizes), starts)
    return emitter.assemble(result, [(filled, tuple), (cropped, locate)])


def make_iota(emitter: Emitter, result: Type, dimension: int) -> Array:
    def element(index: Index) -> Any:
        entry = index[dimension]
        if isinstance(entry, int):
            return emitter.make_constant(np.int64(entry).astype(result.dtype), result.dtype)
        return emitter.convert(entry, result.dtype)

    return emitter.define(result, element)


@RULES.register("iota")
def _count(scope: Scope, result: Type, *, dtype: Any, shape: Shape, dimension: int) -> Array:
    return make_iota(scope.emitter, result, dimension)


@RULES.register("empty empty2")
def _make_empty(scope: Scope, result: Type, **_: Any) -> Array:
    zero = scope.emitter.make_constant(0, result.dtype)
    return scope.emitter.define(result, lambda _: zero, is_flat=True)
