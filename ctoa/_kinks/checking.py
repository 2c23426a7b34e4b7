"""Which entries of each kink are used convexly, given the data. The others are left as they are."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._graph.flat import Flat, Node
from ctoa._graph.graph import Value
from ctoa._graph.primitives import GATHERING
from ctoa._kinks.finding import Kink
from ctoa._kinks.norms import weighed
from ctoa._kinks.ranks import Selection


def convex_entries(
    flat: Flat, kinks: Sequence[Kink], known: dict[Value, Any], harms: Sequence[Array]
) -> list[Array]:
    """For each kink, where it does harm on its convex side and none on the other.

    The harm of a value is two arrays of its shape, stacked: the first is positive where a rise
    makes the cost or a constraint worse, and the second where a fall does. `harms` are those of the
    results.
    """
    by_value, below = {kink.value: kink for kink in kinks}, {kink.value for kink in kinks}
    for node in flat.nodes:
        if not below.isdisjoint(node.inputs):
            below.update(node.outputs)
    found: dict[Value, Array] = {}
    convex: dict[Value, Array] = {}

    def none(value: Value) -> Array:
        """Under `shard_map` it varies as the value does."""
        return jnp.zeros_like(known[value], shape=(2, *value.aval.shape))

    def add(value: Value, harm: Array) -> None:
        found[value] = found.get(value, none(value)) + (harm > 0).astype(value.aval.dtype)

    for value, harm in zip(flat.outputs, harms, strict=True):
        add(value, harm)
    for node in reversed(flat.nodes):
        if not any(value in found for value in node.outputs):
            continue
        felt = [found.get(v, none(v)) for v in node.outputs]
        if kink := by_value.get(node.outputs[0]):
            wanted, other = felt[0][:: kink.side]
            convex[kink.value] = (wanted > 0) & (other == 0)
            # Nothing may be lifted beneath a kink that is not.
            felt = [jnp.where(convex[kink.value][None], felt[0], felt[0] + felt[0][::-1])]
            if selection := kink.selection:
                if selection.sorting.operand in below:
                    add(selection.sorting.operand, _to_lists(selection, known, felt[0]))
                continue
        for place, value in enumerate(node.inputs):
            if value in below:
                add(value, _passed_back(flat, node, place, known, felt))
    return [convex[kink.value] for kink in kinks]


def _to_lists(selection: Selection, known: dict[Value, Any], harm: Array) -> Array:
    def summed(operand: Array) -> Array:
        return jnp.sum(selection.picked(operand), (-2, -1))

    return jax.vmap(jax.vjp(summed, known[selection.sorting.operand])[1])(harm)[0]


def _passed_back(
    flat: Flat, node: Node, place: int, known: dict[Value, Any], felt: list[Array]
) -> Array:
    operands, shape = [known[value] for value in node.inputs], node.inputs[place].aval.shape

    def transposed(fn: Any) -> Array:
        return jax.vmap(jax.vjp(fn, operands[place])[1])(felt)[0]

    def replaced(moved: Array) -> list[Any]:
        return [moved if k == place else a for k, a in enumerate(operands)]

    if node.name in GATHERING:
        return transposed(lambda moved: list(node.apply(*replaced(moved))))
    if weighed(flat, node) is not None:
        weights = operands[1 - place]

        def by_sign(counts: Array) -> Array:
            operands[1 - place] = counts.astype(weights.dtype)
            if node.name == "div":
                return transposed(lambda moved: [lax.mul(*replaced(moved))])
            return transposed(lambda moved: list(node.apply(*replaced(moved))))

        return by_sign(weights > 0) + by_sign(weights < 0)[::-1]
    if node.name.startswith("reduce_") or node.name == "dot_general":
        axes = node.equation.params.get("axes")
        return transposed(lambda moved: [jnp.sum(moved, axes)]).reshape(2, *shape)
    harm = transposed(lambda moved: [jnp.broadcast_to(moved, felt[0].shape[1:])])
    return harm[::-1] if node.name == "neg" or (node.name == "sub" and place) else harm
