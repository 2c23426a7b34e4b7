"""What a call may do for a solver that is made of the built-in parts, and for no other."""

from typing import Any

from ctoa._algebra.choice import Wish
from ctoa._base.subclasses import kind_of
from ctoa._generator.solver import Solver
from ctoa._result.solution import Solution
from ctoa.controls import MinimumEffort, PredictorCorrector, QuadraticProgram
from ctoa.dynamics import Position
from ctoa.metrics import KKT, LimitedMemory
from ctoa.slfs import Cost, ExactPenalty, PenaltyBarrier
from ctoa.slfs._penalty_barrier import is_untuned
from ctoa.steps import Backtracking, Fixed, Wolfe

_INTERIOR_POINT = PenaltyBarrier, KKT, Backtracking
_SQP = ExactPenalty, QuadraticProgram, Backtracking
_LBFGS = Cost, LimitedMemory, Wolfe


def _kinds(solver: Any) -> tuple[type, ...]:
    """The kinds of its SLF, its metric and its step rule, unless it has unusual parts."""
    is_usual = (
        kind_of(solver.control) in (MinimumEffort, PredictorCorrector, QuadraticProgram)
        and kind_of(solver.dynamics) is Position
        and kind_of(getattr(solver.step, "first", None)) is Fixed
    )
    parts = solver.slf, getattr(solver.control, "metric", solver.control), solver.step
    return tuple(map(kind_of, parts)) if is_usual else ()


def can_lift(solver: Solver) -> bool:
    """A user's own part expects the user's variables, and a first-order method gains nothing."""
    return _kinds(solver) in (_INTERIOR_POINT, _SQP)


def takes_cones(solver: Solver, wish: Wish) -> bool:
    """Their frames have no derivative where eigenvalues meet, so those steps cannot be unrolled."""
    return _kinds(solver) == _INTERIOR_POINT and not wish.unrolled


def curvature_of(solver: Solver) -> str:
    return getattr(getattr(solver.control, "metric", None), "curvature", "auto")


def wish_of(solver: Any, spread: bool, remembers: bool, warm_start: Solution | None) -> Wish:
    """`remembers` says whether the loop will keep what it learns from one step to the next."""
    kinds, solves_by = _kinds(solver), solver.control.solves_by
    if kinds == _LBFGS:
        return Wish("gradients", spread)
    learns = remembers and kinds == _INTERIOR_POINT and curvature_of(solver) != "hessian"
    is_default = learns and is_untuned(solver.slf)
    stats = {} if warm_start is None else warm_start.stats
    earlier = tuple(str(stats.get(name)) for name in ("algebra", "curvature"))
    may_switch = is_default and solves_by == "auto"
    return Wish(solves_by, spread, learns, may_switch, earlier, unrolled=not remembers)
