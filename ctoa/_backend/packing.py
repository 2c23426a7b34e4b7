"""Packs the small arrays of a loop's carry into one.

On a GPU each array of a carry costs a launch to fill, and many cost another to copy.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._backend.loops import Loop
from ctoa._graph.graph import Builder, Graph, Operation, Value

# A larger array is worth a launch of its own, and may then be updated in place. A matrix with more
# rows would have to be transposed on its way to a library and back.
_LARGEST, _MOST_ROWS = 1024, 8
_PLAIN = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))


def with_packed_carry(operation: Operation, loop: Loop) -> list[Operation]:
    """The loop, between the operations that pack its start and unpack its results."""
    places = [k for k, value in enumerate(operation.outputs) if _is_packable(value)]
    if len(places) < 2:
        return [operation._replace(apply=loop)]

    def parted(carry: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        return [carry[k] for k in places], [v for k, v in enumerate(carry) if k not in places]

    outer, (small, large) = Builder(), parted(operation.inputs[loop.fixed :])
    start = _packed(outer, small)

    def opened(graph: Graph) -> tuple[Builder, tuple[Value, ...]]:
        inner, whole = Builder(), Value(start.aval)
        small, large = parted(graph.inputs[loop.fixed :])
        _unpack(inner, whole, small)
        inner.operations += graph.operations
        return inner, (*graph.inputs[: loop.fixed], whole, *large)

    inner, inputs = opened(loop.test)
    test = Graph.between(inputs, inner.operations, loop.test.outputs)
    (inner, inputs), (small, rest) = opened(loop.body), parted(loop.body.outputs)
    outputs = _packed(inner, small), *rest
    new = replace(loop, test=test, body=Graph.between(inputs, inner.operations, outputs))

    end, (small, rest) = Value(start.aval), parted(operation.outputs)
    inputs = *operation.inputs[: loop.fixed], start, *large
    outer.operations.append(operation._replace(apply=new, inputs=inputs, outputs=(end, *rest)))
    _unpack(outer, end, small)
    return outer.operations


def _is_packable(value: Value) -> bool:
    aval = value.aval
    is_plain = getattr(aval, "dtype", None) in _PLAIN
    return is_plain and 0 < aval.size <= min(_LARGEST, _MOST_ROWS * max(aval.shape, default=1))


def _packed(builder: Builder, values: Sequence[Value]) -> Value:
    """Their bits, as one vector of integers."""
    width = max(4, *(value.aval.dtype.itemsize for value in values))
    aval = jax.core.ShapedArray((sum(value.aval.size for value in values),), _integers(width))

    def pack(*arrays: Array) -> list[Array]:
        return [lax.concatenate([_bits(array, aval.dtype) for array in arrays], 0)]

    whole = Value(aval)
    builder.operations.append(Operation("pack", pack, tuple(values), (whole,), False))
    return whole


def _unpack(builder: Builder, whole: Value, values: Sequence[Value]) -> None:
    starts = itertools.accumulate((value.aval.size for value in values), initial=0)
    for value, start in zip(values, starts, strict=False):
        part = functools.partial(_part, start=start, aval=value.aval)
        builder.operations.append(Operation("unpack", part, (whole,), (value,), False))


def _integers(width: int) -> np.dtype:
    return np.dtype(f"int{8 * width}")


def _bits(array: Array, dtype: np.dtype) -> Array:
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = lax.bitcast_convert_type(array, _integers(array.dtype.itemsize))
    return lax.reshape(lax.convert_element_type(array, dtype), (array.size,))


def _part(whole: Array, start: int, aval: Any) -> list[Array]:
    bits = lax.reshape(lax.slice(whole, (start,), (start + aval.size,)), aval.shape)
    if not jnp.issubdtype(aval.dtype, jnp.floating):
        return [lax.convert_element_type(bits, aval.dtype)]
    bits = lax.convert_element_type(bits, _integers(aval.dtype.itemsize))
    return [lax.bitcast_convert_type(bits, aval.dtype)]
