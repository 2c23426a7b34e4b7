"""The one loop that runs every method: the generator of Ross (physics 5.2.4)."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._backend.primitive import sure_loop
from ctoa._base.arrays import largest, over_all
from ctoa._base.pytrees import choose, seldom
from ctoa._generator.carry import Carry, Outcome
from ctoa._generator.course import Course, backed_off, restarted
from ctoa._generator.evaluation import Experience
from ctoa._generator.polishing import Polishing
from ctoa._generator.reading import Reading, read
from ctoa._generator.task import Task
from ctoa._generator.ties import Probe
from ctoa._generator.verdict import Verdict, judge
from ctoa._iterate.site import Site
from ctoa._result.status import RUNNING
from ctoa._result.trace import Trace, with_row
from ctoa.controls._base import Steering, plan_of, steer_by
from ctoa.dynamics import Point, State
from ctoa.steps import Jump

# After this many steps with no progress, the noise is measured. Without a Hessian they are common.
_IDLE, _IDLE_FIRST_ORDER = 2, 8


class _Move(NamedTuple):
    """A step as it is taken.

    Attributes:
        site: Where it begins.
        searched: The same, with S at the time that the control law has moved on to.
        course: Where it leads.
        activates: Whether it puts the point on a limit, and so begins the polish.
        stuck: Whether it goes nowhere.
    """

    site: Site
    searched: Site
    steering: Steering
    jump: Jump
    course: Course
    activates: Array
    stuck: Array


def run(task: Task) -> Outcome:
    def is_running(carry: Carry) -> Array:
        # XLA takes a test that reads one array for a count, and copies the step to look for it.
        return (carry.status == RUNNING) & (carry.steps >= 0)

    return sure_loop(is_running, functools.partial(step, task), Carry.first(task)).outcome(task)


def step_if_running(task: Task, carry: Carry) -> Carry:
    return lax.cond(carry.status == RUNNING, functools.partial(step, task), lambda c: c, carry)


def step(task: Task, carry: Carry) -> Carry:
    """Measure, steer, judge and move. The verdict follows the steering, which sees curvature."""
    reading = read(task, carry)
    site, steering = _steer(task, carry, reading)
    probe = _probe(task, carry, reading, site, steering)
    verdict = _judge(task, carry, reading, site, steering, probe)
    move = _move(task, carry, reading, site, steering, probe, verdict)

    polishing = _polishing(task, carry, reading, move, probe, verdict)
    running, stuck = verdict.status == RUNNING, move.stuck
    if task.watch is not None:
        state, optimality = reading.local.state, reading.residuals.optimality
        row = state.cost, largest(state.violation), optimality, move.jump.length
        task.watch(carry.steps, verdict.status, *row)
    return Carry(
        course=_next_course(task, carry, reading, move, polishing, verdict),
        stuck=stuck | (verdict.runaway & ~verdict.falling_back),
        ledger=verdict.ledger._replace(stuck=jnp.where(stuck, carry.ledger.stuck + 1, 0)),
        polishing=polishing,
        experience=_learn(task, carry, reading, move, verdict),
        ties=probe.ties,
        steps=carry.steps + running,
        trials=carry.trials + move.jump.trials,
        status=verdict.status,
        trace=_record(carry, move, running),
    )


def _is_polishing(carry: Carry, reading: Reading) -> Array:
    return carry.polishing.on | reading.residuals.optimal


def _steer(task: Task, carry: Carry, reading: Reading) -> tuple[Site, Steering]:
    """Move the SLF's time on, and ask the control law. A law that looks ahead moves it further."""
    solver, course, (local, residuals, _) = task.solver, carry.course, reading
    clock = task.polish.cold(course.clock) if task.warm is None else course.clock
    clock = task.polish.timed(clock, _is_polishing(carry, reading))
    local = local.weighted(course.point.cost_multiplier)
    state, clock = solver.slf.advance(clock, local, residuals, task.tol, carry.stuck)
    resting, learning = residuals.optimal | residuals.dead_end, task.algebra.learning
    # After the last step, the curvature matters only to an ending.
    is_needed = (carry.status == RUNNING) & (resting | (carry.steps < task.max_steps))
    site = Site.at(
        dataclasses.replace(local, state=state),
        solver.slf,
        clock,
        solver.dynamics,
        optimal=residuals.optimal,
        resting=resting,
        stuck=carry.stuck,
        active=residuals.finite & is_needed,
        unrolled=task.unrolled,
        minimize=task.minimize,
        reuses=learning is not None and learning.reuses and not task.unrolled,
    )
    steering = steer_by(solver.control, site, course.control_memory)
    later = plan_of(steering).clock
    return site if later is None else dataclasses.replace(site, clock=later), steering


def _probe(task: Task, carry: Carry, reading: Reading, site: Site, steering: Steering) -> Probe:
    """Look beside any kinks that are at a tie, if the solve would otherwise end here."""
    if carry.ties is None:
        return Probe(None, jnp.array(False), None)
    # A root is judged by its values, so only a dead end of one is in doubt.
    ends = reading.residuals.dead_end if task.problem.goal == "root" else site.resting
    is_final = ends & site.active & ~jnp.asarray(steering.escaping) & ~carry.ledger.solved
    return carry.ties.probed(reading.local, task.own, task.tol, is_final)


def _judge(
    task: Task, carry: Carry, reading: Reading, site: Site, steering: Steering, probe: Probe
) -> Verdict:
    ledger, (local, residuals, experience) = carry.ledger, reading
    if experience.noise is not None:
        ledger = ledger._replace(refuted=experience.noise.refutes(local, ledger.best.cost))
    escaping = probe.found | steering.escaping
    has_fallback = task.solver.slf.fallback(site.clock, task.problem) is not None

    is_due = task.polish.is_due(site, steering.control, task.tol) | ~seldom(residuals.optimal)
    unfinished = is_due & carry.polishing.may_go_on(task, ledger.stuck)
    if task.warm is not None:  # An answer that is handed back as a warm start is left as it is.
        unfinished &= ~task.warm.trusted | (carry.steps > 0)
    return judge(task, ledger, local, residuals, escaping, carry.steps, has_fallback, unfinished)


def _move(
    task: Task,
    carry: Carry,
    reading: Reading,
    site: Site,
    steering: Steering,
    probe: Probe,
    verdict: Verdict,
) -> _Move:
    """Hold the control for as long as the step rule says."""
    slf, control, later = task.solver.slf, steering.control, plan_of(steering).clock
    site = dataclasses.replace(site, active=site.active & (verdict.status == RUNNING))
    site = slf.weigh(site, control)
    # S at a later time is worked out for the step rule alone, which may have no need of it.
    searched = site if later is None else site.seen_by(slf, later)
    jump = task.solver.step.jump(searched, steering, carry.course.step_memory)

    here, point = site.state.point, jump.point
    point = point.point if isinstance(point, State) else point
    placed, activates = task.polish.onto_active_set(
        site, point, task.tol, carry.polishing.may_begin_early
    )
    point = choose(carry.polishing.may_activate, placed, point)
    if probe.x is not None:
        beside = slf.confine(dataclasses.replace(here, x=probe.x), task.problem)
        point = choose(probe.found, beside, point)
    clock = task.polish.timed(slf.follow(site, control), None)
    # The units that are reported are a solution's, and not those of a polish that has diverged.
    units = choose(seldom(carry.ledger.solved), carry.course.units, reading.local.units)
    course = Course(point, here, units, clock, steering.memory, jump.memory)
    stuck = ~reading.residuals.finite | _are_same(here, point, site.local.eps)
    return _Move(site, searched, steering, jump, course, activates, stuck & ~verdict.retry)


def _are_same(before: Point, after: Point, eps: float) -> Array:
    def same(old: Array, new: Array) -> Array:
        return jnp.ravel(jnp.abs(new - old) <= eps * jnp.abs(old))

    return over_all(jnp.all, jax.tree.leaves(jax.tree.map(same, before, after)))


def _polishing(
    task: Task, carry: Carry, reading: Reading, move: _Move, probe: Probe, verdict: Verdict
) -> Polishing:
    troubled = move.stuck | probe.found | move.steering.escaping | verdict.retry
    if task.warm is not None:
        troubled |= task.polish.is_astray(move.site, move.steering.control, move.jump.length)
    is_on = _is_polishing(carry, reading) | move.activates
    return carry.polishing.after(is_on, verdict.ledger.solved, reading.residuals.finite, troubled)


def _next_course(
    task: Task, carry: Carry, reading: Reading, move: _Move, polishing: Polishing, verdict: Verdict
) -> Course:
    """That of the move, unless the evaluation, a warm start's polish or the attempt has failed."""
    back = backed_off(carry.course, move.steering.memory)
    course = choose(seldom(~reading.residuals.finite), back, move.course)
    if task.warm is not None:
        point, clock = task.polish.release(course.clock, course.point, task.problem)
        has_failed = _is_polishing(carry, reading) & ~polishing.on & (verdict.status == RUNNING)
        course = choose(seldom(has_failed), course._replace(point=point, clock=clock), course)
    afresh = restarted(task, course, verdict, carry.ledger.retries)
    return choose(seldom(verdict.retry), afresh, course)


def _learn(task: Task, carry: Carry, reading: Reading, move: _Move, verdict: Verdict) -> Experience:
    (local, _, experience), jump, least_cost = reading, move.jump, carry.ledger.best.cost
    if experience.noise is not None:
        patience = _IDLE_FIRST_ORDER if task.algebra.name == "none" else _IDLE
        stalls = move.stuck | (verdict.ledger.idle >= patience)
        if task.algebra.spares_hessian:
            # Secants through noise can set records by chance. A cost that rises shows it sooner.
            stalls |= (local.state.cost > least_cost) | (jump.trials > 1)
        promise = move.site.lie_derivative(move.steering.control)
        noise = experience.noise.after(local, promise, jump.trials, stalls, least_cost)
        experience = experience._replace(noise=noise)
    reached = jump.point if move.site.reuses and isinstance(jump.point, State) else None
    return experience.after(reached, verdict.retry | (carry.stuck & move.stuck))


def _record(carry: Carry, move: _Move, running: Array) -> Trace | None:
    if carry.trace is None:
        return None
    site, state = move.searched, move.site.state
    rate = site.lie_derivative(move.steering.control)
    of_step = [jnp.where(running, entry, jnp.nan) for entry in (rate, move.jump.length)]
    row = Trace(state.x, state.cost, largest(state.violation), site.value, *of_step)
    return with_row(carry.trace, carry.steps, row)
