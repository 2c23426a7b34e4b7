"""A training job, and its loop."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jax import Array

from bench.training_tasks import layer


class Job(NamedTuple):
    init: Callable[[Array], Any]
    loss: Callable[[Any, Array, Array, int], Array]  # weights, key, step, size of the batch
    batch: int
    steps: int
    score: Callable[[Any], Array] | None = None  # By default, the loss on a large fresh batch.
    moves: bool = False


def network(key: Array, *sizes: int) -> list:
    return list(map(layer, jr.split(key, len(sizes) - 1), itertools.pairwise(sizes), strict=True))


def some(key: Array, count: int, *arrays: Any) -> list[Array]:
    rows = jr.randint(key, (count,), 0, len(arrays[0]))
    return [jnp.asarray(array)[rows] for array in arrays]


def trainer(job: Job, make: Callable[[Any], optax.GradientTransformation]) -> Callable:
    @jax.jit
    def train(key: Array, rate: float) -> Any:
        optimizer, weights = make(rate), job.init(key)

        def step(k: Array, carry: tuple) -> tuple:
            grads = jax.grad(job.loss)(carry[0], jr.fold_in(key, 1000 + k), k, job.batch)
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, job.steps, step, (weights, optimizer.init(weights)))[0]

    return train
