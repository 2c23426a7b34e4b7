"""Tells the minimum of a fit from a point far down a valley, or out on a plateau.

Every entry of the gradient can be small there, or lost in the rounding of large parameters that
cancel. But the residuals still have a part in J's range (Bates and Watts's offset), and the slope
along a move that J hardly feels is clear of that rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.dense import Dense, DenseAlgebra
from ctoa._algebra.fitting import Fit, FitAlgebra, can_be_dense
from ctoa._base.arrays import largest
from ctoa._base.precision import HALF_PRECISION, EpsTo
from ctoa._base.pytrees import change_if, choose
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.units import least_sizes
from ctoa._problem.squares import Squares

# An undamped step that changes some variable by this share shows that the fit is not yet settled.
_LONG = 0.01
# A constraint is active within this fraction of its row's norm.
_ACTIVE = 0.03
# Where J is singular at a minimum that step is long too, but the slope turns within this share.
_NEARBY = EpsTo(0.45)
# A pivot counts towards J's rank from this share of its column, well clear of any damping.
_RESOLVED = EpsTo(0.7)
# A variable is on its way out once it has grown by this share, in moves that J does not feel.
_OUTWARD = 0.2
# Residuals below this share of the model's net size leave nothing to gain, wherever x has drifted.
_EXACT = EpsTo(0.7)


class Foothold(NamedTuple):
    """The highest rank that J has been seen to have, and the last point where it had it."""

    x: Array
    rank: Array

    @classmethod
    def blank(cls, x: Array) -> Foothold:
        return cls(x, jnp.zeros_like(x, jnp.int32, shape=()))

    def after(self, x: Array, fit: Fit, resolution: float) -> Foothold:
        rank = fit.rank(resolution) if isinstance(fit.rows, Dense) else self.rank
        return lax.stop_gradient(choose(rank >= self.rank, Foothold(x, rank), self))


class Outlook(NamedTuple):
    """What lies beyond a point.

    Attributes:
        falls: Whether the cost goes on falling.
        is_endless: Whether the parameters have drifted out until rounding took a rank from J.
            Nothing at the point itself then tells it from a minimum.
    """

    foothold: Foothold
    falls: Array
    is_endless: Array


def look(local: Local, foothold: Foothold, start: Array, wanted: Array) -> Outlook:
    """The outlook from a point where the first-order conditions hold, if it is `wanted`."""
    problem, x, known = local.problem, local.state.x, local.derivatives
    # A Hessian squares J's condition number, so a solver that steps by it resolves less.
    resolution = (_RESOLVED if isinstance(known, Fit) else HALF_PRECISION)(local.eps)
    if isinstance(known, Fit):
        foothold = foothold.after(x, known, resolution)
    nothing = Outlook(foothold, wanted & False, wanted & False)
    if not (isinstance(known, Fit) or can_be_dense(problem, known)):
        return nothing

    def examine(_: Outlook, is_due: Array) -> Outlook:
        fit = known if isinstance(known, Fit) else _augmented(local, jnp.where(is_due, x, 0))
        sizes = jnp.maximum(jnp.abs(x), least_sizes(local.units, start))
        room = problem.bounds.room(x, -local.state.gradient)
        is_held = room <= _NEARBY(local.eps) * sizes
        solve, least = fit.damped(fit.norms, False)
        damping = jnp.full_like(x, max(least, resolution**2), shape=())
        move, invert = solve(damping, is_held | ~is_due)

        # The damped inverse, times its damping, projects on the null space.
        latest = foothold if fit is known else foothold.after(x, fit, resolution)
        drift = damping * invert(fit.norms**2 * (x - latest.x))
        # A column of zeros is a plateau, unless a bound has switched off the term that it is in.
        drift = jnp.where((fit.columns > 0) | is_held.any(), drift, x - latest.x)
        has_grown = jnp.abs(x) - jnp.abs(latest.x) > _OUTWARD * sizes
        is_endless = jnp.any(has_grown & (jnp.abs(drift) > _OUTWARD * sizes))
        model = largest(fit.rows.jacobian_times(x))
        is_endless &= largest(fit.squares.residuals) > _EXACT(local.eps) * model
        return lax.stop_gradient(Outlook(latest, _falls(local, fit, move, sizes), is_endless))

    if not isinstance(known, Fit):  # With no J at each step, the start is the first foothold.
        wanted |= foothold.rank == 0
    return change_if(wanted, examine, nothing, is_cheap=isinstance(known, Fit))


def _falls(local: Local, fit: Fit, move: Array, sizes: Array) -> Array:
    """Whether the move is long, and a little way along it the slope is still downhill."""
    problem, x, length = local.problem, local.state.x, largest(move / sizes)
    way = jnp.where(length > _LONG, _NEARBY(local.eps) / length * move, 0)
    way = jnp.where(problem.bounds.room(x, way) > jnp.abs(way), way, 0)
    slope = jnp.sum(problem.lift(x + way, local.state.multipliers)[0] * way)
    errors = jnp.abs(fit.squares.pulls) * fit.residual_terms(way)
    errors += fit.weights * fit.residual_terms(x) * jnp.abs(fit.rows.jacobian_times(way))
    peak = largest(errors)  # Their squares could underflow.
    return slope < -ROUNDINGS * local.eps * peak * jnp.linalg.norm(errors / peak)


def _augmented(local: Local, x: Array) -> Fit:
    """J, with a further residual for each active constraint: that of an augmented Lagrangian."""
    state, limits = local.state, local.problem.limits
    fit = FitAlgebra(DenseAlgebra()).expand(local.problem, x, x[:0])[1]
    if not local.problem.constraint_count:
        return fit
    assert isinstance(fit.rows, Dense) and isinstance(local.derivatives, Dense)
    rows = local.derivatives.jacobian
    room = limits.room(state.constraints, state.multipliers)
    is_active = limits.equal | (room <= _ACTIVE * local.row_norms)
    # Each is as stiff as the column that it has most part in.
    squares = jnp.max(rows * rows / jnp.where(fit.columns > 0, fit.columns, jnp.inf), axis=1)
    stiffness = jnp.where(is_active, 1 / jnp.where(squares > 0, squares, 1), 0)
    pulls = jnp.where(is_active, state.multipliers, 0)
    own = Squares(jnp.where(is_active, pulls / stiffness, 0), pulls, stiffness)
    joined = Squares(*map(jnp.append, fit.squares, own, strict=True))
    both = jnp.concatenate([fit.rows.jacobian, jnp.where(is_active[:, None], rows, 0)])
    return Fit(Dense(fit.rows.hessian, both), joined)
