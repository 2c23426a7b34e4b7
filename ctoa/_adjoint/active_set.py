"""Which limits bind at an answer.

An answer is only exact to the tolerance, so a limit that is near and weakly pressed may or may not
bind, and no comparison of the two numbers can tell in all units. Newton's step can. A guess stands
if the step onto its limits crosses no other one and turns no multiplier round. If not, those limits
change places, as in an active-set method.

The bounds and the hard rows are one vector here. Each entry has a side: -1 if its lower limit
binds, 1 if its upper one does, and 0 if neither does or if the two are equal.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from ctoa._adjoint.equations import Equations
from ctoa._adjoint.faces import Faces
from ctoa._algebra.base import Lifted, Solvable
from ctoa._base.arrays import largest
from ctoa._base.precision import EpsTo, epsilon
from ctoa._iterate.local import ROUNDINGS
from ctoa._iterate.units import Units
from ctoa._problem.cones import Cones, Frame
from ctoa._problem.jordan import Semidefinite
from ctoa._problem.limits import Limits

# The guess is that a limit binds if its multiplier is this many times its distance, each as a share
# of its own terms. At a weakly active limit a barrier leaves the two about equal.
_BINDING = 30.0
# A step that leaves a distance or a multiplier within this share of zero has found a weakly active
# limit, which does not bind.
_WEAK = 1e-3
# The step's relative error, and the relative residual that it may leave and still be a solution.
_STEP_ERROR, _LEFT_OVER = 1e-4, 1e-2
# A dual residual is a tie, and a gap is closed, below this share of their terms.
_TIED = EpsTo(0.65)
# In scaled units, a ray changes a binding row by at most this fraction of its own length.
_MAX_RAY_DRIFT = 0.1
# The faces of a cone stand if the step changes each of its eigenvalues by less than this fraction.
_MAX_CHANGE = 0.03


class Step(NamedTuple):
    """Newton's, onto the limits that bind.

    Attributes:
        move: That of x.
        y: The multipliers of all rows after it.
        is_ray: Whether the cost falls along a direction that has no curvature.
    """

    move: Array
    y: Array
    is_ray: Array


class ActiveSet:
    """The search for the sides at one answer.

    Args:
        limits: The bounds, and then the limits of the hard rows.
        y: The multipliers of all rows.
        stiffness: That of the soft rows, which come last.
        lengths: The variables' units.
        cones: Their rows are the first soft ones, and may be free, or held at zero.

    Attributes:
        cost: That at x.
        gradient: The Lagrangian's.
        terms: The size of those in each entry of that, and then in each row.
    """

    def __init__(
        self,
        limits: Limits,
        x: Array,
        y: Array,
        expansion: tuple[Lifted, Solvable],
        stiffness: Array,
        lengths: Array,
        cones: Cones,
    ) -> None:
        (self.gradient, rows, self.cost), self.matrices = expansion
        self._limits, self._y, self._stiffness, self._lengths = limits, y, stiffness, lengths
        self._n, self._rounding = x.size, ROUNDINGS * epsilon(x)
        self._values, self._cones, self._rows = self._joined(x, rows), cones, rows
        self._x, self._gaps = x, None
        if cones:
            self._gaps = jnp.where(stiffness > 0, cones.among(y) / stiffness - cones.among(rows), 0)
            self._gaps, stiffness = jnp.pad(self._gaps, (cones.start, 0)), jnp.zeros_like(stiffness)

        row_terms = cones.pooled(self.matrices.magnitudes(x, y)[1] + jnp.abs(rows))
        pulls = jnp.abs(y) + row_terms * jnp.pad(jnp.abs(stiffness), (y.size - stiffness.size, 0))
        self._cost_terms = jnp.abs(self.gradient - self.matrices.transpose_times(y))
        dual_terms = self.matrices.magnitudes(x, pulls)[0] + self._cost_terms
        self.terms = jnp.concatenate([dual_terms, row_terms])
        self._value_terms = self._joined(jnp.abs(x), row_terms)
        # Times this, a multiplier is its largest share in any entry of the gradient.
        self._weights = self._with_rows(jnp.where(dual_terms > 0, 1 / dual_terms, 0))

    def _joined(self, of_x: Array, of_rows: Array) -> Array:
        return jnp.concatenate([of_x, of_rows[: of_rows.size - self._stiffness.size]])

    def _with_rows(self, sizes: Array) -> Array:
        """These sizes of the variables, and what they amount to in each row."""
        return self._joined(sizes, self.matrices.row_norms(sizes)[1])

    def _split(self, joined: Array) -> tuple[Array, Array]:
        return joined[: self._n], jnp.pad(joined[self._n :], (0, self._stiffness.size))

    def measure_violation(self, rows: Array) -> Array:
        """How far each hard row is outside its limits at these values."""
        return self._split(jnp.abs(self._limits.excess(self._joined(self._x, rows))))[1]

    def guess(self) -> Array:
        multipliers = self._joined(-self.gradient, self._y)
        sizes = jnp.maximum(self._with_rows(self._lengths), self._value_terms)
        room = self._limits.room(self._values, multipliers)
        presses = jnp.abs(multipliers) * self._weights * sizes > _BINDING * room
        return jnp.where(presses & ~self._limits.equal, jnp.sign(multipliers), 0)

    def estimate_compliance(self, sides: Array, units: Units, kink_weights: Array) -> Array:
        """For each row of the cones, the size of its cone's rows over that of their multipliers.

        The latter is the least multiplier that would count in some entry of the gradient. So a
        cone's faces do not depend on its weight in the cost. A stand-in within another cone has
        no term of its own there, and counts by its entry of `kink_weights`.
        """
        cones, y, sizes = self._cones, self._y, jnp.maximum(jnp.abs(self._x), self._lengths)
        binds = self._split((sides != 0) | self._limits.equal)[1]
        terms = self.matrices.magnitudes(sizes, jnp.where(binds, y, 0))[0] + self._cost_terms
        terms = jnp.maximum(terms, kink_weights)
        is_known = terms > self._rounding * self.terms[: self._n]
        weights = cones.pooled(self.matrices.row_norms(jnp.where(is_known, 1 / terms, 0))[1])
        typical = jnp.where(weights > 0, 1 / weights, units.cost / units.constraints)
        row_sizes, multipliers = (cones.pooled(jnp.abs(a)) for a in (self._rows, y))
        return cones.among(
            jnp.maximum(row_sizes, units.constraints) / jnp.maximum(typical, multipliers)
        )

    def confirms_faces(self, faces: Faces, step: Step, is_idle: Array) -> Array:
        """Whether the step leaves each eigenvalue of G + c Y nearly as it is, with a clear sign.

        A second-order cone that is within rounding of another face counts as weakly active. An
        eigenvalue of a matrix may be lost in the rounding of much larger ones, and still matter.
        A cone whose rows are `is_idle`, and whose multipliers vanish, need only stay feasible.
        """
        cones, frame = self._cones, cast(Frame, faces.frame)
        moved = cones.among(self._rows + self.matrices.jacobian_times(step.move))
        values = jnp.where(cones.diagonal, frame.values[0], 0)
        pressure = faces.compliance * cones.among(step.y)
        change = jnp.abs(moved + pressure - values)
        sizes = jnp.mean(jnp.abs(frame.values), 0)
        blur = self._rounding * cones.spread(sizes, jnp.max)
        rounding = blur + self._rounding * cones.among(self.terms[self._n :])
        is_matrix = cones.each(lambda k, a: jnp.full(a.shape, isinstance(k, Semidefinite)), sizes)
        stands = change <= _MAX_CHANGE * sizes + jnp.where(is_matrix, 0, rounding)
        stands &= ~is_matrix | (sizes > blur)
        is_free = cones.among(is_idle) & cones.spread(jnp.abs(pressure) <= rounding, jnp.all)
        stays_feasible = ~cones.diagonal | (moved >= -rounding)
        return jnp.all(jnp.where(is_free, stays_feasible, stands)) & ~step.is_ray

    def equations(self, sides: Array) -> Equations:
        held, binding = jnp.split((sides != 0) | self._limits.equal, [self._n])
        # In these units the multipliers are as large as x, whatever the scale of the cost.
        cost = largest(self._cost_terms * self._lengths)
        lengths = self._lengths * lax.rsqrt(jnp.where(cost > 0, cost, 1))
        return Equations.of(self.matrices, ~held, binding, self._stiffness, lengths, self._cones)

    def _changes(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """Those of the values and of the multipliers."""
        pushes = self.matrices.hessian_times(dx) + self.matrices.transpose_times(dy)
        return self._joined(dx, self.matrices.jacobian_times(dx)), self._joined(-pushes, dy)

    def revise(
        self, equations: Equations, sides: Array, freed: Array, wanted: Array
    ) -> tuple[Array, Step]:
        """The sides after Newton's step, and that step.

        A limit that was `freed` and came back may stay weak.
        """
        limits, matrices, n = self._limits, self.matrices, self._n
        binding = (sides != 0) | limits.equal
        gaps = jnp.where(sides > 0, limits.upper, limits.lower) - self._values
        onto, gaps = self._split(jnp.where(binding, gaps, 0))
        gaps = gaps if self._gaps is None else gaps + self._gaps
        dropped = jnp.where(self._split(~binding)[1], self._y, 0)
        gradient = self.gradient - matrices.transpose_times(dropped)
        right = -gradient - matrices.hessian_times(onto), gaps - matrices.jacobian_times(onto)
        scaled_right = jnp.where(wanted, equations.scaled(jnp.concatenate(right)), 0)
        found = equations.estimate(matrices, self._stiffness, scaled_right, _STEP_ERROR)

        dx, dy = jnp.split(equations.scales * found.solution, [n])
        moves, turns = self._changes(dx + onto, dy)
        error = _STEP_ERROR * largest(found.solution[:n]) * self._with_rows(equations.scales[:n])
        blur = self._rounding * self._value_terms + error
        room = jnp.maximum(limits.room(self._values, moves), 0)
        crossed = ~binding & (jnp.abs(moves) > (1 + _WEAK) * room + blur)
        pressures = sides * self._joined(-gradient, self._y) * self._weights
        least = jnp.where(freed, -self._rounding, self._rounding + _WEAK * jnp.abs(pressures))
        turned = pressures + sides * turns * self._weights < least
        revised = jnp.where(crossed, jnp.sign(moves), jnp.where(turned, 0, sides))

        # What the step leaves is a ray: a fall along a flat direction, or limits that cannot all be
        # met. It ends at one limit, which the ratio test of the simplex method finds.
        def is_ray(part: slice) -> Array:
            tied = _TIED(epsilon(scaled_right)) * largest(equations.scaled(self.terms)[part])
            return largest(found.residual[part]) > jnp.maximum(
                _LEFT_OVER * largest(scaled_right), tied
            )

        fall, conflict = jnp.split(equations.scales * found.residual, [n])
        moves = self._changes(fall, jnp.zeros_like(conflict))[0]
        room = jnp.maximum(limits.room(self._values, moves), self._rounding * self._value_terms)
        reached = _first(jnp.where(binding, 0, jnp.abs(moves) / room))
        falls = is_ray(slice(n)) | self._has_small_ray(equations, found.residual)
        blocked = jnp.where(reached, jnp.sign(moves), sides)
        revised = jnp.where(falls & reached.any(), blocked, revised)
        relief = sides * self._changes(jnp.zeros_like(fall), conflict)[1] * self._weights
        released = _first(relief / jnp.maximum(pressures, self._rounding))
        is_released = is_ray(slice(n, None)) & released.any()
        revised = jnp.where(is_released, jnp.where(released, 0, sides), revised)
        return revised, Step(dx + onto, self._y - dropped + dy, falls)

    def _has_small_ray(self, equations: Equations, residual: Array) -> Array:
        """Whether the step leaves a gradient that is small only beside other variables' terms."""
        is_flat = self.matrices.own_curvatures() == 0
        left = jnp.where(is_flat, jnp.abs(residual[: self._n]), 0)
        terms = equations.scaled(self.terms)[: self._n]
        way = left / largest(left)
        is_tied = jnp.sum(way * left) <= _TIED(epsilon(left)) * jnp.sum(way * terms)
        # A ray keeps the rows that bind. What does not is the residual of an unfinished solve.
        ray = jnp.where(left > _LEFT_OVER * terms, residual[: self._n], 0)
        columns, rows = jnp.split(equations.scales, [self._n])
        drift = largest(rows * self.matrices.jacobian_times(columns * ray))
        return (
            jnp.any((terms > 0) & (left > terms / 2))
            & ~is_tied
            & (drift <= _MAX_RAY_DRIFT * largest(ray))
        )


def _first(speeds: Array) -> Array:
    """Marks the greatest, if it is positive."""
    speeds = jnp.where(speeds > 0, speeds, 0)
    return (jnp.arange(speeds.size) == jnp.argmax(speeds)) & (speeds > 0)
