"""Random problems in random units, whose answers and derivatives must be those in plain units.

    python -m bench.units [--count 300] [--seed 0] [--only lp,fit] [--bits 32] [--algebra auto]

Each problem is built around an answer, so that is known. Its derivative comes from the KKT
equations in plain units, by NumPy in float64. The solver sees every variable, every row and the
cost in a unit of its own, and is differentiated in both modes.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr

import ctoa
from ctoa._backend.cache import compiler_options

N, ROWS, POINTS = 6, 7, 12
# By the number of bits: the powers of ten by which a unit may be off, and what counts as wrong.
SPREAD, WRONG_X, WRONG_SLOPE = {32: 2, 64: 5}, {32: 1e-2, 64: 1e-4}, {32: 2e-2, 64: 1e-3}

Data = dict[str, Any]


class Case(NamedTuple):
    """A problem whose vector `data["p"]` is moved, with its answer and that one's Jacobian in p.

    The parameters of a fit can be so alike that x is only judged as `seen` through its model.
    """

    data: Data
    x: np.ndarray
    slope: np.ndarray
    seen: np.ndarray | None = None


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Case]
    solve: Callable[[Data, Data, Any], ctoa.Solution]


def _sensitivity(hessian: np.ndarray, rows: np.ndarray, forces: Any, gaps: Any) -> np.ndarray:
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.linalg.lstsq(matrix, np.r_[forces, gaps], rcond=1e-12)[0][:N]


def _conditioned(r: np.random.Generator, rows: int) -> np.ndarray:
    left, right = (np.linalg.qr(r.normal(size=(k, k)))[0] for k in (rows, N))
    count = min(rows, N)
    return left[:, :count] * r.uniform(0.5, 3, count) @ right[:count]


def _program(r: np.random.Generator, curved: float, bent: float, repeated: bool = False) -> Case:
    """min c·x + xQx/2 + bent Σ exp(x), with A x + bent |x|²/10 <= b. p moves c and b."""
    x, count = r.normal(size=N), r.integers(1, N) if curved else N
    while True:
        A, on = r.normal(size=(ROWS, N)), r.permutation(N + ROWS - 1) < count
        on, source = np.r_[on, False], np.eye(ROWS)
        if repeated:  # The last row is the sum of those that bind.
            source[-1], on[-1] = on[N:], on[N:].any()
            A = source @ A
        normals = np.r_[np.diag(r.choice([-1.0, 1.0], N)), A + bent * x / 5]
        if np.linalg.svd(normals[:-1][on[:-1]])[1].min() > 0.2:
            break
    y, room = on * r.uniform(0.3, 2, on.size), ~on * r.uniform(0.3, 2, on.size)
    root = _conditioned(r, N)
    Q, up = curved * root.T @ root, np.diag(normals[:N]) > 0
    data = {
        "Q": Q,
        "A": A,
        "c": -Q @ x - bent * np.exp(x) - normals.T @ y,
        "b": A @ x + bent * x @ x / 10 + room[N:],
        "low": np.where(up, x - 3, x - room[:N]),
        "high": np.where(up, x + room[:N], x + 3),
        "source": source,
        "p": np.zeros(N + ROWS),
    }
    hessian = Q + bent * np.diag(np.exp(x) + y[N:].sum() / 5)
    gaps = np.pad(source, ((N, 0), (N, 0)))[on]
    return Case(data, x, _sensitivity(hessian, normals[on], -np.eye(N, N + ROWS), gaps))


def _solve_program(bent: float, curved: bool = True) -> Callable[..., ctoa.Solution]:
    def solve(d: Data, units: Data, solver: Any) -> ctoa.Solution:
        D, R = units["x"], units["rows"][:ROWS]

        def cost(v: jax.Array) -> jax.Array:
            x = D * v
            value = (d["c"] + d["p"][:N]) @ x + (x @ d["Q"] @ x / 2 if curved else 0)
            return units["cost"] * (value + jnp.exp(x).sum() if bent else value)

        def rows(v: jax.Array) -> jax.Array:
            x = D * v
            return R * (d["A"] @ x + x @ x / 10 if bent else d["A"] @ x)

        limit = ctoa.Constraint(rows, upper=R * (d["b"] + d["source"] @ d["p"][N:]))
        bounds = d["low"] / D, d["high"] / D
        return ctoa.minimize(cost, jnp.zeros(N), solver, bounds=bounds, constraints=limit)

    return solve


def _softmaxes(r: np.random.Generator) -> Case:
    """Two of them, of which one has an entry that is all but zero, and so very stiff."""
    scores = r.normal(size=(2, N // 2))
    scores[0, 0] -= r.uniform(0, 30)
    x = (np.exp(scores) / np.exp(scores).sum(1, keepdims=True)).ravel()
    together = np.kron(np.eye(2), np.ones((N // 2, N // 2)))
    return Case({"p": scores.ravel()}, x, np.diag(x) - together * np.outer(x, x))


def _solve_softmaxes(d: Data, units: Data, solver: Any) -> ctoa.Solution:
    D, R = units["x"], units["rows"][:3]

    def sums(v: jax.Array) -> jax.Array:
        each = (D * v).reshape(2, -1).sum(1)
        return R * jnp.append(each - 1, each.sum() - 2)  # The last is redundant.

    return ctoa.minimize(
        lambda v: -units["cost"] * (d["p"] @ (D * v) + entr(D * v).sum()),
        0.3 / D,
        solver,
        bounds=(0, None),
        constraints=ctoa.Constraint(sums, 0, 0),
    )


def _tie(r: np.random.Generator) -> Case:
    """A simplex with several cheapest corners, whose other coordinates have no slope either."""
    prices = np.where(np.arange(N) < r.integers(2, N + 1), 1.0, r.uniform(1.3, 3, N))
    return Case({"p": prices}, np.where(prices == 1, np.nan, 0), np.zeros((N, N)))


def _solve_tie(d: Data, units: Data, solver: Any) -> ctoa.Solution:
    D, R = units["x"], units["rows"][0]
    total = ctoa.Constraint(lambda v: R * jnp.sum(D * v), R, R)
    cost = lambda v: units["cost"] * d["p"] @ (D * v)  # noqa: E731
    return ctoa.minimize(cost, jnp.zeros(N), solver, bounds=(0, None), constraints=total)


def _model(A: Any, x: Any, xp: Any) -> Any:
    return A @ x + xp.sin(A @ x) / 4


def _fit(r: np.random.Generator, robust: bool) -> Case:
    """Readings p with errors, one parameter on a bound, and two columns that are nearly alike."""
    A, x = _conditioned(r, POINTS), r.normal(size=N)
    A[:, 1] = A[:, 0] + 10 ** r.uniform(-1 if robust else -2.5, 0) * A[:, 1]
    J, pulls = (1 + np.cos(A @ x) / 4)[:, None] * A, r.normal(size=POINTS)
    pulls -= J[:, :-1] @ np.linalg.lstsq(J[:, :-1], pulls)[0]
    pulls *= np.sign(pulls @ J[:, -1]) * 0.6 / abs(pulls).max()
    errors = pulls / np.sqrt(1 - pulls**2) if robust else pulls
    weights = (1 + errors**2) ** -1.5 if robust else np.ones(POINTS)
    hessian = J.T * weights @ J - A.T * (pulls * np.sin(A @ x) / 4) @ A
    if pulls @ J[:, -1] < 0.1:
        return _fit(r, robust)
    data = {"A": A, "p": _model(A, x, np) - errors, "near": x + r.normal(size=N) / 20}
    data["low"] = np.r_[np.full(N - 1, -np.inf), x[-1]]
    slope = _sensitivity(hessian, np.eye(N)[-1:], J.T * weights, np.zeros((1, POINTS)))
    return Case(data, x, slope, A)


def _solve_fit(loss: str) -> Callable[..., ctoa.Solution]:
    def solve(d: Data, units: Data, _: Any) -> ctoa.Solution:
        D, R = units["x"], units["rows"][0]
        return ctoa.least_squares(
            lambda v: R * (_model(d["A"], D * v, jnp) - d["p"]),
            d["near"] / D,
            bounds=(d["low"] / D, None),
            loss=loss,
            f_scale=R,
        )

    return solve


def _root(r: np.random.Generator) -> Case:
    A, x = _conditioned(r, N), r.normal(size=N)
    slope = np.linalg.inv((1 + np.cos(A @ x) / 4)[:, None] * A)
    return Case({"A": A, "p": _model(A, x, np)}, x, slope)


def _solve_root(d: Data, units: Data, _: Any) -> ctoa.Solution:
    D, R = units["x"], units["rows"][:N]
    return ctoa.root(lambda v: R * (_model(d["A"], D * v, jnp) - d["p"]), jnp.zeros(N))


FAMILIES = {
    "lp": Family(lambda r: _program(r, 0, 0), _solve_program(0, curved=False)),
    "qp": Family(lambda r: _program(r, 1, 0), _solve_program(0)),
    "redundant": Family(lambda r: _program(r, r.integers(2), 0, True), _solve_program(0)),
    "curved": Family(lambda r: _program(r, 1, 1), _solve_program(1)),
    "stiff": Family(_softmaxes, _solve_softmaxes),
    "tie": Family(_tie, _solve_tie),
    "fit": Family(lambda r: _fit(r, False), _solve_fit("linear")),
    "robust": Family(lambda r: _fit(r, True), _solve_fit("soft_l1")),
    "root": Family(_root, _solve_root),
}


def verdicts(name: str, bits: int, seeds: Sequence[int], algebra: str = "auto") -> list[str]:
    """For each seed: "right", "failed", "NaN slope", "wrong x" or "wrong slope"."""
    family, solver = FAMILIES[name], ctoa.methods.interior_point(algebra=algebra)
    cases, inputs = [], []
    for r in map(np.random.default_rng, seeds):
        cases.append(case := family.draw(r))
        x, rows, cost = (10 ** (SPREAD[bits] * r.uniform(-1, 1, k)) for k in (N, ROWS, ()))
        probes = r.normal(size=case.data["p"].size), r.normal(size=N)
        inputs.append((case.data, {"x": x, "rows": rows, "cost": cost**2}, *probes))

    def one(data: Data, units: Data, change: jax.Array, weights: jax.Array) -> Any:
        def answer(p: jax.Array) -> tuple[jax.Array, jax.Array]:
            solution = family.solve(data | {"p": p}, units, solver)
            return units["x"] * solution.x, solution.success

        x, forward, success = jax.linearize(answer, data["p"], has_aux=True)
        return success, x, forward(change), jax.linear_transpose(forward, change)(weights)[0]

    with jax.enable_x64(bits == 64):
        batch = jax.tree.map(lambda *a: np.array(a, f"float{bits}"), *inputs)
        results = jax.device_get(
            jax.jit(jax.vmap(one), compiler_options=compiler_options())(*batch)
        )
    return [
        _judged(case, bits, *given[2:], *found)
        for case, given, *found in zip(cases, inputs, *results, strict=True)
    ]


def _judged(case: Case, bits: int, change: Any, weights: Any, success: Any, *found: Any) -> str:
    x, slopes = found[0], np.concatenate(found[1:])
    if not success:
        return "failed"
    found_x, wanted_x = (a if case.seen is None else case.seen @ a for a in (x, case.x))
    if (abs(found_x - wanted_x) > WRONG_X[bits] * (1 + abs(wanted_x))).any():
        return "wrong x"
    errors = abs(slopes - np.r_[case.slope @ change, weights @ case.slope])
    if (errors > WRONG_SLOPE[bits] * (0.1 + 3 * abs(case.slope).max())).any():
        return "wrong slope"
    return "NaN slope" if np.isnan(slopes).any() else "right"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="for each family and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default=",".join(FAMILIES))
    parser.add_argument("--bits", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--algebra", default="auto")
    args, total = parser.parse_args(), Counter[str]()
    seeds = range(args.seed, args.seed + args.count)
    for name in args.only.split(","):
        for bits in args.bits:
            found = verdicts(name, bits, seeds, args.algebra)
            total.update(found)
            odd = [
                seed
                for seed, verdict in zip(seeds, found, strict=True)
                if "wrong" in verdict or "NaN" in verdict
            ]
            print(f"{name:10} {bits}", dict(Counter(found)), *odd[:8], flush=True)
    print(dict(total))
    sys.exit(any("wrong" in verdict for verdict in total))


if __name__ == "__main__":
    main()
