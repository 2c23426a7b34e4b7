"""The claims of Zhang and Wang."""

import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import methods
from tests.helpers import assert_close, assert_solved, iterates

H = np.array([[2.0, 0.5], [0.5, 1.0]])
R = np.array([[3.0, -1.0], [-1.0, 4.0]])


@pytest.mark.parametrize(
    ("schedule", "horizons"),
    [("fixed", [2, 2, 2, 2]), ("shrinking", [2, 1, 0, 2]), ("growing", [2, 3, 4, 5])],
)
def test_the_rates_of_theorems_1_and_2_on_a_quadratic(schedule, horizons):
    solver = methods.horizon(weight=R, steps=2, schedule=schedule)
    path = iterates(lambda x: x @ H @ x / 2, [1.0, -2.0], solver, 4)
    contraction = np.linalg.solve(R + H, R)
    for k, horizon in enumerate(horizons):
        assert_close(path[k + 1], np.linalg.matrix_power(contraction, horizon + 1) @ path[k], 1e-12)


def test_the_rate_holds_in_the_limit_elsewhere():
    path = iterates(lambda x: jnp.exp(x) - x, 1.0, methods.horizon(weight=2.0, steps=1), 15)
    errors = np.abs(path[1:] / path[:-1] - (2 / 3) ** 2)
    assert errors[0] > 0.01
    assert errors[-1] < 1e-5


def test_it_steps_through_a_singular_hessian():
    # At 0 the slope is -1 and the curvature 0, so each of the N + 1 stages adds 1 / R.
    solver = methods.horizon(weight=4.0, steps=2)
    solution = ctoa.minimize(lambda x: x**4 / 4 - x, 0.0, solver, record=True)
    assert_close(solution.trace.x[1], 0.75, 1e-12)
    assert_solved(solution, 1)


def test_the_control_problems_answer_obeys_the_implicit_relation():
    start = np.array([1.0, -2.0])

    def total(controls):
        states = start + jnp.cumsum(controls, axis=0)
        return jnp.sum(jnp.cosh(states)) + jnp.einsum("ki,ij,kj", controls, R, controls) / 2

    controls = ctoa.minimize(total, np.zeros((6, 2)), methods.newton(), tol=1e-12).x
    slopes = np.sinh(start + np.cumsum(controls, axis=0))
    later = np.cumsum(slopes[::-1], axis=0)[::-1]
    assert_close(controls, -np.linalg.solve(R, later.T).T, 1e-10)
