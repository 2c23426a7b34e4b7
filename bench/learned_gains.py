"""Learns the default solver's gains by unrolling it, and tries them on unseen problems.

python -m bench.learned_gains [--workload portfolio]

The loss is the mean logarithm of the distance to the answer after a few steps.
"""

import argparse

import jax
import jax.numpy as jnp
import optax
from tqdm import trange

import ctoa
from bench import harness
from bench.workloads import BATCH

TRAINING, UNSEEN, UNROLLED_STEPS, UPDATES = 64, 512, 7, 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", default="portfolio", choices=BATCH)
    w = BATCH[parser.parse_args().workload]()
    jax.config.update("jax_enable_x64", True)

    def solver(log_gains: jax.Array) -> ctoa.Solver:
        barrier, width = jnp.exp(log_gains)
        return ctoa.methods.interior_point(barrier=barrier, width=width)

    def solve(log_gains: jax.Array, ps: jax.Array) -> ctoa.Solution:
        return jax.vmap(lambda p: harness.solve(w, p, solver=solver(log_gains)))(ps)

    def loss(log_gains: jax.Array, ps: jax.Array, answers: jax.Array) -> jax.Array:
        def last_iterate(p: jax.Array) -> jax.Array:
            run = ctoa.init(
                **harness.statement(w, p), solver=solver(log_gains), differentiable=True
            )
            return jax.lax.fori_loop(0, UNROLLED_STEPS, lambda _, run: ctoa.step(run), run).x

        misses = jnp.sum((jax.vmap(last_iterate)(ps) - answers) ** 2, axis=1)
        return jnp.mean(jnp.log10(misses + 1e-20)) / 2

    slf = ctoa.methods.interior_point().slf
    default = learned = jnp.log(jnp.array([slf.barrier, slf.width]))
    solve_fully, gradient = jax.jit(solve), jax.jit(jax.grad(loss))
    training, unseen = harness.draws(w, TRAINING, seed=0), harness.draws(w, UNSEEN, seed=1)
    answers = solve_fully(default, training).x
    optimizer = optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(0.3, UPDATES)))
    state = optimizer.init(learned)
    for _ in trange(UPDATES, desc="learning"):
        update, state = optimizer.update(gradient(learned, training, answers), state)
        learned = optax.apply_updates(learned, update)

    answers = solve_fully(default, unseen).x
    for name, gains in (("default", default), ("learned", learned)):
        full, distance = solve_fully(gains, unseen), 10 ** jax.jit(loss)(gains, unseen, answers)
        print(
            f"{name}: barrier {jnp.exp(gains[0]):.1e}, width {jnp.exp(gains[1]):.1e}; on unseen "
            f"problems: distance {distance:.1e} after {UNROLLED_STEPS} steps, "
            f"{full.steps.mean():.1f} steps to solve, {full.success.mean():.1%} solved"
        )


if __name__ == "__main__":
    main()
