"""Implicit derivatives on the batch workloads: their accuracy, time and memory.

python -m bench.derivatives

The Jacobian of x in p is compared with central differences of Ipopt's answers, for each member
whose active set is the same in all of those. Time is that of `value_and_grad` over that of the
solve alone. Memory is what XLA reserves for the gradient, at two step limits.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from bench import harness
from bench.workloads import BATCH, Workload

MEMBERS, STEP, BATCH_SIZE = 16, 1e-5, 256


def _active(w: Workload, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    pairs = [(x, w.bounds)] + ([(w.c(np, x, p), w.limits)] if w.c else [])
    return np.concatenate([np.abs(v - side) < 1e-7 for v, sides in pairs for side in sides])


def errors(w: Workload) -> list[float]:
    """The relative error of each comparable member's Jacobian, in the Frobenius norm."""
    ps = harness.draws(w, MEMBERS)

    def answer(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = harness.solve(w, p).x
        return x, x

    jacobians, xs = jax.jit(jax.vmap(jax.jacrev(answer, has_aux=True)))(ps)
    found, steps = [], STEP * np.eye(ps.shape[1])
    for p, x, jacobian in zip(ps, xs, jacobians, strict=True):
        nearby = np.concatenate([p + steps, p - steps])
        answers = harness.peer(w, nearby, "ipopt", tol=1e-12, bound_relax_factor=0)()
        sets = np.array([_active(w, *pair) for pair in zip(answers, nearby, strict=True)])
        same_minimum = np.abs(answers - x).max() < 1e-2
        if same_minimum and (sets == sets[0]).all():
            differences = np.subtract(*np.split(answers, 2)).T / (2 * STEP)
            found.append(np.linalg.norm(jacobian - differences) / np.linalg.norm(differences))
    return found


def costs(w: Workload) -> tuple[float, list[int]]:
    ps = jnp.asarray(harness.draws(w, BATCH_SIZE))

    def loss(ps: jax.Array, max_steps: int) -> jax.Array:
        return jnp.sum(jax.vmap(partial(harness.solve, w, max_steps=max_steps))(ps).x ** 2)

    alone = jax.jit(partial(loss, max_steps=100)).lower(ps).compile()
    with_gradient = [
        jax.jit(jax.value_and_grad(partial(loss, max_steps=limit))).lower(ps).compile()
        for limit in (100, 100_000)
    ]
    # Taking turns lets both see the same state of the machine.
    turns = [
        [harness.least_seconds(partial(fn, ps), 1) for fn in (alone, with_gradient[0])]
        for _ in range(7)
    ]
    seconds = np.min(turns, axis=0)
    return seconds[1] / seconds[0], [
        fn.memory_analysis().temp_size_in_bytes for fn in with_gradient
    ]


def main() -> None:
    harness.use_one_core_and_float64()
    for title, make in tqdm(BATCH.items(), desc="workloads"):
        found, (ratio, memory) = errors(make()), costs(make())
        tqdm.write(
            f"{title:10} largest error {max(found):.1e} on {len(found)} of {MEMBERS} members; "
            f"time x{ratio:.2f}; memory {memory[0]} B at 100 steps, {memory[1]} B at 100,000"
        )


if __name__ == "__main__":
    main()
