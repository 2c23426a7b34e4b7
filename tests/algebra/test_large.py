"""Problems beyond the dense algebra, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, isotonic_regression

import ctoa
from bench import harness, workloads
from ctoa import Constraint, Status, methods
from tests.helpers import assert_close, assert_solved, jit, squares

pytestmark = pytest.mark.slow

N = 600
READINGS = np.linspace(0, 3, N) + np.random.default_rng(0).normal(size=N)
ALGEBRAS = ["structured", "matrix_free"]


@pytest.mark.parametrize("algebra", ALGEBRAS)
def test_isotonic_regression_and_its_derivative(algebra):
    def fit(readings):
        rising, solver = Constraint(jnp.diff, lower=0), methods.interior_point(algebra=algebra)
        s = ctoa.minimize(lambda x: squares(x, readings), np.zeros(N), solver, constraints=rising)
        return s.x[N // 2], s

    slope, solution = jit(jax.grad(fit, has_aux=True))(READINGS)
    expected = isotonic_regression(READINGS).x
    assert_solved(solution, expected, 1e-5)
    assert solution.stats["algebra"] == algebra
    pool = expected == expected[N // 2]  # Each value is the mean of its pool.
    assert_close(slope, pool / pool.sum())


def test_a_dense_row_and_a_dense_column_keep_the_structure():
    def cost(v):
        return squares(v["x"], READINGS) + squares(v["x"], v["mean"])

    total = Constraint(lambda v: jnp.sum(v["x"]), N, N)
    start, bounds = {"x": np.ones(N), "mean": 0.0}, ({"x": 0, "mean": None}, None)
    solution = ctoa.minimize(cost, start, bounds=bounds, constraints=total)
    level = brentq(lambda t: np.maximum(READINGS / 2 - t, 0).mean() - 1, -9, 9)
    assert solution.success and solution.stats["algebra"] == "structured"
    assert_close(solution.x["x"], np.maximum(READINGS / 2 - level, 0), 1e-5)
    assert_close(solution.x["mean"], 1)


def test_a_hessian_with_no_pattern_goes_matrix_free():
    n = 20_000
    filtered, signal = 1 + np.linspace(0, 3, n // 2 + 1), np.resize(READINGS, n)

    def blur(x):
        return jnp.fft.irfft(filtered * jnp.fft.rfft(x))

    solution = ctoa.minimize(lambda x: squares(blur(x - signal)), np.zeros(n))
    assert_solved(solution, signal)
    assert solution.stats["algebra"] == "matrix_free"


@pytest.mark.parametrize("algebra", ALGEBRAS)
@pytest.mark.parametrize("recipe", [methods.interior_point, methods.newton])
def test_a_start_on_a_saddle_with_one_way_down(recipe, algebra):
    signs = np.where(np.arange(N) == 77, -1, np.linspace(1, 9, N))
    cost = lambda x: jnp.sum(signs * x**2 + x**4 / 2)  # noqa: E731
    solution = ctoa.minimize(cost, np.zeros(N), recipe(algebra=algebra))
    assert solution.success
    assert_close(np.abs(solution.x), signs < 0)


def test_a_batch_with_every_ending_and_a_term_that_vanishes_at_the_start():
    def solve(weight, gap):
        def cost(x):
            return weight * (squares(x, 1) + squares(x[1:] * x[:-1], 1)) - (1 - weight) * x.sum()

        ends = Constraint(lambda x: jnp.stack([x[0] - x[1], x[1] - x[0]]), lower=gap)
        return ctoa.minimize(cost, np.zeros(N), constraints=ends)

    solutions = jit(jax.vmap(solve))(np.array([1, 1, 0, np.nan]), np.array([-1.0, 1, -1, -1]))
    endings = [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED, Status.NOT_FINITE]
    assert solutions.status.tolist() == endings and solutions.stats["algebra"] == "structured"
    assert_close(solutions.x[0], 1)


def test_a_long_chain_of_inequalities():
    # Under a concave cap the best convex fit is a line, and the multipliers grow as n².
    times = np.linspace(-1, 1, 1500)
    convex = Constraint(lambda x: jnp.diff(x, 2), lower=0)
    solution = ctoa.minimize(lambda x: squares(x, -(times**2)), 0 * times, constraints=convex)
    assert_solved(solution, -np.mean(times**2), 1e-3)


def test_a_curved_chain_on_which_a_stiff_penalty_stalls():
    # After problem 5.11 of Lukšan and Vlček (1999). The cost is zero where all is 1.
    n = 3002
    k = np.arange(0, 2 * (n - 2) // 3, 2)

    def cost(x):
        a, b, c, d, e = (x[j : j + n - 4 : 3] for j in range(5))
        return jnp.sum((a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6)

    links = [
        Constraint(lambda x: x[k] ** 2 * x[k + 3] + jnp.sin(x[k + 3] - x[k + 4]), 1, 1),
        Constraint(lambda x: x[k + 1] + x[k + 2] ** 2 * x[k + 3], 2, 2),
    ]
    solution = ctoa.minimize(cost, np.resize([2, 1.5, 0.5], n), constraints=links)
    assert solution.success and solution.fun < 1e-6, solution


def test_strong_forces_on_walls_do_not_excuse_an_inexact_step():
    rng = np.random.default_rng(0)
    pushes = np.where(np.arange(N) % 2, 1e6, 0)

    def cost(x):
        return 1e4 * squares(jnp.diff(x[::2] - goal)) + 1e2 * squares(x[::2], goal) - pushes @ x

    goal, solver = rng.uniform(2, 8, N // 2), methods.interior_point(algebra="matrix_free")
    solution = ctoa.minimize(cost, np.ones(N), solver, bounds=(0, 10))
    assert_solved(solution, np.ravel([goal, np.full(N // 2, 10)], "F"))
    assert solution.steps < 40


def test_a_dense_problem_with_a_wide_inside_is_swept_in_chunks():
    n, rng = 300, np.random.default_rng(3)
    rows, columns = np.indices((n, n)).reshape(2, -1)
    matrix = (np.eye(n) + rng.normal(size=(n, n)) / 50).ravel()

    def image(x):
        return jax.ops.segment_sum(matrix * x[columns], rows, n)

    solution = ctoa.minimize(lambda x: squares(image(x), 1), np.zeros(n))
    assert_solved(solution, np.linalg.solve(matrix.reshape(n, n), np.ones(n)))
    assert solution.stats["algebra"] == "dense"


# The least costs are Ipopt's, at a tolerance of 1e-10.
@pytest.mark.parametrize(
    ("name", "algebra", "least"),
    [("denoise", "matrix_free", 1290.022), ("oscillator", "structured", 3.324923)],
)
def test_a_large_workload_in_float32(name, algebra, least):
    w = workloads.LARGE[name](10_000 if name == "denoise" else 900)
    with jax.enable_x64(False):
        solution = harness.solve(w, jnp.asarray(harness.draws(w, 1)[0]))
    assert solution.success and solution.x.dtype == np.float32, solution
    assert solution.stats["algebra"] == algebra and abs(solution.fun / least - 1) < 1e-3


def test_an_operation_with_several_results_loses_no_entry():
    def gaps(x):
        low, high = jax.device_put((x[:150], x[150:]))
        return high - 2 * low

    solution = ctoa.minimize(
        lambda x: squares(x, 1), np.zeros(300), constraints=Constraint(gaps, 0, 0)
    )
    assert solution.stats["algebra"] == "structured"
    assert_solved(solution, np.repeat([0.6, 1.2], 150))
