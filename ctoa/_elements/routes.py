"""Where each entry of an array comes from, for the primitives that move entries or add them up."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ctoa._elements.expressions import UnknownFormError
from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.graph import Value
from ctoa._graph.in_numpy import evaluated, in_three_axes, scatter_targets
from ctoa._graph.primitives import MOVES

# For each primitive, the operands that it moves. The others say where to.
_MOVES = dict.fromkeys(MOVES, slice(None)) | {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "select_n": slice(1, None),
}
SUMS = frozenset({"dot_general", "reduce_sum", "scatter-add"})
# The terms of these are listed as those of a sum are, and combined by another primitive.
EXTREMA = {"reduce_max": lax.max_p, "reduce_min": lax.min_p}
# The most terms that one primitive may add up, and the longest chain that an index may come from.
_MOST_TERMS, _DEEPEST = 10**6, 60


class Moved(NamedTuple):
    """For each entry of a result, its place in these values, laid end to end."""

    values: tuple[Value, ...]
    places: np.ndarray

    def located(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the values each of these entries comes from, and from which entry of it."""
        places = self.places[entries]
        starts = np.cumsum([0, *(value.aval.size for value in self.values)])
        owners = np.searchsorted(starts, places, "right") - 1
        return owners, places - starts[owners]


class Summed(NamedTuple):
    """Entry k of a result adds `counts[k]` terms, from `starts[k]` on, to that of `base`.

    Attributes:
        factors: The values whose entries are multiplied for a term, and those entries.
    """

    base: Value | None
    starts: np.ndarray
    counts: np.ndarray
    factors: tuple[tuple[Value, np.ndarray], ...]


class Routes:
    """Those of one program.

    Attributes:
        decisive: The inputs on whose values some route rests.
    """

    def __init__(self, flat: Flat, given: dict[Value, np.ndarray]) -> None:
        self._flat, self._given = flat, given
        self.decisive: set[Value] = set()
        self.moved, self.summed = functools.cache(self._moved), functools.cache(self._summed)
        self.known = functools.cache(self._known)

    def _known(self, value: Value, depth: int = 0) -> tuple[np.ndarray, frozenset[Value]] | None:
        """Its entries if they are constants, and the inputs that those rest on."""
        if isinstance(value.constant, np.ndarray):
            return value.constant, frozenset()
        if value in self._given:
            return self._given[value], frozenset([value])
        node = self._flat.makers.get(value)
        if node is None or value in self._flat.moving or depth > _DEEPEST:
            return None
        operands = [known for v in node.inputs if (known := self.known(v, depth + 1))]
        is_plain = all(isinstance(v.aval.dtype, np.dtype) for v in node.outputs)
        if len(operands) < len(node.inputs) or not is_plain:
            return None
        results = evaluated(node.equation, *(array for array, _ in operands))
        return results[node.outputs.index(value)], frozenset().union(*(s for _, s in operands))

    def _indices(self, value: Value) -> np.ndarray | None:
        array, sources = self.known(value) or (None, frozenset())
        self.decisive |= sources
        return array

    def nonzero(self, value: Value) -> np.ndarray | None:
        """Which entries are not zero, if it is a constant with some that are."""
        node = self._flat.makers.get(value)
        # To work out other floats would mean compiling, and they are seldom masks.
        while node is not None and node.name in (
            "broadcast_in_dim",
            "convert_element_type",
            "reshape",
            "transpose",
        ):
            node = self._flat.makers.get(node.inputs[0])
        known = self.known(value) if node is None else None
        if known is None or known[0].all():
            return None
        self.decisive |= known[1]
        return known[0] != 0

    def _moved(self, value: Value) -> Moved | None:
        node = self._flat.makers.get(value)
        if node is None or node.name not in (*_MOVES, "scatter"):
            return None
        if node.name == "scatter":
            return self._overwritten(node)
        places = range(len(node.inputs))[_MOVES[node.name]]
        operands: list[Any] = [
            None if k in places else self._indices(v) for k, v in enumerate(node.inputs)
        ]
        start = 0
        for k in places:
            aval = node.inputs[k].aval
            operands[k], start = start + np.arange(aval.size).reshape(aval.shape), start + aval.size
        if any(operand is None for operand in operands):
            return None
        changes = {"fill_value": -1} if node.name == "gather" else {}
        found = evaluated(node.equation, *operands, **changes)[node.outputs.index(value)].ravel()
        return None if (found < 0).any() else Moved(node.inputs[_MOVES[node.name]], found)

    def _overwritten(self, node: Node) -> Moved | None:
        (operand, _, updates), indices = node.inputs, self._indices(node.inputs[1])
        if indices is None or node.equation.params["update_jaxpr"] is not None:
            return None
        targets, places = scatter_targets(node.equation, indices), np.arange(operand.aval.size)
        kept = np.flatnonzero(targets >= 0)
        places[targets[kept]] = places.size + kept
        is_unique = np.unique(targets[kept]).size == kept.size
        return Moved((operand, updates), places) if is_unique else None

    def _summed(self, value: Value) -> Summed:
        node, base = self._flat.makers[value], None
        # A sum of truth values is their `or`.
        if not is_float(value) or any(
            operand.aval.dtype != value.aval.dtype
            for operand in node.inputs[:: 1 + (node.name == "scatter-add")]
        ):
            raise UnknownFormError
        if node.name == "dot_general":
            targets, factors = self._products(node)
        elif node.name == "reduce_sum" or node.name in EXTREMA:
            shape, axes = node.inputs[0].aval.shape, node.equation.params["axes"]
            results = np.expand_dims(np.arange(value.aval.size).reshape(value.aval.shape), axes)
            targets = np.broadcast_to(results, shape).ravel()
            factors = [(node.inputs[0], np.arange(targets.size))]
        else:
            if (indices := self._indices(node.inputs[1])) is None:
                raise UnknownFormError
            base, targets = node.inputs[0], scatter_targets(node.equation, indices)
            factors = [(node.inputs[2], np.arange(targets.size))]
        order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
        counts = np.bincount(targets[order], minlength=value.aval.size)
        ordered = tuple((factor, entries[order]) for factor, entries in factors)
        return Summed(base, np.cumsum(counts) - counts, counts, ordered)

    def _products(self, node: Node) -> tuple[np.ndarray, list[tuple[Value, np.ndarray]]]:
        left, right = (
            in_three_axes(np.arange(v.aval.size).reshape(v.aval.shape), node.equation, k)
            for k, v in enumerate(node.inputs)
        )
        shape = (*left.shape[:2], *right.shape[1:])
        if math.prod(shape) > _MOST_TERMS:
            raise UnknownFormError
        pairs = [
            np.broadcast_to(side, shape).ravel() for side in (left[:, :, None], right[:, None])
        ]
        kept = np.ones(math.prod(shape), bool)
        for value, entries in zip(node.inputs, pairs, strict=True):
            if (nonzero := self.nonzero(value)) is not None:
                kept &= nonzero.ravel()[entries]
        targets = np.flatnonzero(kept) // max(shape[-1], 1)
        return targets, [(v, entries[kept]) for v, entries in zip(node.inputs, pairs, strict=True)]
