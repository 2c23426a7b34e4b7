"""The barrier leaves the answer, and a start beside a bound keeps its scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint
from tests.helpers import assert_close, assert_solved, jit, squares

SIMPLEX = {"bounds": (0, None), "constraints": Constraint(lambda w, *_: jnp.sum(w), 1, 1)}


@pytest.fixture
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("_float32")
@pytest.mark.parametrize(
    "limit", [{"bounds": (0, 1)}, {"constraints": Constraint(lambda x: x, 0, 1)}]
)
def test_the_nearest_point_of_an_interval_and_its_slope(limit):
    def nearest(p):
        return ctoa.minimize(lambda x: (x - p) ** 2, 0.5, **limit).x

    p = np.array([1.005, 1.0005, 2, 0.995, 0.9995, 0.5, -0.002], np.float32)
    x, slope = jit(jax.vmap(jax.value_and_grad(nearest)))(p)
    assert_close(x, p.clip(0, 1), 1e-4)
    assert_close(slope, (p > 0) & (p < 1), 1e-4)


def test_an_answer_lies_exactly_on_its_bounds_even_those_that_exert_no_force(minimize):
    solution = minimize(
        lambda x: squares(x, np.array([2, 1, 0, -3, 0.5])), np.full(5, 0.3), bounds=(0, 1)
    )
    assert solution.x[0] == 1 and solution.x[3] == 0
    assert_solved(solution, [1, 1, 0, 0, 0.5], 1e-9)


@pytest.mark.usefixtures("_float32")
def test_a_small_weight_of_a_softmax_and_its_slope():
    def small_weight(score):
        def cost(w):
            return jnp.sum(w * jnp.log(w)) - score * w[1]

        return ctoa.minimize(cost, [0.5, 0.5], **SIMPLEX).x[1]

    scores = np.array([-10, -8, -11, -12, -13], np.float32)
    for found in jit(jax.vmap(jax.value_and_grad(small_weight)))(scores):
        np.testing.assert_allclose(found, np.exp(scores), rtol=0.02)


@pytest.mark.usefixtures("_float32")
def test_equal_contributions_to_risk(minimize):
    volatilities = np.array([0.01, 0.03, 0.08, 0.2])

    def cost(w):
        risks = (volatilities * w) ** 2
        return squares(risks, risks.mean())

    solution = minimize(cost, np.full(4, 0.25), **SIMPLEX)
    assert_solved(solution, 1 / volatilities / np.sum(1 / volatilities), 1e-3)


@pytest.mark.usefixtures("_float32")
@pytest.mark.parametrize("algebra", ["structured", "matrix_free"])
def test_many_bounds_at_once(algebra):
    target = np.linspace(-0.1, 1.1, 1000)
    solver = ctoa.methods.interior_point(algebra=algebra)
    solution = ctoa.minimize(squares, np.full(1000, 0.5), solver, args=(target,), bounds=(0, 1))
    assert_solved(solution, target.clip(0, 1), 1e-4)


def test_an_answer_is_kept_if_its_function_has_no_value_on_the_bound():
    solution = ctoa.minimize(lambda x: x + x * x * jnp.log(x), 0.3, bounds=(0, 1))
    assert_solved(solution, 0, 1e-8)
    assert solution.x > 0 and np.isfinite(solution.fun)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_start_keeps_its_scale_beside_a_bound(sign, x64):
    def fit(start, rate):
        t = jnp.linspace(0, 1 / rate, 6)

        def cost(k):
            return squares(jnp.exp(sign * k * t), jnp.exp(sign * rate * t))

        solution = ctoa.minimize(cost, start * rate, bounds=(0, None))
        return solution.success, solution.x / rate

    starts, rates = (grid.ravel() for grid in np.meshgrid([2, 0.1, 0], [1e-6, 1e-9, 1e-3, 1]))
    with jax.enable_x64(x64):
        success, ratio = jit(jax.vmap(fit))(starts, rates)
    assert success.all()
    assert_close(ratio, 1, 1e-3)
