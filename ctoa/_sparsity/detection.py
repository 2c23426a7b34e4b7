"""Finds the sparsity of a linear function, by following sets of indices through its jaxpr."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from scipy import sparse

from ctoa._graph.jaxprs import body_of_call, scan_counts
from ctoa._graph.primitives import CALLS, MARKS
from ctoa._sparsity.dependence import Fact, Pattern, TooDenseError, compose, picking
from ctoa._sparsity.rules import Use, links

# A constant at the end of a longer chain of operations is taken for data.
_DEEPEST_CONSTANT = 60
# Following an array takes memory for each entry. It may have this many times the pattern's budget.
_ENTRIES_PER_BUDGET = 4


class Detected(NamedTuple):
    """What is found of a function.

    Attributes:
        patterns: That of each result.
        widest: The size of the largest array that moves with the input.
        decisive: The places in `known` of the arguments on whose values the patterns rest.
    """

    patterns: list[Pattern | None]
    widest: int
    decisive: frozenset[int]


def detect(
    fn: Callable[..., Sequence[Array]], like: Sequence[Any], budget: int, known: Sequence[int] = ()
) -> Detected:
    """For each result of `fn(v, *data)`, the entries of v that each of its entries can depend on.

    `fn` must be linear in v, and `like` holds the shapes of all its arguments. The patterns hold
    for any data, but for the arguments at the places `known`, whose values in `like` count. One is
    None if it, or one on the way to it, has more than `budget` entries.
    """
    program, size = jax.make_jaxpr(fn)(*like), like[0].size
    inputs = [Fact((size,), _identity(size)), *(Fact(array.shape) for array in like[1:])]
    for source, place in enumerate(known):
        inputs[place] = _given(like[place])._replace(sources=frozenset([source]))
    walk = _Walk(size, budget)
    results = walk.through(program, inputs)
    patterns = [None if fact.dense else _pattern_of(fact, size) for fact in results]
    return Detected(patterns, walk.widest, _sources(fact for fact in results if not fact.compute))


def _sources(facts: Iterable[Fact]) -> frozenset[int]:
    return frozenset().union(*(fact.sources for fact in facts))


def _identity(size: int) -> Pattern:
    return picking(np.arange(size), size)


def _pattern_of(fact: Fact, width: int) -> Pattern:
    return (
        sparse.csr_array((fact.size, width), dtype=bool) if fact.pattern is None else fact.pattern
    )


def _given(value: Any) -> Fact:
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    is_data = is_key or isinstance(value, jax.core.Tracer)
    is_remote = not is_data and isinstance(value, Array) and not value.is_fully_addressable
    return Fact(np.shape(value)) if is_data or is_remote else Fact.constant(value)


class _Walk:
    """A walk through a program whose input has `width` entries."""

    def __init__(self, width: int, budget: int) -> None:
        self._width, self._budget, self.widest = width, budget, width
        self._max_size = _ENTRIES_PER_BUDGET * budget
        self._depths: dict[Any, int] = {}

    def through(self, jaxpr: Any, inputs: Sequence[Fact]) -> list[Fact]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(_given, jaxpr.consts), strict=True))

        def fact_of(atom: Any) -> Fact:
            if isinstance(atom, core.Literal):
                return Fact.constant(np.asarray(atom.val, cast(Any, atom.aval).dtype))
            return known[atom]

        def variables(atoms: Sequence[Any]) -> set[Any]:
            return {atom for atom in atoms if not isinstance(atom, core.Literal)}

        # Going backwards finds the equations that matter, and where each pattern can be freed.
        needed, steps = variables(jaxpr.outvars), []
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(equation.outvars):
                steps.append((equation, variables(equation.invars) - needed))
                needed |= variables(equation.invars)
        for equation, spent in reversed(steps):
            results = self._apply(equation, list(map(fact_of, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
            moving = (fact.size for fact in results if fact.dense or fact.pattern is not None)
            self.widest = max(self.widest, *moving, 0)
            for variable in spent:
                del known[variable]
        return list(map(fact_of, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[Fact]) -> list[Fact]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            return self.through(body_of_call(settings), operands)
        # A token or a reference has no shape of its own, and an empty array nothing to depend on.
        shapes = [tuple(getattr(var.aval, "shape", ())) for var in equation.outvars]
        operands = [f if f.size or f.compute else Fact(f.shape) for f in operands]
        use = Use(equation, operands, shapes, self._budget)
        try:
            if any(fact.dense for fact in operands) or (equation.effects and use.moving):
                raise TooDenseError
            if not use.moving:
                return self._unmoved(use)
            if not any(map(math.prod, shapes)):
                return list(map(Fact, shapes))
            if max(map(math.prod, shapes)) > self._max_size:
                raise TooDenseError
            if not use.moves_floats_alone:
                return self._follow(use)
            if name == "custom_linear_solve":
                lengths = settings["const_lengths"]
                own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
                if all(k >= sum(lengths) for k, _ in use.moving):
                    return self.through(settings["jaxprs"].solve, own + operands[sum(lengths) :])
            if name == "cond":
                branches = [self.through(branch, operands[1:]) for branch in settings["branches"]]
                return [_either(facts) for facts in zip(*branches, strict=True)]
            return self._scan(use) if name == "scan" and settings["length"] else self._follow(use)
        except TooDenseError:
            return [Fact(shape, dense=True) for shape in shapes]

    def _unmoved(self, use: Use) -> list[Fact]:
        equation, sources = use.equation, _sources(use.operands)
        recipes = [fact.compute for fact in use.operands if fact.compute]
        depth = 1 + max((self._depths.get(recipe, 0) for recipe in recipes), default=0)
        dtypes = [var.aval.dtype for var in equation.outvars]
        plain = not equation.effects and all(isinstance(dtype, np.dtype) for dtype in dtypes)
        max_size = max(self._max_size, *(fact.size for fact in use.operands), 0)
        is_costly = depth > _DEEPEST_CONSTANT or any(math.prod(s) > max_size for s in use.shapes)
        if len(recipes) < len(use.operands) or is_costly or not plain:
            return [
                Fact(shape, sources=_sources(f for f in use.operands if not f.compute))
                for shape in use.shapes
            ]

        @functools.cache
        def values() -> list[np.ndarray]:
            operands = [recipe() for recipe in recipes]
            return operands if use.primitive.name in MARKS else use.run(*operands)

        results = [functools.partial(lambda k: values()[k], k) for k in range(len(dtypes))]
        self._depths.update(dict.fromkeys(results, depth))
        return [
            Fact(s, compute=result, sources=sources)
            for s, result in zip(use.shapes, results, strict=True)
        ]

    def _follow(self, use: Use) -> list[Fact]:
        sources = _sources(use.telling)
        parts: list[list[Fact]] = [[Fact(shape, sources=sources)] for shape in use.shapes]
        for result, operand, maps in links(use):
            pattern = use.operands[operand].pattern
            for step in maps:
                pattern = compose(step, pattern, self._budget)
            parts[result].append(Fact(use.shapes[result], pattern))
        return list(map(_either, parts))

    def _scan(self, use: Use) -> list[Fact]:
        """The body is read once, as a map from its own inputs. The steps then compose that map."""
        body, length = use.settings["jaxpr"], use.settings["length"]
        shapes = [tuple(aval.shape) for aval in body.in_avals]
        fixed, kept = scan_counts(use.equation)
        whole, moving = fixed + kept, {k for k, _ in use.moving}
        sizes = [Fact(shape).size for shape in shapes]
        starts, own = np.cumsum([0, *sizes]), _identity(sum(sizes))
        while True:  # A carry that starts as zero begins to move once something is added to it.
            inputs = [use.operands[k] if k < fixed else Fact(s) for k, s in enumerate(shapes)]
            for k in moving:
                inputs[k] = Fact(shapes[k], own[starts[k] : starts[k + 1]])
            results = _Walk(sum(sizes), self._budget).through(body, inputs)
            if any(fact.dense for fact in results):
                raise TooDenseError
            reached = {fixed + k for k in range(kept) if results[k].pattern is not None}
            if reached <= moving:
                break
            moving |= reached

        local = sparse.vstack([_pattern_of(fact, sum(sizes)) for fact in results], format="csr")
        outer = sparse.vstack([_pattern_of(f, self._width) for f in use.operands], format="csr")
        offsets = np.cumsum([0, *(fact.size for fact in use.operands)])
        times = np.arange(length)[:, None]
        rows = np.hstack(
            [
                offsets[k] + (k >= whole) * size * times + np.arange(size)
                for k, size in enumerate(sizes)
            ]
        )
        carried = slice(starts[fixed], starts[whole])
        carry, count = outer[carried], starts[whole] - starts[fixed]
        feedback, rows[:, carried] = local[:, carried], -1
        every_step = sparse.kron(sparse.eye_array(length, dtype=bool), local, format="csr")
        direct = compose(every_step.astype(bool) @ picking(rows, outer.shape[0]), outer, use.budget)

        steps, height, total = [direct[:0]] * length, local.shape[0], 0
        for time in range(length)[:: -1 if use.settings["reverse"] else 1] if count else ():
            steps[time] = direct[time * height : (time + 1) * height] + feedback @ carry
            carry, total = steps[time][:count], total + steps[time].nnz
            if total > use.budget:
                raise TooDenseError
        stacked = sparse.vstack(steps, format="csr") if count else direct

        facts, start = [], 0
        sources = _sources(f for f in (*use.operands, *results) if not f.compute)
        for k, (fact, shape) in enumerate(zip(results, use.shapes, strict=True)):
            entries, start = start + np.arange(fact.size), start + fact.size
            pattern = carry[entries] if k < kept else stacked[(times * height + entries).ravel()]
            facts.append(Fact(shape, pattern if pattern.nnz else None, sources=sources))
        return facts


def _either(facts: Sequence[Fact]) -> Fact:
    patterns = [fact.pattern for fact in facts if fact.pattern is not None]
    union = functools.reduce(operator.add, patterns) if patterns else None
    if any(fact.dense for fact in facts):
        return Fact(facts[0].shape, dense=True)
    return Fact(facts[0].shape, union, sources=_sources(f for f in facts if not f.compute))
