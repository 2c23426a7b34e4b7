"""Public test sets with published answers, each stated the way that a user would state it.

    python -m bench.public fits FOLDER [--seed 1]   # NIST's nonlinear regressions, beside MINPACK
    python -m bench.public qps FOLDER               # Maros and Meszaros's programs, beside PIQP
    python -m bench.public grids FOLDER             # pglib's AC optimal power flow, beside Ipopt

docs/benchmarks.md says where the files are published. Each problem runs in a process of its own, on
one core, in float64. Times are CPU seconds. A problem that is already in `--out` is not run again.
"""

import argparse
import json
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from types import SimpleNamespace
from typing import Any

import numpy as np

SECONDS_PER_PROBLEM = 200


def timed(build: Callable) -> tuple:
    """The result, the seconds to set up, and those of a solve."""
    clock = time.process_time()
    run = build()
    setup, times = time.process_time() - clock, []
    while len(times) < 2 and sum(times) < 2:
        clock = time.process_time()
        result = run()
        times.append(time.process_time() - clock)
    return result, setup, min(times)


def compiled(solve: Callable, *arrays: Any) -> Callable:
    import jax

    program = jax.jit(solve).lower(*arrays).compile()
    return lambda: jax.block_until_ready(program(*arrays))


def fit(path: Path, seed: int | None) -> list[dict]:
    """Solved means four certified digits of every parameter, from each of NIST's two starts."""
    import jax
    import jax.numpy as jnp
    from scipy.optimize import least_squares

    import ctoa

    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    data = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    side, model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    formula = compile(
        " ".join(model.split()).replace("[", "(").replace("]", ")"), path.name, "eval"
    )
    names = {"x": data[:, 1], "x1": data[:, 1], "x2": data[:, -1], "pi": np.pi}
    names |= {f: getattr(jnp, f) for f in ("exp", "sin", "cos", "arctan")}
    observed = data[:, 0] if side == "y" else np.log(data[:, 0])

    def residuals(b: Any) -> Any:
        return (
            eval(formula, {"__builtins__": {}}, names | {f"b{k + 1}": v for k, v in enumerate(b)})
            - observed
        )

    def solve(start: Any) -> Any:
        if hasattr(ctoa, "least_squares"):
            return ctoa.least_squares(residuals, start)
        return ctoa.minimize(lambda b: jnp.sum(residuals(b) ** 2), start)

    def digits(b: Any) -> float:
        return float(-np.log10(np.abs(b / table[:, 2] - 1).max() + 1e-16))

    starts = table[:, :2].T * (
        1 if seed is None else np.random.default_rng(seed).uniform(0.9, 1.1, (2, len(table)))
    )
    ours, values, slopes, rows = (
        jax.jit(solve),
        jax.jit(residuals),
        jax.jit(jax.jacfwd(residuals)),
        [],
    )
    least = float(jnp.sum(values(table[:, 2]) ** 2))
    for k, start in enumerate(starts):
        s = ours(start)
        peer = least_squares(
            values,
            start,
            slopes,
            method="lm",
            x_scale="jac",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
            max_nfev=3000,
        )
        # A model with interchangeable terms has the certified sum at other parameters too.
        good = [
            digits(b) >= 4 or abs(float(jnp.sum(values(b) ** 2)) / least - 1) < 1e-9
            for b in (s.x, peer.x)
        ]
        rows.append(
            {
                "problem": f"{path.stem}/{k + 1}",
                "solved": bool(good[0] and s.success),
                "peer solved": good[1],
                "status": ctoa.Status(int(s.status)).name,
                "steps": int(s.steps),
                "peer steps": int(peer.njev),
                "digits": round(digits(s.x), 1),
                "peer digits": round(digits(peer.x), 1),
                "sum over certified": float(jnp.sum(values(s.x) ** 2)) / least,
            }
        )
    return rows


def qp(path: Path, _seed: int | None) -> list[dict]:
    """Solved means feasible to 1e-6, and within 1e-6 of the lower of the two costs."""
    import piqp
    from scipy.io import loadmat

    import ctoa

    data = loadmat(path)
    hessian, rows = (data[k].astype(float).tocsc() for k in "PA")
    linear, lower, upper = (data[k].astype(float).ravel() for k in "qlu")
    lower, upper, n = (
        np.where(lower < -9e19, -np.inf, lower),
        np.where(upper > 9e19, np.inf, upper),
        linear.size,
    )
    general, equal = rows[:-n].tocsr(), lower[:-n] == upper[:-n]

    def times(matrix: Any) -> Callable:
        import jax

        m = matrix.tocoo()
        return lambda x: jax.ops.segment_sum(m.data * x[m.col], m.row, m.shape[0])

    def solve(start: Any) -> Any:
        limits = ctoa.Constraint(times(general), lower[:-n], upper[:-n])
        return ctoa.minimize(
            lambda x: x @ times(hessian)(x) / 2 + linear @ x,
            start,
            bounds=(lower[-n:], upper[-n:]),
            constraints=limits,
        )

    def with_piqp() -> Any:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = 1e-8
        solver.setup(
            hessian,
            linear,
            general[equal].tocsc(),
            upper[:-n][equal],
            general[~equal].tocsc(),
            lower[:-n][~equal],
            upper[:-n][~equal],
            lower[-n:],
            upper[-n:],
        )
        solver.solve()
        return solver.result.x.copy(), solver.result.info.iter

    def cost(x: Any) -> float:
        x = np.asarray(x)
        grace = 1e-6 * np.maximum(1, 1e-3 * (abs(rows) @ np.abs(x)))
        feasible = ((rows @ x >= lower - grace) & (rows @ x <= upper + grace)).all()
        return float(x @ hessian @ x / 2 + linear @ x) if feasible else np.inf

    s, setup, seconds = timed(lambda: compiled(solve, np.zeros(n)))
    (peer, peer_steps), _, peer_seconds = timed(lambda: with_piqp)
    costs = cost(s.x), cost(peer)
    good = [
        bool(np.isfinite(c) and c <= min(costs) + 1e-6 * max(1, abs(min(costs)))) for c in costs
    ]
    return [_row(path.stem, n, general.shape[0], s, good, setup, seconds, peer_steps, peer_seconds)]


def power_flow(path: Path) -> SimpleNamespace:
    """Polar voltages from a flat start, for ctoa and for Ipopt."""
    import casadi as ca
    import jax
    import jax.numpy as jnp
    from scipy.sparse import csc_matrix

    import ctoa

    text = re.sub(r"%.*", "", path.read_text())
    base = float(re.search(r"baseMVA = (\S+);", text)[1])
    bus, gen, price, line = (
        np.loadtxt(
            re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.S)[1].replace(";", "").splitlines(),
            ndmin=2,
        )
        for name in ("bus", "gen", "gencost", "branch")
    )
    price, gen, line = price[gen[:, 7] > 0], gen[gen[:, 7] > 0], line[line[:, 10] > 0]
    place = {number: k for k, number in enumerate(bus[:, 0])}
    at, head, tail = (
        np.array([place[k] for k in column]) for column in (gen[:, 0], line[:, 0], line[:, 1])
    )
    series, tap = (
        1 / (line[:, 2] + 1j * line[:, 3]),
        np.where(line[:, 8] == 0, 1, line[:, 8]) * np.exp(1j * np.radians(line[:, 9])),
    )
    near, far = np.r_[head, tail], np.r_[tail, head]
    own = np.r_[(series + 0.5j * line[:, 4]) / abs(tap) ** 2, series + 0.5j * line[:, 4]]
    mutual, nb, ng = np.r_[-series / tap.conj(), -series / tap], len(bus), len(gen)

    def cost(xp: Any, x: Any) -> Any:
        power = base * x[2 * nb : 2 * nb + ng]
        return xp.sum(price[:, 4] * power**2 + price[:, 5] * power + price[:, 6])

    def limited(xp: Any, x: Any) -> Any:
        angle, volt, p, q = x[:nb], x[nb : 2 * nb], x[2 * nb : 2 * nb + ng], x[2 * nb + ng :]
        gap, both, square = angle[near] - angle[far], volt[near] * volt[far], volt[near] ** 2
        real = own.real * square + both * (mutual.real * xp.cos(gap) + mutual.imag * xp.sin(gap))
        reactive = -own.imag * square + both * (
            mutual.real * xp.sin(gap) - mutual.imag * xp.cos(gap)
        )
        return xp.hstack(
            [
                xp.gather(p, at) - xp.gather(real, near) - (bus[:, 2] + bus[:, 4] * volt**2) / base,
                xp.gather(q, at)
                - xp.gather(reactive, near)
                - (bus[:, 3] - bus[:, 5] * volt**2) / base,
                real**2 + reactive**2,
                gap[: len(line)],
            ]
        )

    free = np.where(bus[:, 1] == 3, 0, np.inf)
    bounds = (
        np.r_[-free, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base],
        np.r_[free, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base],
    )
    lower = np.r_[np.zeros(2 * nb), np.full(near.size, -np.inf), np.radians(line[:, 11])]
    upper = np.r_[np.zeros(2 * nb), np.tile(line[:, 5] / base, 2) ** 2, np.radians(line[:, 12])]
    start = np.r_[np.zeros(nb), np.ones(nb), np.zeros(2 * ng)]
    in_jax = SimpleNamespace(
        sum=jnp.sum,
        sin=jnp.sin,
        cos=jnp.cos,
        hstack=jnp.hstack,
        gather=lambda v, k: jax.ops.segment_sum(v, k, nb),
    )
    in_casadi = SimpleNamespace(
        sum=ca.sum1,
        sin=ca.sin,
        cos=ca.cos,
        hstack=lambda parts: ca.vertcat(*parts),
        gather=lambda v, k: (
            ca.DM(csc_matrix((np.ones(k.size), (k, np.arange(k.size))), (nb, k.size))) @ v
        ),
    )

    def solve(start: Any) -> Any:
        limits = ctoa.Constraint(lambda x: limited(in_jax, x), lower, upper)
        return ctoa.minimize(lambda x: cost(in_jax, x), start, bounds=bounds, constraints=limits)

    def with_ipopt() -> Any:
        x = ca.SX.sym("x", start.size)
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = ca.nlpsol(
            "peer", "ipopt", {"x": x, "f": cost(in_casadi, x), "g": limited(in_casadi, x)}, options
        )
        return lambda: (
            np.ravel(solver(x0=start, lbx=bounds[0], ubx=bounds[1], lbg=lower, ubg=upper)["x"]),
            solver.stats()["iter_count"],
        )

    def is_good(x: Any) -> bool:
        published = float(
            re.search(
                rf"\| {path.stem} \|(?:[^|]*\|){{3}}([^|]*)",
                path.with_name("BASELINE.md").read_text(),
            )[1]
        )
        values, grace = limited(in_jax, x), 1e-6 * np.maximum(1, np.abs(upper))
        return bool(
            ((values >= lower - grace) & (values <= upper + grace)).all()
            and cost(in_jax, x) <= published * (1 + 1e-4)
        )

    return SimpleNamespace(
        solve=solve, start=start, rows=upper.size, with_ipopt=with_ipopt, is_good=is_good
    )


def grid(path: Path, _seed: int | None) -> list[dict]:
    """Solved means feasible to 1e-6, at the published cost."""
    flow = power_flow(path)
    s, setup, seconds = timed(lambda: compiled(flow.solve, flow.start))
    (peer, peer_steps), _, peer_seconds = timed(flow.with_ipopt)
    good = [flow.is_good(s.x), flow.is_good(peer)]
    return [
        _row(
            path.stem.removeprefix("pglib_opf_"),
            flow.start.size,
            flow.rows,
            s,
            good,
            setup,
            seconds,
            peer_steps,
            peer_seconds,
        )
    ]


def _row(
    name: str,
    n: int,
    m: int,
    s: Any,
    good: list[bool],
    setup: float,
    seconds: float,
    peer_steps: int,
    peer_seconds: float,
) -> dict:
    import ctoa

    return {
        "problem": name,
        "solved": bool(good[0] and s.success),
        "peer solved": good[1],
        "status": ctoa.Status(int(s.status)).name,
        "steps": int(s.steps),
        "peer steps": int(peer_steps),
        "n": n,
        "m": m,
        "algebra": s.stats["algebra"],
        "setup": round(setup, 1),
        "seconds": seconds,
        "peer seconds": peer_seconds,
    }


SETS = {"fits": (fit, "*.dat"), "qps": (qp, "*.mat"), "grids": (grid, "*.m")}


def _attempt(judge: Callable, path: Path, seed: int | None, pipe: Any) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    pipe.send(judge(path, seed))


def isolated(judge: Callable, path: Path, seed: int | None) -> list[dict]:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_attempt, args=(judge, path, seed, theirs))
    child.start()
    theirs.close()
    try:
        if not ours.poll(SECONDS_PER_PROBLEM):
            raise EOFError
        rows = ours.recv()
    except EOFError:
        rows = [
            {
                "problem": path.stem,
                "solved": False,
                "peer solved": None,
                "status": "error or time-out",
            }
        ]
    child.kill()
    child.join()
    return [row | {"file": path.name} for row in rows]


def main() -> list[dict]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", help="comma-separated problem names")
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--seed", type=int, help="move each of NIST's starts by up to 10%%")
    parser.add_argument("--out", type=Path, default=Path(os.devnull))
    args = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import ctoa  # noqa: F401  Imported once for all the processes. It starts no thread.

    judge, pattern = SETS[args.set]
    paths = sorted(args.data.glob(pattern), key=lambda p: p.stat().st_size)
    paths = [
        p
        for p in paths
        if not args.only or p.stem.removeprefix("pglib_opf_") in args.only.split(",")
    ][:: args.every]
    with args.out.open("a+", buffering=1) as out:
        out.seek(0)
        rows = [row for row in map(json.loads, out) if row["file"] in {p.name for p in paths}]
        for path in paths:
            if all(row["file"] != path.name for row in rows):
                for row in isolated(judge, path, args.seed):
                    rows.append(row)
                    out.write(json.dumps(row) + "\n")
                    print(
                        *(
                            f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}"
                            for k, v in row.items()
                            if k != "file"
                        ),
                        flush=True,
                    )
    both = [row for row in rows if row["solved"] and row["peer solved"]]
    ratios = [
        (k, [row[k] / max(row[f"peer {k}"], 1e-6) for row in both if row.get(k)])
        for k in ("steps", "seconds")
    ]
    solved, by_peer = (sum(bool(row[k]) for row in rows) for k in ("solved", "peer solved"))
    elsewhere = sum(row["status"] == "SUCCESS" and not row["solved"] for row in rows)
    print(
        f"solved {solved} of {len(rows)}, the peer {by_peer}; SUCCESS elsewhere {elsewhere};",
        *(f"{k} over the peer's x{geometric_mean(values):.2f}" for k, values in ratios if values),
    )
    return rows


if __name__ == "__main__":
    main()
