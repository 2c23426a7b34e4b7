"""The cost itself as the SLF."""

from typing import Any, ClassVar

from jax import Array

from ctoa._iterate.reads import Reads
from ctoa._problem.standard import Problem
from ctoa.dynamics import Dynamics, Position, State
from ctoa.slfs._base import SLF, require_dynamics


class Cost(SLF):
    """S = f - inf f, for problems with no constraints but bounds.

    Unlike the norm of the gradient, it tells a minimum from a maximum.
    """

    takes_constraints: ClassVar[bool] = False
    vanishes: ClassVar[bool] = False

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Position, "depends on x alone")

    def __call__(self, state: State, clock: Any, problem: Problem) -> Array:
        return state.cost
