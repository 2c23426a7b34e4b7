"""What the loop, the metrics and the adjoint ask of a problem's derivatives."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ctoa._base.arrays import PairMap
from ctoa._factors.shifts import Search
from ctoa._problem.cones import Cones, Frame
from ctoa._problem.standard import Problem

Lifted = tuple[Array, Array, Array]
Pair = tuple[Array, Array]


class Derivatives(abc.ABC):
    """The Lagrangian's Hessian H and the constraints' Jacobian J at one point, as linear maps."""

    @abc.abstractmethod
    def hessian_times(self, direction: Array) -> Array: ...

    @abc.abstractmethod
    def jacobian_times(self, direction: Array) -> Array: ...

    @abc.abstractmethod
    def transpose_times(self, weights: Array) -> Array:
        """Jᵀ weights."""

    @abc.abstractmethod
    def magnitudes(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """|H||x| + |J|ᵀ|y| and |J||x|: the terms whose rounding limits the two residuals."""

    @abc.abstractmethod
    def row_norms(self, lengths: Array) -> tuple[Array, Array]:
        """The largest entry in each row of H and of J, with columns scaled by `lengths`."""


class Condensed(NamedTuple):
    """The matrix H + Jᵀ diag(weights) J + diag(diagonal + shift * shift_scale).

    Attributes:
        dropped: The variables that take no part in H and J, or None.
    """

    dropped: Array | None
    weights: Array
    diagonal: Array
    shift_scale: Array


class RightSide(NamedTuple):
    """A right-hand side, and what an inexact solve needs to know of it.

    A stiff penalty inflates `condensed`, so its error is held against the two sizes that follow.

    Attributes:
        dual_error: The error in stationarity that the solve is to remove.
        primal_error: The error in the constraints, as an amount of cost.
        parts: The r and c of which `condensed` is r + Jᵀ diag(weights) c, if they are known.
    """

    condensed: Array
    dual_error: Array
    primal_error: Array | float = 0.0
    parts: Pair | None = None


class Inverted(NamedTuple):
    """A condensed matrix, shifted until it is positive definite.

    Attributes:
        solution: That for the right-hand side.
        solve: The solution for another right-hand side.
        lowest_mode: If the shift marks a saddle, a direction of negative curvature.
        miss: J x - c for the solution x, where that is known more exactly than by a product.
        solve_pair: In that case, x and J x - c for another r and c.
    """

    solution: Array
    shift: Array
    solve: Callable[[Array], Array]
    lowest_mode: Array
    miss: Array | None = None
    solve_pair: PairMap | None = None


class Saddle(NamedTuple):
    """The matrix [[H, Jᵀ], [J, -C]], and the scaling that brings its entries to sizes near 1.

    Attributes:
        columns, rows: The factors of x and of y. They are zero for those that are left out.
        signs: Those of the diagonal C, which the scaling takes to 1, -1 or 0.
        kept_rows: How many of the first rows may have no C. All later ones have.
        diagonal_terms: What is added to the diagonal of H, or None.
        cones: The rows of each have been mixed by a frame, and share their rounding.
    """

    columns: Array
    rows: Array
    signs: Array
    kept_rows: int
    diagonal_terms: Array | None
    cones: Cones = Cones()


class Solvable(Derivatives):
    """Derivatives that can also be solved with.

    Attributes:
        reveals_rank: Whether `invert_saddle` itself leaves out what has no solution.
    """

    reveals_rank = False

    @abc.abstractmethod
    def own_curvatures(self) -> Array:
        """The magnitudes on the diagonal of H, or estimates of them."""

    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """The diagonal of Jᵀ diag(weights) J, or an estimate of it."""

    @abc.abstractmethod
    def turned(self, frame: Frame) -> Solvable:
        """The same, with the rows of the cones in this frame."""

    @abc.abstractmethod
    def invert(self, matrix: Condensed, search: Search, rhs: RightSide) -> Inverted: ...

    @abc.abstractmethod
    def invert_saddle(self, saddle: Saddle) -> PairMap:
        """Nearly the inverse of the scaled matrix, from dual and primal residuals to x and y."""


class Algebra(abc.ABC):
    """A way to get the derivatives of one problem. It is settled when the problem is traced.

    Attributes:
        name, curvature: As `Solution.stats` reports them.
        spares_hessian: Whether it mostly makes do with secants, although it has the Hessian.
    """

    name: str
    curvature = "hessian"
    spares_hessian = False

    @property
    def learning(self) -> Any:
        """Itself, if it learns from step to step. Else None."""
        return None

    @property
    def decisive(self) -> frozenset[int]:
        """The places, among the problem's arrays, of the constants whose values it rests on."""
        return frozenset()

    @property
    def is_lasting(self) -> bool:
        """Whether it also serves the same program once that has been traced anew."""
        return True

    def prepared(self, problem: Problem) -> Problem:
        """The same problem, in the form that is quickest for a solve that is not differentiated."""
        return problem

    @abc.abstractmethod
    def expand(self, problem: Problem, x: Array, multipliers: Array) -> tuple[Lifted, Derivatives]:
        """`problem.lift`, and its derivatives in x."""
