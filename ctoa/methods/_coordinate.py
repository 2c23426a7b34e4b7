"""Methods from the nonsmooth SLFs. They form no matrix, and take no constraints but bounds."""

from collections.abc import Sequence
from typing import Any

from ctoa._generator.solver import Solver
from ctoa.controls import MinimumEffort
from ctoa.metrics import Cancelled
from ctoa.slfs import SLF, BlockMax, L1Norm, MaxSquare
from ctoa.slfs._nonsmooth import Ties
from ctoa.steps import Backtracking, Bilinear, Fixed, OnCost


def coordinate_descent(*, step: float | None = None, ties: Ties = "unbiased") -> Solver:
    """Move the coordinate with the steepest slope, as Gauss and Southwell do (coordinate 33).

    Args:
        step: The factor of that slope. By default it minimizes the cost's model.
        ties: "unbiased" moves all of the steepest coordinates. See `ctoa.slfs.MaxSquare`.
    """
    return _descent(MaxSquare(ties=ties), step)


def block_coordinate_descent(
    blocks: Sequence[Sequence[int]] | None = None,
    *,
    weights: Sequence[Any] | None = None,
    step: float | None = None,
    ties: Ties = "unbiased",
) -> Solver:
    """Move the block with the steepest slope gᵢ, along -Qᵢgᵢ (coordinate 39).

    Args:
        blocks: Lists of indices into the flattened variables. By default, the leaves of `x0`.
        weights: A positive definite matrix Qᵢ for each block, best the inverse of its Hessian.
        step: The factor of Qᵢgᵢ. By default it minimizes the cost's model.
        ties: As for `coordinate_descent`.
    """
    return _descent(BlockMax(blocks, weights, ties=ties), step)


def sign_descent(*, step: float | None = None, ties: Ties = "unbiased") -> Solver:
    """Move every coordinate equally far, x ← x - h sign(∇f) (physics 7.3).

    Args:
        step: h. By default it minimizes the cost's model.
        ties: "unbiased" leaves a coordinate with no slope alone. See `ctoa.slfs.L1Norm`.
    """
    return _descent(L1Norm(ties=ties), step)


def _descent(slf: SLF, step: float | None) -> Solver:
    rule = OnCost(Backtracking(Bilinear())) if step is None else Fixed(step)
    return Solver(slf=slf, control=MinimumEffort(Cancelled()), step=rule)
