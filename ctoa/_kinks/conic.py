"""The stand-ins whose rows lie in cones: norms, extreme eigenvalues, and the norms of a matrix."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.precision import HALF_PRECISION, NEARLY_ROUNDING, epsilon
from ctoa._graph.flat import Flat
from ctoa._kinks.finding import Kink
from ctoa._kinks.forms import Form, Known, widened
from ctoa._kinks.norms import length_of, vectors_of
from ctoa._kinks.ranks import Selection
from ctoa._kinks.spectra import Spectrum
from ctoa._problem.jordan import Kind, SecondOrder, Semidefinite


class Conic(Form):
    """Its elements have the kink's shape, an axis of those that go into one entry, and their own.

    Attributes:
        price: By how much its value moves when those elements move by the identity.
    """

    kind: Kind
    price = 1.0

    @abc.abstractmethod
    def argument(self, known: Known) -> Array:
        """The vectors or the matrices, in the same order."""

    @abc.abstractmethod
    def exact(self, argument: Array) -> Array:
        """The kink."""

    @abc.abstractmethod
    def stand_in(self, argument: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        """Its value and its elements."""

    def operands(self, known: Known) -> Array:
        return self.argument(known)

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        argument = self.argument(known)
        value, elements = self.stand_in(argument, own)
        identity = np.broadcast_to(np.equal(*self.kind.places), elements.shape)
        if not self.kink.effect.sure:
            # Where it is not used, the kink is taken at a point that has derivatives.
            axes = tuple(range(convex.ndim + 1, argument.ndim))
            smooth = _distinct(argument.shape[convex.ndim + 1 :]).astype(argument.dtype)
            smooth = np.broadcast_to(smooth, argument.shape)
            # Elsewhere an exact tie is broken, or its infinite curvature would spoil a zero weight.
            size = jnp.max(jnp.abs(argument), axes, keepdims=True)
            jitter = lax.stop_gradient(epsilon(argument) * (size + unit)) * smooth
            plain = jnp.where(widened(convex, argument), smooth, argument + jitter)
            value = jnp.where(convex, value, self.exact(plain))
        return value, [jnp.where(widened(convex, elements), elements, unit * identity)]

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        """The eigenvalues that are zero share the slope evenly."""
        own, kind = self.start(known), self.kind
        elements = self.stand_in(self.argument(known), own)[1]
        values, basis = kind.decompose(elements.reshape(-1, kind.size))
        eps, size = epsilon(values), jnp.max(values, -1, keepdims=True)
        near = HALF_PRECISION(eps) * unit + NEARLY_ROUNDING(eps) * size
        ties = (values <= near).reshape(*slope.shape, -1)
        share = jnp.where(convex, self.price * jnp.abs(slope), 0) / jnp.maximum(ties.sum(-1), 1)
        diagonal = (ties * share[..., None]).astype(values.dtype).reshape(values.shape)
        z = kind.turn(basis, jnp.pad(diagonal, [(0, 0), (0, kind.size - kind.rank)]), back=True)
        return list(map(np.zeros, self.shapes)), [-z.reshape(elements.shape)]


def _distinct(shape: tuple[int, ...]) -> np.ndarray:
    """A vector that is not zero, or a matrix with no value twice."""
    return (
        np.ones(shape)
        if len(shape) == 1
        else np.eye(shape[0], shape[1]) * np.arange(1, shape[1] + 1)
    )


class Norm(Conic):
    """‖u‖ ≤ t."""

    price = math.sqrt(2)

    def __init__(self, kink: Kink, flat: Flat) -> None:
        super().__init__(kink)
        self._flat, self.kind = flat, SecondOrder(1 + length_of(flat, kink.node))
        self.lower = 0.0 if kink.effect.floored else -np.inf

    def argument(self, known: Known) -> Array:
        return vectors_of(self._flat, self.kink.node, known)[..., None, :]

    def exact(self, argument: Array) -> Array:
        return jnp.sqrt(jnp.sum(argument * argument, (-2, -1)))

    def stand_in(self, argument: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        return own[0], SecondOrder.element(own[0][..., None], argument)


def _bordered(corner: Array, first: Array, second: Array) -> Array:
    return jnp.block([[first, corner], [corner.mT, second]])


class Extreme(Conic):
    """t I lies beyond each matrix. Singular values are the eigenvalues of [[0, X], [Xᵀ, 0]]."""

    kind: Semidefinite

    def __init__(self, kink: Kink, selection: Selection) -> None:
        super().__init__(kink)
        self._selection, self.shapes = selection, [selection.lists.shape[:-1]]
        rows, columns = selection.sorting.operand.aval.shape[-2:]
        self._is_singular = selection.sorting.node.name == "svd"
        self.kind = Semidefinite(rows + columns if self._is_singular else rows)

    def argument(self, known: Known) -> Array:
        return self._selection.picked(known[self._selection.sorting.operand])

    def exact(self, argument: Array) -> Array:
        if self._is_singular:
            return jnp.linalg.svdvals(argument).max((-2, -1))
        side = self._selection.side
        return side * (side * lax.linalg.eigh(argument, symmetrize_input=False)[1]).max((-2, -1))

    def start(self, known: Known) -> list[Array]:
        return [self.exact(self.argument(known))]

    def stand_in(self, argument: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        if self._is_singular:
            stack, sides = argument.shape[:-2], argument.shape[-2:]
            argument = _bordered(
                argument, *(jnp.zeros((*stack, k, k), argument.dtype) for k in sides)
            )
        elements = self.kind.element(argument)
        identity = np.broadcast_to(np.equal(*self.kind.places), elements.shape)
        beyond = jnp.where(identity, widened(own[0], elements), 0) - elements
        return own[0], self._selection.side * beyond


class Ends(Form):
    """The limited ends of a `Spectrum`. The values between them are taken to be at the first."""

    is_checked = False

    def __init__(self, kink: Kink, spectrum: Spectrum) -> None:
        super().__init__(kink)
        self._ends = [(Extreme(kink, selection), place) for selection, place in spectrum.ends]
        self.shapes = [end.shapes[0] for end, _ in self._ends]
        self.kind = self._ends[0][0].kind

    def start(self, known: Known) -> list[Array]:
        return [end.start(known)[0] for end, _ in self._ends]

    def lifted(
        self, known: Known, own: Sequence[Array], convex: Array, unit: Array
    ) -> tuple[Array, list[Array]]:
        shape, rows = self.kink.value.aval.shape, []
        value = own[0][..., None]
        for (end, place), t in zip(self._ends, own, strict=True):
            value = jnp.where(np.broadcast_to(place, shape), t[..., None], value)
            rows.append(end.stand_in(end.argument(known), [t])[1])
        return value, rows

    def multipliers(
        self, known: Known, slope: Array, convex: Array, unit: Array
    ) -> tuple[list[Any], list[Array]]:
        slopes, convex = [slope[..., place.argmax()] for _, place in self._ends], convex[..., 0]
        pairs = zip(self._ends, slopes, strict=True)
        rows = [end.multipliers(known, own, convex, unit)[1][0] for (end, _), own in pairs]
        return list(map(np.zeros, self.shapes)), rows


class Nuclear(Conic):
    """The least (tr U + tr V)/2 for which [[U, X], [Xᵀ, V]] is semidefinite (Fazel, 2002)."""

    kind: Semidefinite

    def __init__(self, kink: Kink, selection: Selection) -> None:
        super().__init__(kink)
        self._selection, sides = selection, selection.sorting.operand.aval.shape[-2:]
        self._corners = [Semidefinite(side) for side in sides]
        self.shapes = [(*selection.lists.shape, corner.size) for corner in self._corners]
        self.kind, self.price = Semidefinite(sum(sides)), sum(sides) * selection.lists.shape[-1] / 2

    def argument(self, known: Known) -> Array:
        return self._selection.picked(known[self._selection.sorting.operand])

    def exact(self, argument: Array) -> Array:
        return jnp.linalg.svdvals(argument).sum((-2, -1))

    def start(self, known: Known) -> list[Array]:
        left, values, right = jnp.linalg.svd(self.argument(known), full_matrices=False)
        return [
            corner.element(jnp.matmul(side * values[..., None, :], side.mT, precision="highest"))
            for corner, side in zip(self._corners, (left, right.mT), strict=True)
        ]

    def stand_in(self, argument: Array, own: Sequence[Array]) -> tuple[Array, Array]:
        pairs = list(zip(self._corners, own, strict=True))
        traces = [jnp.sum(part[..., : corner.rank], (-2, -1)) for corner, part in pairs]
        whole = _bordered(argument, *(corner.matrix(part) for corner, part in pairs))
        return (traces[0] + traces[1]) / 2, self.kind.element(whole)
