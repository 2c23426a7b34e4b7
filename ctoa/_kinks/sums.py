"""The stand-ins for sums: of the largest entries, and running ones. Both are linear."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.precision import HALF_PRECISION, epsilon
from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.primitives import GATHERING
from ctoa._kinks.finding import Effect, Kink
from ctoa._kinks.forms import Form, Known, widened
from ctoa._kinks.norms import weighed
from ctoa._kinks.ranks import Selection

# A running sum of more entries than this fills the Jacobian so far that states are cheaper.
_LONG_SUM = 64
# These take any number, so it does no harm that a state is not yet the sum of its terms.
_TOTAL = GATHERING | {
    "abs",
    "dot_general",
    "max",
    "min",
    "mul",
    "neg",
    "reduce_max",
    "reduce_min",
    "sub",
}


class LargestSum(Form):
    """The k largest u sum to the least k t + Σ max(u - t, 0) (Rockafellar and Uryasev, 2000)."""

    def __init__(self, kink: Kink, selection: Selection) -> None:
        super().__init__(kink)
        self._selection, shape = selection, selection.lists.shape
        self.shapes = [shape, (*shape, selection.sorting.length)]

    def ranges(self, size: Array) -> list[tuple[Any, Any]]:
        return [(-np.inf, np.inf), (0.0, np.inf)]

    def operands(self, known: Known) -> Array:
        """With the sign that makes the selected ones the largest."""
        return self._selection.side * self._selection.picked(known[self._selection.sorting.operand])

    def start(self, known: Known) -> list[Array]:
        entries = self.operands(known)
        t = lax.top_k(entries, self._selection.taken)[0][..., -1]
        return [t, jnp.maximum(entries - t[..., None], 0)]

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        (t, excess), (_, side, count, *_) = own, self._selection
        value = side * (count * jnp.sum(t, -1) + jnp.sum(excess, (-2, -1)))
        if not self.kink.effect.sure:
            value = jnp.where(convex, value, known[self.kink.value])
        gaps = excess + t[..., None] - self.operands(known)
        return value, [jnp.where(widened(convex, gaps), gaps, 1)]

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        """The entries that tie for the last places share those evenly."""
        entries, t = self.operands(known), self.start(known)[0][..., None]
        near = HALF_PRECISION(epsilon(t)) * (unit + jnp.abs(t))
        above, ties = entries > t + near, jnp.abs(entries - t) <= near
        left = self._selection.taken - jnp.sum(above, -1, keepdims=True)
        shares = (above + ties * left / jnp.sum(ties, -1, keepdims=True)).astype(t.dtype)
        weight = widened(jnp.where(convex, jnp.abs(slope), 0), shares)
        return [np.zeros(self.shapes[0]), weight * (shares - 1)], [-weight * shares]


class RunningSum(Form):
    """Each partial sum is a state, which is the last one plus a term."""

    equal, is_checked = True, False

    def operands(self, known: Known) -> Array:
        return known[self.kink.node.inputs[0]]

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        (states,), settings = own, self.kink.node.equation.params
        shift = (-1, 1, 0) if settings["reverse"] else (1, -1, 0)
        widths = [shift if axis == settings["axis"] else (0, 0, 0) for axis in range(states.ndim)]
        return states, [
            self.operands(known) + lax.pad(states, jnp.zeros((), states.dtype), widths) - states
        ]

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        settings = self.kink.node.equation.params
        return [np.zeros(slope.shape)], [
            lax.cumsum(slope, settings["axis"], not settings["reverse"])
        ]


def running_sums(flat: Flat) -> list[Kink]:
    """The long ones that reach a constraint, and nothing that has a domain."""
    limited, fragile, found = set(flat.outputs[1:]), set[Any](), []
    for node in reversed(flat.nodes):
        value = node.outputs[0]
        if (
            node.name == "cumsum"
            and value in flat.moving
            and value in limited
            and value not in fragile
        ):
            is_long = value.aval.shape[node.equation.params["axis"]] > _LONG_SUM
            found += [Kink(node, 0, Effect(0))] * (is_long and is_float(value))
        if not limited.isdisjoint(node.outputs):
            limited.update(node.inputs)
        if not (fragile.isdisjoint(node.outputs) and _is_total(flat, node)):
            fragile.update(node.inputs)
    return found


def _is_total(flat: Flat, node: Node) -> bool:
    return node.name in _TOTAL or node.power == 2 or weighed(flat, node) is not None
