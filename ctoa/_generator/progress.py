"""Prints a solve as it runs: a row for each step, or one bar for a whole batch."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ctoa._base.devices import is_spread
from ctoa._base.target import for_accelerator
from ctoa._generator.report import Answer
from ctoa._generator.task import Task
from ctoa._result.status import RUNNING, Status
from ctoa._result.summary import tally_in_words

# A batch is solved in up to this many parts, and the bar moves after each.
_PARTS = 20
# No part is made so small that it would leave an accelerator idle.
_LEAST_PART_ON_ACCELERATOR = 4096
# Up to each step number, how often a row is shown, so that a long solve fills a screen or two.
_THINNING = (50, 1), (500, 10), (np.inf, 100)


def with_progress(solve: Callable[[Task], Answer], task: Task) -> Answer:
    """`solve(task)`. Only `vmap` can tell that there is a batch, so both ways are staged."""
    arrays, rest = eqx.partition(task, eqx.is_array)

    watch = _Table(f"(algebra: {task.algebra.name}, curvature: {task.algebra.curvature})").show

    @custom_vmap
    def alone(arrays: Any) -> Answer:
        return solve(dataclasses.replace(eqx.combine(arrays, rest), watch=watch))

    @alone.def_vmap
    def together(size: int, batched: list[Any], arrays: Any) -> tuple[Answer, Any]:
        axes = jax.tree.map(lambda own: 0 if own else None, batched[0])

        def quiet(part: Any, count: int) -> Answer:
            each = jax.vmap(lambda own: solve(eqx.combine(own, rest)), (axes,), axis_size=count)
            return each(part)

        answers = _in_parts(quiet, arrays, batched[0], size)
        return answers, jax.tree.map(lambda _: True, answers)

    return alone(arrays)


def _in_parts(solve_all: Callable[..., Answer], arrays: Any, batched: Any, size: int) -> Answer:
    least = _LEAST_PART_ON_ACCELERATOR if for_accelerator() else 1
    length = max(-(-size // _PARTS), least)
    # Parts of a batch that is split over devices would each lie on one of them.
    if length >= size or is_spread(jax.tree.leaves(arrays)):
        answers = solve_all(arrays, size)
        show_ending(answers.outcome.status)
        return answers

    def solve_part(tally: Array, members: Array) -> tuple[Array, Answer]:
        rows = jnp.minimum(members, size - 1)
        part = jax.tree.map(lambda array, own: array[rows] if own else array, arrays, batched)
        answers = solve_all(part, length)
        tally += _tally(jnp.where(members < size, answers.outcome.status, RUNNING))
        _show_bar(tally, jnp.asarray(size))
        return tally, answers

    members = jnp.arange(-(-size // length) * length).reshape(-1, length)
    _, parts = lax.scan(solve_part, jnp.zeros(len(Status), jnp.int32), members)
    return jax.tree.map(lambda part: part.reshape(members.size, *part.shape[2:])[:size], parts)


def show_ending(status: Array) -> None:
    """The full bar, for solves that have all ended."""
    _show_bar(_tally(status), jnp.asarray(status.size))


def _tally(status: Array) -> Array:
    return jnp.stack([jnp.sum(status == int(ending), dtype=jnp.int32) for ending in Status])


@custom_vmap
def _show_bar(tally: Array, total: Array) -> tuple[()]:
    jax.debug.callback(_print_bar, tally, total)
    return ()


@_show_bar.def_vmap
def _show_one_bar(size: int, batched: list[bool], *counts: Array) -> tuple[tuple[()], tuple[()]]:
    summed = (a.sum(0) if own else size * a for a, own in zip(counts, batched, strict=True))
    return _show_bar(*summed), ()


def _print_bar(tally: Any, total: Any) -> None:
    tally, total = np.asarray(tally), int(total)
    done = int(tally.sum())
    bar = ("#" * (_PARTS * done // max(total, 1))).ljust(_PARTS, ".")
    line = f"\r[{bar}] {done:,} of {total:,}: {tally_in_words(tally)}"
    print(line, end="\n" if done == total else "", flush=True)


class _Table:
    """The rows of one solve."""

    def __init__(self, title: str) -> None:
        self._title, self._began = title, 0.0

    def show(self, *row: Array) -> None:
        jax.debug.callback(self._print, *lax.stop_gradient(row))

    def _print(self, *row: Any) -> None:
        step, status, cost, violation, optimality, length = (np.asarray(a).item() for a in row)
        if step == 0:
            self._began = time.perf_counter()
            columns = f"{'step':>5} {'cost':>15} infeasibility optimality  seconds   length"
            print(f"{columns}  {self._title}")
        every = next(every for last, every in _THINNING if step <= last)
        if status != RUNNING or step % every == 0:
            last = f"{length:8.3g}" if status == RUNNING else Status(status).name.rjust(8)
            errors = f"{cost:15.7e} {violation:13.1e} {optimality:10.1e}"
            print(f"{step:5} {errors} {time.perf_counter() - self._began:8.3f} {last}", flush=True)
