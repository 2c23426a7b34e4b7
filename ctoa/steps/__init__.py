"""Step rules: how long a control is held."""

# This layer may import `controls` and the layers below.
from ctoa.steps._averaged import Averaged
from ctoa.steps._backtracking import Backtracking
from ctoa.steps._base import Jump, StepRule
from ctoa.steps._exact import Bilinear, Exact, Wolfe
from ctoa.steps._lengths import AveragedEuler, Fixed, ForwardEuler, Secant, Tangent
from ctoa.steps._on_cost import OnCost

__all__ = [
    "Averaged",
    "AveragedEuler",
    "Backtracking",
    "Bilinear",
    "Exact",
    "Fixed",
    "ForwardEuler",
    "Jump",
    "OnCost",
    "Secant",
    "StepRule",
    "Tangent",
    "Wolfe",
]
