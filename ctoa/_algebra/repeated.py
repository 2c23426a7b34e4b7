"""Gets the entries of H and J from a problem's repeated formulas, with no products."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._algebra import costs
from ctoa._algebra.base import Lifted
from ctoa._algebra.structure import Compression, Sparsity
from ctoa._base.indexing import lookup
from ctoa._base.pytrees import is_traced, split_arrays, with_arrays
from ctoa._base.target import for_accelerator
from ctoa._elements.derivatives import Elements, Entry, Evaluation
from ctoa._elements.reading import Piece
from ctoa._graph.jaxprs import equations
from ctoa._problem.standard import Problem
from ctoa._problem.statement import Flattened
from ctoa._sparsity.dependence import Pattern, incidence
from ctoa._sparsity.detection import Detected

# A tape's indices grow with the problem. This is the most variables and constraints for one.
_LARGEST = 300_000
# For each of those, the most entries of an array, and of the derivatives before they are summed.
# A fit to much data has more, and is better served by products.
_WIDEST, _MOST_LANES = 30, 100


def elements_of(problem: Problem, x: Any, constants: int) -> Elements | None:
    """The values of the first `constants` of the problem's arrays may shape them.

    The derivatives of a quadratic program are taken only once, and a loop suits a CPU alone.
    """
    is_plain = isinstance(problem.evaluate, Flattened) and not problem.is_quadratic
    size = problem.size + problem.constraint_count
    if not is_plain or size > _LARGEST or for_accelerator():
        return None
    arrays, rest = split_arrays(problem.evaluate)
    program = jax.make_jaxpr(lambda data, x: with_arrays(data, rest)(x)[:2])(arrays, x)
    given = {
        k: np.asarray(array)
        for k, array in enumerate(arrays[:constants])
        if isinstance(array.dtype, np.dtype) and not is_traced(array)
        if getattr(array, "is_fully_addressable", True)
    }
    arrays_made = (v.aval for equation in equations(program) for v in equation.outvars)
    if any(getattr(aval, "size", 0) > _WIDEST * size for aval in arrays_made):
        return None
    elements = Elements.of(program, given)
    lanes = (
        sum(entry.rows.size for entry in elements.hessian + elements.jacobian) if elements else 0
    )
    return elements if lanes <= _MOST_LANES * size else None


def patterns_of(elements: Elements, n: int, m: int) -> Detected:
    def pattern(entries: Sequence[Entry], height: int) -> Pattern:
        none = np.zeros(0, np.int32)
        rows, columns = (np.concatenate([none, *(entry[k] for entry in entries)]) for k in (1, 2))
        return incidence(rows[rows >= 0], columns[rows >= 0], (height, n))

    patterns: list[Pattern | None] = [pattern(elements.hessian, n), pattern(elements.jacobian, m)]
    return Detected(patterns, elements.widest, elements.decisive)


class Taped(Problem):
    """A problem whose values and gradient come from its formulas, which compile at once."""

    data: Array | None = None
    elements: Any = eqx.field(default=None, static=True)

    def values(self, x: Array) -> tuple[Array, Array]:
        unweighted = jnp.zeros_like(x, shape=(self.constraint_count,))
        cost, constraints = self.elements.of_values(self.data, x, unweighted)
        return cost[0], constraints

    def lift(self, x: Array, multipliers: Array) -> Lifted:
        cost, constraints = self.values(x)
        return self.elements.of_gradient(self.data, x, multipliers)[0], constraints, cost


class Repeated(NamedTuple):
    """One tape for all that a step needs at its point."""

    elements: Elements
    evaluation: Evaluation

    @classmethod
    def of(cls, elements: Elements, compression: Compression) -> Repeated:
        """For a compression that has the entries of both H and J."""
        hessian, jacobian = cast(tuple[Sparsity, Sparsity], compression[1:3])
        wide = compression.wide
        m, n = jacobian.shape
        ranks = np.full(m + 1, -1)
        ranks[wide] = np.arange(wide.size)
        in_full = [
            Piece(term, np.where(ranks[rows] < 0, -1, n * ranks[rows] + columns))
            for term, rows, columns in elements.jacobian
        ]
        evaluation = elements.evaluation(
            *elements.value_vectors,
            (elements.gradient, n),
            _vector(elements.hessian, hessian),
            _vector(elements.jacobian, jacobian),
            (in_full, wide.size * n),
        )
        return cls(elements, evaluation)

    @property
    def time(self) -> float:
        tape, vectors = self.evaluation
        return costs.by_tape(len(tape.steps), tape.sources.size + sum(s.size for s, _ in vectors))

    def taped(self, problem: Problem) -> Taped:
        if isinstance(problem, Taped):
            return problem
        data = self.elements.data(*split_arrays(problem.evaluate)[0])
        return Taped(**vars(problem), data=data, elements=self.elements)

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, list[Array]]:
        """`problem.lift`, and the entries of H, of the narrow rows of J, and of its wide ones."""
        data: Any = self.taped(problem).data
        cost, constraints, gradient, *entries = self.evaluation(data, x, multipliers)
        return (gradient, constraints, cost[0]), entries


def _vector(entries: Sequence[Entry], sparsity: Sparsity) -> tuple[list[Piece], int]:
    if not entries:
        return [], sparsity.rows.size
    wanted = [np.concatenate([entry[k] for entry in entries]) for k in (1, 2)]
    ends = np.cumsum([entry.rows.size for entry in entries])
    targets = np.split(lookup(sparsity.rows, sparsity.columns, wanted), ends[:-1])
    return [Piece(e.term, own) for e, own in zip(entries, targets, strict=True)], sparsity.rows.size
