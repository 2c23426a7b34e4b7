"""Solves CUTEst problems with 1,000 to 10,000 variables, and judges each answer.

    python -m bench.large_cutest --out results.jsonl [--only CVXQP1,DTOC5] [--jobs 2]

The rule that picks them: of sif2jax's minimization problems of that size, in the order of the
SHA-256 hashes of their names, the first 15 with constraints and the first 15 without.
`--pick` applies it again, and rewrites large_problems.json.
"""

import argparse
import hashlib
import json
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

import ctoa
from bench import cutest, judge, sweep

PROBLEMS = Path(__file__).with_name("large_problems.json")
EACH_KIND, SECONDS = 15, 300


def pick() -> list[dict]:
    import sif2jax

    found = {}
    for sif in sif2jax.problems:
        name, module = type(sif).__name__, type(sif).__module__.split("cutest.")[1]
        n = sum(map(np.size, jax.tree.leaves(sif.y0)))
        if 1000 <= n <= 10_000 and not module.startswith("_nonlinear_equations"):
            parts = jax.eval_shape(sif.constraint, sif.y0) if hasattr(sif, "constraint") else ()
            m = sum(part.size for part in jax.tree.leaves(parts))
            found[name] = {"name": name, "module": module, "n": int(n), "m": m}
    ordered = [found[k] for k in sorted(found, key=lambda k: hashlib.sha256(k.encode()).digest())]
    return [
        e
        for kind in (True, False)
        for e in [e for e in ordered if (e["m"] > 0) == kind][:EACH_KIND]
    ]


def _matrix(fn: Callable, x: np.ndarray) -> sparse.csr_array:
    """The Jacobian, column by column, with no use of a pattern."""
    columns = jax.jit(jax.vmap(lambda k: jax.jvp(fn, (x,), (jax.nn.one_hot(k, x.size),))[1]))
    blocks = [np.asarray(columns(start + np.arange(64))) for start in range(0, x.size, 64)]
    return sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")[: x.size].T.tocsr()


def measure(p: cutest.Problem, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """As `judge.measure`. Fitting multipliers would take too long, so y is checked, not trusted."""
    f, c = p.values(x)
    if not all(np.isfinite(a).all() for a in (x, y, f, c)):
        return {"f": np.inf, "violation": np.inf, "kkt": np.inf, "curvature": 0.0}
    rows = sparse.vstack([_matrix(p.c, x), sparse.eye_array(x.size)], format="csr")
    scale = np.maximum(1, abs(rows).max(axis=1).toarray().ravel())
    below, above = (
        (np.r_[c, x] - np.r_[p.cl, p.xl]) / scale,
        (np.r_[p.cu, p.xu] - np.r_[c, x]) / scale,
    )
    slope = jax.grad(lambda x: p.f(x) + y @ p.c(x))
    forces = np.r_[y, -np.asarray(slope(x))] * scale
    # A force is charged for the room to the limit of its sign, and in full if that is far.
    room = np.clip(np.where(forces < 0, below, above) - judge.FEASIBLE, 0, 1)
    kkt = np.abs(forces * room).max() / max(1, np.abs(jax.grad(p.f)(x)).max())

    # The reduced curvature exceeds -t if H + t I, with a stiff penalty on the active limits, has
    # only positive pivots.
    hessian = _matrix(slope, x)
    active = (sparse.diags_array(1 / scale) @ rows).tocsr()[np.minimum(below, above) <= 1e-3]
    stiff = (hessian / max(1, abs(hessian).max()) + 1e6 * active.T @ active).tocsc()

    def exceeds(least: float) -> bool:
        shifted = stiff - least * sparse.eye_array(x.size, format="csc")
        if shifted.nnz > x.size**2 / 10:  # SuperLU would run out of memory.
            return lapack.dpotrf(shifted.toarray(), overwrite_a=True)[1] == 0
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return bool((factors.U.diagonal() > 0).all())

    curvature = next((t for t in (-judge.CURVATURE, -100 * judge.CURVATURE) if exceeds(t)), -1.0)
    violation = max(0, -below.min(), -above.min())
    return {"f": float(f), "violation": float(violation), "kkt": float(kkt), "curvature": curvature}


def attempt(entry: dict, names: list[str], seed: int | None, pipe: Connection) -> None:
    p = cutest.load(entry["name"], entry["module"])

    def solve(x0: jax.Array) -> ctoa.Solution:
        constraints = [ctoa.Constraint(p.c, p.cl, p.cu)] if p.cl.size else ()
        return ctoa.minimize(p.f, x0, bounds=(p.xl, p.xu), constraints=constraints)

    clock = time.perf_counter()
    compiled = jax.jit(solve).lower(p.x0).compile()
    setup = time.perf_counter() - clock
    s = jax.block_until_ready(compiled(jnp.asarray(p.x0)))
    row = {
        "problem": p.name,
        "solver": names[0],
        "algebra": s.stats["algebra"],
        "status": ctoa.Status(int(s.status)).name,
        "steps": int(s.steps),
        "setup": setup,
        "solve": time.perf_counter() - clock - setup,
    }
    pipe.send(row | measure(p, np.asarray(s.x), np.concatenate([[], *s.multipliers])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pick", action="store_true")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", help="comma-separated problem names")
    parser.add_argument("--jobs", type=int, default=1, help="keep at 1 when timing")
    args = parser.parse_args()
    if args.pick:
        PROBLEMS.write_text("[\n" + ",\n".join(map(json.dumps, pick())) + "\n]\n")
    entries = json.loads(PROBLEMS.read_text())
    entries = [e for e in entries if not args.only or e["name"] in args.only.split(",")]
    rows = sweep.run(attempt, entries, ["ctoa"], None, args.out, args.jobs, SECONDS)

    by_name, counts, successes = {row["problem"]: row for row in rows}, Counter(), 0
    for entry in entries:
        row = by_name[entry["name"]]
        verdict = row.get("error") or judge.verdict(row, row["status"] == "SUCCESS", None)
        counts[verdict] += 1
        successes += verdict == "local" and row["status"] == "SUCCESS"
        story = (
            "{algebra:12}{status:11}{steps:5} steps, set-up {setup:4.1f} s, solve {solve:6.2f} s"
        )
        print(f"{entry['name']:10}{entry['n']:6}{entry['m']:6}  {verdict:7}", end="")
        print("" if "error" in row else story.format(**row))
    print(f"solved {counts['local']}/{len(entries)}, {successes} with SUCCESS", dict(counts))


if __name__ == "__main__":
    main()
