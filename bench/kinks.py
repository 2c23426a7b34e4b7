"""Problems with hundreds of kinks: as written, lifted by hand, and by an independent solver.

python -m bench.kinks [--only lasso,minimax]

The error is that of the cost, relative to PIQP's on the problem as a quadratic program.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import piqp
from jax import Array
from scipy import sparse

import ctoa
from bench import harness
from ctoa import Constraint

RNG = np.random.default_rng(0)


class Pair(NamedTuple):
    """Arguments of `ctoa.minimize`. In `lifted`, x is a pair, and the problem is a convex QP."""

    written: dict[str, Any]
    lifted: dict[str, Any]


def above(pieces: Callable[[Array], Array]) -> Constraint:
    """t >= |pieces(x)|."""
    return Constraint(lambda v: jnp.stack([v[1] - pieces(v[0]), v[1] + pieces(v[0])]), lower=0)


def regression(rows: int, columns: int) -> Callable[[Array], Array]:
    matrix = RNG.normal(size=(rows, columns))
    readings = matrix @ (RNG.normal(size=columns) * (RNG.random(columns) < 0.3)) + RNG.laplace(
        size=rows
    )
    return lambda x: matrix @ x - readings


def penalized(
    smooth: Callable[[Array], Any], pieces: Callable[[Array], Array], n: int, k: int
) -> Pair:
    return Pair(
        {"fun": lambda x: smooth(x) + jnp.abs(pieces(x)).sum(), "x0": np.zeros(n)},
        {
            "fun": lambda v: smooth(v[0]) + v[1].sum(),
            "x0": (np.zeros(n), np.ones(k)),
            "constraints": [above(pieces)],
        },
    )


def lasso() -> Pair:
    misfit = regression(300, 200)
    return penalized(lambda x: jnp.sum(misfit(x) ** 2) / 80, lambda x: x, 200, 200)


def deviations() -> Pair:
    return penalized(lambda x: 0, regression(300, 10), 10, 300)


def total_variation() -> Pair:
    readings = np.repeat(RNG.normal(size=50), 200) + 0.3 * RNG.normal(size=10_000)
    return penalized(lambda x: jnp.sum((x - readings) ** 2) / 2, jnp.diff, 10_000, 9_999)


def minimax() -> Pair:
    misfit = regression(300, 10)
    return Pair(
        {"fun": lambda x: jnp.abs(misfit(x)).max(), "x0": np.zeros(10)},
        {"fun": lambda v: v[1], "x0": (np.zeros(10), 1.0), "constraints": [above(misfit)]},
    )


def support_vectors() -> Pair:
    features = np.c_[RNG.normal(size=(300, 10)), np.ones(300)]
    signed = features * np.sign(features @ RNG.normal(size=11) + RNG.normal(size=300))[:, None]
    return Pair(
        {
            "fun": lambda w: w[:-1] @ w[:-1] / 2 + jax.nn.relu(1 - signed @ w).sum(),
            "x0": np.zeros(11),
        },
        {
            "fun": lambda v: v[0][:-1] @ v[0][:-1] / 2 + v[1].sum(),
            "x0": (np.zeros(11), np.ones(300)),
            "bounds": ((None, 0), None),
            "constraints": [Constraint(lambda v: v[1] + signed @ v[0], lower=1)],
        },
    )


def turnover() -> Pair:
    factors, gains, held = (
        RNG.normal(0, 0.1, (5, 200)),
        RNG.normal(0.08, 0.04, 200),
        np.full(200, 0.005),
    )

    def cost(w: Array) -> Array:
        return jnp.sum((factors @ w) ** 2) + 0.5 * w @ w - gains @ w

    moved = Constraint(lambda w: jnp.abs(w - held).sum(), upper=0.4)
    rows = [Constraint(lambda v: v[0].sum(), 1, 1), Constraint(lambda v: v[1].sum(), upper=0.4)]
    return Pair(
        {
            "fun": cost,
            "x0": held,
            "bounds": (0, None),
            "constraints": [Constraint(jnp.sum, 1, 1), moved],
        },
        {
            "fun": lambda v: cost(v[0]),
            "x0": (held, np.zeros(200)),
            "bounds": ((0, None), None),
            "constraints": [*rows, above(lambda w: w - held)],
        },
    )


def by_piqp(lifted: dict[str, Any]) -> float:
    """The least cost. The matrices are read off the functions, column by column."""
    start, unravel = jax.flatten_util.ravel_pytree(lifted["x0"])
    zero, constraints = jnp.zeros_like(start), lifted["constraints"]

    def rows(v: Array) -> Array:
        parts = [jnp.ravel(constraint.fn(unravel(v))) for constraint in constraints]
        return jnp.concatenate([jax.grad(lambda v: lifted["fun"](unravel(v)))(v), *parts])

    offset, times = jax.linearize(rows, zero)
    times, n = jax.jit(jax.vmap(times)), zero.size
    blocks = (np.eye(min(500, n - k), n, k) for k in range(0, n, 500))
    both = sparse.vstack(
        [sparse.csr_matrix(np.asarray(times(block))) for block in blocks]
    ).T.tocsc()
    sizes = [jnp.size(constraint.fn(unravel(zero))) for constraint in constraints]
    lower, upper = (
        np.repeat([getattr(c, side) for c in constraints], sizes) - np.asarray(offset[n:])
        for side in ("lower", "upper")
    )
    floors = [-np.inf if side is None else side for side in lifted.get("bounds", [(None, None)])[0]]
    floors = np.repeat(floors, list(map(np.size, lifted["x0"]))).astype(float)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.setup(both[:n], np.array(offset[:n]), None, None, both[n:], lower, upper, floors, None)
    solver.solve()
    return float(lifted["fun"](unravel(solver.result.x)))


def solve(problem: dict[str, Any], x0: Any) -> ctoa.Solution:
    return ctoa.minimize(**problem | {"x0": x0})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated names")
    only = parser.parse_args().only
    harness.use_one_core_and_float64()
    for make in (lasso, deviations, minimax, support_vectors, total_variation, turnover):
        pair = make()
        if only and make.__name__ not in only.split(","):
            continue
        runs = [partial(jax.jit(partial(solve, problem)), problem["x0"]) for problem in pair]
        written, lifted = (run() for run in runs)
        seconds = [harness.least_seconds(run) for run in runs]
        print(
            f"{make.__name__:16} {ctoa.Status(int(written.status)).name}, error "
            f"{abs(written.fun / by_piqp(pair.lifted) - 1):.0e}; {written.steps} steps in "
            f"{seconds[0] * 1e3:.1f} ms; by hand {lifted.steps} in {seconds[1] * 1e3:.1f} ms: "
            f"x{seconds[0] / seconds[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
