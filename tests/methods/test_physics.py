"""The claims and the constructions of the general theory, and of the nonsmooth SLFs."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status, controls, dynamics, methods, metrics, slfs, steps
from tests.helpers import assert_close, assert_solved, hs71, iterates, jit, rosenbrock, squares

PRINTED = ctoa.Solver(
    slfs.Quadratic(), controls.MinimumEffort(metrics.SquaredKKT()), steps.Backtracking()
)
HS71 = [1, 4.7429996, 3.8211500, 1.3794083]


@pytest.mark.parametrize("solver", [PRINTED, methods.sqp()], ids=["as printed", "recipe"])
def test_sqp_takes_bounds_and_inequalities(solver):
    solution = hs71(solver=solver)
    assert_solved(solution, HS71)
    assert_close(solution.multipliers, [-0.5522937, 0.1614686])


def two_rows(x, coefficients):
    return coefficients @ jnp.concatenate([x, x**2])


@pytest.mark.parametrize(
    ("coefficients", "limits", "start", "status", "answer"),
    [
        ([[1, 1, 0, 0], [1, 1, 0, 0]], ([1, 1], [1, 1]), [0, 0], Status.SUCCESS, [1.5, -0.5]),
        ([[0, 0, 1, 1], [0, 0, 0, 0]], ([1, 0], [1, 0]), [0, 0], Status.SUCCESS, [1, 0]),
        ([[0, 0, 1, 1], [0, 0, 0, 0]], ([1, 0], [1, 0]), [-1, 0], Status.SUCCESS, [1, 0]),
        ([[1, 0, 0, 0], [1, 0, 0, 0]], ([1, -9], [9, 0]), [5, 1], Status.INFEASIBLE, [0.5]),
        ([[0, 0, 1, 1], [0, 0, 0, 0]], ([-9, 0], [-1, 0]), [1, 2], Status.INFEASIBLE, [0, 0]),
    ],
    ids=["repeated", "zero Jacobian", "from a maximum", "conflicting", "impossible"],
)
def test_sqp_on_awkward_constraints(coefficients, limits, start, status, answer):
    limits = [jnp.array(side, float) for side in limits]
    solution = solve_with_sqp(jnp.array(coefficients, float), *limits, jnp.array(start, float))
    assert solution.status == status
    assert_close(solution.x[: len(answer)], answer, 1e-6 if solution.success else 1e-2)


@jit
def solve_with_sqp(coefficients, lower, upper, start):
    rows = Constraint(lambda x: two_rows(x, coefficients), lower, upper)
    return ctoa.minimize(
        lambda x: squares(x, jnp.array([2, 0])), start, methods.sqp(), constraints=rows
    )


def test_the_tangent_rule_halves_newtons_step_and_the_papers_stop_ends_it():
    solver = dataclasses.replace(PRINTED, slf=slfs.Quadratic(1e-4), step=steps.Tangent())
    solution = ctoa.minimize(lambda x: x**2 / 2, 1.0, solver, record=True)
    # S = 4⁻ᵏ / 2 first falls below 1e-4 at k = 7.
    assert (solution.success, solution.steps) == (True, 7)
    assert_close(solution.trace.x[:8], 0.5 ** np.arange(8), 1e-12)


def test_a_fritz_john_point_is_reached_and_reported():
    def solve(upper):
        solver = dataclasses.replace(PRINTED, dynamics=dynamics.FritzJohn())
        return ctoa.minimize(jnp.sum, -1.0, solver, constraints=Constraint(squares, upper, upper))

    abnormal = solve(0.0)
    assert (abnormal.status, abnormal.cost_multiplier) == (Status.STALLED, 0)
    assert_close([abnormal.x, abnormal.multipliers[0]], [0, 1], 1e-4)
    assert "Fritz John" in abnormal.message
    normal = solve(4.0)
    assert_solved(normal, -2)
    assert_close([normal.cost_multiplier, normal.multipliers[0]], [1, 0.25])


def test_arrow_hurwicz_converges_under_theorem_6_2_and_not_on_a_linear_program():
    def solve(curvature, rows):
        def cost(x):
            return curvature * squares(x) / 2 + x[0]

        constraints = Constraint(lambda x: rows @ x, [1, 0], [1, 0])
        return ctoa.minimize(cost, [0, 0], methods.arrow_hurwicz(), constraints=constraints)

    solve, rows = jit(solve), np.array([[1.0, 1.0], [1.0, -1.0]])
    assert 4 * np.linalg.norm(rows @ rows.T / 3, 2) <= 3
    assert_solved(solve(3.0, rows), [0.5, 0.5])
    assert solve(0.0, rows).status in (Status.STALLED, Status.MAX_STEPS)


def test_arrow_hurwicz_takes_inequalities():
    rows = Constraint(lambda x: jnp.array([x @ x, x[0]]), [None, -5], [1, 5])
    solution = ctoa.minimize(
        lambda x: squares(x, jnp.array([3, 4])), [0, 0], methods.arrow_hurwicz(), constraints=rows
    )
    assert_solved(solution, [0.6, 0.8])
    assert_close(solution.multipliers[0], [4, 0])


def test_hermite_backtracking_lands_on_the_minimum_of_a_parabola():
    rule = steps.Backtracking(steps.Fixed(1.7), hermite=True)
    solver = ctoa.Solver(slfs.Cost(), controls.MinimumEffort(metrics.Identity()), rule)
    solution = ctoa.minimize(squares, 3.0, solver)
    assert (solution.success, solution.steps, solution.stats["trials"]) == (True, 1, 2)


def test_the_exact_step_leaves_no_slope_along_it():
    solver = ctoa.Solver(slfs.Cost(), controls.MinimumEffort(metrics.Identity()), steps.Exact())
    moves = np.diff(iterates(rosenbrock, [-0.5, 0.5], solver, 4), axis=0)
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    assert_close(np.sum(moves[1:] * moves[:-1], axis=1), 0, 1e-8)


SLOPE = np.array([3.0, -4.0, 1.0])


def cubic_effort(u):
    return jnp.sum(jnp.abs(u) ** 3)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (controls.Steepest(controls.L1Ball(0.5)), [0, 0.5, 0]),
        (controls.Steepest(controls.ConvexSet(lambda b: jnp.where(b > 0, -1, 2))), [-1, 2, -1]),
        (
            controls.ConvexEffort(cubic_effort, rate=lambda s: 2.0),
            -2 * np.sign(SLOPE) * np.abs(SLOPE) ** 0.5 / np.sum(np.abs(SLOPE) ** 1.5),
        ),
    ],
    ids=["l1 ball", "linear minimizer", "convex effort"],
)
def test_the_control_of_a_minimum_principle(law, expected):
    solver = ctoa.Solver(slfs.Cost(), law, steps.Fixed())
    assert_close(iterates(lambda x: SLOPE @ x, np.zeros(3), solver, 1)[1], expected, 1e-7)


HESSIAN = np.array([[1.0, 0.2, 0.1], [0.2, 3.0, -1.0], [0.1, -1.0, 2.0]])


def first_direction(recipe, slope, ties):
    solver = recipe(step=1.0, ties=ties)
    return -iterates(lambda x: slope @ x + x @ HESSIAN @ x / 2, np.zeros(3), solver, 1)[1]


def test_the_three_rules_at_a_tie_of_the_max_slf():
    def direction(ties):
        return first_direction(methods.coordinate_descent, np.array([1.0, 1.0, 0.5]), ties)

    assert_close(direction("unbiased"), [0.5, 0.5, 0], 1e-12)
    assert_close(direction("best"), [0, 1, 0], 1e-12)
    worst = np.linalg.solve(HESSIAN[:2, :2], [1, 1])
    assert_close(direction("worst"), [*worst / worst.sum(), 0])


def test_both_subgradient_rules_at_a_tie_of_the_l1_slf():
    def direction(ties):
        return first_direction(methods.sign_descent, np.array([1.0, 0.0, 0.0]), ties)

    corners = [np.array([1, *signs]) for signs in itertools.product([-1, 1], repeat=2)]
    assert_close(direction("best"), max(corners, key=lambda z: z @ HESSIAN @ z), 0)
    assert_close(direction("worst"), [1, *-np.linalg.solve(HESSIAN[1:, 1:], HESSIAN[1:, 0])])
