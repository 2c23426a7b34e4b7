"""Arrays while they are lowered. Most are functions of an index, which fuse into their readers."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ctoa._compiler.builder import Builder, Offset
from ctoa._compiler.ir import Buffer, Instruction, get_identity

type Shape = tuple[int, ...]
type Index = Sequence[Offset]
type Element = Callable[[Index], Instruction]


class Typed(Protocol):
    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype


@dataclass(frozen=True, slots=True, eq=False)
class Array:
    """`load` emits the element at an index, which must be in range.

    Attributes:
        cost: The number of operations in that.
        is_flat: Whether the last entry of an index may run on into the following rows.
        sources: The mutable buffers that it reads.
        buffer: One that holds exactly its elements, in row-major order.
        elements: All of them, if it is small.
        known: Its value, if it is a constant.
    """

    shape: Shape
    dtype: np.dtype
    load: Element
    cost: int = 0
    is_flat: bool = True
    sources: frozenset[Buffer] = frozenset()
    buffer: Buffer | None = None
    elements: Sequence[Instruction] | None = None
    known: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def list_indices(shape: Shape) -> Iterable[Index]:
    return itertools.product(*map(range, shape))


def make_flat_index(rank: int, offset: Offset) -> Index:
    """That of the element at a row-major `offset`, for an array that `is_flat`."""
    return (*[0] * (rank - 1), offset)[:rank]


class Emitter(Builder):
    """A builder that also works on whole arrays."""

    def flatten_index(self, shape: Shape, index: Index) -> Offset:
        offset: Offset = 0
        for size, entry in zip(shape, index, strict=True):
            offset = self.add(self.scale(offset, size), entry)
        return offset

    def wrap_elements(self, result: Typed, elements: Sequence[Instruction]) -> Array:
        shape = result.shape
        if len(set(elements)) <= 1:
            return Array(shape, result.dtype, lambda _: elements[0], elements=elements)
        spill = self.defer_spill(elements)

        def load(index: Index) -> Instruction:
            offset = self.flatten_index(shape, index)
            return elements[offset] if isinstance(offset, int) else self.load(spill(), offset)

        return Array(shape, result.dtype, load, elements=elements)

    def wrap_buffer(self, shape: Shape, buffer: Buffer) -> Array:
        """A small one is read now, and a large one when its elements are."""
        if buffer.size <= self.max_unrolled:
            elements = [self.load(buffer, offset) for offset in range(buffer.size)]
            return self.wrap_elements(Type(shape, buffer.dtype), elements)

        def load(index: Index) -> Instruction:
            return self.load(buffer, self.flatten_index(shape, index))

        return Array(shape, buffer.dtype, load, sources=frozenset({buffer}), buffer=buffer)

    def allocate_buffers(self, results: Sequence[Typed]) -> list[Buffer]:
        return [self.allocate(result.dtype, math.prod(result.shape)) for result in results]

    def wrap_buffers(self, results: Sequence[Typed], buffers: Sequence[Buffer]) -> list[Array]:
        pairs = zip(results, buffers, strict=True)
        return [self.wrap_buffer(result.shape, buffer) for result, buffer in pairs]

    def wrap_constant(self, known: np.ndarray) -> Array:
        values, dtype = known.ravel(), known.dtype
        is_uniform = values.tobytes() == values[:1].tobytes() * values.size

        def load(index: Index) -> Instruction:
            offset = 0 if is_uniform else self.flatten_index(known.shape, index)
            if isinstance(offset, int):
                return self.make_constant(values[offset], dtype)
            return self.load(table or self.add_table(values), offset)

        is_small = values.size <= self.max_unrolled
        table = None if is_small or is_uniform else self.add_table(values)
        elements = [self.make_constant(value, dtype) for value in values] if is_small else None
        return Array(known.shape, dtype, load, buffer=table, elements=elements, known=known)

    def define(
        self,
        result: Typed,
        element: Element,
        operands: Sequence[Array] = (),
        cost: int = 0,
        is_flat: bool = False,
    ) -> Array:
        """An array whose elements are computed where they are read, or now if it is small."""
        if math.prod(result.shape) <= self.max_unrolled:
            return self.wrap_elements(result, list(map(element, list_indices(result.shape))))
        cost += sum(operand.cost for operand in operands)
        sources = frozenset[Buffer]().union(*(operand.sources for operand in operands))
        is_flat |= all(size == 1 for size in result.shape[:-1])
        return Array(result.shape, result.dtype, element, cost, is_flat, sources)

    def tabulate(self, result: Typed, element: Element) -> Array:
        """An array whose elements are computed now, in loops however few they are."""
        if (size := math.prod(result.shape)) <= 1:
            return self.define(result, element)
        buffer = self.allocate(result.dtype, size)

        def store(index: Index) -> None:
            self.store(buffer, self.flatten_index(result.shape, index), element(index))

        self.nest_loops(result.shape, store, True)
        return self.wrap_buffer(result.shape, buffer)

    def assemble(
        self, result: Typed, parts: Iterable[tuple[Array, Callable[[Index], Index]]]
    ) -> Array:
        """An array from parts, each with a map to its static indices. Later ones overwrite."""
        if (size := math.prod(result.shape)) <= self.max_unrolled:
            elements = {
                tuple(locate(index)): part.load(index)
                for part, locate in parts
                for index in list_indices(part.shape)
            }
            return self.define(result, lambda index: elements[tuple(index)])
        buffer = self.allocate(result.dtype, size)
        for part, locate in parts:
            self.write_part(buffer, result.shape, part, locate)
        return self.wrap_buffer(result.shape, buffer)

    def write_part(
        self, buffer: Buffer, shape: Shape, part: Array, locate: Callable[[Index], Index]
    ) -> None:
        """Store each element of `part` at the index that `locate` maps its own to."""

        def store(index: Index) -> None:
            self.store(buffer, self.flatten_index(shape, locate(index)), part.load(index))

        self.for_each(part.shape, store, True)

    def write(self, buffer: Buffer, array: Array, start: Offset = 0) -> None:
        """Store an array that does not read `buffer`, in row-major order from `start` on."""
        shape = (*[1] * len(array.shape[1:]), array.size)[: len(array.shape)]
        shape = shape if array.is_flat else array.shape

        def store(index: Index) -> None:
            self.store(buffer, self.add(self.flatten_index(shape, index), start), array.load(index))

        self.for_each(shape, store, True)

    def copy_to_buffer(self, array: Array) -> Buffer:
        buffer = self.allocate(array.dtype, array.size)
        self.write(buffer, array)
        return buffer

    def materialize(self, array: Array) -> Array:
        """A copy that reads no buffer of the original."""
        if array.elements is not None:
            return array
        return self.wrap_buffer(array.shape, self.copy_to_buffer(array))

    def make_cheap(self, array: Array) -> Array:
        """The same, for a reader that takes each element several times."""
        return self.materialize(array) if array.cost else array

    def for_each(self, shape: Shape, body: Callable[[Index], None], is_parallel: bool) -> None:
        if math.prod(shape) > self.max_unrolled:
            return self.nest_loops(shape, body, is_parallel)
        for index in list_indices(shape):
            body(index)
        return None

    def reduce(self, shape: Shape, reducer: str, dtype: np.dtype, term: Element) -> Instruction:
        """`term` at every index in `shape`, combined in an unspecified order."""
        if math.prod(shape) <= self.max_unrolled:
            terms = [term(index) for index in list_indices(shape)]
            while terms[1:]:
                pairs = itertools.batched(terms, 2, strict=False)
                terms = [self.apply(reducer, *pair) if pair[1:] else pair[0] for pair in pairs]
            return terms[0] if terms else self.make_constant(get_identity(reducer, dtype), dtype)
        return self.emit_reduction(
            shape[0],
            reducer,
            lambda k: self.reduce(shape[1:], reducer, dtype, lambda rest: term((k, *rest))),
        )

    def nest_loops(self, shape: Shape, body: Callable[[Index], None], is_parallel: bool) -> None:
        def emit_rest(first: Offset) -> None:
            self.nest_loops(shape[1:], lambda rest: body((first, *rest)), is_parallel)

        return self.emit_loop(shape[0], emit_rest, is_parallel) if shape else body(())
