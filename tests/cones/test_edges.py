"""Answers and derivatives at the edge of a function's domain, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, logsumexp, xlogy
from scipy.special import softmax

import ctoa
from tests.cones.test_answers import differences, with_rate
from tests.helpers import assert_close, assert_solved

pytestmark = pytest.mark.slow

SCORES, WAY = np.array([0.0, 1, -40, -900]), np.array([1.0, -2, 0, 3])
SIMPLEX = {"bounds": (0, None), "constraints": ctoa.Constraint(jnp.sum, 1, 1)}


@pytest.mark.parametrize("entropy", [entr, lambda x: -xlogy(x, x)], ids=["entr", "xlogy"])
def test_shares_that_underflow(entropy):
    solution, rate = with_rate(
        lambda p: ctoa.minimize(lambda x: -p @ x - entropy(x).sum(), np.ones(4), **SIMPLEX),
        SCORES,
        WAY,
    )
    assert_solved(solution, softmax(SCORES))
    assert_close(rate, differences(softmax, SCORES, WAY))


def test_a_count_of_zero():
    counts = np.array([3.0, 1, 0, 2])
    solution, rate = with_rate(
        lambda p: ctoa.minimize(lambda x: -xlogy(p, x).sum(), np.ones(4), **SIMPLEX), counts, WAY
    )
    assert_solved(solution, counts / 6)
    assert_close(rate, differences(lambda p: p / p.sum(), counts, WAY))


def test_a_logsumexp_with_a_masked_entry():
    def solve(p):
        return ctoa.minimize(lambda x: logsumexp(jnp.array([0, x, -jnp.inf])) - p * x, 0.0)

    solution, rate = with_rate(solve, 1e-4, 1.0)
    assert_solved(solution, np.log(1e-4 / (1 - 1e-4)), 1e-4)
    assert_close(rate * 1e-4 * (1 - 1e-4), 1, 1e-4)


def test_a_log_determinant_is_not_leapt():
    def solve(p):
        def cost(x):
            return jnp.sum(p * x) - jnp.linalg.slogdet((x + x.T) / 2)[1] + jnp.sum((x - x.T) ** 2)

        return ctoa.minimize(cost, np.eye(2))

    spread, way = np.array([[30.0, 1], [1, 20]]), np.array([[1.0, 1], [1, 0]])
    solution, rate = with_rate(solve, spread, way)
    assert_solved(solution, np.linalg.inv(spread))
    assert_close(rate, differences(np.linalg.inv, spread, way), 1e-8)
