"""Smoothed derivatives of linear programs, beside their closed forms and the exact gradient's time.

python -m bench.smoothing
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import ctoa
from bench.harness import use_one_core_and_float64

BATCH, WEIGHT = 256, 0.1


def box(prices: Any, **options: Any) -> Any:
    start = jnp.zeros_like(prices)
    return ctoa.minimize(lambda x: prices @ x, start, bounds=(-1, 1), **options).x


def box_slopes(prices: np.ndarray, weight: float) -> np.ndarray:
    """On the path, p (1 - x²) + 2 μ x = 0, so x = -p / (μ + r) with r² = μ² + p²."""
    r = np.hypot(weight, prices)
    return np.diag(-weight / (r * (weight + r)))


def simplex(prices: Any, **options: Any) -> Any:
    options |= {"bounds": (0, None), "constraints": ctoa.Constraint(jnp.sum, 1, 1)}
    return ctoa.minimize(lambda x: prices @ x, jnp.zeros_like(prices), **options).x


def simplex_slopes(prices: np.ndarray, weight: float) -> np.ndarray:
    """On the path, x = μ / (p + y), with the y that makes it sum to 1."""
    gaps = np.asarray(prices, float) - prices.min()
    y = brentq(lambda y: np.sum(weight / (gaps + y)) - 1, weight, weight * gaps.size, xtol=1e-300)
    give = weight / (gaps + y) ** 2
    return np.outer(give, give) / give.sum() - np.diag(give)


def flows_of_grid(side: int) -> tuple[np.ndarray, np.ndarray]:
    """What each edge, rightwards or downwards, takes from each node; and what the nodes supply."""
    nodes = np.eye(side**2).reshape(side, side, -1)
    edges = nodes[:, :-1] - nodes[:, 1:], nodes[:-1] - nodes[1:]
    return np.vstack([e.reshape(-1, side**2) for e in edges]).T, nodes[0, 0] - nodes[-1, -1]


def path(prices: Any, **options: Any) -> Any:
    flows, supply = flows_of_grid(5)
    balance = ctoa.Constraint(lambda x: flows @ x, supply, supply)
    options |= {"bounds": (0, None), "constraints": balance}
    return ctoa.minimize(lambda x: prices**2 @ x, jnp.zeros_like(prices), **options).x


def seconds(solve: Callable[[Any], Any], prices: np.ndarray) -> float:
    loss = jax.value_and_grad(lambda p: jnp.sum(jnp.sin(solve(p) + jnp.arange(p.size))))
    run, times = jax.jit(jax.vmap(loss)), []
    for _ in range(6):
        clock = time.process_time()
        jax.block_until_ready(run(prices))
        times.append(time.process_time() - clock)
    return min(times)


def main() -> None:
    use_one_core_and_float64()
    prices = np.random.default_rng(0).normal(size=(BATCH, 40))
    for solve, slopes in ((box, box_slopes), (simplex, simplex_slopes), (path, None)):
        smooth = partial(solve, smoothing=WEIGHT)
        line = f"{solve.__name__:8} time {seconds(smooth, prices) / seconds(solve, prices):.2f}"
        if slopes is not None:
            wanted = slopes(prices[0], WEIGHT)
            error = np.abs(jax.jit(jax.jacrev(smooth))(prices[0]) - wanted).max()
            line += f", error {error / np.abs(wanted).max():.0e}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
