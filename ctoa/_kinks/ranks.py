"""Follows sorted numbers through a program: eigenvalues, singular values, `sort` and `top_k`.

The largest of them is convex in what was sorted, and so is the sum of the few largest.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.graph import Value
from ctoa._graph.in_numpy import evaluated

SORTING = frozenset({"eigh", "sort", "svd", "top_k"})
# These only move entries about. Any further operands are indices.
_VIEWS = frozenset(
    {"broadcast_in_dim", "dynamic_slice", "reshape", "rev", "slice", "squeeze", "transpose"}
)


class Sorting(NamedTuple):
    """An operation that sorts a number of lists: the rows of an array, or a stack of matrices."""

    node: Node
    axis: int
    length: int

    @property
    def operand(self) -> Value:
        return self.node.inputs[0]

    def lists(self, operand: Array) -> Array:
        """The operand, with its lists along one first axis."""
        if self.node.name in ("sort", "top_k"):
            return jnp.moveaxis(operand, self.axis, -1).reshape(-1, self.length)
        matrices = operand.reshape(-1, *operand.shape[-2:])
        return matrices if self.node.equation.params.get("lower", True) else matrices.mT


class Ranked(NamedTuple):
    """An array of sorted numbers. For each entry, `codes` has its list · length + its rank."""

    sorting: Sorting
    codes: np.ndarray


class Selection(NamedTuple):
    """The largest or the least numbers of some lists, summed within each.

    Attributes:
        side: 1 for the largest and -1 for the least.
        taken: How many of each list.
        lists: For each entry of the result, those that go into it, along a last axis.
        is_summed: Whether it is the sum over those lists. If not, it is their largest or least.
    """

    sorting: Sorting
    side: int
    taken: int
    lists: np.ndarray
    is_summed: bool

    def picked(self, operand: Array) -> Array:
        every = self.sorting.lists(operand)
        if np.array_equal(self.lists.ravel(), np.arange(len(every))):
            return every.reshape(*self.lists.shape, *every.shape[1:])
        return every[self.lists]


def ranked_values(flat: Flat) -> dict[Value, Ranked]:
    found: dict[Value, Ranked] = {}
    for node in flat.nodes:
        if node.name in SORTING and node.inputs[0] in flat.moving:
            found.update(_sorted_by(node))
        elif node.name in _VIEWS and node.inputs[0] in found:
            (sorting, codes), indices = found[node.inputs[0]], [v.constant for v in node.inputs[1:]]
            if all(isinstance(index, np.ndarray) for index in indices):
                found[node.outputs[0]] = Ranked(sorting, *evaluated(node.equation, codes, *indices))
    return found


def _sorted_by(node: Node) -> dict[Value, Ranked]:
    settings, operand = node.equation.params, node.inputs[0]
    is_plain = (
        len(node.inputs) == 1 and is_float(operand) and settings.get("sort_eigenvalues", True)
    )
    if not (is_plain and operand.aval.size) or settings.get("subset_by_index") is not None:
        return {}
    value = node.outputs[node.name == "eigh"]
    shape = value.aval.shape
    axis = settings.get("dimension", settings.get("axis", -1)) % len(shape)
    length = operand.aval.shape[axis] if node.name == "top_k" else shape[axis]
    ranks = np.arange(length)[:: -1 if node.name in ("svd", "top_k") else 1][: shape[axis]]
    others = shape[:axis] + shape[axis + 1 :]
    codes = length * np.arange(math.prod(others)).reshape(*others, 1) + ranks
    sorting = Sorting(node, axis, length)
    return {value: Ranked(sorting, np.moveaxis(codes, -1, axis).astype(np.int32))}


def selection_by(node: Node, ranked: dict[Value, Ranked]) -> Selection | None:
    """What a reduction or a view of sorted numbers selects, if that can be lifted."""
    is_reduced = node.name in ("reduce_max", "reduce_min", "reduce_sum")
    found = ranked.get(node.inputs[0] if is_reduced else node.outputs[0])
    if found is None or not found.codes.size:
        return None
    (sorting, codes), shape = found, node.outputs[0].aval.shape
    axes = node.equation.params["axes"] if is_reduced else ()
    codes = np.sort(np.moveaxis(codes, axes, range(-len(axes), 0)).reshape(*shape, -1))
    owners = codes.reshape(-1, codes.shape[-1])[0] // sorting.length
    count = int(np.sum(owners == owners[0]))
    if codes.shape[-1] % count:
        return None
    lists, ranks = np.divmod(codes.reshape(*shape, -1, count), sorting.length)
    if np.any(lists != lists[..., :1]):
        return None
    is_summed = node.name not in ("reduce_max", "reduce_min")
    if not is_summed:
        ranks, count = ranks[..., -1:] if node.name == "reduce_max" else ranks[..., :1], 1
    for side, first in ((1, sorting.length - count), (-1, 0)):
        selection = Selection(sorting, side, count, lists[..., 0], is_summed)
        fits = is_summed or (side > 0) == (node.name == "reduce_max")
        if fits and np.all(ranks == first + np.arange(count)) and _has_form(selection):
            return selection
    return None


def _has_form(selection: Selection) -> bool:
    sorting, side, count, lists, is_summed = selection
    is_one = count == 1 and (lists.shape[-1] == 1 or not is_summed)
    if sorting.node.name == "eigh":
        return is_one and sorting.length > 1
    if sorting.node.name == "svd":
        return side > 0 and (is_one or (is_summed and count == sorting.length))
    return count < sorting.length and (is_summed or is_one)
