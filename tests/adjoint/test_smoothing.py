"""Derivatives on the central path, and at points that have not converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import ctoa
from bench import control, smoothing, ticks
from ctoa import Constraint, Status, methods
from tests.helpers import assert_close, hs71, jit

PRICES = np.array([0.3, -0.5, 0.1, 1.2])
BOX, SIMPLEX = (smoothing.box, smoothing.box_slopes), (smoothing.simplex, smoothing.simplex_slopes)
slow = pytest.mark.slow


def assert_matches(found, wanted, share=1e-5):
    assert_close(found, wanted, share * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("solve", "slopes", "vertex"),
    [pytest.param(*BOX, [-1, 1, -1, -1], marks=slow), (*SIMPLEX, [0, 1, 0, 0])],
    ids=["box", "simplex"],
)
def test_the_value_is_the_vertex_and_the_slope_is_the_paths(solve, slopes, vertex):
    run = jit(jax.jacrev(lambda p, weight: (solve(p, smoothing=weight),) * 2, has_aux=True))
    for weight in (3.0, 0.1, 1e-3):
        found, x = run(PRICES, weight)
        assert_close(x, vertex, 1e-9)
        assert_matches(found, slopes(PRICES, weight))
    assert_close(run(PRICES, 0.0)[0], 0)


@slow
@pytest.mark.parametrize(
    ("case", "options", "dtype"),
    [
        (SIMPLEX, {"solver": methods.interior_point(algebra="structured")}, "float64"),
        (SIMPLEX, {"solver": methods.interior_point(algebra="matrix_free")}, "float64"),
        (SIMPLEX, {}, "float32"),
        (BOX, {"solver": methods.lbfgs(), "adjoint": "unrolled", "max_steps": 20}, "float64"),
    ],
    ids=["structured", "matrix_free", "float32", "unrolled"],
)
def test_forward_mode_in_each_setting(case, options, dtype):
    with jax.enable_x64(dtype == "float64"):
        run = jit(jax.jacfwd(lambda p: case[0](p, smoothing=0.1, **options)))
        found = np.asarray(run(PRICES.astype(dtype)))
    assert_matches(found, case[1](PRICES, 0.1), 1e-3)


@slow
def test_second_derivatives_in_a_cost_and_in_a_limit():
    def solve(p):
        within = Constraint(lambda x: x, -1, p[1])
        options = {"constraints": within, "smoothing": 0.05}
        return ctoa.minimize(lambda x: jnp.exp(x) - p[0] * x, 0.0, **options).x

    def centre(p):
        def slope(x):
            return np.exp(x) - p[0] - 0.05 / (x + 1) + 0.05 / (p[1] - x)

        return brentq(slope, -1 + 1e-12, p[1] - 1e-12, xtol=1e-15)

    def bend(a, b):
        return (centre(p + a + b) - centre(p + a - b) - centre(p - a + b) + centre(p - a - b)) / 4

    p, moves = np.array([3.0, 0.5]), 1e-3 * np.eye(2)
    wanted = np.array([[bend(a, b) for a in moves] for b in moves]) / 1e-6
    assert_matches(jit(jax.hessian(solve))(p), wanted, 1e-3)


def test_no_smoothing_compiles_nothing_for_it():
    def loops(**options):
        slope = jax.grad(lambda p: smoothing.box(p, **options)[0])
        return jax.jit(slope).lower(PRICES).as_text().count("stablehlo.while")

    assert loops(smoothing=0) == loops() < loops(smoothing=0.1)


def test_a_negative_smoothing_is_refused():
    with pytest.raises(ValueError, match="`smoothing`"):
        smoothing.box(PRICES, smoothing=-0.1)


def test_an_unfinished_solve_has_an_inexact_slope():
    def cost(limits, steps):
        solution = hs71(limits, max_steps=steps, adjoint="inexact")
        return solution.fun, solution

    run, limits = jit(jax.grad(cost, has_aux=True)), np.array([25.0, 40.0])
    converged, whole = run(limits, 100)
    assert_close(converged, [0.5522937, -0.1614686])  # The published multipliers.
    early, unfinished = run(limits, whole.steps - 3)
    assert unfinished.status == Status.MAX_STEPS
    assert_close(early, converged, 0.02)
    assert np.isnan(run(limits * np.nan, 100)[0]).all()


@slow
def test_the_gradient_of_a_closed_loop():
    plant, rng = control.with_horizon(control.cartpole(), 16), np.random.default_rng(0)
    state, pushes = plant.draw(rng), ticks.NOISE * rng.normal(size=(12, 4))

    def cost(scale, budget):
        tuned = plant._replace(state_weights=plant.state_weights * scale)
        plans = ticks.drive(tuned, state, pushes, budget, adjoint="inexact")[1]
        return jnp.sum(plans.x["x"][:, 1] ** 2), plans.success

    run, scale = jit(jax.value_and_grad(cost, has_aux=True)), np.array([0.3, 1, 2, 3])
    (_, success), slope = run(scale, 100)
    moved = [[run(scale + s * move, 100)[0][0] for move in 1e-5 * np.eye(4)] for s in (1, -1)]
    assert success.all()
    assert_matches(slope, np.subtract(*np.array(moved)) / 2e-5, 1e-4)
    (_, success), hurried = run(scale, 2)
    assert not success.all()
    assert_matches(hurried, slope, 0.1)
