"""Rolls up what a Python loop has written out, as one over the leaves or the entries of x does.

A solve compiles the functions and their derivatives several times, so each operation costs many
times what it does under `jit`. Those that are alike and wait for none of each other become one,
under `vmap`. Entries that are only moved about are followed by address, and fetched at once.
"""

import collections
import dataclasses
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.indexing import take
from ctoa._base.program import Program
from ctoa._elements.expressions import ENTRYWISE
from ctoa._elements.routes import Moved, Routes
from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.graph import Value, leading_to
from ctoa._graph.jaxprs import body_of_call, is_jaxs_own
from ctoa._graph.primitives import CALLS
from ctoa._problem.abilities import may_lack

# A program is rolled if it has this many equations, and that leaves at most this share of its work.
_LONG, _LEFT = 200, 0.25
# Fewer operations than this take less code as they are than gathered.
_FEWEST = 6
# To copy a larger array into a stack would cost more than its own operation does.
_SMALL = 1024
_ALIKE = ENTRYWISE | {"cumsum", "dot_general", "ldexp", "reduce_max", "reduce_min", "reduce_sum"}
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1)}

_rolled: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class _Sum(NamedTuple):
    """A chain of additions, whose terms do not wait for each other."""

    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    signs: tuple[int, ...]

    def apply(self, terms: Array) -> list[Array]:
        signs = np.reshape(self.signs, (-1, *[1] * (terms.ndim - 1))).astype(terms.dtype)
        return [jnp.sum(terms if min(self.signs) > 0 else signs * terms, 0)]


class _Move(NamedTuple):
    value: Value
    moved: Moved


def rolled(functions: Program) -> Program | None:
    """A statement's functions, of one vector for all leaves. None if that would gain little."""
    closed = functions.closed
    if closed not in _rolled:
        _, constraints, _ = jax.tree.unflatten(functions.structure, closed.out_avals)
        leaves = len(closed.in_avals) - len(functions.captured)
        _rolled[closed] = _roll(closed, leaves, 1 + len(constraints))
    return _rolled[closed] and dataclasses.replace(functions, closed=_rolled[closed])


def _roll(closed: Any, leaves: int, first_aux: int) -> Any | None:
    if closed.effects or not all(aval.sharding.mesh.empty for aval in closed.in_avals):
        return None
    if _count_equations(closed) < _LONG:
        return None
    if may_lack(closed):  # Each function is then differentiated by itself, in its own way.
        return None
    flat = Flat(closed, leaves, len(closed.out_avals))
    groups = _in_groups(flat, first_aux)
    counts = [len(group) for group in groups if not isinstance(group[0], _Move)]
    if sum(1 if count >= _FEWEST else count for count in counts) > _LEFT * sum(counts):
        return None
    data, variables = flat.inputs[:-leaves], flat.inputs[-leaves:]

    def evaluate(*arrays: Array) -> list[Array]:
        memory = _Memory()
        for value, array in zip(data, arrays, strict=False):
            memory.store([value], array)
        memory.store(variables, arrays[-1])
        for group in groups:
            _run(group, memory)
        return list(map(memory.array, flat.outputs))

    x = jax.ShapeDtypeStruct((sum(v.aval.size for v in variables),), variables[0].aval.dtype)
    return jax.make_jaxpr(evaluate)(*(value.aval for value in data), x)


def _count_equations(program: Any) -> int:
    """With the bodies of its calls."""
    calls = [body_of_call(e.params) for e in program.eqns if e.primitive.name in CALLS]
    return len(program.eqns) - len(calls) + sum(map(_count_equations, calls))


def _is_small(value: Value) -> bool:
    return (
        isinstance(getattr(value.aval, "dtype", None), np.dtype) and 0 < value.aval.size <= _SMALL
    )


def _with_sums(flat: Flat) -> list[Node | _Sum]:
    """The nodes, with each long chain of additions as one."""

    def adds(node: Node | None) -> bool:
        if node is None or node.name not in _SIGNS or node.inputs[0] is node.inputs[1]:
            return False
        (total,) = node.outputs
        is_even = all(value.aval.shape == total.aval.shape for value in node.inputs)
        return is_even and is_float(total) and _is_small(total)

    found: list[Node | _Sum] = []
    absorbed: set[Value] = set()
    for node in reversed(flat.nodes):
        if node.outputs[0] in absorbed:
            continue
        terms, links, waiting = [], [], [(node.outputs[0], 1)] * adds(node)
        while waiting:
            value, sign = waiting.pop()
            maker = flat.makers.get(value)
            if maker is node or (maker and adds(maker) and flat.uses[value] == 1):
                links.append(value)
                pairs = zip(maker.inputs, _SIGNS[maker.name], strict=True)
                waiting += [(term, sign * own) for term, own in pairs][::-1]
            else:
                terms.append((value, sign))
        if len(terms) < _FEWEST:
            found.append(node)
            continue
        absorbed.update(links)
        inputs, signs = zip(*terms, strict=True)
        found.append(_Sum(inputs, node.outputs, signs))
    return found[::-1]


def _in_groups(flat: Flat, first_aux: int) -> list[list[Any]]:
    """Operations that can run as one, in an order in which the groups can run."""
    routes, depths = Routes(flat, {}), collections.Counter[Value]()
    # Beside an operation that has a slope, one that only aux needs could make it NaN.
    needed = {v for node in leading_to(flat.outputs[:first_aux], flat.nodes) for v in node.outputs}
    groups: dict[tuple[int, Hashable], list[Any]] = collections.defaultdict(list)
    for node in _with_sums(flat):
        depth = 1 + max((depths[value] for value in node.inputs), default=0)
        moves = [_is_small(value) and routes.moved(value) for value in node.outputs]
        if all(moves):
            depth = max(depths[value] for value in moves[0].values)  # type: ignore[union-attr]
            groups[2 * depth + 1, None] += map(_Move, node.outputs, moves, strict=True)  # type: ignore[arg-type]
        else:
            groups[2 * depth, (_kind(node), needed.isdisjoint(node.outputs))].append(node)
        depths.update(dict.fromkeys(node.outputs, depth))
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _kind(node: Node | _Sum) -> Hashable:
    """What two operations must share to run as one."""
    if isinstance(node, _Sum):
        return node.signs, node.outputs[0].aval.shape, node.outputs[0].aval.dtype
    is_known = node.name in _ALIKE or (
        node.name == "custom_jvp_call" and is_jaxs_own(node.equation)
    )
    if not (is_known and all(map(_is_small, node.outputs))):
        return node.outputs
    operands = tuple((v.aval.shape, v.aval.dtype) if _is_small(v) else v for v in node.inputs)
    kind = node.name, node.equation.ctx, tuple(node.equation.params.items()), operands
    try:
        hash(kind)
    except TypeError:
        return node.outputs
    return kind


class _Memory:
    """The arrays so far, as if laid end to end, and the addresses of each value's entries."""

    def __init__(self) -> None:
        self._arrays: list[Any] = []
        self._starts = [0]
        self._spans: dict[Value, int] = {}
        self._addresses: dict[Value, np.ndarray] = {}
        self._whole: dict[Value, Any] = {}

    def store(self, values: Sequence[Value], array: Any) -> None:
        """An array that holds these values, one after another."""
        if len(values) == 1 and jnp.shape(array) == values[0].aval.shape:
            self._whole[values[0]] = array
        start = self._starts[-1]
        for value in values:
            self._spans[value], start = start, start + value.aval.size
        self._arrays.append(array)
        self._starts.append(start)

    def addresses(self, value: Value) -> np.ndarray:
        if value not in self._addresses:
            if value not in self._spans:
                self.store([value], value.constant)
            entries = np.arange(value.aval.size).reshape(value.aval.shape)
            self._addresses[value] = self._spans[value] + entries
        return self._addresses[value]

    def move(self, value: Value, moved: Moved) -> None:
        sources = [self.addresses(source).ravel() for source in moved.values]
        joined = sources[0] if len(sources) == 1 else np.concatenate(sources)
        self._addresses[value] = joined[moved.places].reshape(value.aval.shape)

    def array(self, value: Value) -> Any:
        if value.constant is not None:
            return value.constant
        if value not in self._whole:
            self._whole[value] = self.fetch(self.addresses(value))
        return self._whole[value]

    def fetch(self, addresses: np.ndarray) -> Any:
        owners = np.searchsorted(self._starts, addresses, "right") - 1
        used = np.unique(owners)
        is_constant = [isinstance(self._arrays[k], np.ndarray) for k in used]
        used = used[np.argsort(is_constant, kind="stable")]
        arrays, traced = [self._arrays[k].ravel() for k in used], is_constant.count(False)
        shifts = np.zeros(len(self._arrays), int)
        shifts[used] = np.cumsum([0, *map(len, arrays[:-1])]) - [self._starts[k] for k in used]
        places = addresses + shifts[owners]
        parts = [*arrays[:traced], np.concatenate(arrays[traced:])] if any(is_constant) else arrays
        if not traced:
            return np.asarray(parts[0][places])
        pool, first = jnp.concatenate(parts), places.flat[0]
        if np.array_equal(places.ravel(), first + np.arange(places.size)):
            return pool[first : first + places.size].reshape(places.shape)
        return take(pool, places.astype(np.int32))


def _run(group: list[Any], memory: _Memory) -> None:
    first = group[0]
    if isinstance(first, _Move):
        for value, moved in group:
            memory.move(value, moved)
        return
    if isinstance(first, _Sum):
        terms = np.stack([[memory.addresses(value) for value in sum.inputs] for sum in group])
        results = jax.vmap(first.apply)(memory.fetch(terms))
    elif len(group) >= _FEWEST:
        columns = zip(*(node.inputs for node in group), strict=True)
        operands, axes = zip(*(_stacked(column, memory) for column in columns), strict=True)
        results = jax.vmap(first.apply, axes, axis_size=len(group))(*operands)
    else:
        for node in group:
            results = node.apply(*map(memory.array, node.inputs))
            for value, result in zip(node.outputs, results, strict=True):
                memory.store([value], result)
        return
    for place, result in enumerate(results):
        memory.store([node.outputs[place] for node in group], result)


def _stacked(values: Sequence[Value], memory: _Memory) -> tuple[Any, int | None]:
    """An operand of a group, and its axis for `vmap`. A shared power must stay a number."""
    if len(set(values)) == 1:
        return memory.array(values[0]), None
    stack = memory.fetch(np.stack(list(map(memory.addresses, values))))
    if isinstance(stack, np.ndarray) and stack.tobytes() == stack[0].tobytes() * len(stack):
        return stack[0], None
    return stack, 0
