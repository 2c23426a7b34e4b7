"""Executes an accelerator's code on the CPU, in float32, and counts what does not depend on speed.

    python -m bench.as_accelerator answers [--only hs71,layer] [--batch 256]
    python -m bench.as_accelerator waiting [--only arm]

`answers` gives the share that is good: a success, feasible to 1e-3, and within 1e-3 of the cost
that float64 reaches from there. `waiting` counts a step for each slot of the window, in use or not,
and each time that a step is taken again.
"""

import argparse
import os
from collections.abc import Callable
from operator import itemgetter
from typing import Any
from unittest import mock

import jax
import numpy as np

from bench.batches import CASES, Arrays
from ctoa._backend import window

TOLERANCE = 1e-3
# In `arm_mixed`, one member in a hundred has its target out of reach.
LARGE_BATCHES = {"arm": 2**18, "arm_mixed": 2**18, "decay": 2**18, "cartpole": 2**14}
AS_ACCELERATOR = {"CTOA_AS_ACCELERATOR": "1"}


def counted(solve: Callable[..., Any], data: Arrays) -> tuple[Any, int, int]:
    """The results, the trips of all slots of the window, and those of the slots in use."""
    advance, counts = window.advance, np.zeros(2, int)

    def count(going: np.ndarray) -> None:
        counts[:] += going.size, np.sum(going)

    def counting(*arguments: Any) -> Any:
        jax.debug.callback(count, arguments[-1][0])
        return advance(*arguments)

    with (
        mock.patch.object(window, "advance", counting),
        mock.patch.dict(os.environ, AS_ACCELERATOR),
    ):
        found = jax.device_get(jax.jit(jax.vmap(solve))(*data))
    return found, *counts


def costs(name: str, found: Any, data: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Each member's cost and violation, and the cost that float64 reaches from there, or NaN."""
    case = CASES[name]()  # A new one, as JAX keeps the float32 form of the other's arrays.
    data, found = jax.tree.map(lambda a: np.float64(a) if a.dtype.kind == "f" else a, (data, found))
    best = jax.jit(jax.vmap(lambda start, *own: case.solve(*own, warm_start=start)))(found, *data)

    def judged(x: Any) -> np.ndarray:
        members = (jax.tree.map(itemgetter(k), (x, *data)) for k in range(len(data[0])))
        return np.transpose([case.judge(*member) for member in members])

    return judged(found.x), np.where(best.success, judged(jax.device_get(best.x))[0], np.nan)


def answers(name: str, size: int) -> None:
    case = CASES[name]()
    data = case.batch(size)
    # Only a window has a place to count the trips, so even this batch gets one.
    with mock.patch.object(window, "slots_for", lambda *_: size // 4):
        found, _, trips = counted(case.solve, data)
    with jax.enable_x64():
        (cost, violation), least = costs(name, found, data)
    is_close = np.abs(cost - least) <= TOLERANCE * np.maximum(np.abs(least), 1e-2)
    good = np.mean(found.success & (violation <= TOLERANCE) & is_close)
    taken = trips / size - 1  # The last trip only judges the last point.
    steps = f"{found.steps.mean():6.2f} steps, {taken:6.2f} with those taken again"
    print(f"{name:10} good {good:6.1%} {steps}", flush=True)


def waiting(name: str, size: int) -> None:
    case = CASES[name.removesuffix("_mixed")]()
    data = case.batch(size)
    if name.endswith("_mixed"):
        data[0][99::100] *= 2

    def solve(*data: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = case.solve(*data)
        return solution.success, solution.steps

    (success, steps), executed, _ = counted(solve, data)
    print(
        f"{name:10}{size:7} members, {success.mean():.2%} solved. Executed over needed:",
        f"{executed / steps.sum():.2f}, and in step at least {steps.max() / steps.mean():.1f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["answers", "waiting"])
    parser.add_argument("--only", help="comma-separated case names")
    parser.add_argument("--batch", type=int, default=256)
    args = parser.parse_args()
    for title in (
        args.only.split(",") if args.only else CASES if args.what == "answers" else LARGE_BATCHES
    ):
        if args.what == "answers":
            answers(title, args.batch)
        else:
            waiting(title, LARGE_BATCHES[title])
