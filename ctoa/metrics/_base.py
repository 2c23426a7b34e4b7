"""What a control law asks of a metric."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.dynamics import Control, Dynamics, Point
from ctoa.slfs import SLF

# A variable is near a bound within this share of its unit.
NEAR = 1e-3


class Inverse(NamedTuple):
    """A metric W at one site, applied to the slope b of the SLF.

    Attributes:
        direction: W⁻¹b.
        memory: What the metric keeps for the next step.
        restore: Maps an unforeseen change of the constraints to the control of least effort that
            undoes it. None if the metric knows nothing of constraints.
        escape: Whether the site rests on a saddle or a maximum, and a control that leads down
            from it. None if the metric sees no curvature.
    """

    direction: Control
    memory: Any = None
    restore: Callable[[Array], Control] | None = None
    escape: tuple[Array, Control] | None = None


class Metric(eqx.Module):
    """A positive definite matrix W(q, t) on the controls, which makes uᵀWu their effort."""

    # Whether W is a function of the state alone, so that there is a flow.
    smooth: ClassVar[bool] = True

    @property
    def solves_by(self) -> str:
        """Its linear algebra. With "dense", `site.local.derivatives` holds H and J as matrices."""
        return "none"

    @property
    def reads(self) -> Reads:
        """How much of the problem it has to see."""
        return Reads.GRADIENT if self.solves_by == "none" else Reads.FUNCTION

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        """Raise an error that says why, if the metric cannot work with these parts."""

    def start(self, point: Point) -> Any:
        """The first memory: a pytree of arrays, or None."""
        return None

    @abc.abstractmethod
    def invert(self, site: Site, memory: Any) -> Inverse: ...
