"""Convex models, each written in plain JAX and in CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigvalsh, norm, slogdet
from jax.scipy.special import entr

from ctoa import Constraint


class Model(NamedTuple):
    start: np.ndarray
    draw: Callable  # rng -> the data p
    in_jax: Callable  # p -> cost, constraints
    in_cvxpy: Callable  # x, p -> cost, constraints
    bounds: tuple | None = None


def landing(stages: int = 20) -> Model:
    """Least fuel to land. The engine is off for a while, and the path ends at its cone's tip."""
    step, gravity = 0.5, np.array([0, 0, -1.0])
    speed = step * np.tri(stages)
    place = step * (speed.cumsum(0) - speed / 2)

    def path(u: Any, p: Any) -> Any:
        push = u + np.tile(gravity, (stages, 1))
        return place @ push + p[:3] + step * np.arange(1, stages + 1)[:, None] * p[3:], (
            speed @ push
        )[-1] + p[3:]

    def in_jax(p: Any) -> Any:
        return lambda u: norm(u, axis=1).sum(), [
            Constraint(lambda u: jnp.r_[path(u, p)[0][-1], path(u, p)[1]], 0, 0),
            Constraint(lambda u: norm(u, axis=1), upper=2.5),
            Constraint(
                lambda u: 2 * path(u, p)[0][:, 2] - norm(path(u, p)[0][:, :2], axis=1), lower=0
            ),
        ]

    def in_cvxpy(u: Any, p: Any) -> Any:
        at, last = path(u, p)
        return cp.sum(cp.norm(u, axis=1)), [
            at[-1] == 0,
            last == 0,
            cp.norm(u, axis=1) <= 2.5,
            cp.norm(at[:, :2], axis=1) <= 2 * at[:, 2],
        ]

    return Model(
        np.zeros((stages, 3)),
        lambda rng: np.array([6, 4, 20, 0, 1, -1]) + 0.5 * rng.normal(size=6),
        in_jax,
        in_cvxpy,
    )


def feet(count: int = 6) -> Model:
    """Forces within friction cones that carry a load. Some feet carry nothing."""
    at = np.c_[np.cos(np.arange(count)), np.sin(np.arange(count)), np.zeros(count)]
    wrench = np.hstack([np.r_[np.eye(3), np.cross(a, np.eye(3)).T] for a in at])

    def in_jax(p: Any) -> Any:
        grip = Constraint(lambda f: 0.6 * f[:, 2] - norm(f[:, :2], axis=1), lower=0)
        return lambda f: jnp.sum(f**2), [Constraint(lambda f: wrench @ f.ravel() - p, 0, 0), grip]

    def in_cvxpy(f: Any, p: Any) -> Any:
        return cp.sum_squares(f), [
            wrench @ cp.vec(f, order="C") == p,
            cp.norm(f[:, :2], axis=1) <= 0.6 * f[:, 2],
        ]

    return Model(
        np.zeros((count, 3)),
        lambda rng: np.array([1, 0, 10, 6, 3, 0]) + 0.4 * rng.normal(size=6),
        in_jax,
        in_cvxpy,
    )


def transport(n: int = 8) -> Model:
    """Transport with an entropy term. Most of the plan is below 1e-9."""

    def in_jax(p: Any) -> Any:
        return lambda x: jnp.sum(p * x - 0.03 * entr(x)), [
            Constraint(lambda x: jnp.r_[x.sum(0), x.sum(1)], 1, 1)
        ]

    def in_cvxpy(x: Any, p: Any) -> Any:
        return cp.sum(cp.multiply(p, x) - 0.03 * cp.entr(x)), [cp.sum(x, 0) == 1, cp.sum(x, 1) == 1]

    return Model(
        np.ones((n, n)), lambda rng: rng.uniform(0, 2, (n, n)), in_jax, in_cvxpy, (0, None)
    )


def shortfall(assets: int = 15, days: int = 100) -> Model:
    """The mean of a portfolio's ten worst losses."""

    def in_jax(p: Any) -> Any:
        return lambda w: jax.lax.top_k(p @ w, 10)[0].mean(), [Constraint(jnp.sum, 1, 1)]

    def in_cvxpy(w: Any, p: Any) -> Any:
        return cp.sum_largest(p @ w, 10) / 10, [cp.sum(w) == 1, w >= 0]

    return Model(
        np.zeros(assets), lambda rng: rng.normal(size=(days, assets)), in_jax, in_cvxpy, (0, None)
    )


def correlation(n: int = 8) -> Model:
    """The nearest correlation matrix. Several of its eigenvalues are zero."""

    def in_jax(p: Any) -> Any:
        return lambda x: jnp.sum((x - p) ** 2), [
            Constraint(jnp.diag, 1, 1),
            Constraint(lambda x: eigvalsh((x + x.T) / 2), lower=0),
        ]

    def in_cvxpy(x: Any, p: Any) -> Any:
        return cp.sum_squares(x - p), [cp.diag(x) == 1, (x + x.T) / 2 >> 0]

    return Model(np.eye(n), lambda rng: (a := rng.uniform(-1, 1, (n, n))) + a.T, in_jax, in_cvxpy)


def lyapunov(n: int = 5) -> Model:
    """One quadratic Lyapunov function for three linear systems."""

    def decay(x: Any, a: Any) -> Any:
        return (a.T @ (x + x.T) + (x + x.T) @ a) / 2

    def in_jax(p: Any) -> Any:
        falls = Constraint(lambda x: jax.vmap(lambda a: eigvalsh(decay(x, a)).max())(p), upper=-1)
        return jnp.trace, [falls, Constraint(lambda x: (x - x.T)[np.triu_indices(n, 1)], 0, 0)]

    def in_cvxpy(x: Any, p: Any) -> Any:
        return cp.trace(x), [x == x.T, *(decay(x, a) << -np.eye(n) for a in p)]

    return Model(
        np.zeros((n, n)), lambda rng: 0.2 * rng.normal(size=(3, n, n)) - np.eye(n), in_jax, in_cvxpy
    )


def design(n: int = 5, trials: int = 30) -> Model:
    """D-optimal weights for a set of experiments."""

    def in_jax(p: Any) -> Any:
        return lambda w: -slogdet(p.T @ (w[:, None] * p))[1], [Constraint(jnp.sum, 1, 1)]

    def in_cvxpy(w: Any, p: Any) -> Any:
        return -cp.log_det(p.T @ cp.diag(w) @ p), [cp.sum(w) == 1, w >= 0]

    return Model(
        np.ones(trials), lambda rng: rng.normal(size=(trials, n)), in_jax, in_cvxpy, (0, None)
    )


def completion(rows: int = 8, columns: int = 6) -> Model:
    """Fill in a matrix of low rank, with a nuclear norm."""
    seen = np.random.default_rng(0).random((rows, columns)) < 0.7

    def in_jax(p: Any) -> Any:
        return lambda x: jnp.sum((seen * (x - p)) ** 2) + norm(x, "nuc"), []

    def in_cvxpy(x: Any, p: Any) -> Any:
        return cp.sum_squares(cp.multiply(seen, x - p)) + cp.normNuc(x), []

    return Model(
        np.zeros((rows, columns)),
        lambda rng: rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns)),
        in_jax,
        in_cvxpy,
    )


MODELS = {
    f.__name__: f
    for f in (landing, feet, transport, shortfall, correlation, lyapunov, design, completion)
}
