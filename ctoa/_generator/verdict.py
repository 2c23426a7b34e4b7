"""Decides when a solve ends, with which status, and when it begins afresh."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.arrays import largest
from ctoa._base.precision import EpsTo
from ctoa._base.pytrees import choose, seldom
from ctoa._generator.ledger import Candidate, Fall, Ledger, nearly_feasible
from ctoa._generator.polishing import WARM_STEPS
from ctoa._generator.task import Task
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.valleys import look
from ctoa._result.status import RUNNING, Status

# A solve has stalled after this many steps in a row that went nowhere, or that beat no record.
_MAX_STUCK, _MAX_IDLE = 12, 200
# A method that solves no linear system takes many more steps to each record.
_MAX_IDLE_FIRST_ORDER = 1000
# Well before that, it begins afresh, up to this many times.
_MAX_RETRIES = 2
# It does so from the best point if the violation has grown to this many times that one's, or 1.
_LOST = 1e4
# Rounding can slow a fall without end to a crawl. After this many steps, less of it will do.
_PATIENCE = 60
# A fall without end is named while rounding still leaves digits to see it by: this many times the
# start's extent away, and the square of that below its cost.
_FAR = EpsTo(-0.3)
# So far below the start's cost, no other sign is needed, and an overflow is near.
_BOTTOMLESS = EpsTo(-1.6)
# Iterates that go this many times as far and as deep while infeasible have found a soft penalty.
_ASTRAY = 10
# A cost that falls as x to the power p has x·∇f = p f. It is levelling off if p is below this share
# of 1, and of what it was when the cost was half as deep.
_UNDIMINISHED = 0.999


class Verdict(NamedTuple):
    """The decision at one point.

    Attributes:
        ledger: The ledger, with this point entered.
        runaway: Whether the iterates are running away without having become feasible.
        retry: Whether to begin afresh, at `restart_at`. Multipliers, weights and units that were
            right far away are the usual cause of a stall.
        recalled: Whether that is from the start, with the SLF as stiff as a runaway left it.
        falling_back: Whether that is the last attempt, from the start and on the SLF's fallback.
    """

    status: Array
    ledger: Ledger
    runaway: Array
    retry: Array
    restart_at: Array
    recalled: Array
    falling_back: Array


def judge(
    task: Task,
    ledger: Ledger,
    local: Local,
    residuals: Residuals,
    escaping: Array,
    steps: Array,
    has_fallback: bool,
    unfinished: Array,
) -> Verdict:
    """`unfinished` asks for a further step although this point, or an earlier one, is optimal."""
    problem, candidate = task.problem, Candidate.at(local, residuals, task.tol)
    ledger = ledger.enter(candidate, local, residuals, task.tol)
    success = (
        residuals.optimal & ~escaping & ~ledger.refuted & ~_is_sliding(ledger, local, candidate)
    )
    if ledger.foothold is not None:
        is_due = success & ~ledger.solved
        foothold, falls, is_endless = look(local, ledger.foothold, task.x0, is_due)
        ledger = ledger._replace(foothold=foothold, refuted=ledger.refuted | is_endless)
        success &= ~falls & ~is_endless
    dead_end = residuals.dead_end & ~escaping
    infeasible = dead_end if problem.goal == "root" else dead_end & ~ledger.was_feasible

    depths = jnp.where(steps < _PATIENCE, _FAR(local.eps) ** 2, _FAR(local.eps))
    ledger, undiminished = _measure_fall(ledger, local)
    plunged = _has_fallen(ledger, local, depths, _FAR(local.eps)) & undiminished
    plunged |= local.state.cost < -_BOTTOMLESS(local.eps) * ledger.depth
    seems_feasible = nearly_feasible(local, task.tol, 4 * local.rounding.violation)
    feasible = ledger.was_feasible & seems_feasible
    runaway = plunged
    if not problem.is_quadratic:
        runaway |= (
            ~ledger.was_feasible & _has_fallen(ledger, local, _ASTRAY, _ASTRAY) & undiminished
        )

    can_retry = ledger.retries < _MAX_RETRIES
    max_idle = _MAX_IDLE_FIRST_ORDER if task.solver.control.solves_by == "none" else _MAX_IDLE
    stalled = (ledger.stuck >= _MAX_STUCK) | (ledger.idle >= max_idle) | (dead_end & ~can_retry)
    troubled = (ledger.stuck >= _MAX_STUCK // 2) | (ledger.idle >= max_idle // 4) | dead_end
    # So far out, rounding hides whether any point is feasible. Only nearer the start can that show.
    recalled = can_retry & plunged & (seems_feasible | problem.is_quadratic) & ~ledger.was_feasible
    retry = can_retry & (troubled | recalled) & residuals.finite
    never_finite = jnp.isinf(ledger.best.rank) & (ledger.stuck > 0)
    broken = ~residuals.finite & (stalled | never_finite)
    is_lost = residuals.infeasibility > _LOST * jnp.maximum(ledger.best.rank, 1)
    restart_at = jnp.where(dead_end | is_lost, ledger.best.x, local.state.x)
    restart_at = jnp.where(recalled, task.x0, restart_at)

    falling_back = jnp.zeros_like(stalled)
    if has_fallback:
        falling_back = stalled & residuals.finite & (ledger.retries == _MAX_RETRIES)
        retry, stalled = retry | falling_back, stalled & ~falling_back
        restart_at = jnp.where(falling_back, task.x0, restart_at)
        ledger = ledger._replace(least_error=jnp.where(falling_back, jnp.inf, ledger.least_error))

    if has_fallback and problem.is_quadratic:
        falling_back |= recalled
    # Neither a warm start nor relaxed steps may bring a failure that careful ones would not have.
    first_try = ledger.retries == 0
    if task.warm is not None or has_fallback:
        failed = first_try & (infeasible | broken if task.warm is not None else infeasible)
        retry, restart_at = retry | failed, jnp.where(failed, task.x0, restart_at)
        infeasible, broken = infeasible & ~failed, broken & ~failed
    if residuals.contradiction is not None:
        is_proved, is_tight = residuals.contradiction
        # The steps after a proof lead towards the least violation, unless rounding hides it.
        is_known = ledger.was_contradicted & ~ledger.was_feasible
        infeasible |= is_known & (is_tight | troubled | seems_feasible) & residuals.finite
        success &= ~is_known
        ledger = ledger._replace(was_contradicted=ledger.was_contradicted | is_proved)
    if task.warm is not None:
        is_poor = first_try & task.warm.trusted & (ledger.idle >= WARM_STEPS)
        retry, restart_at = retry | is_poor, jnp.where(is_poor, ledger.best.x, restart_at)

    # Stretching a constraint within the tolerance is worth this much, and so may be given back.
    leeway = task.tol * (jnp.abs(candidate.cost) + jnp.sum(jnp.abs(candidate.multipliers)))
    no_worse = candidate.cost <= ledger.best.cost + leeway + local.rounding.cost
    final = success | infeasible | (plunged & feasible)
    if residuals.abnormal is not None:
        stalled, final = stalled | residuals.abnormal, final | residuals.abnormal
    final, solved = jnp.where(ledger.solved, success & no_worse, final), ledger.solved | success

    status = jnp.full_like(steps, RUNNING)
    endings = [  # Each overrules those before it.
        (steps >= task.max_steps, Status.MAX_STEPS),
        (stalled | ledger.refuted, Status.STALLED),
        (infeasible, Status.INFEASIBLE),
        (plunged & feasible, Status.UNBOUNDED),
        (broken, Status.NOT_FINITE),
        (solved, Status.SUCCESS),
        (solved & unfinished & (steps < task.max_steps), RUNNING),
        (problem.has_nan_limits(), Status.NOT_FINITE),
        (problem.bounds.crossed.any() | problem.limits.crossed.any(), Status.INFEASIBLE),
    ]
    for reached, ending in endings:
        status = jnp.where(reached, int(ending), status)
    retry &= (status == RUNNING) & ~solved
    ledger = ledger._replace(
        best=choose(final, candidate, ledger.best),
        idle=jnp.where(retry, 0, ledger.idle),
        retries=ledger.retries + retry,
        solved=solved,
    )
    return Verdict(status, ledger, runaway, retry, restart_at, recalled, falling_back)


def _measure_fall(ledger: Ledger, local: Local) -> tuple[Ledger, Array]:
    """The ledger with its `fall` renewed, and whether a negative cost is not levelling off."""
    state, last = local.state, ledger.fall
    # A curvature that rounding explains is no sign that the fall will end.
    slopes = local.cost_gradient * state.x - local.rounding.gradient * jnp.abs(state.x)
    cost, power = lax.stop_gradient((state.cost, jnp.sum(slopes) / state.cost))
    has_doubled = cost < 2 * last.cost
    least = jnp.where(has_doubled, last.power, last.earlier_power)
    least = jnp.where(least > 0, jnp.minimum(least, 1), 1)
    fall = choose(has_doubled, Fall(cost, power, last.power), last)
    return ledger._replace(fall=fall), power >= _UNDIMINISHED * least


def _has_fallen(ledger: Ledger, local: Local, depths: Array | float, extents: float) -> Array:
    """Whether the cost is this low, this far beyond every limit."""
    far = largest(local.state.x) > extents * ledger.extent
    return seldom((local.state.cost < -depths * ledger.depth) & far)


def _is_sliding(ledger: Ledger, local: Local, candidate: Candidate) -> Array:
    """Whether slopes that rounding explains one by one could add up to a fall that goes on.

    That happens far down a valley with steep sides and no end.
    """
    state, slope = local.state, local.state.gradient + candidate.bound_multipliers
    along_x = jnp.sum(slope * state.x - local.rounding.gradient * jnp.abs(state.x))
    far = largest(state.x) > _FAR(local.eps) * ledger.extent
    lowest = jnp.minimum(state.cost, ledger.best.cost)  # Rounding can throw x up such a side.
    return seldom(far) & (lowest < -(_FAR(local.eps) ** 2)) & (along_x <= lowest / 2)
