"""The minimum principle (P)."""

from ctoa._base.checks import require_kind
from ctoa.controls._base import ControlLaw, Delegating, Steerer
from ctoa.controls._sets import ControlSet


class Steepest(Delegating, ControlLaw):
    """The control within a set that drains S fastest (physics 5.21).

    Attributes:
        control_set: The controls to choose from.
    """

    control_set: ControlSet

    def __check_init__(self) -> None:
        require_kind(ControlSet, "ctoa.controls.Ellipsoid()", control_set=self.control_set)

    @property
    def _inner(self) -> Steerer:
        return self.control_set
