"""Hands a workload to ctoa or to a peer, and times it."""

import os
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench.workloads import Workload


def use_one_core() -> None:
    """Call this before JAX first computes, so that its threads inherit the core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def use_one_core_and_float64() -> None:
    use_one_core()
    jax.config.update("jax_enable_x64", True)


def draws(w: Workload, count: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.array([w.draw(rng) for _ in range(count)])


def least_seconds(run: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        clock = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - clock)
    return min(times)


def in_turns(runs: list[Callable[[], Any]], repeats: int = 5) -> np.ndarray:
    """The least CPU seconds of each. They take turns, so that a slow spell hits all alike."""

    def seconds(run: Callable[[], Any]) -> float:
        clock = time.process_time()
        jax.block_until_ready(run())
        return time.process_time() - clock

    return np.min([list(map(seconds, runs)) for _ in range(repeats)], axis=0)


def statement(w: Workload, p: jax.Array) -> dict[str, Any]:
    """The workload as arguments of `ctoa.minimize`."""
    return {
        "fun": lambda x, p: w.f(jnp, x, p),
        "x0": w.x0,
        "args": (p,),
        "bounds": w.bounds,
        "constraints": [ctoa.Constraint(lambda x, p: w.c(jnp, x, p), *w.limits)] if w.c else (),
    }


def solve(w: Workload, p: jax.Array, **options: Any) -> ctoa.Solution:
    return ctoa.minimize(**statement(w, p), **options)


def answer(w: Workload, p: jax.Array) -> jax.Array:
    """x, or NaN if the solve failed."""
    solution = solve(w, p)
    return jnp.where(solution.success, solution.x, jnp.nan)


def peer(w: Workload, ps: np.ndarray, name: str, **options: Any) -> Callable[[], np.ndarray]:
    """Ipopt or Fatrop, with CasADi's exact sparse derivatives and its loop over `ps` in C++."""
    import casadi as ca

    xp = SimpleNamespace(
        sum=ca.sum1, cumsum=ca.cumsum, sin=ca.sin, cos=ca.cos, exp=ca.exp, sqrt=ca.sqrt,
        asarray=ca.DM, hstack=lambda parts: ca.vertcat(*parts),
    )  # fmt: skip
    x, p = ca.SX.sym("x", w.x0.size), ca.SX.sym("p", ps.shape[1])
    nlp = {"x": x, "p": p, "f": w.f(xp, x, p), "g": w.c(xp, x, p) if w.c else ca.SX(0, 1)}
    quiet = {"print_level": 0} | ({"sb": "yes"} if name == "ipopt" else {})
    solver = ca.nlpsol("peer", name, nlp, {"print_time": False, name: quiet | options}).map(len(ps))
    (lbx, ubx), (lbg, ubg) = w.bounds, w.limits or ([], [])
    return lambda: np.array(solver(x0=w.x0, p=ps.T, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)["x"]).T
