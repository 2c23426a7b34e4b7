"""Quadratic programs whose constraints are long and sparse, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import ctoa
from ctoa import Constraint, Status
from ctoa._algebra.augmented import AugmentedAlgebra
from ctoa._calls import arguments
from tests.helpers import assert_close, assert_solved, jit, squares

pytestmark = pytest.mark.slow

SIDE = 30
RNG = np.random.default_rng(0)
PRICES = RNG.uniform(1, 2, (SIDE, SIDE))


@pytest.fixture(autouse=True)
def _is_augmented(monkeypatch):
    chosen, choose = [], arguments.choose_algebra
    monkeypatch.setattr(
        arguments, "choose_algebra", lambda *a: chosen.append(choose(*a)) or chosen[-1]
    )
    yield
    assert chosen and all(isinstance(algebra, AugmentedAlgebra) for algebra in chosen)


def margins(x):
    """Their total counts twice, so one of them is redundant."""
    return jnp.concatenate([x.sum(axis=1), x.sum(axis=0)])


def test_transport_with_a_closed_route_and_with_too_little_supply():
    upper = np.full((SIDE, SIDE), np.inf)
    upper[np.unravel_index(PRICES.argmin(), PRICES.shape)] = 0

    def ship(amounts):
        limits = Constraint(lambda x: margins(x) - amounts, 0, 0)
        start = np.zeros_like(PRICES)
        return ctoa.minimize(
            lambda x: jnp.sum(PRICES * x), start, bounds=(0, upper), constraints=limits
        )

    supply = RNG.uniform(1, 2, SIDE)
    amounts = np.r_[supply, RNG.permutation(supply)]
    found = jit(jax.vmap(ship))(np.array([amounts, amounts + 0.1 * (np.arange(2 * SIDE) >= SIDE)]))
    rows = np.vstack([np.kron(np.eye(SIDE), np.ones(SIDE)), np.kron(np.ones(SIDE), np.eye(SIDE))])
    bounds = [(0, limit) for limit in upper.ravel()]
    expected = linprog(PRICES.ravel(), A_eq=rows, b_eq=amounts, bounds=bounds)
    assert found.status.tolist() == [Status.SUCCESS, Status.INFEASIBLE]
    assert_close(found.fun[0], expected.fun, 1e-6)
    assert found.steps.max() < 40


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-3), (np.float64, 1e-8)])
def test_a_projection_and_its_derivative(dtype, tol):
    def project(point):
        limits = Constraint(margins, 0, 0)
        s = ctoa.minimize(lambda x: squares(x, point), jnp.zeros_like(point), constraints=limits)
        return s.x[0, 0], s

    def centred(a):
        return a - a.mean(axis=0) - a.mean(axis=1, keepdims=True) + a.mean()

    slope, solution = jit(jax.grad(project, has_aux=True))(PRICES.astype(dtype))
    assert_solved(solution, centred(PRICES), tol)
    assert_close(slope, centred(np.outer(*2 * [np.arange(SIDE) == 0]) * 1.0), tol)


def test_negative_curvature_counts_only_along_the_constraints():
    def solve(curvature):
        """Each row sums to zero, so its first entry has the curvature of that and of the others."""
        weights = jnp.where(np.arange(SIDE) == 0, curvature, 1)
        limits = Constraint(lambda x: x.sum(axis=1), 0, 0)
        start = np.zeros((SIDE, SIDE))
        return ctoa.minimize(
            lambda x: jnp.sum(weights * x * x), start, bounds=(-1, 1), constraints=limits
        )

    others = 1 / (SIDE - 1)
    found = jit(jax.vmap(solve))(np.array([-0.5, -2]) * others)
    assert found.success.all()
    assert_close(found.x[0], 0)
    assert found.fun[1] < -others / 2 and np.abs(found.x[1, :, 0]).max() == 1
