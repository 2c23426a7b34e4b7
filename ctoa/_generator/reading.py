"""The problem at a step's point, and how far that is from the target of this solve."""

from typing import NamedTuple

from ctoa._generator.carry import Carry
from ctoa._generator.course import Course
from ctoa._generator.evaluation import Experience, evaluate
from ctoa._generator.task import Task
from ctoa._iterate.contradiction import Contradiction
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import RECORD, Residuals, measure


class Reading(NamedTuple):
    """What one evaluation shows, and the experience with that entered."""

    local: Local
    residuals: Residuals
    experience: Experience


def read(task: Task, carry: Carry) -> Reading:
    course, ledger, problem, tol = carry.course, carry.ledger, task.problem, task.tol
    local, experience = evaluate(
        task, course.point, course.units, carry.experience, ledger.best.cost
    )
    residuals, weighted = measure(local, tol, task.x0), local.weighted(course.point.cost_multiplier)
    on_target = task.polish.is_optimal(
        task.solver.slf, course.clock, weighted, residuals.optimal, tol
    )
    residuals = residuals._replace(optimal=residuals.finite & on_target)
    residuals = _with_cost_multiplier(task, course, residuals)
    if problem.is_quadratic and problem.constraint_count:
        residuals = residuals._replace(contradiction=Contradiction.at(local, tol, ledger.extent))
    confirmed, experience = experience.confirming(residuals.optimal)
    optimal = residuals.optimal & (confirmed | ledger.solved)
    return Reading(local, residuals._replace(optimal=optimal), experience)


def _with_cost_multiplier(task: Task, course: Course, residuals: Residuals) -> Residuals:
    weight = course.point.cost_multiplier
    if weight is None:
        return residuals
    # On the way to a Fritz John point, ever larger multipliers meet any tolerance. Only a cost
    # multiplier that has stopped falling shows a KKT point.
    vanished = weight <= task.tol
    falling = weight < RECORD * course.previous.cost_multiplier
    stationary = (residuals.infeasibility <= task.tol) & (weight * residuals.optimality <= task.tol)
    return residuals._replace(
        optimal=residuals.optimal & ~falling & ~vanished,
        abnormal=residuals.finite & stationary & vanished,
    )
