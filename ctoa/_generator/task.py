"""What a solve is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from ctoa._algebra.base import Algebra
from ctoa._base.pytrees import record, static
from ctoa._generator.solver import Solver
from ctoa._kinks.tightening import LiftedKinks
from ctoa._problem.standard import Problem
from ctoa.slfs._base import Polish, polish_of


class Warm(NamedTuple):
    """An earlier solution, in the standard problem's terms.

    Attributes:
        clock: What its SLF remembered.
        trusted: Whether it was a success or ran out of steps. If not, only its x is used.
    """

    x: Array
    multipliers: Array
    bound_multipliers: Array
    clock: dict[str, Array]
    trusted: Array


@record
class Adjoint:
    """The kind of implicit derivative.

    Attributes:
        smoothing: The barrier weight at which it is taken, or None.
        may_be_exact: Whether that weight is traced, and so may be zero.
        inexact: Whether a point that is no answer has one too.
    """

    smoothing: Any = None
    may_be_exact: bool = static(default=False)
    inexact: bool = static(default=False)


class Task(eqx.Module):
    """Everything that stays the same during a solve.

    Attributes:
        algebra: How the problem's derivatives are held and solved with.
        minimize: `ctoa.minimize`, handed down for a part that has a problem of its own to solve.
        unrolled: Whether the steps will be differentiated.
        recorded: How many rows the trace has. With none, no trace is kept.
        own: The user's own problem, if `problem` is that with its kinks lifted.
        may_tie: Whether `problem` still has kinks.
        finishes: Whether the solve is meant to end, so that a barrier has to leave its answer.
        kinks: How those of `own` were lifted, which its derivatives need.
        adjoint: Which implicit derivatives are wanted.
        progress: Whether the solve is to be printed as it runs.
        watch: What is called at each step with its number, the status, the cost, the
            infeasibility, the optimality and the step length.
    """

    problem: Problem
    solver: Solver
    x0: Array
    warm: Warm | None
    tol: Array
    max_steps: Array
    algebra: Algebra = eqx.field(static=True)
    minimize: Callable[..., Any] = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True)
    recorded: int = eqx.field(static=True)
    own: Problem | None = None
    may_tie: bool = eqx.field(default=False, static=True)
    finishes: bool = eqx.field(default=True, static=True)
    kinks: LiftedKinks | None = None
    adjoint: Adjoint = eqx.field(default_factory=Adjoint)
    progress: bool = eqx.field(default=False, static=True)
    watch: Callable[..., None] | None = eqx.field(default=None, static=True)

    @property
    def polish(self) -> Polish:
        return polish_of(self.solver.slf) if self.finishes else Polish()
