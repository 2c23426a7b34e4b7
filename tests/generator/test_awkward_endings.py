"""Problems that are easy to give up on. The answers are SciPy's, or known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, jit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_two_rows_that_contradict_each_other_over_free_variables(dtype):
    def solve(prices, rows, sides):
        limits = Constraint(lambda x: rows @ x, upper=sides)
        return ctoa.minimize(lambda x: prices @ x, jnp.zeros_like(prices), constraints=limits)

    rng = np.random.default_rng(0)
    rows, sides = rng.normal(size=(100, 12, 6)), rng.uniform(0.5, 2, (100, 12))
    rows[:, 1], sides[:, 1] = -rows[:, 0], -sides[:, 0] - rng.uniform(0.1, 2, 100)
    with jax.enable_x64(dtype == "float64"):
        data = (a.astype(dtype) for a in (rng.normal(size=(100, 6)), rows, sides))
        found = jax.device_get(jit(jax.vmap(solve))(*data))
    assert (found.status == Status.INFEASIBLE).all() and np.median(found.steps) < 30


def test_a_fit_whose_first_steps_aim_beyond_its_domain():
    x = np.array([40, 100, 250, 400, 600, 800, 1150, 1400])
    y = np.array([0.19, 0.43, 0.81, 1.30, 1.64, 1.94, 2.22, 2.39])

    def misfits(p):
        return (p[0] - p[3]) / (1 + (x / p[2]) ** p[1]) + p[3] - y

    fit = ctoa.least_squares(misfits, [2.4, 0.2, 600, 1])
    assert fit.success
    assert_close(fit.fun, 0.003598)


def test_a_root_from_where_the_slope_is_tiny():
    def overpriced(volatility):
        spread = volatility / 2
        d = (np.log(100 / 140) + 0.0075) / spread + spread / 2
        return 100 * norm.cdf(d) - 140 * np.exp(-0.0075) * norm.cdf(d - spread) - 0.00155817

    assert_solved(ctoa.root(overpriced, 0.05), 0.2)


def test_a_root_of_trace_amounts_in_float32():
    with jax.enable_x64(False):
        counts = jnp.array([[1.0, 1, 0, 0], [0, 1, -1, 1]])
        first, constants = jnp.array([0, 0, 0.1, 0]), jnp.array([1e-14, 1.77e-5])
        found = ctoa.root(
            lambda e: counts @ jnp.log(first + e @ counts) - jnp.log(constants), jnp.full(2, 1e-14)
        )
    assert found.success
    np.testing.assert_allclose(found.x, [7.57e-12, 1.32e-3], rtol=2e-3)


def test_a_line_through_gates_far_from_the_origin_in_float32():
    with jax.enable_x64(False):
        days, inf = jnp.array([15018.0, 15028, 15060, 15080]), np.inf
        gates = Constraint(lambda p: p[0] * days + p[1], [-inf, 1, -inf, 9], [0, inf, 6, inf])
        found = ctoa.minimize(lambda p: p[0], jnp.zeros(2), constraints=gates)
    assert found.success
    np.testing.assert_allclose(found.x, [0.15, -2253], rtol=2e-3)
