"""Where the method is, and how it gets there at a start, a restart or after a failed evaluation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import irregular
from ctoa._base.pytrees import choose, with_bulk
from ctoa._generator.task import Task
from ctoa._generator.verdict import Verdict
from ctoa._iterate.clearance import undo_idle_push
from ctoa._iterate.units import Units
from ctoa._problem.limits import CLEARANCE
from ctoa.dynamics import Point


class Course(NamedTuple):
    """The next point to evaluate, the one before it, and what the parts remember."""

    point: Point
    previous: Point
    units: Units
    clock: Any
    control_memory: Any
    step_memory: Any


def first_course(task: Task) -> Course:
    problem, warm = task.problem, task.warm
    x = task.x0 if warm is None else warm.x
    units = Units.unknown(problem.bounds.clip(x), problem.constraint_count)
    if problem.sizes is not None:
        units = dataclasses.replace(units, variables=units.variables * problem.sizes.variables)
    units = task.polish.first_units(problem, x, units)
    course = _from(task, x, units)
    start = undo_idle_push(problem, x, course.point.x)
    course = course._replace(point=dataclasses.replace(course.point, x=start))
    # Zero and the bounds are favourite starts, and where norms and logarithms have no slope. If
    # the start fails, there is a point nearby to back off to.
    nudge = CLEARANCE * units.variables * irregular(x)
    nearby = problem.bounds.well_inside(course.point.x + nudge, units.variables)
    course = course._replace(previous=dataclasses.replace(course.point, x=nearby))
    if warm is None:
        return course
    point, clock = task.solver.slf.resume(
        Point(x, warm.multipliers, x[:0]), warm.bound_multipliers, warm.clock, problem, units
    )
    resumed = course._replace(point=task.solver.dynamics.start(point), clock=clock)
    return choose(warm.trusted, resumed, course)


def restarted(task: Task, course: Course, verdict: Verdict, retries: Array) -> Course:
    """A new attempt in place of this course, after `retries` earlier restarts."""
    units = course.units.reopened()
    if task.warm is not None:  # After a warm start that failed, the next attempt is the first.
        peak = jnp.where(task.warm.trusted & (retries == 0), 0, units.cost_peak)
        units = dataclasses.replace(units, cost_peak=peak)
    afresh = _from(task, verdict.restart_at, units)
    clock = choose(verdict.recalled, course.clock, afresh.clock)
    if (other := task.solver.slf.fallback(afresh.clock, task.problem)) is not None:
        clock = choose(verdict.falling_back, other, clock)
    memory = with_bulk(afresh.control_memory, course.control_memory)
    return afresh._replace(previous=course.previous, clock=clock, control_memory=memory)


def backed_off(course: Course, control_memory: Any) -> Course:
    """A step is accepted on values alone. If the derivatives then fail, half of it is undone."""
    halfway = jax.tree.map(lambda a, b: a + (b - a) / 2, course.previous, course.point)
    memory = with_bulk(course.control_memory, control_memory)
    return course._replace(point=halfway, control_memory=memory)


def _from(task: Task, x: Array, units: Units) -> Course:
    solver = task.solver
    point = Point(x, jnp.zeros_like(units.constraints), x[:0])
    point, clock = solver.slf.start(point, task.problem, units)
    point = solver.dynamics.start(point)
    return Course(point, point, units, clock, solver.control.start(point), solver.step.start(point))
