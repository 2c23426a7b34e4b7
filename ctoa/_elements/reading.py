"""Reads a program as sums of a few formulas, each of which is applied at many places in x.

The entries of a result are traced back side by side, as lanes. Where their paths part, as at a
concatenation, the lanes are split and traced again. So the dynamics under a `vmap` come out as one
formula for each state, with a lane for each stage.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctoa._base.indexing import runs
from ctoa._elements.expressions import ENTRYWISE, ONE, ZERO, Expressions, Term, UnknownFormError
from ctoa._elements.routes import EXTREMA, SUMS, Routes
from ctoa._graph.flat import Flat, Node
from ctoa._graph.graph import Value

# The longest sum inside a formula. A longer one may only be added to a result.
_LONGEST_SUM = 32
# Past these, a program repeats too little to be worth reading.
_MOST_NODES, _MOST_VISITS = 200_000, 50_000
# Lanes that share work are split, so that it is done once, if this many are left in each part.
_FEWEST_LANES = 4
# How many operations are followed in one recursion, which Python limits.
_DEEPEST = 60
_ADDING = frozenset({"add", "add_any", "sub", "neg"})


class Leaf(NamedTuple):
    """In each lane, an entry of x, of the weights of the results, or of a value that is data."""

    source: Value | str
    entry_bytes: bytes

    @classmethod
    def of(cls, source: Value | str, entries: np.ndarray) -> Leaf:
        return cls(source, entries.astype(np.int32).tobytes())

    @property
    def entries(self) -> np.ndarray:
        return np.frombuffer(self.entry_bytes, np.int32)


class Piece(NamedTuple):
    """A formula, and the result to which each of its lanes is added."""

    term: Term
    targets: np.ndarray


class _Lanes(NamedTuple):
    """Entries of a value on their way to the results.

    Attributes:
        factors: What scales them on the way: the product of an entry of data, or its inverse.
    """

    entries: np.ndarray
    targets: np.ndarray
    sign: float = 1.0
    factors: tuple[tuple[Value, np.ndarray, bool], ...] = ()

    def picked(self, lanes: np.ndarray, entries: np.ndarray | None = None) -> _Lanes:
        factors = tuple((value, at[lanes], divides) for value, at, divides in self.factors)
        entries = self.entries[lanes] if entries is None else entries
        return _Lanes(entries, self.targets[lanes], self.sign, factors)


class _PartedError(Exception):
    """Lanes take different paths. Its argument labels each with its own."""


class _TooDeepError(Exception):
    """A value and its entries have to be traced first, from a fresh stack."""


class Reader:
    """The pieces of a program whose last input is x, with its results' entries laid end to end.

    It raises `UnknownFormError` for a program of another kind.

    Args:
        given: The values of some of the other inputs, by their place.
    """

    def __init__(self, program: Any, given: dict[int, np.ndarray]) -> None:
        self.flat = flat = Flat(program, 1, len(program.out_avals))
        self.routes = Routes(flat, {flat.inputs[k]: array for k, array in given.items()})
        self.expressions = Expressions(flat.inputs[-1].aval.dtype, _MOST_NODES)
        self.pieces: list[Piece] = []
        self._found: dict[Leaf, Term] = {}
        self._visits = self._depth = 0
        self._copies_of_x, self._spreading = {flat.inputs[-1]}, set[Value]()
        for node in flat.nodes:
            for value in flat.moving.intersection(node.outputs):
                self._classify(node, value)
        start = 0
        for value in flat.outputs:
            entries = np.arange(value.aval.size)
            self._spread(value, _Lanes(entries, start + entries))
            start += entries.size

    def _classify(self, node: Node, value: Value) -> None:
        moving = self.flat.moving.intersection(node.inputs)
        if node.name in SUMS:
            counts = self.routes.summed(value).counts
            is_long = node.name == "scatter-add" or counts.max(initial=0) > _LONGEST_SUM
            if is_long or counts.size < _FEWEST_LANES or moving & self._spreading:
                self._spreading.add(value)
        elif self.routes.moved(value) is not None or _is_cast(node):
            if moving <= self._copies_of_x:
                self._copies_of_x.add(value)
            elif moving & self._spreading:
                self._spreading.add(value)
        elif node.name not in ENTRYWISE and node.name not in EXTREMA:
            raise UnknownFormError
        elif moving & self._spreading and (node.name in _ADDING or self._scaled(node) is not None):
            self._spreading.add(value)

    def _scaled(self, node: Node) -> int | None:
        """Which operand it scales by data, if that is what it does."""
        moving = [k for k, value in enumerate(node.inputs) if value in self.flat.moving]
        return (
            moving[0] if (node.name, moving) in (("mul", [0]), ("mul", [1]), ("div", [0])) else None
        )

    def _spread(self, value: Value, lanes: _Lanes) -> None:
        """Follow what is linear down to the sums, whose terms become lanes of their own."""
        if not lanes.entries.size:
            return
        self._visit()
        if value not in self._spreading:
            return self._add_pieces([(value, lanes.entries)], lanes)
        node = self.flat.makers[value]
        if node.name in SUMS:
            return self._spread_sum(value, lanes)
        if moved := self.routes.moved(value):
            owners, entries = moved.located(lanes.entries)
            for k in np.unique(owners):
                self._spread(moved.values[k], lanes.picked(owners == k, entries[owners == k]))
            return
        operands = [(v, _operand_entries(v, value, lanes.entries)) for v in node.inputs]
        if (k := self._scaled(node)) is not None:
            factors = (*lanes.factors, (*operands[1 - k], node.name == "div"))
            return self._spread(
                operands[k][0], lanes._replace(entries=operands[k][1], factors=factors)
            )
        for k, (operand, entries) in enumerate(operands):
            sign = -lanes.sign if (node.name, k) in (("neg", 0), ("sub", 1)) else lanes.sign
            self._spread(operand, lanes._replace(entries=entries, sign=sign))

    def _spread_sum(self, value: Value, lanes: _Lanes) -> None:
        base, starts, counts, factors = self.routes.summed(value)
        if base is not None:
            self._spread(base, lanes)
        terms = runs(starts[lanes.entries], counts[lanes.entries])
        owners = np.repeat(np.arange(lanes.entries.size), counts[lanes.entries])
        moving = [factor for factor in factors if factor[0] in self.flat.moving]
        # In the order of their entries, the lanes are those of any other use of the same value.
        order = np.argsort((moving or factors)[0][1][terms], kind="stable")
        terms, lanes = terms[order], lanes.picked(owners[order])
        if len(moving) != 1:
            return self._add_pieces([(v, entries[terms]) for v, entries in factors], lanes)
        data = [(v, entries[terms], False) for v, entries in factors if v not in self.flat.moving]
        lanes = lanes._replace(entries=moving[0][1][terms], factors=(*lanes.factors, *data))
        self._spread(moving[0][0], lanes)

    def _add_pieces(self, factors: list[tuple[Value, np.ndarray]], lanes: _Lanes) -> None:
        if not lanes.entries.size:
            return
        try:
            term = self._in_stages(lambda: self._scaled_product(factors, lanes))
        except _PartedError as error:
            for label in np.unique(labels := error.args[0]):
                part = labels == label
                self._add_pieces([(v, at[part]) for v, at in factors], lanes.picked(part))
            return
        if term.scale:
            self.pieces.append(Piece(Term(lanes.sign * term.scale, term.node), lanes.targets))

    def _scaled_product(self, factors: list[tuple[Value, np.ndarray]], lanes: _Lanes) -> Term:
        term = self._product([*factors, *((v, at) for v, at, over in lanes.factors if not over)])
        for value, entries, divides in lanes.factors:
            term = self.expressions.divide(term, self._term(value, entries)) if divides else term
        return term

    def _in_stages(self, trace: Callable[[], Term]) -> Term:
        waiting = [trace]
        while waiting:
            self._depth = 0
            try:
                term = waiting[-1]()
                waiting.pop()
            except _TooDeepError as error:
                waiting.append(functools.partial(self._term, *error.args))
        return term

    def _visit(self) -> None:
        self._visits += 1
        if self._visits > _MOST_VISITS:
            raise UnknownFormError

    def _term(self, value: Value, entries: np.ndarray) -> Term:
        """The formula of these entries of the value."""
        key = Leaf.of(value, entries)
        if key not in self._found:
            if self._depth == _DEEPEST:
                raise _TooDeepError(value, entries)
            self._visit()
            self._depth += 1
            is_moving = value in self.flat.moving
            self._found[key] = (self._formula if is_moving else self._data)(value, entries)
            self._depth -= 1
        return self._found[key]

    def _data(self, value: Value, entries: np.ndarray) -> Term:
        node = self.flat.makers.get(value)
        if isinstance(value.constant, np.ndarray):
            numbers = value.constant.ravel()[entries]
            if (numbers == numbers[0]).all() and np.isfinite(numbers[0]):
                return Term(float(numbers[0]), 0)
        elif node is not None and _is_cast(node):
            return self._term(node.inputs[0], entries)
        elif node is not None and node.name in ("broadcast_in_dim", "reshape", "squeeze"):
            moved: Any = self.routes.moved(value)
            return self._term(moved.values[0], moved.places[entries])
        return self.expressions.term(Leaf.of(value, entries))

    def _formula(self, value: Value, entries: np.ndarray) -> Term:
        if value is self.flat.inputs[-1]:
            return self.expressions.term(Leaf.of("x", entries))
        if value not in self._copies_of_x:
            _part_repeats(entries)
        node = self.flat.makers[value]
        if moved := self.routes.moved(value):
            owners, entries = moved.located(entries)
            return self._term(moved.values[_one_of(owners)], entries)
        if node.name in SUMS or node.name in EXTREMA:
            base, starts, counts, factors = self.routes.summed(value)
            if (count := _one_of(counts[entries])) > _LONGEST_SUM:
                raise UnknownFormError
            total = ZERO if base is None else self._term(base, entries)
            terms = [
                self._product([(v, at[starts[entries] + k]) for v, at in factors])
                for k in range(count)
            ]
            if node.name in SUMS:
                return functools.reduce(self.expressions.add, terms, total)
            if not terms or value.aval.dtype != self.expressions.dtype:
                raise UnknownFormError
            combine = functools.partial(self.expressions.take_extremum, EXTREMA[node.name])
            return functools.reduce(combine, terms)
        operands = [(v, _operand_entries(v, value, entries)) for v in node.inputs]
        if node.name == "mul" and all(v.aval.dtype == self.expressions.dtype for v in node.inputs):
            return self._product(operands)
        return self.expressions.apply(node.equation, [self._term(*pair) for pair in operands])

    def _product(self, factors: list[tuple[Value, np.ndarray]]) -> Term:
        for value, entries in factors:
            nonzero = None if value in self.flat.moving else self.routes.nonzero(value)
            if nonzero is not None and not _one_of(nonzero.ravel()[entries]):
                return ZERO
        terms = [self._term(*factor) for factor in factors]
        return functools.reduce(self.expressions.multiply, terms, ONE)


def _is_cast(node: Node) -> bool:
    """Whether it changes nothing but what JAX knows of a type."""
    is_cast = node.name in ("convert_element_type", "copy")
    return is_cast and node.inputs[0].aval.dtype == node.outputs[0].aval.dtype


def _one_of(labels: np.ndarray) -> int:
    if (labels != labels[0]).any():
        raise _PartedError(labels)
    return int(labels[0])


def _part_repeats(entries: np.ndarray) -> None:
    """Lanes that all meet in groups of one size, as the rows of a matrix product do, are parted."""
    if (entries[1:] > entries[:-1]).all():
        return
    order, counts = np.argsort(entries, kind="stable"), np.unique_counts(entries).counts
    if counts.size >= _FEWEST_LANES and 1 < counts.min() == counts.max() <= _LONGEST_SUM:
        raise _PartedError(np.argsort(order) % counts[0])


def _operand_entries(operand: Value, result: Value, entries: np.ndarray) -> np.ndarray:
    """An operand of an entrywise primitive may be a scalar, or have axes of length 1."""
    if operand.aval.shape == result.aval.shape:
        return entries
    places = np.arange(operand.aval.size).reshape(operand.aval.shape)
    return np.broadcast_to(places, result.aval.shape).flat[entries]
