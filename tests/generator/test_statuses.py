"""Statuses that rounding, a jump or a pole could get wrong. All are in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, squares

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _use_float32():
    with jax.enable_x64(False):
        yield


def test_linear_constraints_contradict_each_other_however_far_the_solution_is():
    def solve(scale, gap):
        limits = [
            Constraint(lambda x: x[0] - x[1], lower=gap, name="apart"),
            Constraint(lambda x: x[0] - x[1], upper=0, name="ordered"),
        ]
        return ctoa.minimize(lambda x: squares(x, scale), jnp.zeros(2), constraints=limits)

    scales, gaps = map(np.ravel, np.meshgrid(10.0 ** np.arange(8), [-0.1, 0, 1e-3, 1e-2, 0.1, 1]))
    solutions = jax.jit(jax.vmap(solve))(scales, gaps)
    expected = np.where(gaps > 0, Status.INFEASIBLE, Status.SUCCESS)
    np.testing.assert_array_equal(solutions.status, expected)
    (index,) = np.flatnonzero((scales == 1e5) & (gaps == 0.1))
    assert "apart" in solutions.message[index] and "ordered" in solutions.message[index]


def test_random_rows_contradict_each_other_under_a_cost_that_is_not_quadratic():
    def solve(matrix, centre, gap):
        rows = Constraint(lambda x: matrix @ x, lower=jnp.array([gap, 0, 0, 0, -1]))

        def cost(x):
            return squares(x, centre) + jnp.cos(x[0] - centre[0])

        return ctoa.minimize(cost, centre, constraints=rows).status

    r = np.random.default_rng(0)
    matrices = r.integers(-9, 10, (200, 5, 6)).astype(float)
    matrices[:, 2] = -matrices[:, 0] - 2 * matrices[:, 1]
    gaps = 10 ** r.uniform(-2, 0, 200) * np.repeat([1, -1], 100)
    centres = 10 ** r.uniform(2, 6, (200, 1)) * r.normal(size=(200, 6))
    statuses = jax.jit(jax.vmap(solve))(matrices, centres, gaps)
    assert (statuses[:100] == Status.INFEASIBLE).all()
    assert (statuses[100:] != Status.INFEASIBLE).all()


def test_the_barrier_leaves_a_variable_with_no_gradient_where_it_is():
    def solve(start, lower):
        return ctoa.minimize(
            lambda v: (v[0] - 1) ** 2 + jnp.round(v[1]),
            jnp.array([0, start]),
            bounds=(jnp.array([-5, lower]), jnp.array([5, 99 * lower])),
            constraints=Constraint(lambda v: v[0] ** 2, upper=0.5),
        )

    starts = np.array([2.0, 1, 90, 1000])
    solutions = jax.jit(jax.vmap(solve))(starts, np.array([1.0, 1, 1, 1000]))
    assert solutions.success.all()
    assert_close(solutions.x[:, 0], 0.5**0.5, 1e-4)
    assert_close(solutions.x[:, 1], starts, 0.02)


def test_a_repeated_eigenvalue_at_the_start_is_no_minimum_and_no_dead_end():
    def solve(weight, limit):
        def find_largest(x):
            return jnp.linalg.eigvalsh(jnp.array([[1, x[0]], [x[0], 1]]))[-1]

        large = Constraint(find_largest, lower=limit)
        return ctoa.minimize(
            lambda x: x @ x - weight * find_largest(x), jnp.zeros(1), constraints=large
        )

    solutions = jax.jit(jax.vmap(solve))(jnp.array([1.0, 0]), jnp.array([0.0, 2]))
    assert solutions.success.all()
    assert_close(abs(solutions.x[:, 0]), [0.5, 1], 1e-3)
    assert_close(solutions.fun, [-1.25, 1], 1e-3)


def test_a_steep_constraint_does_not_hide_infeasibility():
    """The first constraint is v[0] v[1] >= 1 for positive v, so v[1] must reach 1/6."""

    def solve(slope, limit):
        limits = [
            Constraint(lambda v: jnp.hypot(v[0] - v[1], 2) - v[0] - v[1], upper=0),
            Constraint(lambda v: slope * v[1], upper=limit),
        ]
        return ctoa.minimize(jnp.sum, jnp.zeros(2), bounds=(None, 6), constraints=limits)

    slopes, limits = np.array([[85, 12], [85, 13.9], [1, 0.14], [1000, 140], [85, 15]]).T
    solutions = jax.jit(jax.vmap(solve))(slopes, limits)
    np.testing.assert_array_equal(solutions.status, [Status.INFEASIBLE] * 4 + [Status.SUCCESS])
    assert solutions.steps.max() < 100


@pytest.mark.parametrize("x64", [False, True])
def test_logarithms_in_a_tiny_ball(x64):
    def solve(radius):
        ball = Constraint(lambda x: jnp.linalg.norm(np.arange(1, 4) * x), upper=radius)
        return ctoa.minimize(lambda x: -jnp.log(x).sum(), jnp.ones(3), constraints=ball)

    radii = 10.0 ** -np.arange(8)
    with jax.enable_x64(x64):
        solutions = jax.device_get(jax.jit(jax.vmap(solve))(radii))
    assert solutions.success.all() and solutions.steps.max() <= 60
    assert_close(solutions.x / radii[:, None] * np.arange(1, 4), 3**-0.5, 1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_a_cost_that_falls_as_a_root_is_unbounded(x64):
    def solve(power, slope):
        return ctoa.minimize(lambda x: slope * x - x**power, 2.0, bounds=(1, None))

    with jax.enable_x64(x64):
        solutions = jax.jit(jax.vmap(solve))(*np.array([[0.5, 0.75, 0.9, 0.5], [0, 0, 0, 1e-3]]))
        assert (solutions.status[:3] == Status.UNBOUNDED).all()
        assert_solved(jax.tree.map(lambda a: a[3], solutions), 250_000, 250)
