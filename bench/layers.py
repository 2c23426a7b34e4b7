"""Batches of quadratic programs and of curve fits, beside the solvers that are made for them.

    python -m bench.layers [qps] [fits]

Every member has data of its own, as in a learned layer. qpax and Optimistix run under `vmap`, and
PIQP and DAQP one by one, by their own clocks. Times are CPU seconds on one core, in float64.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench.harness import in_turns, use_one_core_and_float64

BATCH = 128


def batched(solves: dict[str, Callable], *arrays: Any) -> dict[str, tuple[Any, float]]:
    arrays = tuple(map(jnp.asarray, arrays))
    programs = [jax.jit(jax.vmap(solve)).lower(*arrays).compile() for solve in solves.values()]
    times = in_turns([lambda p=p: p(*arrays) for p in programs])
    return {name: (p(*arrays), t) for name, p, t in zip(solves, programs, times, strict=True)}


def report(title: str, runs: dict[str, tuple[Any, float]], cost: Callable) -> None:
    """Good means feasible, and within 1e-6 of the lowest cost that was found."""
    costs = {name: cost(np.asarray(xs)) for name, (xs, _) in runs.items()}
    lowest = np.min(list(costs.values()), axis=0)
    for name, (_, seconds) in runs.items():
        good = np.mean(costs[name] <= lowest + 1e-6 * np.maximum(np.abs(lowest), 1e-2))
        each, ratio = seconds / BATCH * 1e3, seconds / runs["ctoa"][1]
        print(f"{title:11}{name:11}{each:7.3f} ms each  x{ratio:<6.2f} good {good:.0%}", flush=True)


def with_ctoa(p: Any, q: Any, a: Any, b: Any, g: Any, h: Any) -> jax.Array:
    limits = [
        ctoa.Constraint(lambda x: a @ x - b, 0, 0),
        ctoa.Constraint(lambda x: g @ x - h, upper=0),
    ]
    s = ctoa.minimize(lambda x: x @ p @ x / 2 + q @ x, jnp.zeros_like(q), constraints=limits)
    return jnp.where(s.success, s.x, jnp.nan)


def with_piqp(p: Any, q: Any, a: Any, b: Any, g: Any, h: Any) -> tuple[np.ndarray, float]:
    import piqp

    solver, (p, a, g) = piqp.DenseSolver(), map(np.asfortranarray, (p, a, g))
    solver.settings.compute_timings = True
    solver.setup(p, q, a, b, g, None, h)
    solver.solve()
    return solver.result.x.copy(), solver.result.info.run_time


def with_daqp(p: Any, q: Any, a: Any, b: Any, g: Any, h: Any) -> tuple[np.ndarray, float]:
    import daqp

    sense = np.repeat(np.int32([5, 0]), [len(b), len(h)])
    x, _, _, info = daqp.solve(p, q, np.r_[a, g], np.r_[b, h], np.r_[b, 0 * h - 1e30], sense)
    return x, info["setup_time"] + info["solve_time"]


def programs(n: int, equalities: int, inequalities: int) -> None:
    """Minimize x·Px/2 + q·x with Ax = b and Gx <= h."""
    import qpax

    rng, title = np.random.default_rng(0), f"{n} by {inequalities}"
    root, inside = rng.normal(size=(BATCH, n, n)) / n**0.5, rng.normal(size=(BATCH, n))
    p, q = root @ root.mT + 0.1 * np.eye(n), 2 * rng.normal(size=(BATCH, n))
    a, g = rng.normal(size=(BATCH, equalities, n)), rng.normal(size=(BATCH, inequalities, n))
    b, h = np.matvec(a, inside), np.matvec(g, inside) + rng.uniform(0.1, 2, (BATCH, inequalities))
    data = p, q, a, b, g, h

    def cost(x: np.ndarray) -> np.ndarray:
        excess = np.c_[np.abs(np.matvec(a, x) - b), np.matvec(g, x) - h].max(axis=1)
        return np.where(excess <= 1e-6, np.vecdot(x, np.matvec(p, x) / 2 + q), np.inf)

    solves = {"ctoa": with_ctoa, "qpax": lambda *qp: qpax.solve_qp(*qp, solver_tol=1e-8)[0]}
    runs = batched(solves, *data)
    for name, solve in (("piqp", with_piqp), ("daqp", with_daqp)):
        xs, seconds = zip(*map(solve, *data, strict=True), strict=True)
        runs[name] = np.array(xs), BATCH * np.median(seconds)
    report(title, runs, cost)

    solves["qpax"] = lambda *qp: qpax.solve_qp_primal(*qp, solver_tol=1e-8)
    slopes = {
        k: jax.grad(lambda *qp, f=f: jnp.sum(f(*qp) ** 2), range(6)) for k, f in solves.items()
    }
    ours, theirs = (seconds for _, seconds in batched(slopes, *data).values())
    with jax.enable_x64(False):
        narrow = np.asarray(jax.jit(jax.vmap(with_ctoa))(*map(np.float32, data)))
    close = np.abs(narrow - np.asarray(runs["ctoa"][0])).max(axis=1) <= 1e-2
    print(f"{title:11}with gradients qpax x{theirs / ours:.2f}; float32 {close.mean():.0%} good")


def spot(p: jax.Array) -> jax.Array:
    """A Gaussian spot on 15 by 15 pixels."""
    row, column = np.indices((15, 15)).reshape(2, -1)
    return p[0] * jnp.exp(-((row - p[1]) ** 2 + (column - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def spectrum(p: jax.Array) -> jax.Array:
    """Four Lorentz lines on 1,000 channels."""
    height, centre, width = p.reshape(3, 4, 1)
    offsets = np.linspace(0, 4, 1000) - np.arange(4)[:, None] - centre
    return jnp.sum(height / (1 + (offsets / width) ** 2), axis=0)


def curves(curve: Callable, start: np.ndarray) -> None:
    import optimistix as optx

    rng, each = np.random.default_rng(0), jax.vmap(curve)
    readings = np.array(each(start * rng.uniform(0.75, 1.25, (BATCH, start.size))))
    readings += 0.02 * rng.normal(size=readings.shape)

    def ours(y: jax.Array) -> jax.Array:
        solution = ctoa.least_squares(lambda p: curve(p) - y, start)
        return jnp.where(solution.success, solution.x, jnp.nan)

    def theirs(y: jax.Array) -> jax.Array:
        solver, first = optx.LevenbergMarquardt(1e-8, 1e-8), jnp.asarray(start)
        return optx.least_squares(lambda p, _: curve(p) - y, solver, first, throw=False).value

    def cost(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sum((np.asarray(each(x)) - readings) ** 2, axis=1), nan=np.inf)

    report(curve.__name__, batched({"ctoa": ours, "optimistix": theirs}, readings), cost)


if __name__ == "__main__":
    use_one_core_and_float64()
    wanted = sys.argv[1:] or ["qps", "fits"]
    if "qps" in wanted:
        programs(10, 2, 20)
        programs(50, 10, 100)
    if "fits" in wanted:
        curves(spot, np.array([1, 7, 7, 2.2, 0.2]))
        curves(spectrum, np.repeat([1, 0.5, 0.15], 4))
