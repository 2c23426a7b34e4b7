"""Reads a Euclidean norm from the square root of a sum of squares, or from `hypot`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._graph.flat import Flat, Node
from ctoa._graph.graph import Value

WEIGHING = frozenset({"mul", "div", "dot_general"})
_ADDING = frozenset({"add", "broadcast_in_dim", "reduce_sum", "reshape", "squeeze"})


def weighed(flat: Flat, node: Node) -> int | None:
    """The place of the operand that a product or a quotient scales by fixed weights, if it does."""
    places = [place for place, value in enumerate(node.inputs) if value in flat.moving]
    is_linear = node.name in WEIGHING and len(places) == 1 and (node.name, places) != ("div", [1])
    return places[0] if is_linear else None


def is_norm(flat: Flat, node: Node) -> bool:
    """With a constant under its root it would have no tip."""
    if node.name == "hypot":
        return flat.moving.issuperset(node.inputs)
    return node.power == 0.5 and _is_sum_of_squares(flat, node.inputs[0])


def _is_sum_of_squares(flat: Flat, value: Value) -> bool:
    node = flat.makers.get(value)
    if node is None or value not in flat.moving:
        return False
    if is_square(node):
        return True
    transposes = node.name == "reshape" and node.equation.params["dimensions"] is not None
    if node.name in _ADDING and not transposes:
        return all(_is_sum_of_squares(flat, term) for term in dict.fromkeys(node.inputs))
    if node.name in ("mul", "div") and (scaled := weighed(flat, node)) is not None:
        is_positive = flat.sign(node.inputs[1 - scaled]) > 0
        return is_positive and _is_sum_of_squares(flat, node.inputs[scaled])
    return False


def is_square(node: Node) -> bool:
    """Whether it squares each entry, or takes the dot product of a vector with itself."""
    return node.power == 2 or (
        node.name == "dot_general"
        and node.inputs[0] is node.inputs[1]
        and node.inputs[0].aval.ndim == 1 == 1 + node.outputs[0].aval.ndim
    )


def vectors_of(flat: Flat, norm: Node, known: Any) -> Array:
    """For each entry of the norm, along a last axis, the vector whose length it is."""
    dtype = norm.outputs[0].aval.dtype

    def spread(vectors: Array, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(vectors, (*shape, vectors.shape[-1]))

    def terms(value: Value) -> Array:
        node, shape = flat.makers[value], value.aval.shape
        settings = node.equation.params
        if is_square(node):
            return jnp.reshape(known[node.inputs[0]], (*shape, -1)).astype(dtype)
        if node.name == "add":
            if node.inputs[0] is node.inputs[1]:
                return 2**0.5 * terms(node.inputs[0])
            return jnp.concatenate([spread(terms(term), shape) for term in node.inputs], -1)
        if node.name in ("mul", "div"):
            place = weighed(flat, node) or 0
            weights = jnp.broadcast_to(known[node.inputs[1 - place]], shape)[..., None]
            roots = jnp.where(weights == 0, 0, jnp.sqrt(jnp.where(weights == 0, 1, weights)))
            inner = spread(terms(node.inputs[place]), shape)
            return inner * roots if node.name == "mul" else inner / roots
        inner = terms(node.inputs[0])
        if node.name == "broadcast_in_dim":
            axes = (*settings["broadcast_dimensions"], len(shape))
            return lax.broadcast_in_dim(inner, (*shape, inner.shape[-1]), axes)
        axes = settings.get("axes", ())
        return jnp.moveaxis(inner, axes, range(-len(axes), 0)).reshape(*shape, -1)

    if norm.name == "hypot":
        sides = jnp.broadcast_arrays(*(known[value] for value in norm.inputs))
        return jnp.stack([side.astype(dtype) for side in sides], -1)
    return terms(norm.inputs[0])


def length_of(flat: Flat, norm: Node) -> int:
    """The number of entries in each of its vectors."""

    class Blank(dict[Value, Array]):
        def __missing__(self, value: Value) -> Array:
            return jnp.zeros(value.aval.shape, value.aval.dtype)

    return jax.eval_shape(lambda: vectors_of(flat, norm, Blank())).shape[-1]
