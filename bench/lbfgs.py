"""What a step of `lbfgs` costs beside one of `optax.lbfgs`.

    python -m bench.lbfgs [cutest] [optax]

`cutest` takes the unconstrained problems that both solve. `optax` runs the loop of optax's manual
on a small network, through `as_optax`.
"""

import json
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ctoa
from bench import cutest, solvers, training_tasks
from bench.harness import in_turns, use_one_core_and_float64


def on_cutest() -> None:
    gradients, times = [], []
    for entry in json.loads(Path(__file__).with_name("problems.json").read_text()):
        p = cutest.load(entry["name"], entry["module"])
        if p.bounded or p.cl.size:
            continue
        x0 = jnp.asarray(p.x0)
        ours = jax.jit(lambda x, p=p: ctoa.minimize(p.f, x, ctoa.methods.lbfgs()))
        found, theirs = ours(x0), solvers.optax_lbfgs(p)
        if found.success and found.steps:
            # Each trial is one gradient, and the next step reuses the one that is accepted.
            gradients.append((int(found.stats["trials"]) + 1) / int(found.steps))
            _, solved, steps, _ = theirs()
            if solved:
                own, other = in_turns([lambda f=ours, x=x0: f(x), theirs], 9)
                times.append(own / int(found.steps) / (other / int(steps)))
        jax.clear_caches()
    print(f"{geometric_mean(gradients):.2f} gradients a step on {len(gradients)} problems")
    print(f"a step takes x{geometric_mean(times):.2f} that of optax.lbfgs on {len(times)}")


def through_optax(count: int = 40) -> None:
    for make in (training_tasks.digits, training_tasks.autoencoder, training_tasks.tumours):
        task = make()
        weights = task.init(list(jax.random.split(jax.random.key(0), task.keys)))

        def loss(w: Any, task: Any = task) -> jax.Array:
            return task.loss(w, task.inputs[:512], task.targets[:512])

        def run(optimizer: Any, weights: Any, loss: Any = loss) -> jax.Array:
            def step(_: int, carry: tuple) -> tuple:
                w, state = carry
                value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
                change, state = optimizer.update(
                    grad, state, w, value=value, grad=grad, value_fn=loss
                )
                return optax.apply_updates(w, change), state

            return loss(jax.lax.fori_loop(0, count, step, (weights, optimizer.init(weights)))[0])

        both = ctoa.as_optax(ctoa.methods.lbfgs(), keep_gradient=True), optax.lbfgs()
        runs = [jax.jit(run, static_argnums=0).lower(o, weights).compile() for o in both]
        ours, theirs = in_turns([lambda f=f, w=weights: f(w) for f in runs])
        losses = np.array([f(weights) for f in runs])
        print(f"{make.__name__:12} step x{ours / theirs:.2f}, loss x{losses[0] / losses[1]:.2f}")


if __name__ == "__main__":
    use_one_core_and_float64()
    wanted = sys.argv[1:] or ["cutest", "optax"]
    if "optax" in wanted:
        through_optax()
    if "cutest" in wanted:
        on_cutest()
