"""Control laws: which control drains the SLF."""

# This layer may import `metrics` and the layers below.
from ctoa.controls._base import ControlLaw, Steering
from ctoa.controls._levelled import Levelled
from ctoa.controls._minimum_effort import ConvexEffort, FiniteTime, MinimumEffort
from ctoa.controls._predictor_corrector import PredictorCorrector
from ctoa.controls._quadratic_program import QuadraticProgram
from ctoa.controls._sets import Box, ControlSet, ConvexSet, Ellipsoid, L1Ball, SpectralBall
from ctoa.controls._smoothed import Smoothed
from ctoa.controls._steepest import Steepest

__all__ = [
    "Box",
    "ControlLaw",
    "ControlSet",
    "ConvexEffort",
    "ConvexSet",
    "Ellipsoid",
    "FiniteTime",
    "L1Ball",
    "Levelled",
    "MinimumEffort",
    "PredictorCorrector",
    "QuadraticProgram",
    "Smoothed",
    "SpectralBall",
    "Steepest",
    "Steering",
]
