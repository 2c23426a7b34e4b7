"""The SLF of a root: the cost, and where that falters a sum in which no equation drowns another."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.fitting import Fit
from ctoa._base.arrays import largest
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.residuals import Residuals, beyond
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem, Residual
from ctoa.dynamics import Point, State
from ctoa.slfs._cost import Cost

# A search falters after this many steps in a row that each left more than this share of S.
_PATIENCE, _SLOW = 8, 0.9
# Weights that led to no root are tried again once the cost has fallen to this share.
_ELSEWHERE = 0.1


class Balance(NamedTuple):
    """The clock.

    Attributes:
        weights: That of each equation. They are all 1 unless `is_weighted`.
        lengths, spans: The size that each variable set out with, and that it counts as now.
        value, gradient: S and its gradient at the present point.
        slow: The steps in a row that hardly lowered S.
        tried_at: The cost at which the weights were last taken up.
    """

    weights: Array
    is_weighted: Array
    lengths: Array
    spans: Array
    value: Array
    gradient: Array
    slow: Array
    tried_at: Array


class Balanced(Cost):
    """S = ½‖w r‖², where w is 1 at first.

    Where that search falters or comes to rest, each equation is weighted by the size of its own
    terms, which moves no root. If that falters too, w is 1 again, so that a solve that fails ends
    at a minimum of the user's own residuals.
    """

    def __call__(self, state: State, clock: Balance, problem: Problem) -> Array:
        x = lax.stop_gradient(state.x)
        rows = clock.weights * Residual.of(problem).values(x)[1]
        # The gradient is known from J, and the equations may have no reverse mode.
        weighted = jnp.sum(rows * rows) / 2 + jnp.sum(clock.gradient * (state.x - x))
        return jnp.where(clock.is_weighted, weighted, state.cost)

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, Balance]:
        point = self.confine(point, problem)
        x, count = lax.stop_gradient(point.x), jnp.zeros_like(point.x, jnp.int32, shape=())
        ones = jnp.ones_like(x, shape=(Residual.of(problem).constraint_count,))
        lengths = jnp.where(x == 0, units.variables, jnp.abs(x))
        worst = jnp.full_like(x, jnp.inf, shape=())
        return point, Balance(
            ones, count > 0, lengths, lengths, worst, jnp.zeros_like(x), count, worst
        )

    def advance(
        self, clock: Balance, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, Balance]:
        fit, cost = cast(Fit, local.derivatives), local.state.cost
        spans = _spans(local, clock.lengths)
        sizes = jnp.maximum(fit.residual_terms(spans), jnp.abs(fit.squares.residuals))
        own = 1 / jnp.where(sizes > 0, jnp.maximum(sizes, jnp.finfo(sizes.dtype).tiny), 1)

        def value(weights: Array) -> Array:
            return jnp.sum((weights * fit.squares.residuals) ** 2) / 2

        # Near a root the residuals fall beside their terms, or both fall with x. An equation that
        # only dies away does neither, and is not followed into underflow, where it would be zero.
        nears = (value(own) < _SLOW * clock.value) | jnp.any(spans < _SLOW * clock.spans)
        gains = (value(clock.weights) < _SLOW * clock.value) & (nears | ~clock.is_weighted)
        slow = jnp.where(gains, 0, clock.slow + 1)
        falters = stuck | (slow >= _PATIENCE)
        begins = (falters | residuals.optimal | residuals.dead_end) & ~clock.is_weighted
        begins &= cost < _ELSEWHERE * clock.tried_at
        is_weighted = begins | (clock.is_weighted & ~falters)

        weights = jnp.where(is_weighted, own, 1)
        clock = clock._replace(
            weights=weights,
            is_weighted=is_weighted,
            spans=spans,
            value=value(weights),
            gradient=fit.rows.transpose_times(weights * (weights * fit.squares.residuals)),
            slow=jnp.where(is_weighted == clock.is_weighted, slow, 0),
            tried_at=jnp.where(begins, cost, clock.tried_at),
        )
        return local.state, lax.stop_gradient(clock)


def _spans(local: Local, lengths: Array) -> Array:
    """A variable that is passing near zero counts as large as the error that is left."""
    fit, x = cast(Fit, local.derivatives), jnp.abs(local.state.x)
    errors = beyond(fit.squares.residuals, ROUNDINGS * local.eps * fit.residual_terms(x))
    left = largest(jnp.where(errors > 0, errors / fit.residual_terms(jnp.maximum(x, lengths)), 0))
    spans = jnp.maximum(x, jnp.minimum(left, 1) * lengths)
    return jnp.where(spans > 0, spans, lengths)
