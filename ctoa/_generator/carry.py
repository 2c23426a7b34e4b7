"""What the loop carries from step to step, and what is kept of it at the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._generator.course import Course, first_course
from ctoa._generator.evaluation import Experience
from ctoa._generator.ledger import Candidate, Ledger
from ctoa._generator.polishing import Polishing
from ctoa._generator.task import Task
from ctoa._generator.ties import Ties
from ctoa._iterate.local import normalized
from ctoa._iterate.units import Units
from ctoa._result.status import RUNNING
from ctoa._result.trace import Trace, blank_trace
from ctoa.dynamics import Point


class Outcome(NamedTuple):
    """The best point and the last one, with the state of the solve that a warm start needs."""

    best: Candidate
    last: Point
    status: Array
    steps: Array
    trials: Array
    units: Units
    clock: dict[str, Array]
    trace: Trace | None


class Carry(NamedTuple):
    """Everything that changes during a solve.

    Attributes:
        stuck: Whether the last step went nowhere, or ran away while infeasible.
        trials: How many points the step rule has evaluated.
    """

    course: Course
    stuck: Array
    ledger: Ledger
    polishing: Polishing
    experience: Experience
    ties: Ties | None
    steps: Array
    trials: Array
    status: Array
    trace: Trace | None

    @classmethod
    def first(cls, task: Task) -> Carry:
        course = first_course(task)
        x = course.point.x
        count = jnp.zeros_like(x, jnp.int32, shape=())
        return cls(
            course,
            count > 0,
            Ledger.blank(course.point, task.problem.goal == "fit"),
            Polishing.first(task.polish.resumes(course.clock, task.tol)),
            Experience.blank(task, course.point),
            Ties.blank(x) if task.may_tie and task.finishes else None,
            count,
            count,
            count + RUNNING,
            blank_trace(x, task.recorded) if task.recorded else None,
        )

    def outcome(self, task: Task) -> Outcome:
        clock = lax.stop_gradient(task.solver.slf.remember(self.course.clock))
        last = normalized(self.course.previous)
        last = Point(last.x, last.multipliers, last.slack[:0])
        counts = self.status, self.steps, self.trials
        return Outcome(self.ledger.best, last, *counts, self.course.units, clock, self.trace)
