"""Constraints that break the textbook assumptions."""

import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, squares

pytestmark = pytest.mark.slow


def test_a_repeated_equality(minimize):
    solution = minimize(squares, [0, 0], constraints=[Constraint(jnp.sum, 1, 1)] * 2)
    assert_solved(solution, [0.5, 0.5])
    assert_close(sum(solution.multipliers), -1)


def test_more_equalities_than_variables(minimize):
    matrix, sides = np.array([[1, 1], [1, -1], [2, 1]]), [3, 1, 5]
    constraint = Constraint(lambda v: matrix @ v, sides, sides)
    assert_solved(minimize(squares, [0, 0], constraints=constraint), [2, 1])


@pytest.mark.parametrize(
    "constraints",
    [[], [Constraint(lambda v: v[:0], 0, 1)], [Constraint(lambda v: v[0] * v[1])]],
    ids=["none", "length zero", "no limits"],
)
def test_a_constraint_that_says_nothing(minimize, constraints):
    solution = minimize(lambda v: squares(v, 3), [0, 0], constraints=constraints)
    assert_solved(solution, [3, 3])
    assert len(solution.multipliers) == len(constraints)
    assert all((y == 0).all() for y in solution.multipliers)


def test_no_multiplier_exists(minimize):
    solution = minimize(lambda x: x, 1.0, constraints=Constraint(squares, upper=0))
    assert solution.status in (Status.SUCCESS, Status.STALLED)
    assert_close(solution.x, 0, 1e-3)


def test_a_zero_jacobian_at_the_start(minimize):
    solution = minimize(jnp.sum, [0, 0], constraints=Constraint(squares, 2, 2))
    assert_solved(solution, [-1, -1])
    assert_close(solution.multipliers[0], 0.5)


def test_the_maratos_effect(minimize):
    solution = minimize(
        lambda v: 2 * (squares(v) - 1) - v[0],
        [np.cos(0.1), np.sin(0.1)],
        constraints=Constraint(squares, 1, 1),
    )
    assert_solved(solution, [1, 0])
    assert solution.steps <= 8


def test_the_example_of_wachter_and_biegler(minimize):
    constraint = Constraint(lambda v: [v[0] ** 2 - v[1], v[0] - v[2]], [1, 0.5], [1, 0.5])
    solution = minimize(
        lambda v: v[0], [-2, 3, 1], bounds=([None, 0, 0], None), constraints=constraint
    )
    assert_solved(solution, [1, 0, 0.5])


def test_complementarity():
    def cost(v):
        return squares(v, jnp.array([1, 2]))

    for lower in (0, -np.inf):
        constraint = Constraint(jnp.prod, lower, 0)
        assert_solved(ctoa.minimize(cost, [1, 1], bounds=(0, None), constraints=constraint), [0, 2])


def test_a_problem_with_no_cost():
    constraint = Constraint(lambda v: [squares(v), v[0] - v[1]], [2, 0], [np.inf, 0])
    solution = ctoa.minimize(lambda v: 0.0, [0.3, 0.1], constraints=constraint)
    assert solution.success
    assert squares(solution.x) >= 2 - 1e-8
    assert_close(solution.x[0], solution.x[1])
