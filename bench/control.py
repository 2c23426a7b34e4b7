"""Batches of control problems, beside Fatrop with its stages given and its functions compiled.

    python -m bench.control [--only cartpole,car] [--batch 64] [--horizon 100] [--no-jit] [--seed 1]

ctoa gets each problem as a user writes it: a pytree of states and controls, and the dynamics under
`vmap`. Times are CPU seconds on one core, in float64. Fatrop's functions need a C compiler.
"""

import argparse
import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from statistics import geometric_mean
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench.harness import use_one_core_and_float64

PEER_BATCH = 32


class Plant(NamedTuple):
    """Steer the state from a drawn start to zero. `xp` is jax.numpy, NumPy or CasADi."""

    rates: Callable  # (xp, x, u) -> dx/dt
    state_weights: np.ndarray
    control_weights: np.ndarray
    most_control: np.ndarray
    dt: float
    horizon: int
    draw: Callable  # random generator -> first state
    clearance: Callable | None = None  # (xp, x) -> a scalar that must be >= 0 after the first stage


def cartpole() -> Plant:
    def rates(xp: Any, x: Any, u: Any) -> Any:
        sin, cos = xp.sin(x[1]), xp.cos(x[1])
        push = (u[0] + 0.1 * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
        return xp.hstack([x[2], x[3], push, (9.81 * sin - push * cos) / 0.8])

    return Plant(
        rates, np.array([10, 10, 0.1, 0.1]), np.array([0.01]), np.array([12.0]), 0.04, 40,
        lambda rng: rng.uniform(-1, 1, 4) * [1, 0.5, 0.5, 0.5],
    )  # fmt: skip


def car() -> Plant:
    """A kinematic bicycle that passes a disc."""

    def rates(xp: Any, x: Any, u: Any) -> Any:
        return xp.hstack(
            [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), x[3] * xp.sin(u[1]) / xp.cos(u[1]), u[0]]
        )

    return Plant(
        rates, np.array([1, 1, 0.1, 0.1]), np.array([0.1, 1]), np.array([3, 0.6]), 0.15, 30,
        lambda rng: rng.uniform([-7, 0.3, -0.2, 0.5], [-5, 1.0, 0.2, 1.5]),
        lambda xp, x: (x[0] + 3) ** 2 + (x[1] + 0.3) ** 2 - 1,
    )  # fmt: skip


def quadrotor() -> Plant:
    """Position, angles, velocity and body rates. The controls are the thrusts beyond hovering."""

    def rates(xp: Any, x: Any, u: Any) -> Any:
        (sr, sp, sy), (cr, cp, cy) = ([f(x[k]) for k in (3, 4, 5)] for f in (xp.sin, xp.cos))
        lift, (p, q, r) = 9.81 + u[0] + u[1] + u[2] + u[3], (x[9], x[10], x[11])
        turn = q * sr + r * cr
        return xp.hstack([
            x[6], x[7], x[8], p + turn * sp / cp, q * cr - r * sr, turn / cp,
            lift * (cy * sp * cr + sy * sr), lift * (sy * sp * cr - cy * sr), lift * cp * cr - 9.81,
            12 * (u[1] - u[3]) - 0.8 * q * r, 12 * (u[2] - u[0]) + 0.8 * p * r,
            u[0] - u[1] + u[2] - u[3],
        ])  # fmt: skip

    return Plant(
        rates, np.repeat([10, 2, 1, 0.2], 3), np.full(4, 0.5), np.full(4, 2.0), 0.05, 25,
        lambda rng: rng.uniform(-1, 1, 12) * np.repeat([1.2, 0.2, 0.5, 0.2], 3),
    )  # fmt: skip


PLANTS = {plant.__name__: plant for plant in (cartpole, car, quadrotor)}


def advance(xp: Any, plant: Plant, x: Any, u: Any) -> Any:
    h, a = plant.dt, plant.rates(xp, x, u)
    b = plant.rates(xp, x + h / 2 * a, u)
    c = plant.rates(xp, x + h / 2 * b, u)
    return x + h / 6 * (a + 2 * b + 2 * c + plant.rates(xp, x + h * c, u))


def steer(plant: Plant, start: Any, **options: Any) -> ctoa.Solution:
    def cost(v: Any) -> Any:
        effort = jnp.sum(plant.control_weights * v["u"] ** 2)
        return jnp.sum(plant.state_weights * v["x"] ** 2) + effort

    def gaps(v: Any) -> Any:
        reached = jax.vmap(lambda x, u: advance(jnp, plant, x, u))(v["x"][:-1], v["u"])
        return v["x"] - jnp.concatenate([start[None], reached])

    def clearances(v: Any) -> Any:
        return jax.vmap(lambda x: plant.clearance(jnp, x))(v["x"][1:])

    constraints = [ctoa.Constraint(gaps, 0, 0)]
    constraints += [ctoa.Constraint(clearances, lower=0)] if plant.clearance else []
    still = jnp.zeros((plant.horizon, plant.most_control.size))
    guess = {"x": jnp.tile(start, (plant.horizon + 1, 1)), "u": still}
    bounds = {"x": None, "u": -plant.most_control}, {"x": None, "u": plant.most_control}
    return ctoa.minimize(cost, guess, bounds=bounds, constraints=constraints, **options)


def with_horizon(plant: Plant, horizon: int) -> Plant:
    """Another number of stages, over the same time."""
    return plant._replace(horizon=horizon, dt=plant.dt * plant.horizon / horizon)


def with_ctoa(plant: Plant, starts: np.ndarray, _jit: bool) -> Any:
    def solve(start: Any) -> Any:
        s = steer(plant, start)
        return jnp.where(s.success, s.x["x"], jnp.nan), s.x["u"], s.steps

    starts = jnp.asarray(starts)
    compiled = jax.jit(jax.vmap(solve)).lower(starts).compile()
    return lambda: [np.asarray(a) for a in compiled(starts)]


def with_fatrop(plant: Plant, starts: np.ndarray, jit: bool) -> Any:
    import casadi as ca

    xp = SimpleNamespace(sin=ca.sin, cos=ca.cos, hstack=lambda parts: ca.vertcat(*parts))
    nx, nu, count = plant.state_weights.size, plant.most_control.size, plant.horizon
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    stage = ca.Function("stage", [x, u], [advance(xp, plant, x, u)])
    # One function for all stages keeps the generated C short.
    symbol = ca.MX.sym if jit else ca.SX.sym
    xs, us = [symbol("x", nx) for _ in range(count + 1)], [symbol("u", nu) for _ in range(count)]
    start, rows, cost = symbol("start", nx), [], 0
    for k, x in enumerate(xs):
        cost += ca.dot(plant.state_weights, x**2)
        if k < count:
            cost += ca.dot(plant.control_weights, us[k] ** 2)
            rows.append((xs[k + 1] - stage(x, us[k]), 0))
        if k == 0:
            rows.append((x - start, 0))
        elif plant.clearance:
            rows.append((plant.clearance(xp, x), np.inf))
    upper = np.concatenate([np.full(row.numel(), side, float) for row, side in rows])
    ordered = ca.vertcat(*(v for pair in zip(xs, us, strict=False) for v in pair), xs[-1])
    options = {
        "structure_detection": "auto",
        "equality": (upper == 0).tolist(),
        "print_time": False,
        "fatrop": {"print_level": 0, "mu_init": 0.1},
    }
    if jit:
        options |= {
            "jit": True,
            "compiler": "shell",
            "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
            "jit_cleanup": False,
        }
    problem = {"x": ordered, "p": start, "f": cost, "g": ca.vertcat(*(row for row, _ in rows))}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        single = ca.nlpsol("peer", "fatrop", problem, options)
    starts = starts[:PEER_BATCH]
    solver = single.map(len(starts))
    most = np.r_[
        np.tile(np.r_[np.full(nx, np.inf), plant.most_control], count), np.full(nx, np.inf)
    ]
    guesses = np.array([np.r_[np.tile(np.r_[s, np.zeros(nu)], count), s] for s in starts]).T

    limits, steps = {"lbx": -most, "ubx": most, "lbg": 0, "ubg": upper}, []
    for guess, start in zip(guesses.T, starts, strict=False):
        single(x0=guess, p=start, **limits)
        steps.append(single.stats()["fatrop"]["iterations_count"])

    def run() -> Any:
        found = np.array(solver(x0=guesses, p=starts.T, **limits)["x"]).T
        stages = np.c_[found, np.zeros((len(found), nu))].reshape(len(found), count + 1, nx + nu)
        return stages[:, :, :nx], stages[:, :-1, nx:], np.array(steps)

    return run


def cost_if_feasible(plant: Plant, start: np.ndarray, xs: np.ndarray, us: np.ndarray) -> float:
    reached = np.array([start, *(advance(np, plant, x, u) for x, u in zip(xs, us, strict=False))])
    slack = [plant.clearance(np, x) for x in xs[1:]] if plant.clearance else [0]
    feasible = (
        np.abs(xs - reached).max() <= 1e-6
        and min(slack) >= -1e-6
        and (np.abs(us) <= plant.most_control + 1e-6).all()
    )
    return (
        np.sum(plant.state_weights * xs**2) + np.sum(plant.control_weights * us**2)
        if feasible
        else np.inf
    )


def cpu_seconds() -> float:
    """With those of child processes, so that the C compiler counts."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def compare(title: str, plant: Plant, batch: int, jit: bool, seed: int) -> dict[str, dict]:
    rng = np.random.default_rng(seed)
    starts, rows = np.array([plant.draw(rng) for _ in range(batch)]), {}
    for name, build in (("ctoa", with_ctoa), ("fatrop", with_fatrop)):
        clock = cpu_seconds()
        run = build(plant, starts, jit)
        setup, times = cpu_seconds() - clock, []
        while len(times) < 3 and sum(times) < 5:
            clock = time.process_time()
            xs, us, steps = run()
            times.append(time.process_time() - clock)
        costs = np.array(
            [cost_if_feasible(plant, *each) for each in zip(starts, xs, us, strict=False)]
        )
        rows[name] = {
            "setup": setup,
            "each": min(times) / len(xs),
            "costs": costs,
            "steps": steps[:PEER_BATCH].mean(),
        }
    lowest = np.min([row["costs"][:PEER_BATCH] for row in rows.values()], axis=0)
    for name, row in rows.items():
        close = np.isfinite(lowest) & (row["costs"][:PEER_BATCH] <= lowest * (1 + 1e-4))
        row["good"] = min(
            close.mean() + 0.05, np.isfinite(row["costs"]).mean()
        )  # Some end in another minimum.
        print(
            f"{title:12}{name:7} set-up {row['setup']:6.1f} s {row['each'] * 1e3:9.3f} ms each"
            f"  good {row['good']:.0%}  {row['steps']:.1f} steps",
            flush=True,
        )
    return rows


def main(plants: dict[str, Callable] = PLANTS) -> tuple[list[float], list[float], float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated plant names")
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--horizon", type=int, help="another number of stages, over the same time")
    parser.add_argument(
        "--no-jit", action="store_true", help="leave CasADi's functions interpreted"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    use_one_core_and_float64()
    ratios, steps, good = [], [], []
    for title in args.only.split(",") if args.only else plants:
        plant = plants[title]()
        if args.horizon:
            plant = with_horizon(plant, args.horizon)
        rows = compare(title, plant, args.batch, not args.no_jit, args.seed)
        ratios.append(rows["fatrop"]["each"] / rows["ctoa"]["each"])
        steps.append(rows["ctoa"]["steps"] / rows["fatrop"]["steps"])
        good.append(rows["ctoa"]["good"])
    print(
        f"ctoa over Fatrop: speed x{geometric_mean(ratios):.2f}, least x{min(ratios):.2f};",
        f"steps x{geometric_mean(steps):.2f}, most x{max(steps):.2f}; {min(good):.0%} good",
    )
    return ratios, steps, min(good)


if __name__ == "__main__":
    main()
