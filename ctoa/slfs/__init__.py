"""Search Lyapunov functions: how far the target is."""

# This layer may import `_iterate` and the layers below.
from ctoa.slfs._base import SLF
from ctoa.slfs._block_max import BlockMax
from ctoa.slfs._cost import Cost
from ctoa.slfs._exact_penalty import ExactPenalty
from ctoa.slfs._momentum import Momentum
from ctoa.slfs._nonsmooth import L1Norm, MaxNorm, MaxSquare
from ctoa.slfs._penalty_barrier import PenaltyBarrier
from ctoa.slfs._quadratic import Quadratic
from ctoa.slfs._tuned_momentum import TunedMomentum

__all__ = [
    "SLF",
    "BlockMax",
    "Cost",
    "ExactPenalty",
    "L1Norm",
    "MaxNorm",
    "MaxSquare",
    "Momentum",
    "PenaltyBarrier",
    "Quadratic",
    "TunedMomentum",
]
