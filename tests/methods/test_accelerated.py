"""The claims and the constructions of the paper on accelerated optimization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import ctoa
from ctoa import Constraint, controls, dynamics, methods, metrics, slfs, steps
from tests.helpers import assert_close, assert_solved, iterates, squares

CURVATURES = np.array([1.0, 10.0])
START = np.array([10.0, 1.0])


def ellipse(x):
    return CURVATURES @ x**2 / 2


def test_six_steps_beat_eighteen_of_gradient_descent():
    exact = ctoa.Solver(slfs.Cost(), controls.MinimumEffort(metrics.Identity()), steps.Exact())
    descent = ctoa.minimize(ellipse, START, exact, max_steps=18).fun
    assert_close(descent, 55 * (9 / 11) ** 36, 1e-10)
    assert ctoa.minimize(ellipse, START, methods.accelerated(), max_steps=6).fun < descent


@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
def test_it_needs_no_more_steps_than_nesterov_with_the_true_constants(spacing):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(50, 50)))[0]
    matrix, start = basis * spacing(1, 1000, 50) @ basis.T, rng.normal(size=50)
    momentum = (1000**0.5 - 1) / (1000**0.5 + 1)
    x, last, count = start, start, 0
    while np.abs(matrix @ x).max() > 1e-8:
        ahead = x + momentum * (x - last)
        x, last, count = ahead - matrix @ ahead / 1000, x, count + 1

    solution = ctoa.minimize(quadratic_form, start, methods.accelerated(), args=(matrix,))
    assert np.abs(matrix @ solution.x).max() <= 1e-8
    assert solution.steps <= count


def quadratic_form(x, matrix):
    return x @ matrix @ x / 2


def printed(step, multipliers=False):
    control = controls.MinimumEffort(metrics.Identity(), rate=fading)
    return ctoa.Solver(slfs.Momentum(1, 1, -0.7), control, step, dynamics.Velocity(multipliers))


def fading(value):
    return 0.3 * value


def energy(x, v):
    terms = zip(CURVATURES * x, v, strict=True)
    return sum(g * g / 2 + speed * speed / 2 + 0.7 * g * speed for g, speed in terms)


def first_minimum(x, v, u, lie):
    h = Polynomial([0, 1])
    speeds = [a + h * b for a, b in zip(v, u, strict=True)]
    path = np.array([a + h * b for a, b in zip(x, speeds, strict=True)], object)
    roots = energy(path, speeds).deriv().roots()
    return min(root.real for root in roots if abs(root.imag) < 1e-9 and root.real > 0)


@pytest.mark.parametrize(
    ("rule", "length"),
    [
        (steps.Exact(), first_minimum),
        (steps.Bilinear(), first_minimum),
        (steps.ForwardEuler(), lambda x, v, u, lie: -lie / (2 * energy(v, u))),
        (steps.Tangent(), lambda x, v, u, lie: energy(x, v) / -lie),
    ],
    ids=["exact", "bilinear", "forward Euler", "tangent"],
)
def test_the_map_with_each_step_rule(rule, length):
    expected, v = [START], np.zeros(2)
    for _ in range(4):
        x = expected[-1]
        slope, drift = v + 0.7 * CURVATURES * x, (CURVATURES * x + 0.7 * v) @ (CURVATURES * v)
        u = -max(0.3 * energy(x, v) + drift, 0) / (slope @ slope) * slope
        h = length(x, v, u, drift + slope @ u)
        v = v + h * u
        expected.append(x + h * v)
    np.testing.assert_allclose(iterates(ellipse, START, printed(rule), 4), expected, rtol=1e-8)


class LowestOnAGrid(steps.StepRule):
    def length(self, site, control, memory):
        lengths = jnp.geomspace(1e-3, 1e3, 2000)
        values = jax.vmap(lambda h: site.trial(site.move(control, h))[1])(lengths)
        return lengths[values.argmin()], memory


def test_six_steps_beat_eighteen_with_fixed_gains_at_the_lowest_minimum():
    # By the roots of each quartic, in NumPy. At their first minima the cost ends at 0.44.
    last = iterates(ellipse, START, printed(steps.Exact(LowestOnAGrid())), 6)[-1]
    np.testing.assert_allclose(ellipse(last), 2.55539e-5, rtol=1e-4)


def test_algorithm_5_1_drains_its_slf_at_every_step():
    solver = printed(steps.Backtracking(steps.Bilinear()))
    solution = ctoa.minimize(lambda x: ellipse(x) + jnp.exp(x[1]), START, solver, record=True)
    assert_solved(solution, [0, -0.0912765])
    assert (np.diff(solution.trace.slf[: solution.steps + 1]) < 0).all()


@pytest.mark.parametrize("multipliers", [False, True], ids=["A", "A prime"])
def test_the_dynamics_take_constraints(multipliers):
    solver = printed(steps.Backtracking(steps.Bilinear()), multipliers)
    solution = ctoa.minimize(squares, [2, 0], solver, constraints=Constraint(jnp.sum, 1, 1))
    assert_solved(solution, [0.5, 0.5])
    assert_close(solution.multipliers[0], -1)
