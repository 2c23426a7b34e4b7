"""Trains small networks on real data with optax optimizers, by gradients alone.

    python -m bench.training ctoa adam prodigy schedule_free muon [--tasks digits,text] [--seeds 3]

Prints each optimizer's final loss on held-out data, as the median over seeds. `adam` is the one of
five learning rates, under a cosine schedule, that trains lowest. The others run once, untuned.
"""

import argparse
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import ctoa
from bench import training_tasks
from bench.training_tasks import Task

TASKS = {task.__name__: task for task in training_tasks.REPORTED + training_tasks.FURTHER}
OPTIMIZERS: dict[str, Callable[[Array, int], optax.GradientTransformation]] = {
    "ctoa": lambda rate, steps: ctoa.as_optax(),
    "adam": lambda rate, steps: optax.adam(optax.cosine_decay_schedule(rate, steps)),
    "adam_default": lambda rate, steps: optax.adam(1e-3),
    "prodigy": lambda rate, steps: optax.contrib.prodigy(),
    "schedule_free": lambda rate, steps: optax.contrib.schedule_free_adamw(),
    "muon": lambda rate, steps: optax.contrib.muon(0.02, adam_learning_rate=1e-3),
}
ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


def trainer(task: Task, make: Callable[[Any, int], optax.GradientTransformation]) -> Callable:
    """(key, setting) -> the final losses on the training data and on the held-out data."""
    order = np.random.default_rng(0).permutation(len(task.inputs))
    x, y = jnp.asarray(task.inputs[order]), jnp.asarray(task.targets[order])
    cut = len(order) * 4 // 5

    @jax.jit
    def run(key: Array, setting: Any) -> tuple[Array, Array]:
        optimizer = make(setting, task.steps)

        def step(carry: tuple, key: Array) -> tuple[tuple, None]:
            weights, state = carry
            rows = jax.random.randint(key, (task.batch,), 0, cut)
            grads = jax.grad(task.loss)(weights, x[rows], y[rows])
            updates, state = optimizer.update(grads, state, weights)
            return (optax.apply_updates(weights, updates), state), None

        key, *keys = jax.random.split(key, task.keys + 1)
        weights = task.init(keys)
        start = weights, optimizer.init(weights)
        (weights, state), _ = jax.lax.scan(step, start, jax.random.split(key, task.steps))
        if isinstance(state, optax.contrib.ScheduleFreeState):
            weights = optax.contrib.schedule_free_eval_params(state, weights)
        return task.loss(weights, x[:cut], y[:cut]), task.loss(weights, x[cut:], y[cut:])

    return run


def held_out_loss(task: Task, name: str, seeds: int) -> float:
    run = trainer(task, OPTIMIZERS[name])

    def medians(rate: float) -> tuple[float, float]:
        losses = [run(jax.random.key(seed), rate) for seed in range(seeds)]
        return tuple(np.median(np.nan_to_num(losses, nan=np.inf), axis=0))

    return min(map(medians, ADAM_RATES if name == "adam" else [0.0]))[1]


def compare_cost() -> None:
    """A whole training step of the transformer beside Adam's, and the size of the state."""
    task = training_tasks.transformer()
    weights = task.init(list(jax.random.split(jax.random.key(0), task.keys)))
    x, y = task.inputs[: task.batch], task.targets[: task.batch]
    loops = []
    for optimizer in (ctoa.as_optax(), optax.adam(1e-3)):

        def step(_: int, carry: tuple, optimizer: Any = optimizer) -> tuple:
            updates, state = optimizer.update(jax.grad(task.loss)(carry[0], x, y), *carry[::-1])
            return optax.apply_updates(carry[0], updates), state

        start = weights, optimizer.init(weights)
        loop = jax.jit(lambda carry, step=step: jax.lax.fori_loop(0, 30, step, carry))
        loops.append((loop.lower(start).compile(), start))

    def seconds(loop: Callable, start: tuple) -> float:
        clock = time.perf_counter()
        jax.block_until_ready(loop(start))
        return time.perf_counter() - clock

    ours, adams = np.min([[seconds(*loop) for loop in loops] for _ in range(10)], axis=0)
    copies = optax.tree.size(loops[0][1][1]) / optax.tree.size(weights)
    print(f"transformer step: {ours / adams:.2f} times Adam's; state: {copies:.3f} copies")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("optimizers", nargs="*", help=", ".join(OPTIMIZERS))
    parser.add_argument("--tasks", default=",".join(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if not args.optimizers:
        return compare_cost()

    print(f"{'':12}", *(f"{name:>13}" for name in args.optimizers))
    table = []
    for title in args.tasks.split(","):
        task = TASKS[title]()
        table.append([held_out_loss(task, name, args.seeds) for name in args.optimizers])
        print(f"{title:12}", *(f"{loss:13.4g}" for loss in table[-1]), flush=True)
    ratios = np.array(table)[:, :1] / table
    print(f"{'first / each':12}", *(f"{geometric_mean(column):13.2f}" for column in ratios.T))


if __name__ == "__main__":
    main()
