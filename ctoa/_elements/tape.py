"""Formulas as a table of instructions, and the loop that runs it on many lanes at once.

Compiled as they stand, the thousands of operations in a Hessian would take XLA half a minute, and
it would repeat their shared parts. The loop compiles at once, whatever the table holds.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.devices import counted
from ctoa._base.indexing import at, put, take
from ctoa._elements.expressions import MOST_OPERANDS, Expressions, Function, Term

# The lanes of one instruction. With fewer, or with fewer than three products in a sum, LLVM unrolls
# the loop over them and leaves it scalar.
LANES, _PRODUCTS = 32, MOST_OPERANDS

_Product = tuple[float, int, int]  # A constant, times two nodes.


class Block(NamedTuple):
    """Formulas with the same number of lanes."""

    lanes: int
    results: Sequence[Term]


class _Code(NamedTuple):
    """The instructions for one block. Its rows are the leaves, the results, and then scratch."""

    leaves: list[int]
    kinds: list[Function | None]
    scales: np.ndarray
    rows: np.ndarray  # Those of the operands, and last the one that is written.
    scratch: int


class Tape(NamedTuple):
    """An instruction writes one row of a store: a sum of products of rows, or a function of some.

    Attributes:
        sources: Where in the input each entry of the first rows is found.
        height: The number of rows.
        steps: For each instruction, its rows, and last which of `functions` it is, from 1.
        places: For each result, where its lanes are in the flat store.
    """

    sources: np.ndarray
    height: int
    functions: tuple[Function, ...]
    steps: np.ndarray
    scales: np.ndarray
    places: list[np.ndarray]

    @property
    def zero(self) -> int:
        """A place in the flat store that stays zero."""
        return (self.height - 1) * LANES

    def run(self, inputs: Array) -> Array:
        """The flat store at the end."""
        blank = jnp.zeros_like(inputs, shape=(self.height - len(self.sources), LANES))
        store = jnp.concatenate([take(inputs, self.sources), blank])
        steps, scales = jnp.asarray(self.steps), jnp.asarray(self.scales, inputs.dtype)

        def products(store: Array, rows: Array, scale: Array) -> Array:
            terms = (
                scale[k] * at(store, rows[2 * k]) * at(store, rows[2 * k + 1])
                for k in range(_PRODUCTS)
            )
            return functools.reduce(lax.add, terms)

        def applied(function: Function, store: Array, rows: Array, scale: Array) -> Array:
            count = len(function.dtypes)
            return function(*(scale[k] * at(store, rows[2 * k]) for k in range(count)))

        branches: list[Any] = [products, *(functools.partial(applied, f) for f in self.functions)]

        def execute(k: Array, store: Array) -> Array:
            rows = at(steps, k)
            return put(store, lax.switch(rows[-1], branches, store, rows, at(scales, k)), rows[-2])

        return (counted(len(self.steps), execute, store) if len(self.steps) else store).ravel()


def record(
    expressions: Expressions, blocks: Sequence[Block], locate: Callable[[Any], np.ndarray]
) -> Tape:
    """`locate` tells where in the input the lanes of a leaf are, given its kind."""
    codes = [_code(expressions, block.results) for block in blocks]
    passes = [-(-block.lanes // LANES) for block in blocks]
    functions = tuple(dict.fromkeys(kind for code in codes for kind in code.kinds if kind))
    numbers = {kind: k for k, kind in enumerate([None, *functions])}
    next_leaf = 0
    next_result = sum(count * len(code.leaves) for code, count in zip(codes, passes, strict=True))
    scratch = next_result + sum(n * len(b.results) for b, n in zip(blocks, passes, strict=True))

    sources, places = [np.zeros((0, LANES), int)], []
    steps, scales = [np.zeros((0, 2 * _PRODUCTS + 2), int)], [np.zeros((0, _PRODUCTS))]
    for block, code, count in zip(blocks, codes, passes, strict=True):
        # Spare lanes repeat the last one, and so are finite wherever that is.
        lanes = np.minimum(np.arange(count * LANES), block.lanes - 1).reshape(count, LANES)
        found = [locate(expressions.nodes[leaf].kind) for leaf in code.leaves]
        found = [np.broadcast_to(entries, block.lanes)[lanes] for entries in found]
        sources.append(np.stack(found, axis=1).reshape(-1, LANES))

        leaves, results = len(code.leaves), len(block.results)
        own = [
            next_leaf + np.arange(count * leaves).reshape(count, leaves),
            next_result + np.arange(count * results).reshape(count, results),
            np.broadcast_to(scratch + np.arange(code.scratch), (count, code.scratch)),
        ]
        rows = np.hstack(own)[:, code.rows].reshape(-1, code.rows.shape[1])
        steps.append(np.c_[rows, np.tile([numbers[kind] for kind in code.kinds], count)])
        scales.append(np.tile(code.scales, (count, 1)))
        starts = LANES * own[1].T[:, :, None]
        places += list((starts + np.arange(LANES)).reshape(results, -1)[:, : block.lanes])
        next_leaf, next_result = next_leaf + count * leaves, next_result + count * results

    height = scratch + max((code.scratch for code in codes), default=0) + 1
    sources_, steps_ = (np.concatenate(part).astype(np.uint32) for part in (sources, steps))
    return Tape(sources_, height, functions, steps_, np.concatenate(scales), places)


def _code(expressions: Expressions, results: Sequence[Term]) -> _Code:
    nodes = expressions.nodes
    sums = _merged(expressions, results)
    order = _in_order(sums, len(results))
    leaves = sorted({0} | {n for k in order for _, *pair in sums[k] for n in pair if n not in sums})
    rows = {number: row for row, number in enumerate([*leaves, *range(-1, -1 - len(results), -1)])}
    kept, last = len(rows), {n: k for k in order for _, *pair in sums[k] for n in pair}
    free: list[int] = []
    table, scales, height = [], [], kept
    for number in order:
        products = [*sums[number], *[(0.0, 0, 0)] * (_PRODUCTS - len(sums[number]))]
        operands = [n for _, *pair in products for n in pair]
        free += [rows[n] for n in dict.fromkeys(operands) if n in sums and last[n] == number]
        if number >= 0:
            rows[number], height = (free.pop(), height) if free else (height, height + 1)
        table.append([*(rows[n] for n in operands), rows[number]])
        scales.append([scale for scale, _, _ in products])
    kinds = [nodes[max(number, 0)].kind for number in order]
    functions = [kind if isinstance(kind, Function) else None for kind in kinds]
    return _Code(leaves, functions, np.array(scales), np.array(table), height - kept)


def _merged(expressions: Expressions, results: Sequence[Term]) -> dict[int, list[_Product]]:
    """The operands of each node's instruction. Results have the numbers -1, -2 and so on.

    A sum takes in its products, and a sum that only it uses, so that the order of additions stays.
    """
    nodes, order = expressions.nodes, expressions.below(results)
    operands = {number: nodes[number].operands for number in order if nodes[number].operands}
    operands |= {-1 - k: (term,) for k, term in enumerate(results)}
    uses = collections.Counter(term.node for terms in operands.values() for term in terms)
    sums: dict[int, list[_Product]] = {}

    def as_product(term: Term) -> _Product:
        is_product = nodes[term.node].kind == "product"
        return (term.scale, *sums[term.node][0][1:]) if is_product else (*term, 0)

    for number, terms in operands.items():
        kind = nodes[number].kind if number >= 0 else "sum"
        if kind == "product":
            sums[number] = [(1.0, terms[0].node, terms[1].node)]
            continue
        sums[number] = [as_product(term) if kind == "sum" else (*term, 0) for term in terms]
        for k, (scale, inner) in enumerate(terms if kind == "sum" else ()):
            is_own = nodes[inner].kind == "sum" and uses[inner] == 1 and abs(scale) == 1
            if is_own and len(sums[inner]) + len(terms) - 1 <= _PRODUCTS:
                del sums[number][k]
                sums[number][:0] = [(scale * own, a, b) for own, a, b in sums[inner]]
                break
    return sums


def _in_order(sums: dict[int, list[_Product]], results: int) -> list[int]:
    """Depth first from the results, so that few rows are alive at a time."""
    done: dict[int, None] = {}
    waiting = list(range(-results, 0))
    while waiting:
        needed = [n for _, *pair in sums[waiting[-1]] for n in pair if n in sums and n not in done]
        if needed:
            waiting += needed
        else:
            done[waiting.pop()] = None
    return list(done)
