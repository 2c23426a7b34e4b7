"""Scalar formulas that share their parts, and their derivatives, which skip every zero."""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ctoa._graph.jaxprs import bind, body_of_call, interpret

_FUNCTION_NAMES = """
    abs acos acosh acospi and asin asinh asinpi atan atan2 atanh atanpi cbrt ceil clamp cos cosh
    cospi div eq erf erfc exp exp2 exp2m1 expm1 floor ge gt is_finite le log log1p log2 log2p1
    logistic lt max min ne not one_minus_square or pow rsqrt select_n sign sin sinh sinpi sqrt
    stop_gradient tan tanh tanpi
"""
_ARITHMETIC = "add add_any convert_element_type copy integer_pow mul neg square sub"
ENTRYWISE = frozenset([*_FUNCTION_NAMES.split(), *_ARITHMETIC.split()])
_TESTS = frozenset({"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or"})
MOST_OPERANDS = 3
_ERROR_SLOPES = {"erf": 2 / math.sqrt(math.pi), "erfc": -2 / math.sqrt(math.pi)}
# Constant factors are multiplied together only within this range, which float32 can square.
_TAME = 1e-9, 1e9


class UnknownFormError(Exception):
    """The program holds something that no formula here stands for."""


class Term(NamedTuple):
    """A constant times a node."""

    scale: float
    node: int


ONE, ZERO = Term(1.0, 0), Term(0.0, 0)


class Function(NamedTuple):
    """An entrywise primitive. Truth values are held as 0 and 1."""

    primitive: Any
    settings: tuple[tuple[str, Any], ...]
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *operands: Array) -> Array:
        typed = (a.astype(dtype) for a, dtype in zip(operands, self.dtypes, strict=False))
        return bind(self.primitive, dict(self.settings), *typed)[0].astype(operands[0].dtype)


class Node(NamedTuple):
    """Its kind is "sum", "product", a `Function`, or with no operands whatever names a leaf."""

    kind: Hashable
    operands: tuple[Term, ...] = ()


class Expressions:
    """Each node is kept once, and after its operands. Node 0 is the number 1."""

    def __init__(self, dtype: np.dtype, most_nodes: int) -> None:
        self.dtype, self.nodes, self._most_nodes = dtype, [Node("one")], most_nodes
        self._numbers: dict[Node, int] = {}

    def term(self, kind: Hashable, *operands: Term) -> Term:
        node = Node(kind, operands)
        if node not in self._numbers:
            if len(self.nodes) > self._most_nodes:
                raise UnknownFormError
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return Term(1.0, self._numbers[node])

    def add(self, a: Term, b: Term) -> Term:
        if not (a.scale and b.scale):
            return a if a.scale else b
        if a.node == b.node:
            return Term(a.scale + b.scale, a.node) if a.scale != -b.scale else ZERO
        return self.term("sum", a, b)

    def multiply(self, a: Term, b: Term) -> Term:
        if not (a.scale and b.scale):
            return ZERO
        a, b = self._tamed(a), self._tamed(b)
        first, second = sorted((a.node, b.node))
        if first:
            second = self.term("product", Term(1.0, first), Term(1.0, second)).node
        return Term(a.scale * b.scale, second)

    def _tamed(self, term: Term) -> Term:
        is_tame = not term.node or _TAME[0] < abs(term.scale) < _TAME[1]
        return term if is_tame else self.term("sum", term)

    def apply(self, equation: Any, operands: Sequence[Term]) -> Term:
        name, first = equation.primitive.name, operands[0]
        dtypes = tuple(atom.aval.dtype for atom in equation.invars)
        result = equation.outvars[0].aval.dtype
        is_plain = {*dtypes, result} <= {self.dtype, np.dtype(bool)}
        if name not in ENTRYWISE or not is_plain or len(operands) > MOST_OPERANDS:
            raise UnknownFormError
        if name in ("convert_element_type", "copy") and (
            result in (self.dtype, dtypes[0]) or self._is_truth(first)
        ):
            return first
        if name in ("add", "add_any", "sub", "neg"):
            last = self.multiply(Term(-1.0 if name in ("sub", "neg") else 1.0, 0), operands[-1])
            return last if name == "neg" else self.add(first, last)
        if name == "mul":
            return self.multiply(*operands)
        if name in ("square", "integer_pow"):
            return self._power(first, equation.params.get("y", 2))
        if name == "div":
            return self.divide(*operands)
        if name == "select_n" and (not first.node or operands[1] == operands[-1]):
            return operands[-1 if first.scale else 1]
        settings = tuple(equation.params.items())
        return self.term(Function(equation.primitive, settings, dtypes), *operands)

    def take_extremum(self, primitive: Any, a: Term, b: Term) -> Term:
        return self.term(Function(primitive, (), (self.dtype,) * 2), a, b)

    def _is_truth(self, term: Term) -> bool:
        kind = self.nodes[term.node].kind
        return term.scale == 1 and isinstance(kind, Function) and kind.primitive.name in _TESTS

    def divide(self, a: Term, b: Term) -> Term:
        if not a.scale or (not b.node and _TAME[0] < abs(b.scale) < _TAME[1]):
            return self.multiply(a, Term(1 / b.scale, 0)) if a.scale else ZERO
        return self.term(Function(jax.lax.div_p, (), (self.dtype,) * 2), a, b)

    def _power(self, base: Term, exponent: int) -> Term:
        if exponent <= 0:
            return self._power(self.divide(ONE, base), -exponent) if exponent else ONE
        half = self._power(base, exponent // 2)
        return self.multiply(self.multiply(half, half), base if exponent % 2 else ONE)

    def below(self, terms: Iterable[Term]) -> list[int]:
        """The nodes that these are made of, with each after its operands."""
        found, waiting = set(), [term.node for term in terms]
        while waiting:
            if (number := waiting.pop()) not in found:
                found.add(number)
                waiting += [operand.node for operand in self.nodes[number].operands]
        return sorted(found)

    def tangents(self, terms: Sequence[Term], variables: Iterable[int]) -> list[dict[int, Term]]:
        """The derivatives of each term in the leaves `variables`, by forward mode."""
        known = {leaf: {leaf: ONE} for leaf in variables}
        for number in self.below(terms):
            for k, operand in enumerate(self.nodes[number].operands):
                if operand.node in known and (partial := self._partial(number, k)).scale:
                    own = known.setdefault(number, {})
                    for leaf, rate in known[operand.node].items():
                        own[leaf] = self.add(own.get(leaf, ZERO), self.multiply(partial, rate))
        return [
            {
                leaf: self.multiply(Term(term.scale, 0), rate)
                for leaf, rate in known.get(term.node, {}).items()
                if rate.scale
            }
            for term in terms
        ]

    def gradient(self, term: Term, variables: Iterable[int]) -> dict[int, Term]:
        """The same for one term, by reverse mode."""
        order, leaves = self.below([term]), set(variables)
        moving = set(leaves)
        for number in order:
            if any(operand.node in moving for operand in self.nodes[number].operands):
                moving.add(number)
        weights = {term.node: Term(term.scale, 0)}
        for number in reversed(order):
            for k, operand in enumerate(self.nodes[number].operands):
                if operand.node in moving and weights.get(number, ZERO).scale:
                    share = self.multiply(weights[number], self._partial(number, k))
                    weights[operand.node] = self.add(weights.get(operand.node, ZERO), share)
        return {leaf: weights[leaf] for leaf in sorted(leaves) if weights.get(leaf, ZERO).scale}

    def _partial(self, number: int, k: int) -> Term:
        """The derivative of a node in the node of its operand k."""
        kind, operands = self.nodes[number]
        if kind == "product":
            return operands[1 - k]
        factor = Term(operands[k].scale, 0)
        if not isinstance(kind, Function):
            return factor
        if kind.dtypes[k] != self.dtype or kind.primitive.name in {*_TESTS, "stop_gradient"}:
            return ZERO
        if kind.primitive.name == "div":
            inverse = self.divide(ONE, operands[1])
            rate = self.multiply(Term(-1.0, number), inverse) if k else inverse
            return self.multiply(factor, rate)
        # For these, JAX's rules call functions that have custom rules.
        if kind.primitive.name in _ERROR_SLOPES:
            exponent = self.multiply(Term(-1.0, 0), self._power(operands[0], 2))
            bell = self._run(_exponential(self.dtype), [exponent])
            return self.multiply(Term(_ERROR_SLOPES[kind.primitive.name] * factor.scale, 0), bell)
        if kind.primitive.name == "atan2":
            square = self.add(*(self.multiply(side, side) for side in operands))
            rate = self.divide(self.multiply(Term(1.0 - 2 * k, 0), operands[1 - k]), square)
            return self.multiply(factor, rate)
        return self.multiply(factor, self._run(_rule(kind, k), operands))

    def _run(self, program: Any, operands: Sequence[Term]) -> Term:
        def apply(equation: Any, terms: Sequence[Term]) -> Sequence[Term]:
            name = equation.primitive.name
            if name == "jit":
                return [self._run(body_of_call(equation.params), terms)]
            return terms if name == "broadcast_in_dim" else [self.apply(equation, terms)]

        return interpret(program, operands, apply, lambda _, value: Term(float(value), 0))[0]


@functools.cache
def _exponential(dtype: np.dtype) -> Any:
    return jax.make_jaxpr(jax.lax.exp)(jax.ShapeDtypeStruct((), dtype))


@functools.cache
def _rule(function: Function, k: int) -> Any:
    """JAX's own derivative of a primitive in its operand k, as a jaxpr."""

    def derivative(*operands: Array) -> Array:
        def along(moved: Array) -> Array:
            return function(*operands[:k], moved, *operands[k + 1 :])

        return jax.jvp(along, [operands[k]], [np.ones((), dtype)])[1]

    dtype = function.dtypes[k]
    return jax.make_jaxpr(derivative)(*[jax.ShapeDtypeStruct((), dtype)] * len(function.dtypes))
