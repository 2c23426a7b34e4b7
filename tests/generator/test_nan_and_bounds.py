import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from ctoa import Status
from tests.helpers import assert_close, assert_solved


def test_a_full_step_that_lands_on_nan(minimize):
    assert_solved(minimize(lambda x: x - jnp.log(x), 8.0), 1)


def test_a_start_outside_the_bounds(minimize):
    assert_solved(minimize(lambda x: x * jnp.log(x), -1.0, bounds=(0, np.inf)), 1 / np.e)


def test_no_recipe_evaluates_outside_the_bounds(recipe):
    seen = []

    def cost(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] - jnp.log(x[0]) + jnp.sum((x[1:] - jnp.array([-5, 5])) ** 2)

    solution = ctoa.minimize(cost, [8, -3, 0.2], recipe, bounds=([0, 0.1, 0.1], [9, 0.3, 0.3]))
    jax.effects_barrier()
    assert_solved(solution, [1, 0.1, 0.3])
    assert len(seen) > 3
    assert (np.min(seen, axis=0) >= [0, 0.1, 0.1]).all()
    assert (np.max(seen, axis=0) <= [9, 0.3, 0.3]).all()


def test_an_infinite_slope_at_the_answer(minimize):
    solution = minimize(
        lambda v: jnp.sqrt(v[0]) + (v[1] - 1) ** 2, [1, 0], bounds=([0, None], None)
    )
    assert solution.status in (Status.SUCCESS, Status.STALLED)
    assert_close(solution.x, [0, 1])


def test_a_variable_that_the_cost_ignores(minimize):
    solution = minimize(lambda v: v[0], [0, 0.5], bounds=(0, 1))
    assert solution.success
    assert_close(solution.x[0], 0)
    assert 0 <= solution.x[1] <= 1


def test_a_variable_that_its_bounds_fix(minimize):
    solution = minimize(lambda x: (x - 1) ** 2, 0.0, bounds=(4, 4))
    assert_solved(solution, 4, 0)
    assert_close(solution.bound_multipliers, -6)


def test_a_huge_bound_means_no_bound():
    assert ctoa.minimize(lambda x: x, 0.0, bounds=(-1e20, 1e20)).status == Status.UNBOUNDED
