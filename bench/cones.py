"""Batches of convex models as they are written in JAX, beside Clarabel.

    python -m bench.cones [--only landing,battery] [--batch 32] [--seed 0] [--float32]

Times are CPU seconds on one core. Clarabel's are from its own clock, without CVXPY. A solve is good
if it succeeds, is feasible to 1e-6 and is within 1e-5 of Clarabel's cost, or 1e-3 in float32. The
slope is that of the first member's least cost, and its error is against a difference of Clarabel's.
"""

import argparse
from statistics import geometric_mean
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench import harness
from bench.convex_models import MODELS, Model
from ctoa import Constraint

TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
NUDGE = 1e-4


def by_clarabel(model: Model, p: np.ndarray, **settings: float) -> tuple[float, float, int]:
    cost, limits = model.in_cvxpy(cp.Variable(model.start.shape), p)
    problem = cp.Problem(cp.Minimize(cost), limits)
    problem.solve(cp.CLARABEL, **settings)
    stats = problem.solver_stats
    return problem.solution.opt_val, stats.solve_time, stats.num_iters


def compare(model: Model, batch: int, seed: int, grace: float) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    data = np.array([model.draw(rng) for _ in range(batch)])

    def solve(p: jax.Array) -> Any:
        cost, limits = model.in_jax(p)
        s = ctoa.minimize(cost, model.start, bounds=model.bounds, constraints=limits)
        return s.fun, (s.success & (s.infeasibility <= grace), s.steps)

    program = jax.jit(jax.vmap(solve))
    costs, (claimed, steps) = jax.device_get(program(data))
    (seconds,) = harness.in_turns([lambda: program(data)], 3) / batch
    peer = np.min([[by_clarabel(model, p) for p in data] for _ in range(3)], axis=0)
    near = abs(costs - peer[:, 0]) <= max(grace, 1e-5) * np.maximum(1, abs(peer[:, 0]))
    way = rng.normal(size=data[0].shape)
    ahead, behind = (by_clarabel(model, data[0] + h * way, **TIGHT)[0] for h in (NUDGE, -NUDGE))
    wanted = (ahead - behind) / (2 * NUDGE)
    slope = np.sum(jax.jit(jax.grad(solve, has_aux=True))(data[0])[0] * way)
    return {
        "good": np.mean(claimed & near),
        "false": np.mean(claimed & ~near),
        "slope": abs(slope - wanted) / max(1, abs(wanted)),
        "steps": steps.mean(),
        "peer steps": peer[:, 2].mean(),
        "speed": np.median(peer[:, 1]) / seconds,
    }


def battery(hours: int = 1680) -> float:
    """The time of a limit on a running sum, over that of the plan with its level as a state."""
    price = 1 + 0.5 * np.sin(np.arange(hours) / 4) + np.random.default_rng(0).normal(0, 0.1, hours)

    def gains(u: jax.Array) -> jax.Array:
        return 0.95 * u[0] - u[1] / 0.95

    def summed(price: jax.Array) -> ctoa.Solution:
        level = Constraint(lambda u: 50 + jnp.cumsum(gains(u)), 0, 100)
        start = np.zeros((2, hours))
        return ctoa.minimize(
            lambda u: price @ (u[0] - u[1]), start, bounds=(0, 20), constraints=level
        )

    def with_states(price: jax.Array) -> ctoa.Solution:
        level = Constraint(lambda u: jnp.diff(u[2], prepend=50.0) - gains(u), 0, 0)
        start, most = np.zeros((3, hours)), np.array([[20], [20], [100]])
        return ctoa.minimize(
            lambda u: price @ (u[0] - u[1]), start, bounds=(0, most), constraints=level
        )

    programs = [jax.jit(summed), jax.jit(with_states)]
    first, second = (program(price) for program in programs)
    assert first.success and second.success and abs(first.fun / second.fun - 1) < 1e-4
    return float(np.divide(*harness.in_turns([lambda f=f: f(price) for f in programs])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated model names")
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    args, rows = parser.parse_args(), []
    harness.use_one_core()
    jax.config.update("jax_enable_x64", not args.float32)
    for name in args.only.split(",") if args.only else [*MODELS, "battery"]:
        if name == "battery":
            print(f"battery: {battery():.2f} times the time of the form with states", flush=True)
            continue
        rows.append(compare(MODELS[name](), args.batch, args.seed, 1e-3 if args.float32 else 1e-6))
        print(f"{name:12}", *(f"{k}={v:.3g}" for k, v in rows[-1].items()), flush=True)
    if rows:
        steps = geometric_mean(row["steps"] / row["peer steps"] for row in rows)
        speed = geometric_mean(row["speed"] for row in rows)
        print(f"{steps:.2f} times Clarabel's steps, at {speed:.2f} times its speed")


if __name__ == "__main__":
    main()
