"""The penalty-barrier SLF of the default solver."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.arrays import over_all
from ctoa._base.checks import require_positive
from ctoa._base.precision import HALF_PRECISION, EpsTo, epsilon
from ctoa._base.pytrees import choose, seldom
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.residuals import Residuals, cost_at_stake
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._problem.limits import CLEARANCE
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Dynamics, Point, Position, State
from ctoa.slfs._barrier_clock import NARROW, Clock, Program, tick, violation
from ctoa.slfs._barrier_polish import BarrierPolish, central, implied_multipliers, off_the_bounds
from ctoa.slfs._base import SLF, Polish, require_dynamics
from ctoa.slfs._bounds import Bounds, over_sides, stacked
from ctoa.slfs._cone_barrier import followed, log_determinant, unless_planned, with_scaling
from ctoa.slfs._pairs import CAUTIOUS_FRACTION, FRACTION, BoundPairs, ConePairs
from ctoa.slfs._watchdog import Watchdog

# The first μ and ρ, unless the user gives them. ρ is then that of the steps that are not relaxed.
_BARRIER, _WIDTH = 0.1, 0.01
# Ipopt's linear term for a lone bound, without which a barrier could push a variable to infinity.
_DAMPING = 1e-5
# With bounds alone a multiplier takes a full step, and is then raised to this share of μ/d.
_LEAST_CENTRALITY = 0.01
# How much narrower the penalty starts on a second attempt, and how much wider on the last one.
_CAUTION, _LENIENCE = 0.01, 10
# Up to this many constraints, the first ρ holds as it is given.
_SHORT_CHAIN = 100
# Rounding in the metric may take this share of a step's effort.
_MOST_ROUNDING = 0.05
# With few bounds, μ ends this far below the tolerance.
_FLOOR_MARGIN = 10
# μ at the end of a flow, whose equations grow stiff as it falls.
_FLOW_BARRIER = EpsTo(0.4)


class Stiffness(NamedTuple):
    """The curvature that the SLF adds to the problem's own: Σ for x and the slacks, and ρ.

    The rows of cones are in the principal frame of their scaling.
    """

    x: Array
    slack: Array
    widths: Array


class PenaltyBarrier(SLF):
    """The primal-dual penalty-barrier function of Forsgren and Gill (1998).

    Each constraint gets a slack s within its limits, so that c = g(x) - s should vanish. With d
    the distances of x and s to their limits,

        S = f - μ Σ log d + yₑ·c + (‖c‖² + ‖c + ρ (yₑ - y)‖²) / 2ρ.

    Its clock lowers the barrier weight μ and the penalty width ρ, and moves the multiplier
    estimate yₑ. S holds the cost, so descent tells a minimum from a maximum, and it needs no
    restoration phase. From a cold start, x stays strictly inside its bounds until the last steps,
    which are taken without the barrier and end on the limits that are active.

    Attributes:
        barrier: The first μ, in natural units of the cost. None stands for 0.1.
        width: The first ρ, in natural units of the cost and the constraints. It is divided by the
            cube of the hundreds of constraints. With None the first steps are relaxed: ρ is as
            narrow as rounding allows, and a step need only lower the violation or the cost, for as
            long as records of the KKT error keep falling. That needs the `KKT` metric.
    """

    barrier: Any = _BARRIER
    width: Any = _WIDTH
    # Which of the two were given as None. Once the SLF is built, both are numbers.
    _chooses_barrier: bool = eqx.field(default=False, static=True, init=False, repr=False)
    _is_bold: bool = eqx.field(default=False, static=True, init=False, repr=False)
    vanishes: ClassVar[bool] = False
    _damping: ClassVar[float] = _DAMPING
    _keeps_barrier: ClassVar[bool] = False  # Whether its target is at the least μ, and not at zero.
    _polish: ClassVar[Polish] = BarrierPolish()

    def __check_init__(self) -> None:
        # Unlike `__post_init__`, this also runs for a subclass with a constructor of its own.
        settle = functools.partial(object.__setattr__, self)
        settle("_chooses_barrier", self.barrier is None)
        settle("_is_bold", self.width is None)
        settle("barrier", _BARRIER if self._chooses_barrier else self.barrier)
        settle("width", _WIDTH if self._is_bold else self.width)
        require_positive(barrier=self.barrier, width=self.width)

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Position, "holds no velocity and no cost multiplier")

    def __call__(self, state: State, clock: Clock, problem: Problem) -> Array:
        bounds = Bounds.of(problem)
        if not (bounds.present.size or problem.constraint_count):
            return state.cost
        if clock.on_plateau is not None:
            # Nothing would resist the barrier there, until the variable had crossed a jump.
            x = jnp.where(clock.on_plateau, lax.stop_gradient(state.x), state.x)
            state = dataclasses.replace(state, x=x)
        damping = jnp.where(bounds.lone, self._damping / clock.sizes[None], 0)
        barrier = over_sides(damping * bounds.distances(state)) - bounds.logarithms(state)
        gap, lag = state.constraints - state.slack, clock.estimate - state.multipliers
        penalty = gap * (gap / clock.widths + clock.estimate + lag) + clock.widths / 2 * lag * lag
        value = state.cost + over_all(jnp.sum, [clock.weight * barrier, penalty])
        return value - clock.weight * log_determinant(state, clock) if problem.cones else value

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, Clock]:
        # A tiny start beside a tiny bound, neither of them zero, tells of a tiny variable. It is
        # moved by no more than their size.
        lower, upper = jnp.abs(problem.bounds.lower), jnp.abs(problem.bounds.upper)
        bound, size = jnp.minimum(lower, upper), jnp.abs(point.x)
        hint = jnp.where((bound > 0) & (size > 0), jnp.maximum(bound, size) / CLEARANCE, jnp.inf)
        x = problem.bounds.well_inside(point.x, jnp.minimum(units.variables, hint))
        point = Point(x, point.multipliers, jnp.zeros_like(point.multipliers))
        zero, rows = jnp.zeros_like(x, shape=()), problem.constraint_count
        barrier, width = (zero + jnp.asarray(a, x.dtype) for a in (self.barrier, self.width))

        # A long chain of constraints gives way as a beam does, with a power of its length.
        narrowest = jnp.minimum(width, NARROW(epsilon(x)))
        width = jnp.maximum(width * (_SHORT_CHAIN / max(rows, _SHORT_CHAIN)) ** 3, narrowest)
        # A second attempt keeps closer to the constraints than the one that went astray.
        is_first, watchdog, program = units.cost_peak == 0, None, None
        if rows and self._is_bold:
            watchdog = Watchdog.first(is_first, zero, problem.is_quadratic)
            if problem.is_quadratic:
                damping, emphasis = zero + self._damping, is_first.astype(x.dtype)
                program = Program(zero + 1, zero, zero, damping, emphasis, zero > 0, zero > 0)
        return point, Clock(
            barrier=barrier,
            width=jnp.where(is_first, width, _CAUTION * width),
            least_widths=jnp.zeros_like(x, shape=(rows,)),
            estimate=point.multipliers,
            bound_multipliers=jnp.zeros_like(x, shape=Bounds.of(problem).present.shape),
            cost_unit=zero,
            sizes=jnp.ones_like(stacked(point)),
            record=zero + jnp.inf,
            waiting=zero,
            is_warm=zero > 0,
            watchdog=watchdog,
            program=program,
            cone_multipliers=problem.cones.among(point.slack) if problem.cones else None,
        )

    def fallback(self, clock: Clock, problem: Problem) -> Clock | None:
        """A soft penalty, as a stiff one can crawl along curves.

        A quadratic program gets bound multipliers that dwarf its cost, so that it first finds out
        whether any point is feasible.
        """
        if not problem.constraint_count:
            return None
        zero = jnp.zeros_like(clock.width)
        if clock.program is None:
            return dataclasses.replace(clock, width=zero + _LENIENCE * self.width)
        program = clock.program._replace(emphasis=zero + 1 / HALF_PRECISION(epsilon(zero)))
        watchdog = Watchdog.first(zero == 0, zero, True)
        return dataclasses.replace(clock, watchdog=watchdog, program=program)

    def remember(self, clock: Clock) -> dict[str, Array]:
        return {"barrier": clock.weight}

    def resume(
        self,
        point: Point,
        bound_multipliers: Array,
        memory: dict[str, Array],
        problem: Problem,
        units: Units,
    ) -> tuple[Point, Clock]:
        """Keep the point and its multipliers as they are, with μ as small as it had become."""
        start, clock = self.start(point, problem, units)
        faint = jnp.full_like(clock.barrier, epsilon(point.x))
        x, barrier = problem.bounds.clip(point.x), memory.get("barrier", faint)
        # Only a polish puts x on a bound, whatever the tolerance was.
        bounds = Bounds.of(problem)
        touches = jnp.any(
            bounds.signed_distances(Point(x, start.multipliers, start.slack))[:, : x.size] <= 0
        )
        return dataclasses.replace(start, x=x), dataclasses.replace(
            clock,
            barrier=jnp.where((barrier > 0) & ~touches, barrier, faint),
            is_warm=~clock.is_warm,
            program=clock.program and clock.program._replace(emphasis=0 * faint),
        )

    def advance(
        self, clock: Clock, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, Clock]:
        units, bounds, is_first = local.units, Bounds.of(local.problem), clock.cost_unit == 0
        sizes = jnp.concatenate([units.variables, units.constraints])
        clock = dataclasses.replace(clock, cost_unit=units.cost, sizes=sizes)
        if not (bounds.present.size or local.problem.constraint_count):
            return local.state, clock  # S is the cost, at all times.
        # Slacks and bound multipliers need the units, which only an evaluation gives.
        state, clock = choose(seldom(is_first), _opened(clock, local, bounds), (local.state, clock))

        if clock.polishing is not None:
            # Leaving a bound for a faint barrier is too short a move to need a new evaluation.
            touching = (bounds.signed_distances(state) <= 0) & ~clock.polishing
            state = off_the_bounds(state, clock, bounds, touching)
        z = clock.bound_multipliers
        if bounds.separable:
            least = _LEAST_CENTRALITY * clock.weight / bounds.distances(state)
            z = jnp.maximum(z, jnp.where(bounds.present, least, 0))
        # With the implied multipliers and a stiff penalty, the metric tests the problem's own
        # curvature, which a clock that is still young would hide or invent.
        z = clock.unless_polishing(z, implied_multipliers(state, clock, bounds))
        clock = dataclasses.replace(clock, bound_multipliers=z)
        if (
            local.problem.has_plateaus
            and local.problem.bounds.any_limit
            and clock.polishing is not None
        ):
            clock = dataclasses.replace(clock, on_plateau=local.on_plateau)
        if local.problem.cones:
            state, clock = with_scaling(state, clock, local.problem.cones)
        clock = tick(clock, state, local, residuals, tol, stuck, self._least_barrier(local, tol))
        stiff = jnp.minimum(clock.width, HALF_PRECISION(local.eps))
        return state, dataclasses.replace(clock, width=clock.unless_polishing(clock.width, stiff))

    def _least_barrier(self, local: Local, tol: Array) -> Array:
        """Each bound adds about μ to the sum of products that the verdict tests."""
        count = Bounds.of(local.problem).count
        return tol * cost_at_stake(local, tol) / (_FLOOR_MARGIN + 2 * count)

    def at_time(self, clock: Clock, local: Local, time: Array) -> Clock:
        """μ falls as exp(-t) and yₑ = y, which makes the flow Newton's along the central path."""
        bounds, y = Bounds.of(local.problem), local.state.multipliers
        barrier = clock.barrier * jnp.maximum(jnp.exp(-time), _FLOW_BARRIER(local.eps))
        z = jnp.where(bounds.present, barrier * clock.cost_unit / bounds.distances(local.state), 0)
        return dataclasses.replace(clock, barrier=barrier, bound_multipliers=z, estimate=y)

    def follow(self, site: Site, control: Control) -> Clock:
        """Newton's step for z d = μ, with a step length of its own that keeps z positive."""
        clock, bounds = site.clock, Bounds.of(site.local.problem)
        z, pairs = clock.bound_multipliers, BoundPairs(site)
        change = pairs.changes(clock.weight, pairs.rates(control))
        if not bounds.separable:
            change *= pairs.dual_step(change, boundary_fraction(site))
        # A polish that fails leaves the barrier to go on, with no multiplier at zero.
        onward = clock.unless_polishing(
            z + change, jnp.maximum(z, central(clock, site.state, bounds))
        )
        clock = dataclasses.replace(clock, least_widths=_widths_for(site, control), on_plateau=None)
        if clock.scaling is not None:
            of_cones = followed(site, control, boundary_fraction(site))
            clock = dataclasses.replace(clock, cone_multipliers=of_cones, scaling=None)
        if clock.program is None:
            return dataclasses.replace(clock, bound_multipliers=onward)
        onward = jnp.where(clock.program.is_planned, z, onward)
        zero = jnp.zeros_like(clock.barrier)
        program = clock.program._replace(emphasis=zero, is_planned=zero > 0)
        return dataclasses.replace(clock, bound_multipliers=onward, program=program)

    def excuses(self, site: Site, state: State) -> Array:
        clock, bounds = site.clock, Bounds.of(site.local.problem)
        if not clock.may_relax:
            return super().excuses(site, state)

        def measures(state: State) -> tuple[Array, Array]:
            logarithms = jnp.sum(bounds.logarithms(state))
            if clock.scaling is not None:
                logarithms += log_determinant(state, clock)
            return violation(state, site.local), state.cost - clock.weight * logarithms

        # The polish of an answer must not leave it.
        is_free = ~clock.polishing | (clock.is_warm & ~site.optimal)
        return is_free & clock.watchdog.accepts(measures(site.state), measures(state))

    def longest_step(self, site: Site, control: Control) -> Array:
        bounds = Bounds.of(site.local.problem)
        if bounds.separable:
            return super().longest_step(site, control)
        clock, fraction = site.clock, boundary_fraction(site)
        longest = BoundPairs(site).primal_step(control, fraction)
        if clock.scaling is not None:
            shorter = jnp.minimum(longest, ConePairs(site).primal_step(control, fraction))
            longest = unless_planned(clock, shorter, longest)
        return clock.unless_polishing(longest, 1)

    def admit(self, site: Site, move: Control) -> Control:
        bounds = Bounds.of(site.local.problem)
        if bounds.separable:
            fraction = site.clock.unless_polishing(jnp.full_like(site.value, CAUTIOUS_FRACTION), 1)
            return bounds.short_of(site.state, move, fraction)
        return bounds.short_of(site.state, move * self.longest_step(site, move), 1)

    def confine(self, point: Point, problem: Problem) -> Point:
        values, n = Bounds.of(problem).strictly_inside(stacked(point)), point.x.size
        return dataclasses.replace(point, x=values[:n], slack=values[n:])

    def settle(self, state: State, clock: Clock, problem: Problem) -> State:
        """Move each slack to where the penalty is least, if that leads away from its only bound."""
        bounds, n = Bounds.of(problem), state.x.size
        away = over_sides(bounds.inward * bounds.lone)[n:]
        unbounded = ~(bounds.present.any(axis=0) | bounds.fixed)[n:]
        if problem.cones:
            unbounded &= np.arange(unbounded.size) < problem.cones.start
        best = state.constraints + clock.widths * (clock.estimate - state.multipliers / 2)
        better = (away * (best - state.slack) > 0) | unbounded
        return dataclasses.replace(state, slack=jnp.where(better, best, state.slack))


def is_untuned(slf: PenaltyBarrier) -> bool:
    return slf._chooses_barrier and slf._is_bold


def _opened(clock: Clock, local: Local, bounds: Bounds) -> tuple[State, Clock]:
    """The first slacks and bound multipliers. A warm start takes both from the problem."""
    state, limits, unit = local.state, local.problem.limits, clock.cost_unit
    program = clock.program and clock.program._replace(balance=1 / unit)
    barrier = clock.barrier / jnp.where(clock.is_warm, unit, 1)
    clock = dataclasses.replace(clock, barrier=barrier, program=program)
    slack = limits.well_inside(state.constraints, local.units.constraints)
    cold = dataclasses.replace(state, slack=slack)
    z = jnp.where(bounds.present, unit / clock.sizes[None], 0)
    if clock.polishing is None and slack.size:
        # A flow cannot jump past a start where y = 0 leaves the Lagrangian with no curvature.
        y = -over_sides(bounds.inward * z)[state.x.size :]
        gradient = state.gradient + local.derivatives.transpose_times(y - state.multipliers)
        cold = dataclasses.replace(cold, multipliers=y, gradient=gradient)
    opened = cold, dataclasses.replace(clock, bound_multipliers=z)

    # A slack that is as far inside as its constraint is outside lets a barrier's step be long.
    mirrored = state.constraints - clock.unless_polishing(2 * state.violation, 0)
    warm = dataclasses.replace(state, slack=limits.clip(mirrored))
    z = jnp.maximum(implied_multipliers(warm, clock, bounds), central(clock, warm, bounds))
    clock = dataclasses.replace(clock, bound_multipliers=z)
    slack = clock.unless_polishing(off_the_bounds(warm, clock, bounds).slack, warm.slack)
    return choose(clock.is_warm, (dataclasses.replace(state, slack=slack), clock), opened)


def _widths_for(site: Site, control: Control) -> Array:
    """The least ρ at which rounding in the penalty's stiffness would not have held this step back.

    Where it outweighs the problem's own curvature, Newton's method crawls. A quadratic program
    balances its ρ in another way.
    """
    local, clock = site.local, site.clock
    if clock.program or not local.problem.constraint_count:
        return jnp.zeros_like(clock.least_widths)
    _, sigma, widths = stiffness(site)
    weights = jnp.where(local.problem.limits.equal, 1 / widths, sigma / (1 + widths * sigma))
    _, moved = local.derivatives.magnitudes(control.x**2 / local.units.variables, 0 * weights)
    rounding = ROUNDINGS * local.eps * weights * local.row_norms * moved
    # Only a constraint whose stiffness is the penalty's, and not its slack's, gains by a wider one.
    share = jnp.sum(rounding * weights * widths) / jnp.abs(site.slope.dot(control))
    wanted = widths * jnp.where(share > 0, jnp.minimum(share, 1) / _MOST_ROUNDING, 0)
    widest = local.units.constraints**2 / clock.cost_unit
    return lax.stop_gradient(jnp.minimum(wanted, widest))


def stiffness(site: Site) -> Stiffness:
    """The curvature of the barrier in its primal-dual form z/d, and the penalty's widths."""
    clock, state, bounds = site.clock, site.state, Bounds.of(site.local.problem)
    sigma = over_sides(clock.bound_multipliers / bounds.distances(state))
    of_x, of_rows = sigma[: state.x.size], sigma[state.x.size :]
    if clock.scaling is not None:
        of_rows = clock.scaling.cones.placed(of_rows, clock.scaling.stiffness)
    return Stiffness(of_x, of_rows, clock.widths)


def boundary_fraction(site: Site) -> Array:
    """The fraction of a distance that one step may use up, which nears 1 as μ falls."""
    return jnp.clip(1 - site.clock.barrier, FRACTION, 1 - NARROW(site.local.eps))
