"""The control of sequential quadratic programming."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra import subproblem
from ctoa._algebra.base import Condensed, RightSide
from ctoa._algebra.subproblem import Subproblem
from ctoa._base.arrays import largest
from ctoa._base.precision import HALF_PRECISION, EpsTo
from ctoa._base.subclasses import kind_of
from ctoa._factors.shifts import Search
from ctoa._iterate.site import Site
from ctoa.controls._base import ControlLaw, Steering, or_escape
from ctoa.dynamics import Control, Dynamics, Point
from ctoa.metrics import Inverse
from ctoa.metrics._curvature import examine, into_bounds, shift_scales, solvable
from ctoa.slfs import SLF, PenaltyBarrier

# A limit that bound at the last step is expected to bind again within this share of its unit.
_NEAR = 1e-2
# Conflicting tangents make multipliers of any size. They may grow by this factor in one step.
_GROWTH = 10.0
# Tangents conflict if the best step leaves more than this share of the violation.
_CONFLICT = 0.1
# A row's penalty is set by its slope, or by this share of its unit where it has next to none.
_FLATTEST_ROW = EpsTo(0.25)
# Over the problem's curvature: a bound's penalty, and the term that makes the subproblem convex,
# which must stay well below the penalties.
_BOUND_PENALTY, _CONVEXIFIER = EpsTo(-0.7), EpsTo(-0.25)


class _Memory(NamedTuple):
    shift: Array
    multipliers: Array  # Those of the last subproblem: the bounds', then the constraints'.


class QuadraticProgram(ControlLaw):
    """The control that minimizes ∇f·u + uᵀHu/2 within the bounds and the constraints' tangents.

    With equalities alone it is the control of `SquaredKKT`: Newton's step for the KKT equations
    (physics, Proposition 6.1). Where H is indefinite, a quadratic penalty on the limits that are
    expected to bind makes it convex without changing that step. Only if H also curves down along
    them is it shifted. Tangents that conflict are met in the least-squares sense.
    """

    @property
    def solves_by(self) -> str:
        # A subclass that was written for dense matrices keeps them.
        return "auto" if kind_of(self) is QuadraticProgram else "dense"

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if isinstance(slf, PenaltyBarrier) or dynamics.further_coordinates:
            raise ValueError(
                "QuadraticProgram steers x and the multipliers, and no slack or velocity. Use it "
                "with the `slf` ctoa.slfs.ExactPenalty() and Position `dynamics`."
            )

    def start(self, point: Point) -> _Memory:
        duals = jnp.concatenate([jnp.zeros_like(point.x), point.multipliers])
        return _Memory(jnp.zeros_like(point.x, shape=()), duals)

    def steer(self, site: Site, memory: _Memory) -> Steering:
        local, state, n = site.local, site.state, site.state.x.size
        program, scales = _subproblem(site)
        # At the end, only the multipliers that the gradient implies may hide negative curvature.
        implied = jnp.concatenate([-state.gradient, state.multipliers])
        duals = jnp.where(site.resting, _significant(site, implied), memory.multipliers)
        program = _convexified(site, program, duals, scales)
        own, weights = jnp.split(program.convexifiers, [n])
        rhs = RightSide(program.slope, program.slope)
        inverted, shift, saddle, way_down = examine(
            site, program.derivatives, own, rhs, memory.shift, weights=weights
        )
        shifts = jnp.pad(inverted.shift * shift_scales(site), (0, weights.size))
        program = program._replace(convexifiers=program.convexifiers + shifts)
        found = subproblem.solve(program, memory.multipliers, site.active, site.unrolled)

        units = jnp.concatenate([local.units.variables, local.units.constraints])
        excess = program.rows(found.u) - jnp.clip(
            program.rows(found.u), program.lower, program.upper
        )
        conflict = largest(excess / units) > _CONFLICT * largest(
            state.violation / units[n:]
        ) + HALF_PRECISION(local.eps)
        known = jnp.maximum(
            largest(state.multipliers * units[n:]), largest(local.cost_gradient * units[:n])
        )
        most = _GROWTH * jnp.maximum(known, local.units.cost)
        share = most / jnp.maximum(largest(found.multipliers[n:] * units[n:]), most)
        multipliers = jnp.where(conflict, share, 1) * found.multipliers
        multipliers = jnp.where(jnp.isfinite(multipliers).all(), multipliers, 0)

        zero = Control.zero(state)

        def restore(miss: Array) -> Control:
            return dataclasses.replace(zero, x=found.undo(jnp.concatenate([zero.x, miss])))

        # The penalties leave u a rounding error off its bounds, where x should be exactly.
        u = jnp.where(
            multipliers[:n] == 0, found.u, _limit(program, multipliers)[:n] * (1 + 2 * local.eps)
        )
        control = Control(u, multipliers[n:] - state.multipliers, zero.slack)
        escape = saddle, dataclasses.replace(zero, x=into_bounds(site, way_down))
        correction = restore if local.problem.constraint_count else None
        return or_escape(
            site, control, Inverse(control, _Memory(shift, multipliers), correction, escape)
        )


def _subproblem(site: Site) -> tuple[Subproblem, Array]:
    """The subproblem, and for each limit a weight comparable to the problem's curvature."""
    local, state = site.local, site.state
    bounds, limits, lengths = local.problem.bounds, local.problem.limits, local.units.variables
    lower = jnp.concatenate([bounds.lower - state.x, limits.lower - state.constraints])
    upper = jnp.concatenate([bounds.upper - state.x, limits.upper - state.constraints])

    curvature = jnp.maximum(largest(local.curvatures * lengths), local.units.cost)
    rows = jnp.maximum(local.row_norms, _FLATTEST_ROW(local.eps) * local.units.constraints)
    scales = lax.stop_gradient(curvature / jnp.concatenate([lengths, rows]) ** 2)
    # A bound never gives way to a constraint, and its penalty does a factorization no harm.
    factors = jnp.where(
        jnp.arange(lower.size) < lengths.size,
        _BOUND_PENALTY(local.eps),
        1 / HALF_PRECISION(local.eps),
    )
    penalties, none = scales * factors.astype(lower.dtype), jnp.zeros_like(lower)
    return Subproblem(solvable(site), local.cost_gradient, none, lower, upper, penalties), scales


def _significant(site: Site, duals: Array) -> Array:
    local = site.local
    sizes = jnp.concatenate([local.units.variables, local.row_norms])
    return jnp.where(
        jnp.abs(duals) * sizes > HALF_PRECISION(local.eps) * local.units.flatness, duals, 0
    )


def _limit(program: Subproblem, duals: Array) -> Array:
    """The limit that each multiplier's sign selects."""
    return jnp.where(duals < 0, program.lower, program.upper)


def _convexified(site: Site, program: Subproblem, duals: Array, scales: Array) -> Subproblem:
    """With a penalty on the equalities, and if that is not enough on the likely active set."""
    local, n = site.local, site.state.x.size
    convexifiers, equal = _CONVEXIFIER(local.eps) * scales, program.lower == program.upper
    own, weights = jnp.split(jnp.where(equal, convexifiers, 0), [n])
    # Any shift at all is a no, so the first that is tried is one that cannot fail.
    vast = jnp.full_like(site.value, local.eps**-2)
    search = Search(vast, site.active, False, site.active, vast + jnp.inf)
    rhs = RightSide(program.slope, program.slope)
    tried = program.derivatives.invert(Condensed(None, weights, own, scales[:n]), search, rhs)

    units = jnp.concatenate([local.units.variables, local.units.constraints])
    gap = _limit(program, duals)
    expected = (duals != 0) & (jnp.sign(duals) * gap <= _NEAR * units)
    expected = equal | (expected & (site.resting | ~site.stuck) & (tried.shift > 0))
    convexifiers = jnp.where(expected, convexifiers, 0)
    slope = program.slope - program.on_u(convexifiers * jnp.where(expected, gap, 0))
    return program._replace(convexifiers=convexifiers, slope=slope)
