"""The parts against the theory, and methods that are none of the recipes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, controls, metrics, slfs, steps
from ctoa._algebra.dense import DenseAlgebra
from ctoa._algebra.products import NoAlgebra
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import measure
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._problem.bounds import read_bounds
from ctoa._problem.constraint import read_constraints
from ctoa._problem.functions import trace_functions
from ctoa._problem.statement import Statement
from ctoa._problem.variables import read_start
from ctoa.dynamics import Control, Point, Position
from ctoa.slfs._base import FromFunction
from ctoa.slfs._penalty_barrier import stiffness
from tests.helpers import assert_close, assert_solved, hs71, iterates, rosenbrock, squares


def test_hs71_has_its_published_answer_and_multipliers():
    solution = hs71()
    assert_solved(solution, [1, 4.7429996, 3.8211500, 1.3794083])
    assert_close(solution.fun, 17.0140173)
    assert_close(solution.multipliers, [-0.5522937, 0.1614686])
    assert_close(solution.bound_multipliers, [-1.0878712, 0, 0, 0])
    assert max(solution.optimality, solution.infeasibility) <= 1e-8
    assert solution.cost_multiplier == 1
    assert f"SUCCESS after {solution.steps} steps" in repr(solution)


def test_a_users_own_slf_makes_a_new_method():
    def smooth_l1(q):
        residual = jnp.concatenate([q.gradient, q.violation])
        return jnp.sum(jnp.sqrt(1 + residual**2) - 1)

    method = ctoa.Solver(
        slf=smooth_l1,
        control=controls.Steepest(controls.Ellipsoid()),
        step=steps.Backtracking(steps.Secant()),
    )
    solution = ctoa.minimize(
        jnp.sum, [-0.5, -1.5], method, constraints=Constraint(squares, 2, 2), tol=1e-6
    )
    assert_solved(solution, [-1, -1], 1e-5)
    assert_close(solution.multipliers[0], 0.5, 1e-5)


def test_a_users_own_control_set_makes_a_new_method():
    class Cube(controls.ControlSet):
        def steer(self, site, memory):
            return controls.Steering(jax.tree.map(lambda b: -jnp.sign(b), site.slope))

    method = ctoa.Solver(slfs.Cost(), controls.Steepest(Cube()), steps.Backtracking(steps.Secant()))
    assert_solved(ctoa.minimize(lambda x: squares(x, jnp.arange(3)), [5, 5, 5], method), [0, 1, 2])


def test_the_default_is_a_recipe_of_public_parts():
    by_hand = ctoa.Solver(
        slfs.PenaltyBarrier(barrier=None, width=None),
        controls.PredictorCorrector(metrics.KKT()),
        steps.Backtracking(),
    )
    assert by_hand == ctoa.methods.interior_point()


def test_every_recipe_solves_rosenbrocks_problem_with_a_bound(recipe):
    solution = ctoa.minimize(rosenbrock, [-1.2, 1], recipe, bounds=(None, [0.5, 2]))
    assert_solved(solution, [0.5, 0.25])


def cost(x):
    return jnp.sum(jnp.exp(x)) + x[0] * x[1] * x[2]


def rows(x):
    return jnp.array([x @ x, jnp.sin(x[0]) + x[1], x[1] * x[2]])


def site_of(slf, dense=True):
    """The SLF at an infeasible point of a problem with every kind of limit."""
    layout, (x,) = read_start([0.3, -0.4, 0.9])
    functions, limits = read_constraints(Constraint(rows, [2, 0, -1], [2, None, 1]), x.dtype)
    bounds = read_bounds(([-1, None, 0], [1, None, None]), layout)
    traced = trace_functions(cost, functions, (), layout, [x], False, False)
    problem, x = Statement(*traced, layout, bounds, limits).standardize(), jnp.asarray(x)
    algebra = DenseAlgebra() if dense else NoAlgebra()
    units, tol, no = Units.unknown(x, 3), jnp.array(1e-8), jnp.array(False)
    point, clock = slf.start(Point(x, jnp.zeros(3), x[:0]), problem, units)
    local = Local.at(problem, algebra, point, units)
    state, clock = slf.advance(clock, local, measure(local, tol), tol, no)
    point = Point(state.x, state.multipliers + jnp.array([0.2, -0.1, 0.05]), state.slack)
    local = Local.at(problem, algebra, point, local.units)
    return Site.at(local, slf, clock, Position(), optimal=no, resting=no, stuck=no, active=~no)


def of_everything(q):
    return jnp.sum(q.gradient**4) + q.violation @ q.violation + q.cost * (q.x @ q.constraints)


@pytest.mark.parametrize("dense", [True, False], ids=["matrices", "products"])
@pytest.mark.parametrize(
    "slf", [slfs.Cost(), slfs.PenaltyBarrier(), FromFunction(of_everything)], ids=type
)
def test_the_lie_derivative_matches_finite_differences_along_the_dynamics(slf, dense):
    site = site_of(slf, dense)
    rng, problem = np.random.default_rng(0), site.local.problem
    control = Control(*(rng.normal(size=part.shape) for part in jax.tree.leaves(site.slope)))

    def value_at(time):
        point = site.state.moved(site.move(control, time))
        return slf(
            Local.at(problem, NoAlgebra(), point, site.local.units).state, site.clock, problem
        )

    difference = (value_at(1e-7) - value_at(-1e-7)) / 2e-7
    assert abs(difference) > 0.01
    np.testing.assert_allclose(site.lie_derivative(control), difference, rtol=1e-6)


def test_the_kkt_metric_gives_newtons_step_for_the_regularized_equations():
    site = site_of(slfs.PenaltyBarrier())
    steering = controls.MinimumEffort(metrics.KKT()).steer(site, jnp.zeros(()))
    q, clock, sigma = site.state, site.clock, stiffness(site)
    assert steering.memory == 0

    hessian = jax.hessian(lambda x: cost(x) + q.multipliers @ rows(x))(q.x)
    jacobian, mu = jax.jacobian(rows)(q.x), clock.weight
    pull_x = mu * np.array([1 / (1 - q.x[0]) - 1 / (q.x[0] + 1), 0, 1e-5 - 1 / q.x[2]])
    pull_s = mu * np.array([1e-5 - 1 / q.slack[1], 1 / (1 - q.slack[2]) - 1 / (q.slack[2] + 1)])
    slacks = np.eye(3)[:, 1:]  # The equality's slack cannot move.
    matrix = np.block(
        [
            [hessian + np.diag(sigma.x), np.zeros((3, 2)), jacobian.T],
            [np.zeros((2, 3)), np.diag(sigma.slack[1:]), -slacks.T],
            [jacobian, -slacks, -np.diag(clock.widths)],
        ]
    )
    gap = q.constraints - q.slack + clock.widths * (clock.estimate - q.multipliers)
    step = -np.linalg.solve(matrix, np.r_[q.gradient + pull_x, pull_s - q.multipliers[1:], gap])
    u = steering.control
    assert_close(np.r_[u.x, u.slack[1:], u.multipliers], step, 1e-9)
    assert u.slack[0] == 0
    assert site.lie_derivative(u) < 0


def test_minimum_effort_drains_the_slf_at_the_rate_asked_for():
    site = site_of(FromFunction(of_everything))
    law = controls.MinimumEffort(metrics.Identity(), rate=lambda s: 3 * s)
    control = law.steer(site, None).control
    assert_close(site.lie_derivative(control), -3 * site.value, 1e-9)


def test_steepest_beats_every_other_control_in_its_ellipsoid():
    site = site_of(FromFunction(of_everything))
    control = controls.Steepest(controls.Ellipsoid(radius=2.0)).steer(site, None).control
    assert_close(control.dot(control), 4, 1e-12)
    # Cauchy and Schwarz's bound is attained.
    assert_close(site.lie_derivative(control), -2 * site.slope.dot(site.slope) ** 0.5, 1e-9)


def test_a_step_on_a_schedule():
    control = ctoa.controls.MinimumEffort(ctoa.metrics.Identity())
    solver = ctoa.Solver(ctoa.slfs.Cost(), control, ctoa.steps.Fixed(lambda k: 1 / (k + 2)))
    # Step k multiplies x by (k + 1) / (k + 2).
    assert_close(iterates(lambda x: x**2 / 2, 1.0, solver, 4), 1 / np.arange(1, 6))
