"""Solves with the condensed matrix by way of [[H + D, Jᵀ], [J, -W⁻¹]], which is as sparse as J.

A constraint on k variables puts k² entries into JᵀWJ, and k into this matrix. It has a negative
eigenvalue for each constraint, and no more exactly when the condensed matrix is positive definite.
So the signs of its pivots make the same test.
"""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from ctoa._algebra import costs, structure
from ctoa._algebra.base import Algebra, Condensed, Inverted, Lifted, Pair, RightSide
from ctoa._algebra.large import Large, LargeAlgebra, by_colours, indicators, solution_and_mode
from ctoa._algebra.matrices import Entries
from ctoa._algebra.preconditioners import shifted_inverse
from ctoa._algebra.products import Products
from ctoa._algebra.structure import Compression, Sparsity
from ctoa._base.indexing import lookup, take
from ctoa._base.target import for_accelerator
from ctoa._factors.entrywise import Entrywise
from ctoa._factors.shifts import Search
from ctoa._problem.standard import Problem
from ctoa._sparsity.colouring import colour
from ctoa._sparsity.dependence import Pattern
from ctoa._sparsity.detection import Detected

# With no exchanges of rows, a variable's pivot must be this many roundings of its stiffness in the
# condensed matrix (Gill, Saunders and Shinnerl, 1996). That matrix loses about as much itself.
_ROUNDINGS = 8
# A step goes through the entries this often, for its products with them.
_PASSES = 8


@dataclass(frozen=True, eq=False)
class AugmentedAlgebra(Algebra):
    """For a quadratic program. Short rows of J are found in forward mode, and long ones in reverse.

    Attributes:
        compression: That of H and the short rows.
        row_colours: Long rows of one colour share no variable. Short ones have -1.
        jacobian: All of J. Its sources are the short rows' entries, and then the reverse products.
        sources: For each entry that is factored, that of H, of J after those, or one past the last.
    """

    name = "structured"
    compression: Compression
    row_colours: np.ndarray
    jacobian: Sparsity
    factor: Entrywise
    sources: np.ndarray
    curvature: str = "hessian"

    @classmethod
    def of(cls, detected: Detected, most_colours: int, most_time: float) -> AugmentedAlgebra | None:
        """None if its factor would take too long. Its loop of small steps suits a CPU alone."""
        (hessian, jacobian), _, decisive = detected
        if hessian is None or jacobian is None or not jacobian.nnz or for_accelerator():
            return None
        (m, n), is_long = jacobian.shape, _long_rows(jacobian)
        short = sparse.diags_array(~is_long, dtype=bool).tocsr() @ jacobian
        compression = structure.compress(hessian, short, (m, n), most_colours)
        if compression.hessian is None or compression.jacobian is None or compression.wide.size:
            return None
        blocks = [[compression.hessian.pattern, jacobian.T], [jacobian, sparse.eye_array(m)]]
        factor = Entrywise.of(sparse.block_array(blocks, format="csr") != 0, most_time, negatives=m)
        if factor is None:
            return None
        row_colours = np.full(m, -1, np.int32)
        if is_long.any():
            row_colours[is_long] = colour(jacobian[is_long].T.tocsr())
        if row_colours.max() >= most_colours:
            return None
        rows, columns = (a.astype(np.int32) for a in jacobian.sorted_indices().nonzero())
        sources = lookup(compression.jacobian.rows, compression.jacobian.columns, (rows, columns))
        sources += np.where(is_long[rows], n * row_colours[rows] + columns, 0)
        places = (
            np.r_[compression.hessian.rows, n + rows],
            np.r_[compression.hessian.columns, columns],
        )
        lower = np.maximum(factor.rows, factor.columns), np.minimum(factor.rows, factor.columns)
        whole = Sparsity((m, n), rows, columns, sources)
        compression = compression._replace(decisive=decisive)
        return cls(compression, row_colours, whole, factor, lookup(*places, lower))

    @property
    def decisive(self) -> frozenset[int]:
        return self.compression.decisive

    def time(self, work: float) -> float:
        """That of a step, for functions with this much work."""
        products = costs.by_products(
            self.compression.colours.max() + self.row_colours.max() + 2, work
        )
        return costs.sparse_step(products, self.factor.time, _PASSES * self.sources.size, False)

    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Augmented]:
        products = Products(problem, x, multipliers)
        hessian, entries, _ = by_colours(self.compression, products, x)
        if count := self.row_colours.max() + 1:
            picks = indicators(self.row_colours, np.arange(count, dtype=np.int32), x)
            by_colour = lax.optimization_barrier(jax.vmap(products.transpose_times)(picks))
            entries = jnp.concatenate([entries, by_colour.ravel()])
        found = Augmented(self, x, hessian, take(entries, self.jacobian.sources))
        return problem.lift(x, multipliers), found


def _long_rows(jacobian: Pattern) -> np.ndarray:
    """Forward mode needs as many products as a row has entries, and reverse mode as a column."""
    lengths = np.diff(jacobian.indptr)
    most = structure.widest_narrow_row(jacobian.shape[1])

    def products(length: int) -> int:
        return length + int(np.bincount(jacobian[lengths > length].indices).max(initial=0))

    return lengths > min([0, *(2 ** np.arange(int(np.log2(most)) + 1))], key=products)


class Augmented(Large):
    def __init__(self, algebra: AugmentedAlgebra, x: Array, *entries: Array) -> None:
        whole = algebra.compression._replace(jacobian=algebra.jacobian)
        super().__init__(LargeAlgebra(algebra.name, whole), x, *entries)
        self._plan = algebra

    def invert(self, matrix: Condensed, search: Search, rhs: RightSide) -> Inverted:
        return self._invert(matrix, search, rhs, 0)

    def _invert(self, matrix: Condensed, search: Search, rhs: RightSide, share: float) -> Inverted:
        n, m = self._x.size, self._plan.jacobian.shape[0]
        weights = matrix.weights if matrix.weights.size else jnp.zeros_like(self._x, shape=(m,))
        softness = 1 / jnp.maximum(weights, float(jnp.finfo(weights.dtype).tiny) ** 0.5)
        floor = _ROUNDINGS * self._eps * self.column_squares(weights)
        diagonal = jnp.concatenate([matrix.diagonal + floor, -softness])
        shift_scale = jnp.pad(matrix.shift_scale, (0, m))
        dropped = None if matrix.dropped is None else jnp.pad(matrix.dropped, (0, m))
        values = [cast(Entries, part).values for part in (self._hessian, self._jacobian)]
        entries = take(jnp.pad(jnp.concatenate(values), (0, 1)), self._plan.sources)
        whole = Condensed(dropped, weights[:0], diagonal, shift_scale)
        solve, shift = shifted_inverse(self._plan.factor, entries, whole, search)

        def unpacked(both: Array) -> Pair:
            return both[:n], both[n:] * softness

        def solve_pair(dual: Array, gaps: Array) -> Pair:
            return unpacked(solve(jnp.concatenate([dual, gaps])))

        def alone(dual: Array) -> Array:
            return solve_pair(dual, jnp.zeros_like(weights))[0]

        right = jnp.concatenate(rhs.parts or (rhs.condensed, jnp.zeros_like(weights)))
        both, mode = solution_and_mode(solve, right, shift_scale, search, shift)
        x, miss = unpacked(both)
        return Inverted(x, shift, alone, mode[:n], miss if rhs.parts else None, solve_pair)
