"""What a repeated eager call costs, beside tracing the functions once and the compiled solve.

python -m bench.eager
"""

from functools import partial

import jax
import jax.numpy as jnp

from bench import harness
from bench.workloads import BATCH, Workload

REPEATS = 200


def trace(w: Workload, p: jax.Array) -> None:
    jax.make_jaxpr(lambda x, p: (w.f(jnp, x, p), w.c and w.c(jnp, x, p)))(w.x0, p)


def main() -> None:
    harness.use_one_core_and_float64()
    for title, make in BATCH.items():
        w = make()
        p, solve = harness.draws(w, 1)[0], partial(harness.solve, w)
        runs = partial(solve, p), partial(trace, w, p), partial(jax.jit(solve), p)
        eager, tracing, compiled = (harness.least_seconds(run, REPEATS) for run in runs)
        print(
            f"{title:10} eager {eager * 1e3:5.2f} ms, tracing {tracing * 1e3:5.2f} ms, "
            f"compiled {compiled * 1e3:5.2f} ms: x{eager / (tracing + compiled):.2f}"
        )


if __name__ == "__main__":
    main()
