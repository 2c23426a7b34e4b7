"""The smooth stand-ins for kinks: their variables, their value, and the rows that hold them."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._base.precision import HALF_PRECISION, EpsTo, epsilon
from ctoa._graph.flat import Flat, Node
from ctoa._graph.graph import Value
from ctoa._kinks.finding import Kink
from ctoa._kinks.norms import length_of, vectors_of
from ctoa._kinks.sizing import unless_ordinary
from ctoa._problem.jordan import Kind

Known = dict[Value, Any]

# A norm's variable stays above this share of its size, which rounds off its cone's tip by less than
# the tolerance.
_TIP = EpsTo(0.6)
# A large size may be all offset, and so counts for less. A finer tip than this would be so much
# stiffer than the rest of the problem that rounding hides the rest.
_COARSE_TIP = EpsTo(0.75)
# A norm of up to this many entries is one of many, some of which may well end at zero.
_SHORT_VECTOR = 8


class Form(abc.ABC):
    """A kink's stand-in. The shapes of its variables begin with the kink's. The first is t.

    Attributes:
        lower, upper: The bounds on t. Any other variables have none.
        equal: Whether its rows are zero. If not, they are at least zero.
        kind: The cone in which its rows lie instead, or None.
        is_checked: Whether only the entries that are used convexly are lifted.
    """

    lower, upper, equal, is_checked = -np.inf, np.inf, False, True
    kind: Kind | None = None

    def __init__(self, kink: Kink) -> None:
        self.kink, self.shapes = kink, [kink.value.aval.shape]

    def applies(self, known: Known) -> Any:
        """The entries that are lifted, unless they are checked."""
        return np.ones(self.kink.value.aval.shape, bool)

    def operands(self, known: Known) -> Array:
        """Numbers of the size of those that go into it."""
        return known[self.kink.value]

    def ranges(self, size: Array) -> list[tuple[Any, Any]]:
        """The bounds on each variable, for a kink of this size."""
        return [(self.lower, self.upper), *[(-np.inf, np.inf)] * len(self.shapes[1:])]

    def start(self, known: Known) -> list[Array]:
        """The variables that make it equal to the kink."""
        return [known[self.kink.value]]

    def broadcast_to_rows(self, entries: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """An array of the kink's shape, at the rows that belong to each of its entries."""
        return [broadcast_leading(entries, shape) for shape in shapes]

    @abc.abstractmethod
    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        """Its value and its rows, for these variables."""

    @abc.abstractmethod
    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        """Those of the bounds and of the rows, from the Lagrangian's slope in the kink."""


def widened(array: Any, like: Any) -> Array:
    """With further last axes, so that it broadcasts to an array whose shape begins with its own."""
    return jnp.expand_dims(array, range(np.ndim(array), len(np.shape(like))))


def broadcast_leading(array: Array, shape: tuple[int, ...]) -> Array:
    """The array, broadcast to a `shape` that begins with its own."""
    return lax.broadcast_in_dim(array, shape, range(array.ndim))


class _Piece(NamedTuple):
    """One of the functions whose largest or least is the kink. t is spread over it along `axes`."""

    compute: Callable[[Known], Array]
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def spread(self, array: Array) -> Array:
        return lax.broadcast_in_dim(array, self.shape, self.axes)


def _limited(node: Node, value: Value, limit: Value, known: Known) -> Array:
    return node.apply(known[value], known[limit])[0]


class Envelope(Form):
    """t lies beyond each piece. A kink that only this one uses needs no variable of its own."""

    def __init__(self, kink: Kink, flat: Flat, earlier: dict[Value, Form]) -> None:
        super().__init__(kink)
        self.pieces: list[_Piece] = []
        node, shape = kink.node, kink.value.aval.shape
        if kink.effect.floored and flat.sign(kink.value) > 0:
            self.lower = 0.0
        if node.name.startswith("reduce_"):
            shape = node.inputs[0].aval.shape
        axes = tuple(a for a in range(len(shape)) if a not in node.equation.params.get("axes", ()))
        if kink.clipped is not None:
            (limit,) = (value for value in node.inputs if value not in flat.moving)
            for value in kink.clipped.inputs:
                self.pieces.append(
                    _Piece(functools.partial(_limited, node, value, limit), shape, axes)
                )
            return
        if node.name == "abs":
            self.pieces.append(_Piece(lambda known: -known[node.inputs[0]], shape, axes))
        for value in node.inputs:
            inner = earlier.get(value)
            is_own = flat.uses[value] == 1 and value.aval.shape == shape and node.name != "abs"
            if isinstance(inner, Envelope) and is_own and inner.kink.side == kink.side:
                del earlier[value]
                self.pieces += [
                    p._replace(axes=tuple(p.axes[a] for a in axes)) for p in inner.pieces
                ]
                # Its other bound only says that it has a floor, which this kink need not have.
                self._lie_beyond(inner.lower if kink.side > 0 else inner.upper)
            elif value.constant is None or value.aval.shape:
                self.pieces.append(_Piece(operator.itemgetter(value), shape, axes))
            else:
                self._lie_beyond(float(value.constant))

    def _lie_beyond(self, number: float) -> None:
        if self.kink.side > 0:
            self.lower = max(self.lower, number)
        else:
            self.upper = min(self.upper, number)

    def operands(self, known: Known) -> Array:
        return jnp.stack([largest(piece.compute(known)) for piece in self.pieces])

    def broadcast_to_rows(self, entries: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        return [piece.spread(entries) for piece in self.pieces]

    def _gaps(self, known: Known, t: Array) -> list[Array]:
        return [self.kink.side * (piece.spread(t) - piece.compute(known)) for piece in self.pieces]

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        pairs = zip(self.pieces, self._gaps(known, own[0]), strict=True)
        rows = [jnp.where(piece.spread(convex), gap, 1) for piece, gap in pairs]
        return own[0] if self.kink.effect.sure else jnp.where(
            convex, own[0], known[self.kink.value]
        ), rows

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        """The pieces that tie share the slope evenly, and the first step puts that right."""
        t = known[self.kink.value]
        near = HALF_PRECISION(float(jnp.finfo(t.dtype).eps)) * (unit + jnp.abs(t))
        pairs = list(zip(self.pieces, self._gaps(known, t), strict=True))
        ties = [gap <= piece.spread(near) for piece, gap in pairs]
        on_bound = jnp.minimum(t - self.lower, self.upper - t) <= near
        count = on_bound + sum(
            jnp.sum(tie, [a for a in range(tie.ndim) if a not in piece.axes])
            for tie, (piece, _) in zip(ties, pairs, strict=True)
        )
        share = jnp.where(convex, -slope / jnp.maximum(count, 1), 0)
        rows = [
            tie * piece.spread(self.kink.side * share)
            for tie, (piece, _) in zip(ties, pairs, strict=True)
        ]
        return [on_bound * share], rows


class RoundedNorm(Form):
    """‖u‖ is the least of (‖u‖²/t + t)/2 over t > 0, which is smooth and convex in both.

    This serves where there are no cones. At the tip the slope is u/t, a ratio of two tiny numbers.
    So a short u is copied into variables of its own, which unlike a difference keep their digits.
    """

    equal = True

    def __init__(self, kink: Kink, flat: Flat) -> None:
        super().__init__(kink)
        self._flat, length = flat, length_of(flat, kink.node)
        self.shapes += [(*self.shapes[0], length)] * (length <= _SHORT_VECTOR)

    def ranges(self, size: Array) -> list[tuple[Any, Any]]:
        finest = _TIP(float(jnp.finfo(self.kink.value.aval.dtype).eps)) * unless_ordinary(size)
        tip = jnp.maximum(finest, _COARSE_TIP(epsilon(size)) * size)
        return [(tip, np.inf), *super().ranges(size)[1:]]

    def _vectors(self, known: Known) -> Array:
        return vectors_of(self._flat, self.kink.node, known)

    def start(self, known: Known) -> list[Array]:
        return [known[self.kink.value], self._vectors(known)][: len(self.shapes)]

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        t, vectors = jnp.where(convex, own[0], 1), self._vectors(known)
        copy = jnp.where(convex[..., None], own[1], vectors) if own[1:] else vectors
        square = jnp.sum(copy * copy, -1)
        # Second derivatives hold the cube of the divisor, which must not underflow.
        value = (square / unit / (t / unit) + t) / 2
        if not self.kink.effect.sure:
            value = jnp.where(convex, value, jnp.sqrt(jnp.where(convex, 1, square)))
        return value, [vectors - copy for _ in own[1:]]

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        t, *copies = self.start(known)
        pull = jnp.where(convex, slope, 0) / jnp.where(t > 0, t, 1)
        return list(map(np.zeros, self.shapes)), [pull[..., None] * copy for copy in copies]
