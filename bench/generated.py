"""Random problems whose outcome is known by construction.

Each is a polynomial in d = ξ - centre,

    f = b·d + dᵀQd / 2 + Σ w d⁴,      c = level + A d + dᵀB d / 2,

built backwards from a KKT point at the centre, or around a contradiction or a ray of descent.
The solver sees it in other units, x = ξ · variable_scale, with f and c scaled too. The answer is
judged in the original, well-scaled units, in NumPy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import ctoa
from bench import judge

SOLVABLE = (
    "convex",
    "nonconvex",
    "degenerate",
    "scaled cost",
    "scaled constraints",
    "scaled variables",
    "all scaled",
    "NaN outside a ball",
)
ENDINGS = {
    "infeasible": ctoa.Status.INFEASIBLE,
    "unbounded": ctoa.Status.UNBOUNDED,
    "NaN data": ctoa.Status.NOT_FINITE,
}
KINDS = (*SOLVABLE, *ENDINGS)


class Case(NamedTuple):
    centre: np.ndarray
    b: np.ndarray
    q: np.ndarray
    w: np.ndarray
    level: np.ndarray
    a: np.ndarray
    curves: np.ndarray
    xl: np.ndarray
    xu: np.ndarray
    cl: np.ndarray
    cu: np.ndarray
    start: np.ndarray
    domain: np.ndarray  # f is NaN further than this from the centre
    cost_scale: np.ndarray
    constraint_scale: np.ndarray
    variable_scale: np.ndarray

    def values(self, point: np.ndarray | Array) -> tuple:
        d = point - self.centre
        cost = self.b @ d + d @ self.q @ d / 2 + self.w @ d**4
        return cost, self.level + self.a @ d + (self.curves @ d) @ d / 2

    def slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = point - self.centre
        return self.b + self.q @ d + 4 * self.w * d**3, self.a + self.curves @ d

    def hessian(self, point: np.ndarray, y0: float, y: np.ndarray) -> np.ndarray:
        own = self.q + np.diag(12 * self.w * (point - self.centre) ** 2)
        return y0 * own + np.tensordot(y, self.curves, 1)


def solve(case: Case, warm_start: ctoa.Solution | None = None) -> ctoa.Solution:
    """Solve the case in its scaled units. This works under `jit` and `vmap`."""
    scale, rows = case.variable_scale, case.constraint_scale

    def cost(x: Array) -> Array:
        outside = jnp.sum((x / scale - case.centre) ** 2) > case.domain**2
        return case.cost_scale * case.values(x / scale)[0] * jnp.where(outside, jnp.nan, 1)

    constraint = ctoa.Constraint(
        lambda x: rows * case.values(x / scale)[1], rows * case.cl, rows * case.cu
    )
    bounds = scale * case.xl, scale * case.xu
    return ctoa.minimize(
        cost, scale * case.start, bounds=bounds, constraints=constraint, warm_start=warm_start
    )


def verdict(case: Case, x: np.ndarray, claimed: bool) -> str:
    """The judge's verdict on x, which is in the scaled units."""
    return judge.verdict(judge.measure(case, x / case.variable_scale), claimed, None)


def draw(rng: np.random.Generator, kind: str, n: int, m: int) -> Case:
    """One problem of this kind, with n >= 3 variables and m >= 2 constraints."""
    case = _around_kkt_point(rng, n, m, convex=kind != "nonconvex", weak=kind == "degenerate")

    def scales(*shape: int) -> np.ndarray:
        return 10 ** rng.uniform(-8, 8, shape)

    if kind in ("scaled cost", "all scaled"):
        case = case._replace(cost_scale=scales())
    if kind in ("scaled constraints", "all scaled"):
        case = case._replace(constraint_scale=scales(m))
    if kind in ("scaled variables", "all scaled"):
        case = case._replace(variable_scale=scales(n))
    if kind == "NaN outside a ball":
        away = np.linalg.norm(np.clip(case.start, case.xl, case.xu) - case.centre)
        case = case._replace(domain=np.array(1.5 * away + 1))
    if kind == "NaN data":
        field = getattr(case, rng.choice(["b", "q", "a", "level", "start", "cl", "xu"]))
        field.flat[rng.integers(field.size)] = np.nan
    if kind == "infeasible":
        _contradict(rng, case)
    if kind == "unbounded":
        open_a_ray(rng, case)
    return case


def _limits(rng: np.random.Generator, value: np.ndarray, role: np.ndarray) -> list[np.ndarray]:
    """Limits round the values: on them where the role says so, else loose or absent."""
    gaps = np.where(rng.random((2, value.size)) < 0.5, rng.uniform(0.1, 3, (2, value.size)), np.inf)
    lower = np.where((role == "lower") | (role == "equal"), value, value - gaps[0])
    return [lower, np.where((role == "upper") | (role == "equal"), value, value + gaps[1])]


def _around_kkt_point(rng: np.random.Generator, n: int, m: int, convex: bool, weak: bool) -> Case:
    roles = rng.choice(["lower", "upper", "equal", "free"], n + m, p=[0.2, 0.2, 0.15, 0.45])
    roles[:n][(roles[:n] == "equal") & (rng.random(n) < 0.8)] = "free"
    if not weak:
        roles[rng.permutation(np.flatnonzero(roles != "free"))[n - 1 :]] = "free"
    centre, level, a = rng.normal(size=n) * 2, rng.normal(size=m), rng.normal(size=(m, n))
    xl, xu = _limits(rng, centre, roles[:n])
    cl, cu = _limits(rng, level, roles[n:])

    roots = rng.normal(size=(m + 1, n, n)) / n**0.5
    squares = roots @ roots.transpose(0, 2, 1)
    q, w = squares[m] + 0.05 * np.eye(n), rng.uniform(0, 0.2, n)
    if convex:
        # Only a constraint with one limit may curve, and only away from that limit.
        bend = (np.isinf(cl) * 1.0 - np.isinf(cu)) * (not weak)
        curves = 0.5 * bend[:, None, None] * squares[:m]
    else:
        q, w = q - np.eye(n), w + 0.05
        curves = 0.1 * (roots[:m] + roots[:m].transpose(0, 2, 1))

    sign = np.select([roles == "lower", roles == "upper"], [-1, 1], rng.choice([-1, 1], n + m))
    multipliers = sign * (roles != "free") * rng.uniform(0.1, 3, n + m)
    if weak:
        multipliers *= rng.random(n + m) < 0.7
        for field in (a, level, cl, cu, multipliers[n:]):
            field[-1] = field[0]
    b = -multipliers[:n] - multipliers[n:] @ a
    start = centre + rng.normal(size=n) * rng.choice([0.3, 1, 3])
    if rng.random() < 0.2:
        start = np.zeros(n)
    unscaled = np.array(np.inf), np.array(1.0), np.ones(m), np.ones(n)
    return Case(centre, b, q, w, level, a, curves, xl, xu, cl, cu, start, *unscaled)


def _contradict(rng: np.random.Generator, case: Case) -> None:
    """Make the first two constraints two parallel half-spaces, or two balls, that do not meet."""
    gap, n = 10 ** rng.uniform(-2, 1), case.centre.size
    normal = case.a[0] / np.linalg.norm(case.a[0])
    case.a[:2] = normal, -normal
    case.curves[:2] = np.eye(n) * rng.choice([0, 0.5])
    case.cl[:2], case.cu[:2] = -np.inf, case.level[:2] - gap


def open_a_ray(rng: np.random.Generator, case: Case, ray: np.ndarray | None = None) -> None:
    """Make the cost fall linearly along a ray from the centre that no limit cuts."""
    n = case.centre.size
    if ray is None:
        ray = rng.normal(size=n) * (rng.random(n) < 0.5)
        ray[rng.integers(n)] = 1
    ray = ray / np.linalg.norm(ray)
    across = np.eye(n) - np.outer(ray, ray)
    case.xu[ray > 0], case.xl[ray < 0], case.w[ray != 0] = np.inf, -np.inf, 0
    case.q[:], case.curves[:], case.a[:] = across @ case.q @ across, 0, case.a @ across
    case.b[:] = across @ case.b - rng.uniform(0.1, 3) * ray
