"""Which entries of its operands each result of a primitive can depend on.

A rule may name too many and never too few. Only the zeros of a constant count as zeros: data that
is traced may be anything.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from ctoa._graph.in_numpy import evaluated, in_three_axes, scatter_targets
from ctoa._graph.jaxprs import get_name
from ctoa._graph.primitives import MARKS, MOVES, names
from ctoa._sparsity.dependence import Fact, Pattern, TooDenseError, gathering, incidence, picking


class Link(NamedTuple):
    """A result depends on an operand through these maps, applied from first to last."""

    result: int
    operand: int
    maps: Sequence[Pattern]


class Use(NamedTuple):
    """A primitive, applied."""

    equation: Any
    operands: Sequence[Fact]
    shapes: Sequence[tuple[int, ...]]
    budget: int

    @property
    def primitive(self) -> Any:
        return self.equation.primitive

    @property
    def settings(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def moving(self) -> list[tuple[int, Fact]]:
        return [(k, fact) for k, fact in enumerate(self.operands) if fact.pattern is not None]

    def _is_float(self, operand: int) -> bool:
        return jax.dtypes.issubdtype(self.equation.invars[operand].aval.dtype, np.inexact)

    @property
    def moves_floats_alone(self) -> bool:
        """The rules take that for granted: no index and no condition depends on the input."""
        return all(self._is_float(k) for k, _ in self.moving)

    @property
    def telling(self) -> list[Fact]:
        """The operands that shape the result's pattern: all but constants that only scale it."""

        def scales(k: int, fact: Fact) -> bool:
            if not (fact.compute and fact.sources):
                return False
            if self.primitive.name in ("mul", "dot_general"):
                return bool(np.all(fact.compute()))
            return self._is_float(k)

        return [fact for k, fact in enumerate(self.operands) if not scales(k, fact)]

    def run(self, *arrays: np.ndarray, **changes: Any) -> list[np.ndarray]:
        return evaluated(self.equation, *arrays, **changes)


def _merging(shape: Sequence[int], axes: Sequence[int]) -> tuple[Pattern, np.ndarray]:
    """The map that merges along these axes, and its rows' numbers with those axes of length 1."""
    kept = Fact(tuple(1 if axis in axes else size for axis, size in enumerate(shape)))
    return gathering(np.broadcast_to(kept.places, shape), kept.size), kept.places


def _entrywise(use: Use) -> Iterator[Link]:
    name, first, shape = use.primitive.name, use.operands[0], use.shapes[0]
    for k, fact in use.moving:
        counts: Any = True
        if name == "mul" and (factor := use.operands[1 - k].compute):
            counts = factor() != 0
        elif name == "select_n" and first.compute:
            counts = np.clip(first.compute().astype(int), 0, len(use.operands) - 2) == k - 1
        if fact.shape == shape and np.all(counts):
            yield Link(0, k, [])
        else:
            sources = np.broadcast_to(np.where(counts, fact.places, -1), shape)
            yield Link(0, k, [picking(sources, fact.size)])


def _in_pairs(use: Use) -> Iterator[Link]:
    """Each result is the operand in its place."""
    yield from (Link(k, k, []) for k, _ in use.moving)


def _moved(use: Use, data: int | None = None) -> Iterator[Link]:
    """The first `data` operands are only moved about, so the primitive can move their numbers."""
    facts, indices = use.operands[:data], use.operands[data:] if data else []
    if not all(index.compute for index in indices):
        yield from _anywhere(use)
        return
    starts = np.cumsum([0, *(fact.size for fact in facts)]).tolist()
    numbers = [np.asarray(f.places + start) for f, start in zip(facts, starts, strict=False)]
    changes = {"fill_value": -1} if "fill_value" in use.settings else {}
    values = [index.compute() for index in indices if index.compute]
    for result, sources in enumerate(use.run(*numbers, *values, **changes)):
        for k, fact in use.moving:
            own = (sources >= starts[k]) & (sources < starts[k + 1])
            yield Link(result, k, [picking(np.where(own, sources - starts[k], -1), fact.size)])


def _taken(use: Use) -> Iterator[Link]:
    """An index that is traced may point anywhere along its axis, and the other axes stay apart."""
    fact, *indices = use.operands
    if all(index.compute for index in indices):
        yield from _moved(use, 1)
        return
    if use.primitive.name == "gather":
        axes = use.settings["dimension_numbers"].start_index_map
    else:
        axes = [axis for axis, size in enumerate(use.shapes[0]) if size < fact.shape[axis]]
    merge, places = _merging(fact.shape, axes)
    origins = [np.zeros(index.shape, np.int32) for index in indices]
    changes = {"fill_value": -1} if "fill_value" in use.settings else {}
    (sources,) = use.run(np.broadcast_to(places, fact.shape), *origins, **changes)
    yield Link(0, 0, [merge, picking(sources, places.size)])


def _scattered(use: Use) -> Iterator[Link]:
    operand, indices, _ = use.operands
    # The updates of `.at[].apply` stand for a function of the operand.
    applies = use.primitive.name == "scatter" and use.settings["update_jaxpr"] is not None
    if not indices.compute or applies:
        yield from _anywhere(use)
        return
    targets, kept = scatter_targets(use.equation, indices.compute()), operand.places.ravel()
    if use.primitive.name == "scatter":
        kept[targets[targets >= 0]] = -1
    for k, _ in use.moving:
        yield Link(0, k, [gathering(targets, operand.size) if k else picking(kept, operand.size)])


def _reduced(use: Use) -> Iterator[Link]:
    yield Link(0, 0, [_merging(use.operands[0].shape, use.settings["axes"])[0]])


def _along(use: Use, axes: Sequence[int]) -> Iterator[Link]:
    """Entries mix along these axes of the first result, and along no other."""
    for k, fact in use.moving:
        merge, places = _merging(fact.shape, axes)
        yield Link(0, k, [merge, picking(np.broadcast_to(places, use.shapes[0]), places.size)])


def _multiplied(use: Use) -> Iterator[Link]:
    for k, fact in use.moving:
        other, places = use.operands[1 - k], in_three_axes(fact.places, use.equation, k)
        results = Fact(use.shapes[0]).places
        # By the stack, the free entry of this operand, and that of the other.
        results = results.reshape(len(places), places.shape[1], -1) if k == 0 else (
            results.reshape(len(places), -1, places.shape[1]).transpose(0, 2, 1)
        )  # fmt: skip
        count = np.count_nonzero(other.compute()) if other.compute else other.size
        if count < other.size and count * places.shape[1] <= use.budget and other.compute:
            stack, free, depth = np.nonzero(in_three_axes(other.compute(), use.equation, 1 - k))
            shape = results.size, fact.size
            yield Link(0, k, [incidence(results[stack, :, free], places[stack, :, depth], shape)])
        else:
            lines = Fact(places.shape[:2]).places[..., None]
            targets, sources = np.empty(fact.size, np.int32), np.empty(results.size, np.int32)
            targets[places], sources[results] = lines, lines
            yield Link(0, k, [gathering(targets, lines.size), picking(sources, lines.size)])


def _multiplied_sparsely(use: Use) -> Iterator[Link]:
    """A constant matrix of `jax.experimental.sparse`, times an array along its first axis."""
    data, *structure, array = use.operands
    shape, ((own, theirs), stacked) = (
        use.settings["lhs_spinfo"].shape,
        use.settings["dimension_numbers"],
    )
    indices = [fact.compute() for fact in structure if fact.compute]
    is_plain = len(shape) == 2 and len(data.shape) == 1 and tuple(theirs) == (0,) and not stacked[0]
    if not is_plain or data.pattern is not None or len(indices) < len(structure):
        yield from _anywhere(use)
        return
    if len(indices) == 2:
        counts = np.diff(indices[1])
        indices = [np.c_[np.repeat(np.arange(counts.size), counts), indices[0][: counts.sum()]]]
    if indices[0].shape[1:] != (2,):
        yield from _anywhere(use)
        return
    places = indices[0][(indices[0] < shape).all(axis=1)].T  # Padding lies outside the matrix.
    matrix = incidence(places[0], places[1], shape)
    each = sparse.eye_array(math.prod(array.shape[1:]), dtype=bool)
    step = sparse.kron(matrix if own[0] == 1 else matrix.T, each, format="csr").astype(bool)
    yield Link(0, len(use.operands) - 1, [step])


def _convolved(use: Use) -> Iterator[Link]:
    """The whole window counts, whatever zeros the kernel has, and so do all the features."""
    image, kernel = use.operands
    settings, shape = use.settings, use.shapes[0]
    if kernel.pattern is not None or settings["batch_group_count"] > 1:
        yield from _anywhere(use)
        return
    in_axes, kernel_axes, out_axes = settings["dimension_numbers"]
    factors = [
        sparse.eye_array(shape[out_axes[0]], dtype=bool, format="csr"),
        sparse.csr_array(np.ones((shape[out_axes[1]], image.shape[in_axes[1]]), bool)),
    ]
    for k, (before, _) in enumerate(settings["padding"]):
        length, size = shape[out_axes[k + 2]], image.shape[in_axes[k + 2]]
        rows, taps = np.indices((length, kernel.shape[kernel_axes[k + 2]]))
        at = rows * settings["window_strides"][k] + taps * settings["rhs_dilation"][k] - before
        columns, between = np.divmod(at, settings["lhs_dilation"][k])
        real = (between == 0) & (columns >= 0) & (columns < size)
        factors.append(incidence(rows[real], columns[real], (length, size)))
    if math.prod(factor.nnz for factor in factors) > use.budget:
        raise TooDenseError
    window = functools.reduce(functools.partial(sparse.kron, format="csr"), factors).astype(bool)
    arrange = picking(image.places.transpose(in_axes), image.size)
    restore = gathering(Fact(shape).places.transpose(out_axes), math.prod(shape))
    yield Link(0, 0, [arrange, window, restore])


def _anywhere(use: Use) -> Iterator[Link]:
    for result, shape in enumerate(use.shapes):
        for k, fact in use.moving:
            merge = gathering(np.zeros(fact.size, np.int32), 1)
            yield Link(result, k, [merge, picking(np.zeros(shape, np.int32), 1)])


# The programs that are read are derivatives, and so linear in their input: no other entrywise
# primitive has a use for a rule.
_ENTRYWISE = MARKS | names("add add_any complex conj convert_element_type div imag mul neg real")
_ENTRYWISE |= names("fma fmuladd ldexp polynomial reduce_precision select_n sub")
_RULES: dict[str, Callable[[Use], Iterator[Link]]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(MOVES, _moved),
    **dict.fromkeys(["gather", "dynamic_slice"], _taken),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], _scattered),
    **dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], _multiplied_sparsely),
    "conv_general_dilated": _convolved,
    "cumsum": lambda use: _along(use, [use.settings["axis"]]),
    "device_put": _in_pairs,
    "dot_general": _multiplied,
    "dynamic_update_slice": lambda use: _moved(use, 2),
    "optimization_barrier": _in_pairs,
    "reduce_sum": _reduced,
    "triangular_solve": lambda use: _along(use, [len(use.shapes[0]) - k for k in (1, 2)]),
}


def links(use: Use) -> Iterator[Link]:
    """Under a primitive that has no rule, every result depends on every operand."""
    rule = _RULES.get(get_name(use.equation), _anywhere)
    mixes = len(use.shapes) > 1 and rule not in (_moved, _in_pairs)
    return (rule if use.moves_floats_alone and not mixes else _anywhere)(use)
