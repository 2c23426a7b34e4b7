"""The values, the gradient, the Jacobian and the Hessian of a program that is read as formulas."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._backend.primitive import as_one_step
from ctoa._base.indexing import take
from ctoa._base.sums import Sums
from ctoa._elements.expressions import ZERO, Term, UnknownFormError
from ctoa._elements.reading import Leaf, Piece, Reader
from ctoa._elements.tape import Block, Tape, record
from ctoa._graph.graph import Value


class Entry(NamedTuple):
    """A formula, and the row and the column of a matrix to which each of its lanes is added."""

    term: Term
    rows: np.ndarray
    columns: np.ndarray


class Evaluation(NamedTuple):
    """A tape, and for each vector that it yields the sums and where their terms are."""

    tape: Tape
    vectors: list[tuple[Sums, list[np.ndarray]]]

    def __call__(self, data: Array, x: Array, multipliers: Array) -> list[Array]:
        return as_one_step(self._vectors, jnp.concatenate([data, multipliers, x]))

    def _vectors(self, inputs: Array) -> list[Array]:
        store = self.tape.run(inputs)
        return [sums.total([take(store, t) for t in tables]) for sums, tables in self.vectors]


class Elements:
    """A program from data and x to a cost and constraints, with the Lagrangian's derivatives.

    Attributes:
        values, gradient: The pieces of the cost and then the constraints, and of that gradient.
        jacobian, hessian: Those of the constraints' Jacobian, and of the Lagrangian's Hessian.
        decisive: The places of the inputs on whose values all this rests.
        widest: The size of the largest array that moves with x.
    """

    def __init__(self, reader: Reader) -> None:
        self._flat, self._expressions = reader.flat, reader.expressions
        self._n, self._m = self._flat.inputs[-1].aval.size, self._flat.outputs[1].aval.size
        self.decisive = frozenset(map(self._flat.inputs.index, reader.routes.decisive))
        self.widest = max(value.aval.size for value in self._flat.moving)
        self.values, self.gradient = reader.pieces, list[Piece]()
        self.jacobian, self.hessian = list[Entry](), list[Entry]()
        for pieces in _by_lanes(self.values):
            self._differentiate(pieces)
        leaves = (node.kind for node in self._expressions.nodes if isinstance(node.kind, Leaf))
        self._data = list(dict.fromkeys(x.source for x in leaves if isinstance(x.source, Value)))

    @classmethod
    def of(cls, program: Any, given: dict[int, np.ndarray]) -> Elements | None:
        """None unless it is made of forms that are known. Arguments are as for `Reader`."""
        try:
            return None if program.effects else cls(Reader(program, given))
        except UnknownFormError, RecursionError:
            return None

    def _differentiate(self, pieces: list[Piece]) -> None:
        expressions = self._expressions
        kinds = {n: expressions.nodes[n].kind for n in expressions.below(p.term for p in pieces)}
        columns = {
            n: x.entries for n, x in kinds.items() if isinstance(x, Leaf) and x.source == "x"
        }
        lagrangian = ZERO
        for term, targets in pieces:
            if targets.any():
                term = expressions.multiply(expressions.term(Leaf.of("weights", targets)), term)
            lagrangian = expressions.add(lagrangian, term)
        gradient = expressions.gradient(lagrangian, columns)
        rates = expressions.tangents([*(p.term for p in pieces), *gradient.values()], columns)

        self.gradient += [Piece(term, columns[leaf]) for leaf, term in gradient.items()]
        for (_, targets), row in zip(pieces, rates, strict=False):
            if targets.any():
                self.jacobian += [Entry(t, targets - 1, columns[leaf]) for leaf, t in row.items()]
        for own, row in zip(gradient, rates[len(pieces) :], strict=True):
            for leaf, term in row.items():
                pairs = dict.fromkeys([(own, leaf), (leaf, own)] if leaf <= own else [])
                self.hessian += [Entry(term, columns[a], columns[b]) for a, b in pairs]

    def data(self, *arrays: Array) -> Array:
        """All that the formulas read besides x and the multipliers, from the other inputs."""
        known = self._flat.unmoved(arrays, self._data)
        dtype = self._expressions.dtype
        return jnp.concatenate([*(jnp.ravel(a).astype(dtype) for a in known), jnp.ones(1, dtype)])

    def _locate(self, kind: Any) -> np.ndarray:
        sizes = np.cumsum([0, *(value.aval.size for value in self._data)])
        if not isinstance(kind, Leaf):
            return sizes[-1:]
        # The 1 at the end of the data is also the cost's weight.
        starts = {"weights": sizes[-1], "x": sizes[-1] + 1 + self._m}
        return (starts | dict(zip(self._data, sizes, strict=False)))[kind.source] + kind.entries

    def evaluation(self, *vectors: tuple[Sequence[Piece], int]) -> Evaluation:
        """Each vector is given by its pieces and its size. Targets outside it are dropped."""
        everything = [piece for pieces, _ in vectors for piece in pieces]
        blocks = [
            Block(pieces[0].targets.size, list(dict.fromkeys(piece.term for piece in pieces)))
            for pieces in _by_lanes(everything)
        ]
        tape = record(self._expressions, blocks, self._locate)
        keys = [(block.lanes, term) for block in blocks for term in block.results]
        places = dict(zip(keys, tape.places, strict=True))

        def summed(pieces: Sequence[Piece], size: int) -> tuple[Sums, list[np.ndarray]]:
            none = np.zeros(0, int)
            targets = np.concatenate([none, *(piece.targets for piece in pieces)])
            found = np.concatenate([none, *(places[p.targets.size, p.term] for p in pieces)])
            kept = (targets >= 0) & (targets < size)
            sums = Sums.of(targets[kept], size)
            return sums, sums.laid_out(found[kept], tape.zero)

        return Evaluation(tape, list(itertools.starmap(summed, vectors)))

    @property
    def value_vectors(self) -> list[tuple[Sequence[Piece], int]]:
        """The cost, and the constraints."""
        rows = [Piece(term, targets - 1) for term, targets in self.values if targets.any()]
        return [([p for p in self.values if not p.targets.all()], 1), (rows, self._m)]

    @functools.cached_property
    def of_values(self) -> Evaluation:
        return self.evaluation(*self.value_vectors)

    @functools.cached_property
    def of_gradient(self) -> Evaluation:
        return self.evaluation((self.gradient, self._n))


def _by_lanes(pieces: Sequence[Piece]) -> list[list[Piece]]:
    groups: dict[int, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.targets.size, []).append(piece)
    return list(groups.values())
