"""Metrics: how much effort a control takes."""

# This layer may import `slfs` and the layers below.
from ctoa.metrics._base import Inverse, Metric
from ctoa.metrics._cancelled import Cancelled
from ctoa.metrics._hessian import Hessian, Horizon
from ctoa.metrics._identity import Identity
from ctoa.metrics._kkt import KKT
from ctoa.metrics._limited_memory import LimitedMemory
from ctoa.metrics._squared_kkt import SquaredKKT

__all__ = [
    "KKT",
    "Cancelled",
    "Hessian",
    "Horizon",
    "Identity",
    "Inverse",
    "LimitedMemory",
    "Metric",
    "SquaredKKT",
]
