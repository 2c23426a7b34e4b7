"""Derivatives of the steps themselves."""

import jax
from jax import lax

from ctoa._generator import loop
from ctoa._generator.carry import Carry
from ctoa._generator.progress import show_ending
from ctoa._generator.report import Answer
from ctoa._generator.task import Task


def solve_unrolled(task: Task, max_steps: int) -> Answer:
    """The same steps in a loop of fixed length, which reverse mode can run backwards.

    Only the carry of each step is stored. The rest, matrices included, is computed again.
    """

    @jax.checkpoint
    def advance(carry: Carry, _: None) -> tuple[Carry, None]:
        return loop.step_if_running(task, carry), None

    # The last pass only judges the point that the last step reached.
    carry, _ = lax.scan(advance, Carry.first(task), length=max_steps + 1)
    if task.progress:  # Steps are run again in reverse mode, and would be printed twice.
        show_ending(carry.status)
    return Answer.of(carry.outcome(task), task)
