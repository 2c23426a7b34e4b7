"""The status tells the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, jit, rosenbrock, squares


def test_a_cost_of_exactly_zero_is_no_reason_to_stop(minimize):
    assert_solved(minimize(lambda x: (x - 3) ** 2 - 9, 0.0), 3)


def test_a_start_on_a_maximum_is_left(minimize):
    solution = minimize(jnp.cos, 0.0)
    assert solution.success
    assert_close(solution.fun, -1)


def test_a_path_into_a_saddle_leads_on_to_a_minimum(minimize):
    solution = minimize(lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4 / 4, [1.0, 0.0])
    assert solution.success
    assert_close(jnp.abs(solution.x), [0, 2**0.5])


@pytest.mark.parametrize("method", [ctoa.methods.interior_point, ctoa.methods.newton])
def test_neither_a_barrier_nor_a_bound_hides_a_maximum(method):
    for lower, upper in [(-0.1, 0.1), (0.0, 0.1), (-0.1, 0.0)]:
        solution = ctoa.minimize(jnp.cos, 0.0, method(), bounds=(lower, upper))
        assert solution.success
        assert_close(abs(solution.x), 0.1)


def test_a_stiff_variable_does_not_hide_a_saddle_in_another():
    solution = ctoa.minimize(lambda v: 1e10 * v[0] ** 2 + jnp.cos(v[1]), [1.0, 0.0])
    assert solution.success
    assert_close(solution.fun, -1)


def test_a_maximum_along_a_constraint_is_left():
    solution = ctoa.minimize(lambda v: v[0], [1.0, 0.0], constraints=Constraint(squares, 1, 1))
    assert_solved(solution, [-1, 0])


def test_a_maximum_of_the_violation_is_not_called_infeasible():
    solution = ctoa.minimize(squares, [0.0, 0.0], constraints=Constraint(squares, 2, 2))
    assert solution.success
    assert_close(solution.fun, 2)


def test_a_tiny_cost_is_still_minimized(minimize):
    assert_solved(minimize(lambda x: 1e-15 * (x - 2) ** 2, 0.0), 2)


def test_a_huge_cost_is_still_minimized(minimize):
    assert_solved(minimize(lambda x: 1e12 * rosenbrock(x), [-1.2, 1]), [1, 1])


def test_a_tiny_slope_in_a_huge_variable_is_no_success():
    def cost(v):
        return (1e8 * v[0] - 1) ** 2 + jnp.cosh(3e-8 * v[1] - 3) / 9

    solution = ctoa.minimize(cost, [0, 0])
    assert solution.success
    np.testing.assert_allclose(solution.x, [1e-8, 1e8], rtol=1e-4)


def test_a_steep_start_does_not_loosen_the_test():
    solution = ctoa.minimize(lambda x: jnp.exp(-40 * x) + 1e-10 * (x - 5) ** 2, -1.0)
    assert_solved(solution, 5, 1e-3)


def test_contradictory_constraints(minimize):
    constraints = [Constraint(lambda x: x, lower=1), Constraint(lambda x: x, upper=0)]
    solution = minimize(squares, 5.0, constraints=constraints)
    assert solution.status == Status.INFEASIBLE
    assert_close(solution.x, 0.5, 1e-3)
    assert solution.steps < 50


def test_linear_constraints_are_called_infeasible_soon_and_only_if_they_are():
    def solve(rows, inside, gap):
        """The last limit asks for `gap` more than the sum of the first three allows."""
        limits = [
            Constraint(lambda x: rows @ (x - inside), upper=0),
            Constraint(lambda x: rows[:3].sum(axis=0) @ (x - inside), lower=gap),
        ]
        return ctoa.minimize(
            lambda x: squares(x[:4]) + x.sum(), np.zeros(12), bounds=(0, None), constraints=limits
        )

    rng, gaps = np.random.default_rng(0), np.repeat([1, 1e-3, 0, -1e-3], 25)
    found = jit(jax.vmap(solve))(rng.normal(size=(100, 8, 12)), rng.uniform(0, 2, (100, 12)), gaps)
    assert (found.status == np.where(gaps > 0, Status.INFEASIBLE, Status.SUCCESS)).all()
    assert np.median(found.steps[gaps > 0]) < 40


def test_a_constraint_that_nothing_satisfies(minimize):
    constraints = [Constraint(jnp.sum, upper=9), Constraint(squares, upper=-1)]
    solution = minimize(jnp.sum, [1.0, 2.0], constraints=constraints)
    assert solution.status == Status.INFEASIBLE
    assert_close(solution.x, [0, 0], 1e-3)
    assert "constraints[1] is off by 1" in solution.message


def test_infeasible_with_a_cost_that_could_fall_for_ever():
    constraint = Constraint(lambda v: jnp.array([v[0], v[0]]), [1, 2], [1, 2])
    solution = ctoa.minimize(lambda v: -v[1], [0.0, 0.0], constraints=constraint)
    assert solution.status == Status.INFEASIBLE


def test_a_distant_feasible_set_is_not_called_infeasible():
    def constraint(x, slope):
        return slope * x

    for slope in (1e-3, 1e-6, 1e-9):
        solution = ctoa.minimize(
            lambda x, _: x**2, 0.0, args=(slope,), constraints=Constraint(constraint, lower=1)
        )
        assert_solved(solution, 1 / slope, 1e-6 / slope)


def test_unbounded_along_a_constraint(minimize):
    constraint = Constraint(lambda v: v[0] - v[1], 0, 0)
    solution = minimize(lambda v: -jnp.sum(v), [1.0, 0.0], constraints=constraint)
    assert solution.status == Status.UNBOUNDED
    assert solution.steps < 100


def test_a_cost_that_is_unbounded_only_off_the_constraints():
    solution = ctoa.minimize(lambda x: -(x**4), 30.0, constraints=Constraint(lambda x: x, 1, 1))
    assert_solved(solution, 1)


def test_a_very_deep_minimum_is_not_called_unbounded():
    assert_solved(ctoa.minimize(lambda x: x**2 - 2e11 * x, 0.0), 1e11, 1e-3)
    assert_solved(ctoa.minimize(lambda x: -x, 0.0, bounds=(None, 1e15)), 1e15, 1e3)


def test_the_step_limit_returns_the_point_reached(minimize):
    solution = minimize(rosenbrock, [-1.2, 1], max_steps=3)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 3)
    assert solution.fun < rosenbrock(np.array([-1.2, 1]))
    assert_close(solution.fun, rosenbrock(solution.x))


def test_a_failure_returns_the_best_point_and_not_the_last():
    overshoot = ctoa.Solver(
        ctoa.slfs.Cost(), ctoa.controls.MinimumEffort(ctoa.metrics.Identity()), ctoa.steps.Fixed(2)
    )
    solution = ctoa.minimize(squares, 1.0, overshoot, max_steps=5)
    assert (solution.status, solution.x, solution.fun) == (Status.MAX_STEPS, 1, 1)


def test_a_start_outside_the_domain_comes_back(minimize):
    solution = minimize(jnp.sqrt, -1.0)
    assert (solution.status, solution.x) == (Status.NOT_FINITE, -1)
    assert solution.steps <= 1


def test_rounding_far_down_a_steep_valley_is_no_success():
    def valley(x):
        sums = jnp.cumsum(x)
        return jnp.sum(sums[:-2]) + sums[-2] ** 4 + sums[-1] ** 10

    for start in (10.0, 12.0, 20.0):
        solution = ctoa.minimize(valley, np.full(150, start), max_steps=300)
        assert solution.fun < -1e9 and not solution.success
