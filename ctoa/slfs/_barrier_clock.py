"""The time of the penalty-barrier SLF: when its weights and its multiplier estimates move."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._base.precision import NEARLY_ROUNDING, EpsTo
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import RECORD, Residuals, beyond
from ctoa._problem.jordan import Kind
from ctoa.dynamics import State
from ctoa.slfs._bounds import Bounds, over_sides
from ctoa.slfs._scaling import Scaling

# μ falls to this share of the mean product z d, and to its square once that is less.
_CENTRING = 0.1
# With cones it falls more slowly once their mean product exceeds the least by this many times that.
_UNEVEN = 5
# It keeps this share of the mean KKT error, so that the iterates do not jam on a bound.
# Along a cone's curved boundary a step is only about √μ long, so there it keeps `_CENTRING` of it.
_LAG = 1e-4
# A warm start may be disturbed anew at every step, as in a control loop. There it keeps all of that
# error, up to this. With less the loop's steps jam, and with more its cost is plainly higher.
WARM_BARRIER = 0.03
# The condensed metric loses digits as 1/ρ. Only slow progress is worth more than half of them.
NARROW = EpsTo(0.55)
# A chain of a few dozen stages gives way at a wider ρ, so relaxed steps go this far in float32 too.
_WIDEST_RELAXED = 1e-5
# Rounding regularizes x by about 8 ε / ρ, which in float64 equals ρ at this ρ. Below it, the last
# steps of a degenerate program are noise.
_NARROWEST_BALANCED = 4e-8
# A steep row stays so wide that rounding in its stiffness is small beside the cost's curvature.
_STEEP_ROUNDINGS = 80
# ρ narrows in proportion once every curvature exceeds this many units of the cost, as near a pole.
# Newton's step closes a gap only if ρ is small beside the inverse of the curvature.
_SHARP = 1e2
# When the credit runs out, ρ widens to this share of the KKT error, so that S admits long steps.
_WIDENING = 1e-4
# After a record, ρ is at most this share of the KKT error, which keeps Newton's rate. With none, S
# counts as minimized once the dual error is that share of the primal one, or after this many steps.
# ρ then falls to that share of itself, as in a method of multipliers.
STIFFENING, _PATIENCE = 0.1, 10


class Program(NamedTuple):
    """The part of the clock that only a quadratic program has.

    Attributes:
        balance: The size of the last steps of x over those of the multipliers. Rounding
            regularizes x by the inverse of ρ, and a ρ in this proportion shares the harm evenly.
        least_barrier: The μ below which nothing is gained.
        most_barrier: Once no point can be feasible, a μ that followed the growing multipliers would
            throw x far away. Until then this is infinite.
        damping: The linear term for a lone bound, as a multiple of μ over a variable's size.
        emphasis: How many times their usual size the first bound multipliers are. It is zero once
            the point is no longer a cold start.
        is_planned: Whether the control law has already set the next bound multipliers.
        must_narrow: Whether feasibility is all that the point lacks.
    """

    balance: Array
    least_barrier: Array
    most_barrier: Array
    damping: Array
    emphasis: Array
    is_planned: Array
    must_narrow: Array


class Clock(eqx.Module):
    """The parameters of the penalty-barrier function, and the record that schedules them.

    Attributes:
        barrier: The barrier weight μ, in units of the cost.
        width: The penalty width ρ, in units of the cost and the constraints. It is the dual
            regularization of Newton's equations.
        least_widths: For each constraint, the least ρ that rounding allows, in the user's units.
        estimate: The multiplier estimate yₑ.
        bound_multipliers: The z >= 0 of each bound.
        cost_unit: The unit of the cost that μ and ρ refer to. Zero until the first step.
        sizes: The units of the variables and then the constraints.
        record: The least KKT error so far.
        waiting: Steps since yₑ last moved.
        is_warm: Whether the solve began from an earlier one. Its first μ is in the user's units.
        polishing: Whether this step is taken without the barrier. It is None between steps, and
            where a solve has no polish.
        watchdog: The account of the relaxed steps, or None if there are to be none.
        program: A `Program`, if there is a watchdog and the problem is quadratic.
        cone_multipliers: The z of the cones, if there are any. Zero asks for a new one.
        scaling: That of the cones. It is None between steps.
        on_plateau: The variables that no function depends on here. It is None between steps, and
            for a problem with no plateaus.
    """

    barrier: Array
    width: Array
    least_widths: Array
    estimate: Array
    bound_multipliers: Array
    cost_unit: Array
    sizes: Array
    record: Array
    waiting: Array
    is_warm: Array
    polishing: Any = None
    watchdog: Any = None
    program: Any = None
    cone_multipliers: Any = None
    scaling: Any = None
    on_plateau: Any = None

    @property
    def weight(self) -> Array:
        """μ in the user's units."""
        return self.unless_polishing(self.barrier * self.cost_unit, 0)

    @property
    def may_relax(self) -> bool:
        """Whether a step can be relaxed at all. One along a flow cannot."""
        return self.watchdog is not None and self.polishing is not None

    def unless_polishing[T](self, usual: T, instead: Any) -> T:
        return usual if self.polishing is None else choose(seldom(self.polishing), instead, usual)

    @property
    def widths(self) -> Array:
        """ρ for each constraint, in the user's units."""
        rows = self.sizes[self.sizes.size - self.estimate.size :]
        return jnp.maximum(self.width * rows * (rows / self.cost_unit), self.least_widths)


class Errors(NamedTuple):
    """Those of the KKT equations with slacks and bound multipliers, in natural units.

    Attributes:
        dual, primal: For each variable and slack, and for each constraint, beyond rounding.
        products: z d for each bound, and zero where there is none. A cone has its mean product.
    """

    dual: Array
    primal: Array
    products: Array

    @classmethod
    def at(cls, clock: Clock, state: State, local: Local, bounds: Bounds) -> Errors:
        rounding, unit, z = local.rounding, clock.cost_unit, clock.bound_multipliers
        gradient = jnp.concatenate([state.gradient, -state.multipliers])
        noise = jnp.concatenate([rounding.gradient, rounding.multipliers])
        held, products = over_sides(bounds.inward * z), z * bounds.distances(state)
        if cones := local.problem.cones:
            z = clock.cone_multipliers
            held += jnp.pad(z, (held.size - z.size, 0))

            def mean(kind: Kind, entries: Array) -> Array:
                return jnp.repeat(jnp.sum(entries, -1) / kind.rank, kind.rank)

            products = jnp.append(products, cones.each(mean, z * cones.among(state.slack)))
        dual = beyond(gradient - held, noise) * (clock.sizes / unit)
        primal = beyond(state.constraints - state.slack, rounding.constraints)
        primal /= clock.sizes[state.x.size :]
        return cls(jnp.where(bounds.fixed, 0, dual), primal, products / unit)


def tick(
    clock: Clock,
    state: State,
    local: Local,
    residuals: Residuals,
    tol: Array,
    stuck: Array,
    least_barrier: Array,
) -> Clock:
    """The clock for the next step. `least_barrier` is in the user's units."""
    bounds, floor = Bounds.of(local.problem), least_barrier / clock.cost_unit
    errors = Errors.at(clock, state, local, bounds)
    if bounds.any_barrier:
        mean = jnp.sum(errors.products) / jnp.maximum(bounds.count, 1)
        error = (jnp.sum(errors.dual) + jnp.sum(errors.primal)) / errors.dual.size
        wanted = jnp.maximum(jnp.minimum(_CENTRING, mean) * mean, _LAG * error)
        highest = clock.barrier
        if clock.scaling is not None and clock.program is None:
            wanted = jnp.maximum(_CENTRING * error, _cone_centring(clock.scaling) * mean)
            # Growing multipliers would jam the slacks on a curved boundary, so μ may rise to what
            # the gaps are worth. With no such limit, it would feed on the error that it makes.
            worth = jnp.sum(jnp.abs(state.multipliers * (state.constraints - state.slack)))
            highest = jnp.maximum(highest, worth / clock.cost_unit)
        is_held = clock.unless_polishing(clock.is_warm, False)
        # This floor may raise μ only at a call's first step. Later it would raise the error too.
        most = jnp.where(jnp.isinf(clock.record), WARM_BARRIER, clock.barrier)
        floor = jnp.maximum(floor, jnp.where(is_held, jnp.minimum(error, most), 0))
        barrier = jnp.maximum(jnp.minimum(highest, wanted), floor)
        clock = dataclasses.replace(clock, barrier=barrier)
    if clock.program is not None:
        is_proved = residuals.contradiction is not None and residuals.contradiction.is_proved
        most = jnp.where(is_proved, jnp.minimum(clock.barrier, 1), jnp.inf)
        must_narrow = (residuals.optimality <= tol * local.units.flatness) & ~residuals.optimal
        program = clock.program._replace(
            least_barrier=floor, most_barrier=most, must_narrow=must_narrow
        )
        clock = dataclasses.replace(clock, program=program)
    if not local.problem.constraint_count:
        return dataclasses.replace(clock, record=jnp.zeros_like(clock.record))
    return _with_penalty(clock, state, local, errors, residuals, tol, stuck)


def _cone_centring(scaling: Scaling) -> Array:
    """The share of the mean product at which to aim, by the rule of Vanderbei and Shanno (1999).

    Unlike bounds, cones whose products are far apart stay so, and their steps stay short.
    """
    products = scaling.mutual.values[0] ** 2
    spread = jnp.mean(products) / jnp.min(products) - 1
    return _CENTRING * jnp.clip(spread / _UNEVEN, 1, 2) ** 3


def _with_penalty(
    clock: Clock,
    state: State,
    local: Local,
    errors: Errors,
    residuals: Residuals,
    tol: Array,
    stuck: Array,
) -> Clock:
    """Update yₑ and ρ, after Armand and Omheni (2017).

    A record of the KKT error earns a Newton step for the problem itself: yₑ = y, and ρ falls with
    the error. Otherwise both wait until S is minimized. A relaxed step is always Newton's.
    """
    dual, primal, product = (largest(part) for part in errors)
    error = jnp.maximum(jnp.maximum(dual, primal), product)
    is_record = clock.unless_polishing(error <= RECORD * clock.record, True)

    is_late = (clock.waiting >= _PATIENCE) & (primal > tol)
    is_minimized = (dual <= STIFFENING * primal) | is_late | stuck

    scale = _compute_width_scale(local)
    stiffer = jnp.maximum(STIFFENING * clock.width, scale * NEARLY_ROUNDING(local.eps))
    following = jnp.minimum(clock.width, scale * jnp.maximum(STIFFENING * error, NARROW(local.eps)))
    width = jnp.where(is_minimized & (primal > tol), stiffer, clock.width)
    width, renews = jnp.where(is_record, following, width), is_record | is_minimized
    least, watchdog = clock.least_widths, clock.watchdog

    if clock.may_relax:
        troubled = stuck | residuals.blocked if clock.program is None else stuck
        may_grow = not local.problem.cones
        watchdog = watchdog.charged(is_record, troubled, violation(state, local), may_grow)
        widened = jnp.where(clock.watchdog.is_relaxed, _WIDENING * jnp.minimum(error, 1), 0)
        narrow, steep = lax.stop_gradient(_relaxed_widths(clock, state, local, residuals))
        width = jnp.where(watchdog.is_relaxed, scale * narrow, jnp.maximum(width, scale * widened))
        least = jnp.maximum(least, jnp.where(watchdog.is_relaxed, scale * steep, 0))
        renews |= watchdog.is_relaxed
    return dataclasses.replace(
        clock,
        width=width,
        least_widths=local.problem.cones.pooled(least),
        estimate=jnp.where(renews, state.multipliers, clock.estimate),
        record=jnp.where(is_record, error, clock.record),
        waiting=jnp.where(renews, 0, clock.waiting + 1),
        watchdog=watchdog,
    )


def _compute_width_scale(local: Local) -> Array | float:
    """At most 1. The Lagrangian's curvature grows with the multipliers, and so with 1/ρ.

    So only as much of it counts as the cost's own gradient would explain near a pole.
    """
    if local.problem.is_quadratic:
        return 1.0
    lengths, own = local.units.variables, jnp.abs(local.cost_gradient / local.state.x)
    curvatures = lax.stop_gradient(jnp.fmin(local.curvatures, own * lengths) * lengths)
    least = jnp.min(jnp.where(curvatures > 0, curvatures, jnp.inf))
    scale = _SHARP * lax.stop_gradient(local.units.cost) / least
    return jnp.where(scale > 0, jnp.minimum(scale, 1), 1)


def _relaxed_widths(
    clock: Clock, state: State, local: Local, residuals: Residuals
) -> tuple[Array | float, Array]:
    """`width` and `least_widths` for a relaxed step: as narrow as rounding allows."""
    if residuals.contradiction is None:
        steep = _STEEP_ROUNDINGS * local.eps * local.row_norms**2 / clock.cost_unit
        return min(NARROW(local.eps), _WIDEST_RELAXED), steep
    # Once no point can be feasible, a ρ that explains the gaps leads on to the least violation.
    is_proved, rows = residuals.contradiction.is_proved, local.units.constraints
    gaps, duals = (state.constraints - state.slack) / rows, state.multipliers * rows
    soft = jnp.linalg.norm(gaps) / jnp.linalg.norm(duals) * clock.cost_unit
    width = max(NARROW(local.eps), _NARROWEST_BALANCED)
    balanced = width * clock.program.balance * local.row_sizes**2
    return jnp.where(is_proved, soft, local.eps**2), jnp.where(is_proved, 0, balanced)


def violation(state: State, local: Local) -> Array:
    """The sum of the gaps between the constraints and their slacks, in natural units."""
    return jnp.sum(jnp.abs(state.constraints - state.slack) / local.units.constraints)
