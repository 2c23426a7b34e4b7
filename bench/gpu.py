"""Checks ctoa on a GPU against the CPU, times it beside its peers, and prints a table for a report.

    python -m bench.gpu [--only hs71,layer] [--cpu]

The GPU works in float32 and the CPU in float64. With --cpu, the CPU executes an accelerator's code
on a few members: that tries this script, and its times say nothing about a GPU.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import ctoa
from bench.batches import CASES, Arrays, Case
from bench.harness import least_seconds

# Each case's largest batch, which fits in a few gigabytes.
LARGEST = {
    "hs71": 10**5,
    "arm": 10**5,
    "cartpole": 10**4,
    "filter": 10**5,
    "layer": 10**4,
    "fit": 10**5,
}
BATCHES, FEW = (10**3, 10**4, 10**5), 16
# A nonconvex member may end in another minimum, so this share must be within the tolerance.
AGREEING, TOLERANCE = 0.9, 1e-2
# The width of the network's layers, and the rows in its batch.
WIDTH, FEW_WIDTH = 1024, 16


def answers_and_slopes(case: Case, data: Arrays) -> list[np.ndarray]:
    """Each member's x, and the gradient of ‖x‖² in its data."""

    def size(data: Arrays) -> tuple[jax.Array, jax.Array]:
        x = ravel_pytree(case.solve(*data).x)[0]
        return x @ x, x

    def both(*data: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes, x = jax.grad(size, has_aux=True)(data)
        return x, ravel_pytree(slopes)[0]

    return list(map(np.asarray, jax.jit(jax.vmap(both))(*data)))


def agreement(name: str, members: int) -> list[float]:
    """The shares of the answers and of the derivatives that are close to the CPU's."""
    data = CASES[name]().batch(members)
    found = answers_and_slopes(CASES[name](), data)
    with (
        mock.patch.dict(os.environ, CTOA_AS_ACCELERATOR="0"),
        jax.default_device(jax.devices("cpu")[0]),
        jax.enable_x64(),
    ):
        right = answers_and_slopes(CASES[name](), tuple(map(np.float64, data)))
    return [
        np.mean(np.abs(a - b).max(axis=1) <= TOLERANCE * np.abs(b).max(axis=1))
        for a, b in zip(found, right, strict=True)
    ]


def timed(solve: Callable[..., Any], data: Any) -> str:
    program = jax.jit(jax.vmap(solve)).lower(*data).compile()
    solved = np.mean(program(*data)[1])
    return f"{1e3 * least_seconds(partial(program, *data)):.1f} ms, {solved:.1%} solved"


def rows_of(name: str, batches: tuple[int, ...]) -> Iterator[str]:
    case = CASES[name]()

    def solve(*data: jax.Array) -> tuple[Any, jax.Array]:
        solution = case.solve(*data)
        return solution.x, solution.success

    for size in (size for size in batches if size <= LARGEST[name]):
        data = jax.device_put(case.batch(size))
        peer = f"{case.peer_name}: {timed(case.peer, data)}" if case.peer else ""
        yield f"| {name} | {size:,} | {timed(solve, data)} | {peer} |"


def training_step(optimizer: optax.GradientTransformation, width: int) -> str:
    """The time of a gradient and an update, for a network of four layers."""
    rng = np.random.default_rng(0)
    rows, *weights = jnp.asarray(rng.normal(size=(5, width, width)) / width**0.5, np.float32)

    def loss(weights: list[jax.Array]) -> jax.Array:
        values = rows
        for matrix in weights:
            values = jnp.tanh(values @ matrix)
        return jnp.mean((values - rows) ** 2)

    @jax.jit
    def step(weights: list[jax.Array], state: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    return (
        f"{1e3 * least_seconds(partial(step, *step(weights, optimizer.init(weights))), 20):.2f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated case names")
    parser.add_argument("--cpu", action="store_true", help="run it small on the CPU")
    args = parser.parse_args()
    if args.cpu:
        os.environ["CTOA_AS_ACCELERATOR"] = "1"
        jax.config.update("jax_platforms", "cpu")
    elif jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU. With --cpu this runs small on the CPU.")

    batches, members = ((FEW,), FEW) if args.cpu else (BATCHES, 4 * FEW)
    checks, times, wrong = [], [], []
    for name in args.only.split(",") if args.only else LARGEST:
        print(f"Compiling and running {name}.", file=sys.stderr, flush=True)
        shares = agreement(name, members)
        checks.append(f"| {name} | {shares[0]:.0%} | {shares[1]:.0%} |")
        wrong += [name] if min(shares) < AGREEING else []
        times += rows_of(name, batches)
    ours, adams = (
        training_step(optimizer, FEW_WIDTH if args.cpu else WIDTH)
        for optimizer in (ctoa.as_optax(), optax.adam(1e-3))
    )
    commit = subprocess.getoutput("git describe --always --dirty")
    print(f"ctoa {commit}, JAX {jax.__version__}, {jax.devices()[0].device_kind}, float32\n")
    print("| Case | Answers as on the CPU | Derivatives |", "| --- " * 3 + "|", *checks, sep="\n")
    print("\n| Case | Batch | ctoa | Peer |", "| --- " * 4 + "|", *times, sep="\n")
    print(f"| training step | | {ours} | Adam: {adams} |")
    if wrong:
        sys.exit(f"These differ from the CPU's: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
