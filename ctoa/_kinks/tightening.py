"""Puts each stand-in of a solution exactly on its kink, for the solution's derivatives.

A kink whose weight in the Lagrangian is near or below the tolerance is not resolved by a solve: its
stand-in may end far from it, with multipliers that are mostly noise. x is accurate all the same,
but its derivative in that weight is not. Both are computed here from x, whatever the weight.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import in_shapes
from ctoa._base.precision import HALF_PRECISION, epsilon
from ctoa._base.pytrees import frozen, record, static
from ctoa._kinks.choice import Choice
from ctoa._kinks.forms import Form, Known, broadcast_leading
from ctoa._kinks.lifting import Lifting, RowShapes
from ctoa._kinks.sizing import unless_ordinary
from ctoa._problem.standard import Problem
from ctoa._problem.statement import Statement

# A kink is resolved if its variables are stationary to this fraction of its weight.
_MAX_RESIDUAL = 0.1
# A stand-in with no weight is brought within this fraction of its kink's size, so that it does not
# violate the rows of an enclosing kink that is tightened.
_MAX_GAP = 0.01


class Tightened(NamedTuple):
    """A point of the lifted problem.

    Attributes:
        is_idle: The rows of the kinks that have no weight at x.
        weights: For each variable, the size of its kink's weight in the Lagrangian, or zero.
    """

    x: Array
    y: Array
    is_idle: Array
    weights: Array


@record
class LiftedKinks:
    """How a statement's kinks were lifted, as a pytree.

    Attributes:
        convex, sizes: As for `Lifting.build_statement`.
    """

    statement: Statement
    convex: list[Array]
    sizes: list[Array]
    choice: Choice = static()
    row_shapes: RowShapes = static()

    @classmethod
    def of(
        cls, lifting: Lifting, convex: list[Array], sizes: list[Array], row_shapes: RowShapes
    ) -> LiftedKinks:
        stated = dataclasses.replace(lifting.stated, aux_rest=None)
        return cls(stated, convex, sizes, lifting.choice, row_shapes)

    def tighten(self, problem: Problem, x: Array, y: Array, units: Array) -> Tightened:
        """For a point of the lifted `problem`. `units` are those of its rows."""
        kinks, problem, x, y, units = frozen((self, problem, x, y, units))
        lifting, precision = Lifting(kinks.statement, self.choice), HALF_PRECISION(epsilon(x))
        n, forms = sum(self.statement.layout.sizes), self.choice.forms
        m = y.size - sum(math.prod(shape) for own in self.row_shapes for shape in own)

        gradient, rows, _ = problem.lift(x, y)
        binds = problem.limits.room(rows, y) <= precision * (units + jnp.abs(rows))
        at_bound = problem.bounds.room(x, -gradient) <= precision * jnp.abs(x)
        y = jnp.where(binds | (jnp.arange(y.size) >= m), y, 0)
        known, slopes = lifting.compute_slopes(x[:n], y[:m])
        shapes = [shape for form in forms for shape in form.shapes]
        variables = iter(in_shapes(x[n:], shapes))
        residuals = iter(in_shapes(jnp.where(at_bound, 0, jnp.abs(gradient))[n:], shapes))
        states = []
        for form, slope, convex, size in zip(forms, slopes, kinks.convex, kinks.sizes, strict=True):
            own, errors = ([next(supply) for _ in form.shapes] for supply in (variables, residuals))
            states.append(_classify(form, known, own, errors, slope, convex, size))
        # The multipliers of a kink within an unresolved one balance that one's, and are no better.
        seeds = [jnp.where(state.is_unresolved, state.weight, 0) for state in states]
        inherited = zip(forms, states, lifting.propagate_slopes(x[:n], known, seeds), strict=True)
        is_unresolved = [
            state.inherit(slope) if form.is_checked else state.is_unresolved
            for form, state, slope in inherited
        ]

        def join_variables(arrays: Iterable[Array]) -> Array:
            pairs = zip(forms, arrays, strict=True)
            return _join(n, [broadcast_leading(a, s) for form, a in pairs for s in form.shapes])

        def join_rows(arrays: Iterable[Array]) -> Array:
            triples = zip(forms, arrays, self.row_shapes, strict=True)
            return _join(m, [row for f, a, own in triples for row in f.broadcast_to_rows(a, own)])

        is_replaced, is_idle = join_rows(is_unresolved), join_rows(s.is_idle for s in states)
        excess = join_variables(s.excess for s in states).astype(x.dtype)
        fraction = jnp.where(is_replaced.any(), excess, 0)
        fraction = jnp.where(join_variables(is_unresolved), 1, fraction)
        tight = problem.bounds.clip(lifting.extended(x[:n]))
        estimates = lifting.share_slopes(known, slopes, kinks.convex, kinks.sizes)[0]
        x = jnp.where(fraction > 0, tight + (1 - fraction) * (x - tight), x)
        y = jnp.where(is_idle & join_rows(s.is_loose for s in states), 0, y)
        y = jnp.where(is_replaced, jnp.pad(estimates, (m, 0)), y)
        weights = join_variables(jnp.abs(state.weight) for state in states)
        return Tightened(x, y, is_idle, weights.astype(x.dtype))


def _join(skipped: int, arrays: list[Array]) -> Array:
    vectors = [array.ravel() for array in arrays] or [jnp.zeros(0, bool)]
    return jnp.pad(jnp.concatenate(vectors), (skipped, 0))


class _State(NamedTuple):
    """That of each entry of a kink.

    Attributes:
        weight: The Lagrangian's derivative in it, or zero where it is not lifted.
        is_loose: Whether its stand-in is off it by more than the precision.
        excess: For an idle one, the fraction of that gap that is beyond `_MAX_GAP`.
    """

    weight: Array
    is_idle: Array
    is_loose: Array
    is_unresolved: Array
    excess: Array

    def inherit(self, slope: Array) -> Array:
        """`is_unresolved`, given the part of its weight that comes from unresolved kinks."""
        is_inherited = (self.weight != 0) & (jnp.abs(slope) > _MAX_RESIDUAL * jnp.abs(self.weight))
        return self.is_unresolved | is_inherited


def _classify(
    form: Form,
    known: Known,
    variables: list[Array],
    residuals: list[Array],
    slope: Array,
    convex: Array,
    size: Array,
) -> _State:
    value, unit = known[form.kink.value], unless_ordinary(size).astype(slope.dtype)
    if not form.is_checked:
        no, zero = jnp.array(False), jnp.zeros_like(unit)
        return _State(zero, no, no, no, zero)
    own = [variable.astype(value.dtype) for variable in variables]
    gap = jnp.abs(form.lifted(known, own, convex, unit)[0] - value) / (unit + jnp.abs(value))
    residual = jnp.concatenate([part.reshape(*value.shape, -1) for part in residuals], -1).max(-1)
    is_loose = gap > HALF_PRECISION(epsilon(value))
    has_weight, is_idle = convex & (slope != 0) & jnp.isfinite(slope), convex & (slope == 0)
    is_unresolved = has_weight & (is_loose | (residual > _MAX_RESIDUAL * jnp.abs(slope)))
    excess = jnp.where(is_idle & (gap > _MAX_GAP), 1 - _MAX_GAP / gap, 0)
    return _State(jnp.where(has_weight, slope, 0), is_idle, is_loose, is_unresolved, excess)
