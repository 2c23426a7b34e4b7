"""Random compositions of nonsmooth terms, against the original function and brute force.

    python -m bench.nests [--programs 25] [--count 200] [--seed 0] [--bits 32 64] [--cones]

Each program is |x - p|²/2 plus w times a composition, convex or not, in two variables, and some
have a composition as a constraint too. It is compiled once and solved for `--count` sets of data.
These have any size, w from 1e-9 to 1e3, and often a start at a tie or, unless they are tiny, a
solution far from the origin. With `--cones`, the terms are mostly eigenvalues and singular values,
often of very unlike size, `hypot` and sums of the largest entries. NumPy then searches around each
result in float64, and differences give the derivatives in p and in w.
"""

import argparse
import functools
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from ctoa._backend.cache import compiler_options

LEAVES = 8
# By the number of bits: how far NumPy looks around an answer. Half as far off, it is wrong.
RADIUS = {32: 2e-2, 64: 1e-3}
# By the number of bits: the largest powers of ten of a solution's offset, and of an eigenvalue.
MAX_LOG_OFFSET, MAX_LOG_EIGENVALUE = {32: 3, 64: 6}, {32: 3, 64: 4}
WRONG_SLOPE, NUDGE, PENALTY = 0.03, 1e-3, 1e3
# The fraction of the derivatives at a unique, nondegenerate solution that may be NaN.
MAX_NAN_FRACTION = 0.02
P_DIRECTION = np.array([1, 0.5])

Data = dict[str, Any]
# From NumPy or jax.numpy, the values of the affine leaves, and the data, to a number.
Nest = Callable[[Any, Any, Data], Any]

# Each is of the size d["size"], as its operands are.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "abs": lambda xp, d, a: xp.abs(a),
    "relu": lambda xp, d, a: jax.nn.relu(a) if xp is jnp else np.maximum(a, 0),
    "at_most": lambda xp, d, a: xp.minimum(a / d["size"], 1.5) * d["size"],
    "at_least": lambda xp, d, a: xp.maximum(a / d["size"], -0.5) * d["size"],
    "clip": lambda xp, d, a: xp.clip(a / d["size"], 0, 2) * d["size"],
    "negated": lambda xp, d, a: -a / 2,
    "weighted": lambda xp, d, a: d["weight"] * a,
    "exp": lambda xp, d, a: xp.exp(xp.minimum(a / d["size"] / 2, 1)) * d["size"],
    "log": lambda xp, d, a: -xp.log(1 + a / d["size"] / 9) * 4 * d["size"],
    "square": lambda xp, d, a: (a / d["size"]) ** 2 / 10 * d["size"],
    "sum": lambda xp, d, a, b: a + b,
    "maximum": lambda xp, d, a, b: xp.maximum(a, b),
    "minimum": lambda xp, d, a, b: xp.minimum(a, b),
    "where": lambda xp, d, a, b: xp.where(a > b, b, a),
    "norm": lambda xp, d, a, b: xp.linalg.norm(xp.stack([a, b]), axis=0),
    "max": lambda xp, d, a, b, c: xp.max(xp.stack([a, b, c]), axis=0),
    "min": lambda xp, d, a, b, c: xp.min(xp.stack([a, b, c]), axis=0),
}


def _last(xp: Any, *entries: Any) -> Any:
    return xp.stack(xp.broadcast_arrays(*entries), -1)


def _spectrum(xp: Any, outlier: Any, a: Any, b: Any, c: Any) -> Any:
    """Where a and b are both zero, two of its eigenvalues meet. The third is near the `outlier`."""
    return xp.linalg.eigvalsh(
        _last(xp, _last(xp, a, b, 0), _last(xp, b, -a, b), _last(xp, 0, b, c + outlier))
    )


def _singular(xp: Any, outlier: Any, a: Any, b: Any, c: Any) -> Any:
    if xp is np:  # The closed form is many times faster than LAPACK.
        even, odd = np.hypot(2 * a + outlier - b, b - c), np.hypot(outlier + b, b + c)
        return _last(np, even + odd, abs(even - odd)) / 2
    matrix = _last(xp, _last(xp, a + outlier, b), _last(xp, c, a - b))
    return xp.linalg.svd(matrix, compute_uv=False)


CONIC: dict[str, Callable[..., Any]] = {
    **{name: OPERATIONS[name] for name in ("weighted", "sum", "maximum")},
    "worst_two": lambda xp, d, a, b, c: xp.sort(_last(xp, a, b, c))[..., 1:].mean(-1),
}
# Nothing beneath these is lifted, so they take the leaves themselves.
CONIC_LEAVES: dict[str, Callable[..., Any]] = {
    "hypot": lambda xp, outlier, a, b, c: xp.hypot(a, b),
    "largest": lambda xp, outlier, *u: _spectrum(xp, -outlier, *u)[..., -1],
    "less_least": lambda xp, outlier, *u: -_spectrum(xp, outlier, *u).min(-1),
    "spectral": lambda xp, outlier, *u: _singular(xp, outlier, *u)[..., 0] - outlier,
    "nuclear": lambda xp, outlier, *u: (_singular(xp, outlier, *u).sum(-1) - outlier) / 2,
}


def conic_nest(r: np.random.Generator, depth: int) -> tuple[Nest, str]:
    if depth < 3:
        name, places = str(r.choice(list(CONIC_LEAVES))), r.choice(LEAVES, 3, replace=False)

        def leaf(xp: Any, u: Any, d: Data) -> Any:
            return CONIC_LEAVES[name](xp, d["outlier"] * d["size"], *(u[k] for k in places))

        return leaf, f"{name}{places}"
    name = str(r.choice(list(CONIC)))
    parts, texts = zip(
        *(conic_nest(r, 2) for _ in range(CONIC[name].__code__.co_argcount - 2)), strict=True
    )
    return (
        lambda xp, u, d: CONIC[name](xp, d, *(part(xp, u, d) for part in parts))
    ), f"{name}({', '.join(texts)})"


def random_nest(r: np.random.Generator, depth: int, last: str = "") -> tuple[Nest, str]:
    if not depth or (last and r.random() < 0.15):
        k = r.integers(LEAVES)
        return (lambda xp, leaves, d: leaves[k]), f"u{k}"
    # Like within like is where lifting merges, and so is drawn more often.
    name = last if last and r.random() < 0.2 else str(r.choice(list(OPERATIONS)))
    count = OPERATIONS[name].__code__.co_argcount - 2
    parts, texts = zip(*(random_nest(r, depth - 1, name) for _ in range(count)), strict=True)

    def nest(xp: Any, leaves: Any, d: Data) -> Any:
        return OPERATIONS[name](xp, d, *(part(xp, leaves, d) for part in parts))

    return nest, f"{name}({', '.join(texts)})"


class Program(NamedTuple):
    penalty: Nest
    limited: Nest | None
    text: str

    @classmethod
    def random(cls, r: np.random.Generator, nest: Callable[..., Any] = random_nest) -> Program:
        (first, a), (second, b), (third, c) = (nest(r, depth) for depth in (3, 2, 2))
        is_limited = r.random() < 0.3
        return cls(
            lambda *given: first(*given) + second(*given),
            third if is_limited else None,
            f"{a} + {b}" + f", with {c} limited" * is_limited,
        )

    def values(self, xp: Any, x: Any, p: Any, w: Any, d: Data) -> tuple[Any, Any]:
        """The cost and the constraint, which is at most zero. x is of the size d["size"]."""
        leaves = [a * x[0] + b * x[1] + c * d["size"] for a, b, c in d["leaves"]]
        misses = (x[0] - p[0] * d["size"]) ** 2 + (x[1] - p[1] * d["size"]) ** 2
        row = self.limited and self.limited(xp, leaves, d) - d["limit"] * d["size"]
        return misses / d["size"] / 2 + w * self.penalty(xp, leaves, d), row

    def solve(self, p: jax.Array, w: jax.Array, d: Data) -> ctoa.Solution:
        d = d | {"size": jnp.exp(d["log_size"])}

        def evaluate(x: jax.Array) -> tuple[Any, Any]:
            # With `abs` the sign of w is known when tracing. Without, it is checked at run time.
            return self.values(jnp, x - d["offset"], p, abs(w) if self.limited else w, d)

        limit = ctoa.Constraint(lambda x: evaluate(x)[1], upper=0)
        return ctoa.minimize(
            lambda x: evaluate(x)[0],
            d["start"] * d["size"] + d["offset"],
            constraints=limit if self.limited else (),
            max_steps=300,
        )


@np.errstate(all="ignore")
def draw(r: np.random.Generator, program: Program, bits: int, is_wide: bool) -> Data:
    """A third of the draws start where every leaf is zero, and half of those are drawn there.

    Unless it `is_wide`, w is 1, and there is no outlying eigenvalue and no offset.
    """
    (extras,) = r.spawn(1)

    def draw_power(low: float, high: float, chance: float, otherwise: float) -> float:
        return (
            10 ** extras.uniform(low, high) if is_wide and extras.random() < chance else otherwise
        )

    is_tied, leaves = r.random() < 1 / 3, r.normal(size=(LEAVES, 3))
    leaves[:, 2] *= not is_tied
    d = {"leaves": leaves, "weight": r.choice([-0.5, 0, 1, 2]), "size": 1.0, "limit": 0.0}
    d["outlier"] = draw_power(1, MAX_LOG_EIGENVALUE[bits], 0.25, 0)
    inside = program.values(np, r.normal(size=2), np.zeros(2), 1, d)[1]
    d |= {
        "limit": np.nan_to_num(inside or 0) + 0.3,
        "p": 1.5 * r.normal(size=2) * (not is_tied or r.random() < 0.5),
        "start": r.normal(size=2) * (not is_tied),
        "log_size": np.log(10) * r.uniform(-5, 3) * (r.random() < 0.5),
        "w": draw_power(-9, 3, 0.5, 1),
    }
    offset = draw_power(1, MAX_LOG_OFFSET[bits], 0.35, 0) * extras.uniform(-1, 1, 2)
    return d | {"offset": (d["log_size"] >= 0) * np.exp(d["log_size"]) * offset}


def _least(
    fn: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, radius: float, steps: int
) -> np.ndarray:
    """A golden-section search for each entry, which kinks do not hinder."""
    share, low, high = (5**0.5 - 1) / 2, centre - radius, centre + radius
    inner = low + share * (high - low)
    value = fn(inner)
    for _ in range(steps):
        other = high - share * (high - low)
        is_lower = (new := fn(other)) < value
        low, high = np.where(is_lower, low, high), np.where(is_lower, inner, other)
        inner, value = np.where(is_lower, other, inner), np.minimum(new, value)
    return inner


def _search_nearby(
    fn: Callable[[Any], np.ndarray], centre: np.ndarray, radius: float
) -> np.ndarray:
    def second(first: np.ndarray) -> np.ndarray:
        return _least(lambda b: fn((first, b)), centre[1], radius, 56)

    first = _least(lambda a: fn((a, second(a))), centre[0], radius, 28)
    return np.stack([first, second(first)])


@np.errstate(all="ignore")
def judge_results(
    program: Program, d: Data, x: np.ndarray, status: np.ndarray, slopes: np.ndarray, radius: float
) -> np.ndarray:
    """The verdict on each column of x, in units of the size, on its status, and on its `slopes`.

    Those are the derivatives along `P_DIRECTION` in p, and along max(w, 1) in w.
    """
    d, p, w = d | {"size": 1.0}, d["p"], d["w"]
    x = np.where(np.isfinite(x), x, 0)  # LAPACK refuses NaN.
    # Only the violation counts for a claim of infeasibility.
    is_infeasible, w_scale = status == ctoa.Status.INFEASIBLE, np.maximum(w, 1)

    def merit(x: Any, p: np.ndarray = p, w: np.ndarray = w) -> np.ndarray:
        cost, row = program.values(np, x, p, w, d)
        excess = 0 if row is None else np.maximum(row, 0)
        return np.where(is_infeasible, excess, cost + PENALTY * w_scale * excess)

    best = _search_nearby(merit, x, radius)
    way = np.array([merit(x + share * (best - x)) for share in np.linspace(0, 1, 101)])
    least = np.where(is_infeasible, way[0], np.minimum(way[0], program.values(np, x, p, w, d)[0]))
    # Beyond a ridge may lie a lower minimum, which is no fault of this one.
    falls = (way.max(0) <= way[0] + 1e-12) & (way[-1] < least - radius**2 / 100)
    is_wrong = (abs(best - x).max(0) > radius / 2) & falls | np.isnan(way[0])
    # The least violation is often the same along a line, and any point near that will do.
    is_near_least = merit(_search_nearby(merit, x, radius / 2)) <= way[-1] + radius**2 / 100
    is_false = is_infeasible & (is_wrong & ~is_near_least | (way[0] == 0))
    is_false |= (status == ctoa.Status.UNBOUNDED) & (merit(2 * x) >= way[0])

    best, p_step, w_step = np.where(np.isfinite(best), best, x), P_DIRECTION[:, None], w_scale
    ahead, behind, heavier, heaviest = (
        _search_nearby(
            functools.partial(merit, p=p + a * p_step, w=w + b * w_step), best, 30 * NUDGE
        )
        for a, b in NUDGE * np.array([[1, 0], [-1, 0], [0, 1], [0, 2]])
    )
    rates = np.stack([ahead - behind, 4 * heavier - heaviest - 3 * best]) / (2 * NUDGE)
    bends = np.stack([ahead + behind - 2 * best, heaviest + best - 2 * heavier])
    is_smooth = (abs(bends).max(1) < NUDGE / 100) & (abs(best - x).max(0) < radius / 2)
    # With p at the tie, all pieces meet within w of x, which a larger nudge steps over.
    is_smooth &= p.any(0) | (w > 100 * NUDGE)
    errors = abs(slopes - rates).max(1) / (1 + abs(rates).max(1))
    is_nondegenerate = is_smooth.all(0)
    cases = {
        "wrong status": is_false,
        "failed": status != ctoa.Status.SUCCESS,
        "wrong x": is_wrong,
        "wrong slope": (is_smooth & (errors > WRONG_SLOPE)).any(0),
        "right, slope not judged": ~is_nondegenerate,
        "NaN slope": np.isnan(errors).any(0),
    }
    return np.select(list(cases.values()), list(cases), "right")


def solve_draws(program: Program, drawn: Data, bits: int) -> tuple[np.ndarray, ...]:
    """For each draw: x without its offset, its status, and its derivatives in p and in w."""

    def solve(d: Data) -> Any:
        def locate(steps: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            p = d["p"] + steps[0] * P_DIRECTION.astype(steps.dtype)
            solution = program.solve(p, d["w"] + steps[1] * jnp.maximum(d["w"], 1), d)
            x = (solution.x - d["offset"]) / jnp.exp(d["log_size"])
            return x, (x, solution.status)

        slopes, (x, status) = jax.jacfwd(locate, has_aux=True)(jnp.zeros_like(d["p"]))
        return x, status, slopes.T

    with jax.enable_x64(bits == 64):
        return jax.device_get(jax.jit(jax.vmap(solve), compiler_options=compiler_options())(drawn))


def draw_batch(
    r: np.random.Generator, program: Program, count: int, bits: int, is_wide: bool = True
) -> Data:
    draws = (draw(r, program, bits, is_wide) for _ in range(count))
    return jax.tree.map(lambda *a: np.array(a, f"float{bits}"), *draws)


def verdicts(
    program: Program, r: np.random.Generator, count: int, bits: int, is_wide: bool = True
) -> list[str]:
    drawn = draw_batch(r, program, count, bits, is_wide)
    columns, results = jax.tree.map(
        lambda a: np.moveaxis(a, 0, -1).astype(float), (drawn, solve_draws(program, drawn, bits))
    )
    return judge_results(program, columns, *results, RADIUS[bits]).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=25)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bits", type=int, nargs="+", choices=[32, 64], default=[32, 64])
    parser.add_argument("--cones", action="store_true")
    args, has_failed = parser.parse_args(), False
    for bits in args.bits:
        total = Counter[str]()
        for seed in range(args.seed, args.seed + args.programs):
            r = np.random.default_rng(seed)
            program = Program.random(r, conic_nest if args.cones else random_nest)
            found = verdicts(program, r, args.count, bits)
            total.update(found)
            wrong = [k for k, verdict in enumerate(found) if "wrong" in verdict]
            print(seed, f"float{bits}", program.text, dict(Counter(found)), *wrong[:8], flush=True)
            jax.clear_caches()
        print(f"float{bits}", dict(total), flush=True)
        has_failed |= any("wrong" in verdict for verdict in total)
        has_failed |= total["NaN slope"] > MAX_NAN_FRACTION * (total["NaN slope"] + total["right"])
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
