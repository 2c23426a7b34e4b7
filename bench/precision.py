"""The batch workloads in float32, against float64: the cost, x, and x's derivatives in the data.

python -m bench.precision

Errors are relative to the largest entry. A draw is left out if its derivatives are not defined to
that accuracy, because a limit is weakly active in float64, or if float32 ends in another minimum.
"""

from functools import partial

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import ctoa
from bench import harness
from bench.workloads import BATCH, Workload

MATCH = 1e-3
# At a vertex the derivatives are all zero, and float64 gives only its rounding. An array counts as
# no smaller than this, so float32 must then stay below 1e-6.
NOTHING = 1e-3
# A limit is weakly active if its distance and its multiplier are below this share of their kind.
WEAK = 1e-4
# Two answers this far apart, whose costs differ too, are different minima.
APART = 0.05


def with_derivatives(w: Workload, p: Array) -> tuple[Array, ctoa.Solution]:
    def solve(p: Array) -> tuple[Array, ctoa.Solution]:
        solution = harness.solve(w, p)
        return solution.x, solution

    return jax.jacfwd(solve, has_aux=True)(p)


def error(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    low, high = (a.reshape(len(a), -1) for a in (low, high))
    return np.abs(low - high).max(1) / np.maximum(np.abs(high).max(1), NOTHING)


def is_weakly_active(w: Workload, ps: np.ndarray, solution: ctoa.Solution) -> np.ndarray:
    limited = [(solution.x, w.bounds, solution.bound_multipliers)]
    if w.c:
        values = np.array([w.c(np, x, p) for x, p in zip(solution.x, ps, strict=True)])
        limited.append((values, w.limits, solution.multipliers[0]))
    weak = np.zeros(len(ps), bool)
    for values, (lower, upper), forces in limited:
        near = np.minimum(values - lower, upper - values) < WEAK * np.abs(values).max(1)[:, None]
        faint = np.abs(forces) <= WEAK * np.abs(forces).max(1)[:, None]
        weak |= (near & faint & np.not_equal(lower, upper)).any(1)
    return weak


def main() -> None:
    for title, make in tqdm(BATCH.items(), desc="workloads"):
        w, found = make(), []
        ps = harness.draws(w, 1024)
        for x64 in (False, True):
            with jax.enable_x64(x64):
                w = make()  # JAX would reuse its float32 copies of the arrays in it.
                found.append(jax.device_get(jax.jit(jax.vmap(partial(with_derivatives, w)))(ps)))
        (low_slopes, low), (high_slopes, high) = found
        costs, points, slopes = map(
            error, (low.fun, low.x, low_slopes), (high.fun, high.x, high_slopes), strict=True
        )
        weak = is_weakly_active(w, ps, high)
        elsewhere = low.success & high.success & (points > APART) & (costs > MATCH) & ~weak
        kept = ~weak & ~elsewhere
        shares = [
            (low.success & (e <= MATCH))[kept].mean()
            for e in (costs, points, np.maximum(points, slopes))
        ]
        tqdm.write(
            f"{title:10} SUCCESS {low.success.mean():.1%}; within {MATCH:g}: cost {shares[0]:.1%}, "
            f"x {shares[1]:.1%}, and its derivatives too {shares[2]:.1%}; left out: {weak.sum()} "
            f"weakly active, {elsewhere.sum()} elsewhere; steps {low.steps.mean():.1f} and "
            f"{high.steps.mean():.1f}"
        )


if __name__ == "__main__":
    main()
