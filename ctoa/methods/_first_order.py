"""Methods that follow the gradient and form no matrix."""

from ctoa._generator.solver import Solver
from ctoa.controls import MinimumEffort
from ctoa.metrics import Cancelled, Identity, LimitedMemory
from ctoa.slfs import Cost, Quadratic
from ctoa.steps import AveragedEuler, Backtracking, Fixed, Secant, Wolfe


def gradient_descent() -> Solver:
    """Steepest descent, x ← x - h ∇f, projected onto the bounds.

    It takes no constraints but bounds. It sees no curvature, so it can stop on a saddle.
    """
    return Solver(slf=Cost(), control=MinimumEffort(Identity()), step=Backtracking(Secant()))


def lbfgs(*, size: int = 15) -> Solver:
    """Limited-memory BFGS, projected onto the bounds. It takes no other constraints.

    Args:
        size: How many steps it remembers.
    """
    return Solver(slf=Cost(), control=MinimumEffort(LimitedMemory(size)), step=Wolfe())


def arrow_hurwicz(*, step: float | None = None) -> Solver:
    """The method of Arrow, Hurwicz and Uzawa: x ← x - h ∇L and y ← y + h g (physics 6.16).

    It takes any bounds and constraints, but converges only where the Lagrangian is strictly convex.
    On a linear program it circles the answer, and ends in a failure (Theorem 6.1).

    Args:
        step: h. By default it sets itself.
    """
    rule = AveragedEuler() if step is None else Fixed(step)
    return Solver(slf=Quadratic(), control=MinimumEffort(Cancelled()), step=rule)
