"""Control-theoretic optimization algorithms: constrained solvers in one compiled JAX loop."""

from ctoa import controls, dynamics, methods, metrics, plot, slfs, steps
from ctoa._base.pytrees import Label
from ctoa._calls.covariance import covariance
from ctoa._calls.fits import least_squares, root
from ctoa._calls.flow import Flow, flow
from ctoa._calls.minimize import minimize
from ctoa._calls.scipy_method import scipy_method
from ctoa._calls.stepping import Run, init, step
from ctoa._generator.solver import Solver
from ctoa._iterate.reads import Reads
from ctoa._optax.constrained import ConstrainedState, with_constraints
from ctoa._optax.transformation import OptaxState, as_optax
from ctoa._problem.constraint import Constraint
from ctoa._result import exports as _exports
from ctoa._result import pickles as _pickles
from ctoa._result.solution import Solution
from ctoa._result.status import Status
from ctoa._result.trace import Trace

__version__ = "0.3.0"

__all__ = [
    "ConstrainedState",
    "Constraint",
    "Flow",
    "Label",
    "OptaxState",
    "Reads",
    "Run",
    "Solution",
    "Solver",
    "Status",
    "Trace",
    "as_optax",
    "controls",
    "covariance",
    "dynamics",
    "flow",
    "init",
    "least_squares",
    "methods",
    "metrics",
    "minimize",
    "plot",
    "root",
    "scipy_method",
    "slfs",
    "step",
    "steps",
    "with_constraints",
]

_pickles.publish(
    ConstrainedState, Flow, Label, OptaxState, Reads, Run, Solution, Solver, Status, Trace
)
_exports.register()
