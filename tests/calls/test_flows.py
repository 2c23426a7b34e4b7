"""Flows against the solutions of their differential equations."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ctoa
from ctoa import Constraint, controls, methods, metrics, slfs, steps
from tests.helpers import assert_close, squares

pytestmark = pytest.mark.slow

TS = np.linspace(0, 6, 13)


def parabola(x):
    return x**2 / 2


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        (methods.gradient_descent(), np.exp(-TS)),
        # x'' + x' / 2 + x = 0
        (
            methods.heavy_ball(step=1.0, momentum=0.5),
            np.real((1 - 15**-0.5 * 1j) * np.exp((-1 + 15**0.5 * 1j) / 4 * TS)),
        ),
        # x'' + 3 x' / t + x = 0
        (methods.nesterov(step=1.0), special.j0(TS) + special.jv(2, TS)),
    ],
    ids=["gradient", "heavy ball", "Nesterov"],
)
def test_the_flow_on_a_parabola(solver, expected):
    flow = ctoa.flow(parabola, 1.0, solver, ts=TS)
    assert flow.success
    assert_close(flow.x, expected)
    assert_close(flow.fun, expected**2 / 2)


def test_the_finite_time_rate_meets_its_bound():
    law = controls.MinimumEffort(metrics.Identity(), controls.FiniteTime(r=2.0, m=0.25))
    solver = ctoa.Solver(slfs.Quadratic(), law, steps.Fixed())
    first = np.sum(np.sinh([1.0, -2.0]) ** 2) / 2
    bound = first**0.25 / (2 * 0.25)
    shares = np.array([0, 0.3, 0.6, 0.9, 1, 1.5])
    flow = ctoa.flow(lambda x: jnp.sum(jnp.cosh(x)), [1, -2], solver, ts=bound * shares)
    assert flow.success
    assert_close(flow.slf, first * np.maximum(1 - shares, 0) ** 4)
    assert_close(flow.x[-2:], 0)


def test_the_integrals_of_motion_hold_along_a_flow():
    def cost(v):
        return jnp.exp(v["a"]) + jnp.exp(2 * v["b"]) + v["a"] ** 2

    circle = Constraint(lambda v: v["a"] ** 2 + v["b"] ** 2, 1, 1)
    flow = ctoa.flow(
        cost, {"a": 0.5, "b": -0.2}, methods.arrow_hurwicz(), ts=TS, constraints=circle
    )
    a, b, y, state = flow.x["a"], flow.x["b"], flow.multipliers[0], flow.state
    assert np.ptp(y) > 0.1
    gradient = np.c_[np.exp(a) + 2 * a + 2 * y * a, 2 * np.exp(2 * b) + 2 * y * b]
    assert_close(state.gradient, gradient)
    assert_close(state.constraints[:, 0], a**2 + b**2)
    assert_close(state.cost, np.exp(a) + np.exp(2 * b) + a**2)


def test_the_default_solvers_flow_reaches_the_answer():
    disc = Constraint(squares, upper=2)
    flow = ctoa.flow(jnp.sum, [0.3, 0.1], methods.interior_point(), ts=[0, 30], constraints=disc)
    assert_close(flow.x[-1], [-1, -1], 1e-5)


@pytest.mark.parametrize(
    ("message", "solver", "ts"),
    [
        ("has no flow", methods.sign_descent(), TS),
        ("has no flow", methods.lbfgs(), TS),
        ("increasing times", methods.newton(), [1, 0]),
    ],
)
def test_what_has_no_flow_is_refused(message, solver, ts):
    with pytest.raises(ValueError, match=message):
        ctoa.flow(parabola, 1.0, solver, ts=ts)
