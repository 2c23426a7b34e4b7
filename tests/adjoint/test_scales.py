"""Derivatives where a weight, an eigenvalue or the cost is far from the size of the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm

import ctoa
from tests.helpers import assert_close, reverse_only, squares

pytestmark = pytest.mark.slow


def differentiate_batch(solve, values, *data):
    """Each member's solution and the derivative of its x in the first argument."""

    def differentiate(value, *data):
        def locate(value):
            solution = solve(value, *data)
            return (solution.x, solution.fun), solution

        return jax.jvp(locate, (value,), (jnp.ones_like(value),), has_aux=True)[1:]

    rates, solutions = jax.jit(jax.vmap(differentiate))(values, *data)
    assert solutions.success.all()
    return solutions, *rates


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_derivative_in_a_penalty_weight_of_any_size(dtype):
    """Each part is a proximal operator with a closed form."""
    matrix, vector = np.array([[6, 4], [-2, -9]], dtype), np.array([3, -4], dtype)

    def solve(w):
        def cost(v):
            misses = squares(v[0], matrix) + squares(v[1], vector) + squares(v[2], vector)
            return misses / 2 + w * (norm(v[0], "nuc") + norm(v[1]) + jnp.sum(abs(v[2])))

        return ctoa.minimize(cost, (0 * matrix, 0 * vector, 0 * vector))

    weights = (10.0 ** np.arange(-9, 3)).astype(dtype)
    _, rates, cost_rates = differentiate_batch(solve, weights)
    (left, values, right), w = np.linalg.svd(matrix), weights[:, None]
    assert_close(rates[0], -(left * (values > w)[:, None]) @ right, 2e-3)
    assert_close(rates[1], -vector / 5 * (w < 5), 2e-3)
    assert_close(rates[2], -np.sign(vector) * (w < abs(vector)), 2e-3)
    assert_close(cost_rates, np.maximum([*values, 5, 3, 4] - w, 0).sum(1), 2e-3)


def test_the_derivative_in_a_small_weight_of_an_epigraph_written_by_hand():
    def solve(w):
        above = ctoa.Constraint(lambda v: jnp.array([v[1] - v[0], v[1] + v[0]]), lower=0)
        start = jnp.zeros(2, w.dtype)
        return ctoa.minimize(lambda v: (v[0] - 3) ** 2 / 2 + w * v[1], start, constraints=above)

    _, rates, _ = differentiate_batch(solve, np.float32(10.0 ** np.arange(-9, 1)))
    assert_close(rates[:, 0], -1, 1e-3)


def test_a_small_eigenvalue_beside_a_large_one():
    def project(t, largest):
        target = jnp.diag(jnp.array([largest, t, 1]))
        semidefinite = ctoa.Constraint(eigvalsh, lower=0)
        return ctoa.minimize(lambda x: squares(x, target), 0 * target, constraints=semidefinite)

    grid = np.meshgrid([-1e-1, -1e-2, -1e-3, -1e-4, 1e-4, 1e-3, 1e-2, 1e-1], [1, 1e2, 1e3, 1e4])
    t, largest = (np.float32(values.ravel()) for values in grid)
    solutions, rates, _ = differentiate_batch(project, t, largest)
    assert_close(solutions.x[:, 1, 1], np.maximum(t, 0), 3e-4)
    is_confirmed = ~np.isnan(rates[:, 1, 1])
    assert_close(rates[is_confirmed, 1, 1], (t > 0)[is_confirmed], 1e-3)
    # Only an eigenvalue within a few dozen roundings of the largest may be in doubt.
    assert is_confirmed[abs(t) > 4e-6 * largest].all()


def test_scaling_the_cost_of_a_sparse_program_does_not_move_its_solution():
    weights = np.linspace(0.5, 2, 900, dtype=np.float32).reshape(300, 3)

    def solve(t):
        covered = ctoa.Constraint(lambda x: (weights * x).sum(1), lower=1)
        return ctoa.minimize(
            lambda x: 1e5 * jnp.exp(t) * jnp.sum(weights * x),
            np.ones_like(weights),
            bounds=(0, None),
            constraints=covered,
        )

    solutions, rates, _ = differentiate_batch(solve, np.float32([-20, -10, 0, 5]))
    assert solutions.stats["algebra"] == "structured"
    assert_close(rates, 0, 1e-3)


def test_limits_that_nearly_touch_do_not_pass_for_a_corner():
    """On the upper parabola the cost is (u - p)² / 2 + u², so that u = p / 3."""

    def solve(p):
        above = ctoa.Constraint(lambda v: v[1] + jnp.array([-1, 1]) * v[0] ** 2, lower=0)
        start = jnp.ones(2, p.dtype)
        return ctoa.minimize(lambda v: (v[0] - p) ** 2 / 2 + v[1], start, constraints=above)

    points = np.float32(np.geomspace(1e-6, 1, 61))
    rates = differentiate_batch(solve, points)[1][:, 0]
    assert not (abs(rates - 1 / 3) > 0.01).any()
    assert not np.isnan(rates[points > 0.03]).any()


def test_a_fixed_variable_passes_on_its_curvature_with_first_derivatives_alone():
    def solve(p):
        bounds = jnp.array([p, -9]), jnp.array([p, 9])
        return ctoa.minimize(
            lambda v: reverse_only(v[1] - v[0]) - v[1], jnp.zeros(2), bounds=bounds
        )

    assert_close(differentiate_batch(solve, np.array([0.5, 2]))[1], 1, 1e-5)
