"""Untuned `as_optax` on training jobs, beside Adam at its best rate and Adam at 1e-3.

    python -m bench.jobs [NAME ...]

With no name it runs the jobs that the defaults were not settled on, and "settled" names the others.
A loss is the median of three seeds. Adam gets the best of six rates under a cosine decay, and where
the target moves also without one. Times are CPU seconds of whole steps on one core, in float32.
"""

import sys
import time
from collections.abc import Callable
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import ctoa
from bench import settled_jobs, unseen_jobs
from bench.harness import use_one_core
from bench.job import Job, trainer

RATES, SEEDS = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1), 3
COLUMNS = "loss x{:.2f}  over plain x{:.2f}  step x{:.2f}"


def results(job: Job, make: Callable, rates: tuple[float, ...]) -> tuple[float, float]:
    """The least loss of any rate, and the least time of a run."""
    score = jax.jit(job.score or (lambda w: job.loss(w, jr.key(1), jnp.array(job.steps), 2048)))
    train, losses, times = trainer(job, make), [], []
    for rate in rates:
        for seed in range(SEEDS):
            clock = time.process_time()
            weights = jax.block_until_ready(train(jr.key(seed), rate))
            times.append(time.process_time() - clock)
            losses.append(score(weights))
    medians = np.median(np.nan_to_num(losses, nan=np.inf).reshape(-1, SEEDS), axis=1)
    return medians.min(), min(times)


def compare(job: Job) -> tuple[float, float, float]:
    loss, seconds = results(job, lambda _: ctoa.as_optax(), (0.0,))
    adams = [lambda rate: optax.adam(optax.cosine_decay_schedule(rate, job.steps))]
    best = min(results(job, make, RATES)[0] for make in adams + [optax.adam] * job.moves)
    plain, plain_seconds = results(job, optax.adam, (1e-3,))
    return loss / best, loss / plain, seconds / plain_seconds


def main() -> None:
    use_one_core()
    names, table = sys.argv[1:], []
    named = [job for job in settled_jobs.JOBS + unseen_jobs.JOBS if job.__name__ in names]
    for make in settled_jobs.JOBS if "settled" in names else named or unseen_jobs.JOBS:
        table.append(compare(make()))
        print(f"{make.__name__:12}", COLUMNS.format(*table[-1]), flush=True)
    print("over Adam's:", COLUMNS.format(*map(geometric_mean, np.transpose(table))))


if __name__ == "__main__":
    main()
