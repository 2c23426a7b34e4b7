"""How the time of a batch depends on its size, on stragglers and on the number of cores.

python -m bench.scaling [--only hs71,arm]

A straggler is a member whose gradient does not fit its cost, so that it runs until it gives up.
Each measurement is a process of its own, as JAX fixes its devices when it starts.
"""

import argparse
import multiprocessing
import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P
from tqdm import tqdm

import ctoa
from bench import harness
from bench.workloads import BATCH

SMALL, LARGE, STRAGGLER_EVERY = 1024, 100_000, 100


def by_size(title: str) -> str:
    harness.use_one_core_and_float64()
    w = BATCH[title]()

    small, large = (jnp.asarray(harness.draws(w, size)) for size in (SMALL, LARGE))
    programs = [
        jax.jit(jax.vmap(partial(harness.answer, w))).lower(ps).compile() for ps in (small, large)
    ]
    memory, large_memory = (p.memory_analysis().temp_size_in_bytes for p in programs)

    # The small batch is timed before and after, and by its mean, as one long run is a mean too.
    def small_times() -> list[float]:
        return [harness.least_seconds(partial(programs[0], small), 1) / SMALL for _ in range(10)]

    before, found = small_times(), []
    large_time = (
        harness.least_seconds(lambda: found.append(np.asarray(programs[1](large))), 1) / LARGE
    )
    time, solved = np.mean(before + small_times()), np.isfinite(found[0]).all(1).mean()
    growth = (large_memory - memory) / (LARGE - SMALL)
    return (
        f"time each x{large_time / time:.2f} at {LARGE:,}, {solved:.2%} solved; "
        f"scratch {memory / 1e3:.0f} kB, and {growth:.0f} B for each further member"
    )


def with_stragglers(title: str) -> str:
    harness.use_one_core_and_float64()
    w = BATCH[title]()
    ps, slow = jnp.asarray(harness.draws(w, SMALL)), np.arange(SMALL) % STRAGGLER_EVERY == 0

    def solve(p: jax.Array, is_slow: jax.Array) -> tuple[jax.Array, jax.Array]:
        def cost(x: jax.Array, p: jax.Array) -> jax.Array:
            ripple = jnp.sum(jnp.sin(1e6 * x) * (x - jax.lax.stop_gradient(x)))
            return w.f(jnp, x, p) + is_slow * ripple

        solution = ctoa.minimize(**harness.statement(w, p) | {"fun": cost})
        return solution.success, solution.steps

    together = jax.jit(jax.vmap(solve)).lower(ps, slow).compile()
    alone = (
        jax.jit(lambda *rows: jax.lax.map(lambda row: solve(*row), rows)).lower(ps, slow).compile()
    )
    seconds = [harness.least_seconds(partial(run, ps, slow), 5) for run in (together, alone)]
    success, steps = together(ps, slow)
    return (
        f"with {np.mean(~success):.1%} that fail after {steps[~success].mean():.0f} steps: "
        f"time x{seconds[0] / seconds[1]:.2f} of one by one"
    )


def on_cores(title: str, count: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])
    jax.config.update("jax_num_cpu_devices", count)
    jax.config.update("jax_enable_x64", True)
    w = BATCH[title]()
    with jax.set_mesh(jax.make_mesh((count,), ("batch",))):
        ps = jax.device_put(harness.draws(w, 4 * SMALL), P("batch"))
        compiled = jax.jit(jax.vmap(partial(harness.answer, w))).lower(ps).compile()
        return np.isfinite(np.asarray(compiled(ps))).all(1).sum() / harness.least_seconds(
            partial(compiled, ps), 5
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated workload names")
    only = parser.parse_args().only
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for title in tqdm(only.split(",") if only else BATCH, desc="workloads"):
            for measure in (by_size, with_stragglers):
                tqdm.write(f"{title:10} {pool.apply(measure, (title,))}")
            one, two = (pool.apply(on_cores, (title, count)) for count in (1, 2))
            tqdm.write(f"{title:10} two cores solve x{two / one:.2f} as many in a second as one")


if __name__ == "__main__":
    main()
