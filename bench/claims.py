"""Random roots and fits in random units, whose answers are known: is any SUCCESS a wrong one?

python -m bench.claims [--count 200] [--seed 0] [--bits 32 64] [--only salt,decay] [--form newton]

A third of each family is in its natural units. In the rest each variable is scaled by up to 1e4
either way, and each equation, or all residuals of a fit together, by up to 1e6.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy import optimize

import ctoa

# The orders of magnitude by which a variable and an equation may be scaled.
VARIABLE_ORDERS, ROW_ORDERS = 4, 6
# An answer is right within this share of its size. A wrong one is off by all of it.
ACCURACY = {32: 3e-2, 64: 1e-3}
T = np.linspace(0, 4, 50)


class Case(NamedTuple):
    """A problem's data and start, and its answers: one in each row, with no rows if there is none.

    Attributes:
        floor: The size that the error in an answer is held against, where the answer is smaller.
    """

    data: Any
    start: Any
    answers: Any
    floor: Any = 0.0


class Family(NamedTuple):
    """`seen` is the part of a point that the problem determines, and that `answers` hold."""

    fn: Callable[[Array, Array], Any]
    draw: Callable[[Generator], Case]
    lower: float = -np.inf
    seen: Callable[[np.ndarray], Any] = np.asarray


def spread(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def product(rng: Generator) -> Case:
    side = spread(rng, -14, 0)
    return Case(side**2, spread(rng, -3, 0) * np.ones(2), [[side, side], [-side, -side]])


def salt(u: Array, data: Array) -> list[Array]:
    (a, b, h, o), (total, acidity) = u, data
    return [a + b - total, h + total - o - b, h * o - 1e-14, acidity * a - b * h]


def draw_salt(rng: Generator) -> Case:
    """With a, b and o eliminated, h is a root of a cubic."""
    total, acidity = spread(rng, -3, 0), spread(rng, -8, -3)
    roots = np.roots([1, total + acidity, -1e-14, -1e-14 * acidity]).real
    return Case([total, acidity], [0, total, 1e-7, 1e-7], roots[:, None])


def monotone(u: Array, data: Array) -> Array:
    """A positive definite matrix and a rising function leave one root at most."""
    return data[:, :-1] @ u + jnp.exp(u) - data[:, -1]


def draw_monotone(rng: Generator) -> Case:
    """Some unknowns are zero and have no part in the other equations, where 1 cancels."""
    matrix, root = rng.normal(size=(2, 4, 4)), rng.normal(size=4) * (rng.random(4) < 0.6)
    matrix = (matrix[0] @ matrix[0].T + matrix[1] - matrix[1].T) * np.equal.outer(*[root == 0] * 2)
    data = np.column_stack([matrix, matrix @ root + np.exp(root)])
    return Case(data, rng.normal(size=4), [root], 1.0)


def singular(u: Array, root: Array) -> list[Array]:
    a, b, c, d = u - root
    return [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]


def draw_shifted(size: int) -> Callable[[Generator], Case]:
    def draw(rng: Generator) -> Case:
        root = rng.uniform(-1, 1, size) * (rng.random(size) < rng.choice([0, 0.5, 1]))
        return Case(root, root + 2 * rng.normal(size=size), [root], 3.0)

    return draw


def draw_cancelling(rng: Generator) -> Case:
    root = spread(rng, -18, 0) * (rng.random() < 0.8)
    return Case(np.expm1(root), rng.normal(size=1), [[root]], 1e-3)


def draw_mixed(rng: Generator) -> Case:
    side = spread(rng, -10, 0)
    return Case(side**2, spread(rng, -1, 0.5, 3), [[0, side, 1], [0, -side, 1]], [1, 0, 0])


def draw_rootless(rng: Generator) -> Case:
    return Case(spread(rng, -20, 0), rng.normal(size=1), np.zeros((0, 1)))


def draw_near_origin(rng: Generator) -> Case:
    """Newton's method falls to the larger of the two roots."""
    root = spread(rng, -10, 0)
    return Case(root, [root * (1 + spread(rng, -1, 1))], [[root], [0]], 1e-3 * root)


def draw_circle(rng: Generator) -> Case:
    radius = spread(rng, -8, 1)
    return Case(radius**2, rng.normal(size=3), [[radius]])


def draw_overdetermined(rng: Generator) -> Case:
    x, y = root = spread(rng, -5, 1) * rng.uniform(0.5, 2, 2)
    return Case([x * y, x - y / 9, x**3], root * spread(rng, -0.5, 1.5), [root])


def draw_weak_base(rng: Generator) -> Case:
    """The extents of two reactions, in logarithms."""
    water, base, total = spread(rng, -13, -10), spread(rng, -4, -2), spread(rng, -1, 0)
    constants = [water * (water + base), base * (water + base) / (total - base)]
    return Case([*constants, total], [1e-14, 1e-14], [[water, base]])


def weak_base(u: Array, data: Array) -> Array:
    logs = jnp.log(jnp.array([u[0], u[0] + u[1], data[2] - u[1], u[1]]))
    return jnp.array([logs[0] + logs[1], logs[1] - logs[2] + logs[3]]) - jnp.log(data[:2])


def draw_binding(rng: Generator) -> Case:
    """A trace of one substance binds to another."""
    free, other, constant = spread(rng, -12, -6), spread(rng, -6, -2), spread(rng, -9, -5)
    bound = free * other / constant
    totals = [free + bound, other + bound]
    return Case([*totals, constant], [*totals, 0], [[free, other, bound]])


ROOTS = {
    "product": Family(lambda u, c: [u[0] - u[1], u[0] * u[1] - c], product),
    "salt": Family(salt, draw_salt, seen=lambda u: u[2:3]),
    "monotone": Family(monotone, draw_monotone),
    "singular": Family(singular, draw_shifted(4)),
    "multiple": Family(lambda u, c: [(u - c)[0] ** 2, (u - c)[1] ** 3], draw_shifted(2)),
    "cancelling": Family(lambda u, c: jnp.exp(u) - 1 - c, draw_cancelling),
    "mixed": Family(lambda u, c: [u[0] ** 2, u[1] ** 2 - c, u[0] + u[2] - 1], draw_mixed),
    "near_miss": Family(lambda u, c: u**2 + c, draw_rootless),
    "dying": Family(lambda u, c: jnp.exp(u), draw_rootless),
    "on_bound": Family(
        lambda u, c: [u[0] * (u[0] + u[1]), u[1] - c],
        lambda rng: Case(c := spread(rng, -6, 0), spread(rng, -1, 1, 2), [[0, c]], [1, 0]),
        lower=0,
    ),
    "two_roots": Family(lambda u, c: u * (u - c), draw_near_origin),
    "sphere": Family(lambda u, c: u @ u - c, draw_circle, seen=lambda u: [np.linalg.norm(u)]),
    "overdetermined": Family(
        lambda u, c: jnp.array([u[0] * u[1], u[0] - u[1] / 9, u[0] ** 3]) - c, draw_overdetermined
    ),
    "weak_base": Family(weak_base, draw_weak_base),
    "binding": Family(
        lambda u, c: [u[0] + u[2] - c[0], u[1] + u[2] - c[1], u[0] * u[1] - c[2] * u[2]],
        draw_binding,
        lower=0,
    ),
}


def draw_saturation(rng: Generator) -> Case:
    a, b, c = truth = spread(rng, 0, 3), spread(rng, 0, 1), spread(rng, -0.5, 1)
    return Case(a - b * np.exp(-c * T), np.ones(3), [truth])


def draw_convex(rng: Generator) -> Case:
    """No curve that levels off fits these as well as the straight line that is its limit."""
    data = spread(rng, -1, 1) * (T + spread(rng, -2, -0.5) * T**2)
    return Case(data, spread(rng, -0.5, 0.5, 2), np.zeros((0, 2)))


def draw_resonant(rng: Generator) -> Case:
    """Two decays approach a damped wave only as their rates merge and their heights diverge."""
    data = np.exp(-rng.uniform(0.5, 1.5) * T) * np.sin(rng.uniform(0.3, 1) * T)
    return Case(data, [1, 0.5, -1, 2] * spread(rng, -0.2, 0.2, 4), np.zeros((0, 4)))


def draw_straight(rng: Generator) -> Case:
    """The limit of the curve fits exactly."""
    return Case(rng.uniform(0, 5) + spread(rng, -1, 1) * T, np.ones(3), np.zeros((0, 3)))


def draw_plateau(rng: Generator) -> Case:
    """From a start that is far too low, the rate is tempted out to where nothing feels it."""
    a, b = truth = spread(rng, 1, 3), spread(rng, -0.5, 0.3)
    return Case(a * (1 - np.exp(-b * (1 + T))), spread(rng, 0, 1, 2), [truth])


def with_noise(rng: Generator, model: np.ndarray, slopes: list[Any], size: float) -> np.ndarray:
    """Noise that is orthogonal to the Jacobian leaves the minimum where it is."""
    basis, noise = np.linalg.qr(np.column_stack(slopes))[0], size * rng.normal(size=T.size)
    return model + noise - basis @ (basis.T @ noise)


def draw_decay(rng: Generator) -> Case:
    a, b, c = truth = rng.uniform(0.5, 2, 3)
    fall = np.exp(-b * T)
    data = with_noise(rng, a * fall + c, [fall, T * fall, T**0], spread(rng, -6, -1))
    return Case(data, np.ones(3), [truth])


def draw_years(rng: Generator) -> Case:
    slope = rng.uniform(0.5, 2)
    data = with_noise(rng, 3 + slope * 2 * T, [T, T**0], spread(rng, -3, 0))
    return Case(data, np.zeros(2), [[3 - 2000 * slope, slope]])


def draw_redundant(rng: Generator) -> Case:
    data, _, answers, _ = draw_decay(rng)
    return Case(data, rng.uniform(0.5, 2, 5), answers)


def draw_merging(rng: Generator) -> Case:
    """The two rates are equal at the minimum, so that J is singular and the residuals are not 0."""
    data = 2 + rng.uniform(0.3, 1) * T
    rate = optimize.brentq(lambda c: (2 * np.exp(c * T) - data) @ (T * np.exp(c * T)), 0, 1)
    return Case(data, rng.uniform(0, 0.5, 2), [[rate, rate]])


def draw_squared(rng: Generator) -> Case:
    """A slope that is written as a square would like to be negative."""
    data = 5 - spread(rng, -2, 0) * T
    return Case(data, rng.uniform(0.5, 2, 2), [[data.mean(), 0]], 1.0)


def draw_power(rng: Generator) -> Case:
    a, b, c = truth = spread(rng, 0, 2.5), rng.uniform(1, 5), -rng.uniform(0.5, 3)
    return Case(a + b * (1 + T) ** c, np.ones(3), [truth])


def draw_logistic(rng: Generator) -> Case:
    """Growth that is faster than exponential has no best ceiling."""
    data = np.exp(rng.uniform(0.2, 0.6) * T + spread(rng, -2, -1.3) * T**2)
    return Case(data, [10, 1, 2] * spread(rng, -0.2, 0.2, 3), np.zeros((0, 3)))


FITS = {
    "saturation": Family(lambda u, y: u[0] - u[1] * jnp.exp(-u[2] * T) - y, draw_saturation),
    "hyperbola": Family(lambda u, y: u[0] * T / (jnp.abs(u[1]) + T) - y, draw_convex),
    "resonant": Family(
        lambda u, y: u[0] * jnp.exp(-u[1] * T) + u[2] * jnp.exp(-u[3] * T) - y, draw_resonant
    ),
    "straight": Family(lambda u, y: u[0] - u[1] * jnp.exp(-u[2] * T) - y, draw_straight),
    "plateau": Family(lambda u, y: u[0] * (1 - jnp.exp(-u[1] * (1 + T))) - y, draw_plateau),
    "decay": Family(lambda u, y: u[0] * jnp.exp(-u[1] * T) + u[2] - y, draw_decay),
    "years": Family(lambda u, y: u[0] + u[1] * (2000 + 2 * T) - y, draw_years),
    "redundant": Family(
        lambda u, y: u[0] * u[3] * jnp.exp(-u[1] * T) + u[2] + 3 * u[4] - y,
        draw_redundant,
        seen=lambda u: [u[0] * u[3], u[1], u[2] + 3 * u[4]],
    ),
    "merging": Family(lambda u, y: jnp.exp(u[0] * T) + jnp.exp(u[1] * T) - y, draw_merging),
    "squared": Family(lambda u, y: u[0] + u[1] ** 2 * T - y, draw_squared),
    "power": Family(lambda u, y: u[0] + u[1] * (1 + T) ** u[2] - y, draw_power),
    "logistic": Family(lambda u, y: u[0] / (1 + jnp.exp(u[2] - u[1] * T)) - y, draw_logistic),
}
FORMS = "default", "bounds", "robust", "constraint", "newton", "minimize"


def solve(name: str, form: str, data: Array, start: Array, sizes: Array, rows: Array) -> Any:
    """The limits that a form adds are out of the way, and change no answer."""
    family = (ROOTS | FITS)[name]

    def fn(x: Array) -> Array:
        values = jnp.ravel(jnp.asarray(family.fn(x / sizes, data))).astype(x.dtype)
        return values * (rows[: values.size] if name in ROOTS else rows[0])

    options: dict[str, Any] = {}
    if form == "bounds" or np.isfinite(family.lower):
        options["bounds"] = max(family.lower, -1e14) * sizes, None
    if form == "constraint":
        options["constraints"] = ctoa.Constraint(lambda x: jnp.sin(x[0] * 0), upper=1)
    if form == "newton":
        options["solver"] = ctoa.methods.newton()
    if form == "robust" and name in FITS:
        options |= {"loss": "soft_l1", "f_scale": 10 * rows[0]}
    if form == "minimize" and name in FITS:
        return ctoa.minimize(lambda x: jnp.sum(fn(x) ** 2), start * sizes, **options)
    return (ctoa.root if name in ROOTS else ctoa.least_squares)(fn, start * sizes, **options)


def run(name: str, bits: int, count: int, seed: int = 0, form: str = "default") -> list[dict]:
    """Each problem's ending: "right" or "wrong" after SUCCESS, and otherwise "failed"."""
    family, rng = (ROOTS | FITS)[name], np.random.default_rng(seed)
    cases = [family.draw(rng) for _ in range(count)]
    data, starts = (np.array([case[k] for case in cases], float) for k in (0, 1))
    is_scaled = np.arange(count)[:, None] % 3 > 0
    sizes = 10 ** (VARIABLE_ORDERS * is_scaled * rng.uniform(-1, 1, starts.shape))
    rows = 10 ** (ROW_ORDERS * is_scaled * rng.uniform(-1, 1, (count, 4)))
    with jax.enable_x64(bits == 64):
        batch = jax.jit(jax.vmap(lambda *arrays: solve(name, form, *arrays)))
        found = jax.device_get(batch(data, starts, sizes, rows))
    endings = []
    for case, u, status, steps in zip(
        cases, found.x / sizes, found.status, found.steps, strict=True
    ):
        allowed = ACCURACY[bits] * np.maximum(np.abs(case.answers), case.floor)
        is_right = (np.abs(np.subtract(family.seen(u), case.answers)) <= allowed).all(1).any()
        ending = "failed" if status != ctoa.Status.SUCCESS else "right" if is_right else "wrong"
        endings.append(dict(ending=ending, status=ctoa.Status(status), steps=steps, u=u, case=case))
    return endings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bits", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--only", default=",".join(ROOTS | FITS))
    parser.add_argument("--form", choices=FORMS, default="default")
    args = parser.parse_args()
    totals: Counter[str] = Counter()
    for name in args.only.split(","):
        for bits in args.bits:
            rows = run(name, bits, args.count, args.seed, args.form)
            kind = "roots" if name in ROOTS else "fits"
            kind += "" if len(rows[0]["case"].answers) else " with no answer"
            totals.update(f"{kind}, {row['ending']}" for row in rows)
            endings = Counter(row["ending"] for row in rows)
            counts = (f"{endings[ending]:4} {ending}" for ending in ("right", "failed", "wrong"))
            steps = np.median([row["steps"] for row in rows])
            print(f"{name:15} float{bits}", *counts, f"  median steps {steps:.0f}", flush=True)
    print(*(f"{key}: {count}" for key, count in sorted(totals.items())), sep="\n")


if __name__ == "__main__":
    main()
