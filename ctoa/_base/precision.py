"""Sizes that follow the precision of a solve, so that one number serves float32 and float64."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


def epsilon(like: Array) -> float:
    """The relative error of one rounding in this array's type."""
    return float(jnp.finfo(like.dtype).eps)


@dataclass(frozen=True)
class EpsTo:
    """A power of `epsilon`: `EpsTo(0.5)` is 1.5e-8 in float64, and 3.5e-4 in float32."""

    power: float

    def __call__(self, eps: float) -> float:
        return eps**self.power


# What is left once a square, or a difference of near values, has taken half of the digits.
HALF_PRECISION = EpsTo(0.5)
# The least relative error that a chain of operations can be asked to reach.
NEARLY_ROUNDING = EpsTo(0.8)
# A share of a diagonal entry, just enough for rounding not to make a singular matrix indefinite.
FAINT_SHIFT = EpsTo(0.7)
