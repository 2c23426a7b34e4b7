"""Finds how much must be added to a symmetric matrix to make it positive definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.devices import while_loop

# Those of Ipopt (Wächter and Biegler, 2006, section 3.1).
_FIRST_SHIFT, _GROWTH, _FIRST_GROWTH, DECAY = 1e-4, 8.0, 100.0, 3.0
_MAX_ATTEMPTS = 80
# How many solves turn a vector towards the direction of least curvature.
INVERSE_ITERATIONS = 60


class Search(NamedTuple):
    """How to look for a shift.

    Attributes:
        last_shift: The last one that was needed, or zero.
        active: Whether to look at all.
        replay: Whether the result will be differentiated.
        probing: Whether negative curvature must not be missed, even if no solve meets it.
        telling: The shift beyond which the matrix marks a saddle.
    """

    last_shift: Array
    active: Array
    replay: bool
    probing: Array
    telling: Array

    def finds_saddle(self, shift: Array) -> Array:
        return (shift > 0) & (shift >= self.telling)


def first_shift[T](
    attempt: Callable[[Array, T], tuple[T, Array]],
    blank: T,
    search: Search,
    usual_trips: int | None = None,
) -> tuple[T, Array]:
    """The result for the first shift that works, and that shift.

    `attempt` takes a shift and the result before, and returns a result and whether it failed. The
    shifts climb as in Ipopt, from zero by way of a fraction of the last one that was needed.
    """
    last_shift = lax.stop_gradient(search.last_shift)
    fresh, least = last_shift == 0, float(jnp.finfo(last_shift.dtype).tiny) ** 0.5
    first = jnp.where(fresh, _FIRST_SHIFT, jnp.maximum(last_shift / DECAY, least))
    growth = jnp.where(fresh, _FIRST_GROWTH, _GROWTH).astype(last_shift.dtype)

    def again(carry: tuple[T, Array, Array, Array]) -> tuple[T, Array, Array, Array]:
        result, shift, attempts, _ = carry
        shift = jnp.where(attempts == 0, 0, jnp.where(attempts == 1, first, growth * shift))
        result, failed = jax.tree.map(lax.stop_gradient, attempt(shift, result))
        return result, shift, attempts + 1, failed

    zero = jnp.zeros_like(last_shift)
    start = blank, zero, zero.astype(jnp.int32), search.active
    # A test that read `failed` alone would make XLA copy the body to look for a count.
    return while_loop(lambda c: c[3] & (c[2] <= _MAX_ATTEMPTS), again, start, usual_trips)[:2]
