"""The batches on which an accelerator's code is counted, checked and timed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench import control, harness, layers, workloads

Arrays = tuple[np.ndarray, ...]


class Case(NamedTuple):
    """One member's solve.

    Attributes:
        solve: From its data, and any further options, to a `Solution`.
        draw: From a random generator to its data.
        judge: From x and its data to its cost and its largest violation, in NumPy.
        peer: From its data to x and to whether that is claimed, by `peer_name`.
    """

    solve: Callable[..., ctoa.Solution]
    draw: Callable[[np.random.Generator], Arrays]
    judge: Callable[..., tuple[float, float]]
    peer_name: str | None = None
    peer: Callable[..., tuple[jax.Array, jax.Array]] | None = None

    def batch(self, size: int, dtype: Any = np.float32) -> Arrays:
        rng = np.random.default_rng(0)
        return tuple(
            np.array(a, dtype) for a in zip(*(self.draw(rng) for _ in range(size)), strict=True)
        )


def _excess(values: np.ndarray, lower: Any, upper: Any) -> float:
    return np.max(np.maximum(np.subtract(lower, values), np.subtract(values, upper)), initial=0)


def workload(build: Callable[[], workloads.Workload]) -> Case:
    w = build()

    def judge(x: np.ndarray, p: np.ndarray) -> tuple[float, float]:
        rows = _excess(w.c(np, x, p), *w.limits) if w.c else 0
        return w.f(np, x, p), max(rows, _excess(x, *w.bounds))

    return Case(partial(harness.solve, w), lambda rng: (w.draw(rng),), judge)


def plant(build: Callable[[], control.Plant], horizon: int | None = None) -> Case:
    p = build()._replace(horizon=horizon or build().horizon)

    def judge(v: dict[str, np.ndarray], start: np.ndarray) -> tuple[float, float]:
        xs, us = v["x"], v["u"]
        reached = [control.advance(np, p, x, u) for x, u in zip(xs, us, strict=False)]
        gaps = [_excess(xs - [start, *reached], 0, 0), _excess(np.abs(us), 0, p.most_control)]
        gaps += [-p.clearance(np, x) for x in xs[1:]] if p.clearance else []
        return np.sum(p.state_weights * xs**2) + np.sum(p.control_weights * us**2), max(gaps)

    return Case(partial(control.steer, p), lambda rng: (p.draw(rng),), judge)


def program(n: int, equalities: int, inequalities: int) -> Case:
    """Minimize x·Px/2 + q·x with Ax = b and Gx <= h."""

    def draw(rng: np.random.Generator) -> Arrays:
        root, inside = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n)
        a, g = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
        p, q = root @ root.T + 0.1 * np.eye(n), 2 * rng.normal(size=n)
        return p, q, a, a @ inside, g, g @ inside + rng.uniform(0.1, 2, inequalities)

    def judge(x: np.ndarray, *data: np.ndarray) -> tuple[float, float]:
        p, q, a, b, g, h = data
        return x @ p @ x / 2 + q @ x, max(_excess(a @ x, b, b), _excess(g @ x, -np.inf, h))

    def solve(p: Any, q: Any, a: Any, b: Any, g: Any, h: Any, **options: Any) -> ctoa.Solution:
        rows = [
            ctoa.Constraint(lambda x: a @ x - b, 0, 0),
            ctoa.Constraint(lambda x: g @ x - h, upper=0),
        ]
        return ctoa.minimize(
            lambda x: x @ p @ x / 2 + q @ x, np.zeros(n), constraints=rows, **options
        )

    def by_qpax(*data: jax.Array) -> tuple[jax.Array, jax.Array]:
        import qpax

        # Its default backend cannot meet a tolerance below 1e-2 in float32.
        with jax.default_matmul_precision("highest"):
            found = qpax.solve_qp(*data, solver_tol=1e-4, backend="i")
        return found[0], found[4] > 0

    return Case(solve, draw, judge, "qpax", by_qpax)


def fit(curve: Callable[[Any], jax.Array], start: np.ndarray) -> Case:
    compiled = jax.jit(curve)

    def solve(y: jax.Array, **options: Any) -> ctoa.Solution:
        return ctoa.least_squares(lambda p: curve(p) - y, start, **options)

    def draw(rng: np.random.Generator) -> Arrays:
        exact = np.asarray(compiled(start * rng.uniform(0.75, 1.25, start.size)))
        return (exact + 0.02 * rng.normal(size=exact.shape),)

    def by_optimistix(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        import lineax as lx
        import optimistix as optx

        # Its default, QR, is very slow for a batch on a GPU.
        solver = optx.LevenbergMarquardt(1e-4, 1e-4, linear_solver=lx.Normal(lx.Cholesky()))
        with jax.default_matmul_precision("highest"):
            s = optx.least_squares(
                lambda p, _: curve(p) - y, solver, jnp.asarray(start), throw=False
            )
        return s.value, s.result == optx.RESULTS.successful

    def judge(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        return np.sum((np.asarray(compiled(x)) - y) ** 2) / 2, 0

    return Case(solve, draw, judge, "Optimistix", by_optimistix)


CASES: dict[str, Callable[[], Case]] = {
    **{name: partial(workload, build) for name, build in workloads.BATCH.items()},
    **{name: partial(plant, build) for name, build in control.PLANTS.items()},
    "filter": partial(program, 10, 2, 20),
    "layer": partial(program, 50, 10, 100),
    "fit": partial(fit, layers.spot, np.array([1, 7, 7, 2.2, 0.2])),
    "spectrum": partial(fit, layers.spectrum, np.repeat([1, 0.5, 0.15], 4)),
}
# Each of these is solved by itself.
SINGLE: dict[str, Callable[[], Case]] = {
    "cartpole_400": partial(plant, control.cartpole, 400),
    "membrane": partial(workload, partial(workloads.membrane, 10_000)),
}
