"""Methods that use the Hessian."""

from typing import Any, Literal

from jax import Array

from ctoa._generator.solver import Solver
from ctoa.controls import MinimumEffort, PredictorCorrector, QuadraticProgram
from ctoa.metrics import KKT, Hessian, Horizon
from ctoa.metrics._curvature import AlgebraName
from ctoa.metrics._kkt import CurvatureName
from ctoa.slfs import Cost, ExactPenalty, PenaltyBarrier
from ctoa.steps import Backtracking


def interior_point(
    *,
    barrier: float | Array | None = None,
    width: float | Array | None = None,
    algebra: AlgebraName = "auto",
    curvature: CurvatureName = "auto",
) -> Solver:
    """A primal-dual interior-point method for any bounds and constraints: the default.

    Args:
        barrier: The first weight of the barrier. By default it is 0.1, or on a quadratic program
            is found by looking ahead. Give a lower one for a start near the answer.
        width: The first width of the penalty. By default the solve begins with relaxed steps, as
            `ctoa.slfs.PenaltyBarrier` tells. Give a narrow one to keep the iterates near feasible.
        algebra: How Newton's equations are solved: "dense", by a "structured" sparse factor, or
            "matrix_free" by conjugate gradients. "auto" chooses from the problem's size and
            sparsity, and `Solution.stats["algebra"]` tells what it chose.
        curvature: With "gradients" no second derivative is asked for, and the curvature is learned
            from the steps. With "hessian" it never is: a function that has none gets differences
            of its gradients. "auto" learns it where a Hessian is missing, not finite or too costly.
    """
    control = (PredictorCorrector if barrier is None else MinimumEffort)(KKT(algebra, curvature))
    return Solver(slf=PenaltyBarrier(barrier, width), control=control, step=Backtracking())


def newton(*, algebra: AlgebraName = "auto") -> Solver:
    """Newton's method, x ← x - h (H + δI)⁻¹∇f, projected onto the bounds.

    δ is zero wherever H is positive definite. It takes no constraints but bounds.

    Args:
        algebra: As for `interior_point`.
    """
    return Solver(slf=Cost(), control=MinimumEffort(Hessian(algebra)), step=Backtracking())


def sqp() -> Solver:
    """Sequential quadratic programming with the exact Hessian, for any bounds and constraints.

    Its iterates lie on the limits that bind, so it suits a start near the answer.
    """
    return Solver(slf=ExactPenalty(), control=QuadraticProgram(), step=Backtracking())


def horizon(
    *,
    weight: Any = None,
    steps: int = 10,
    schedule: Literal["fixed", "shrinking", "growing"] = "fixed",
) -> Solver:
    """The method of Zhang and Wang. It takes no constraints but bounds.

    Args:
        weight: R, a number or a matrix. Zero gives Newton's method. By default it sets itself.
        steps: The horizon N.
        schedule: How N changes from step to step. See `ctoa.metrics.Horizon`.
    """
    metric = Horizon(weight, steps, schedule)
    return Solver(slf=Cost(), control=MinimumEffort(metric), step=Backtracking())
