"""The record of a solve, step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Trace(NamedTuple):
    """What `record=True` keeps. Row k of each array is about the iterate after k steps.

    There are `max_steps + 1` rows, and those past row `solution.steps` are NaN.

    Attributes:
        x: The iterates, with the structure of `x0`.
        fun: The cost.
        infeasibility: The largest violation of a constraint.
        slf: The value of the SLF, under its clock at that step.
        lie_derivative: Its rate of change under the control that was chosen. NaN in the last row.
        step_length: The time h for which that control was held. NaN in the last row.
    """

    x: Any
    fun: Array
    infeasibility: Array
    slf: Array
    lie_derivative: Array
    step_length: Array


def blank_trace(x: Array, rows: int) -> Trace:
    column = jnp.full_like(x, jnp.nan, shape=(rows,))
    return Trace(jnp.full_like(x, jnp.nan, shape=(rows, x.size)), *[column] * 5)


def with_row(trace: Trace, index: Array, row: Trace) -> Trace:
    return jax.tree.map(lambda column, value: column.at[index].set(value), trace, row)
