"""Derivatives of the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from tests.helpers import assert_close, jit, rosenbrock, squares

pytestmark = pytest.mark.slow


def assert_matches_differences(fn, at, mode=jax.jacrev):
    values, steps = jit(fn), 1e-6 * np.eye(len(at))
    differences = np.array([(values(at + h) - values(at - h)) / 2e-6 for h in steps])
    assert (np.abs(differences).max(axis=1) > 1e-4).sum() >= len(at) - 1
    np.testing.assert_allclose(jit(mode(fn))(at).T, differences, rtol=1e-4, atol=1e-6)


def test_fixed_gradient_steps_have_their_closed_form():
    def final(x0, size):
        control = ctoa.controls.MinimumEffort(ctoa.metrics.Identity())
        solver = ctoa.Solver(ctoa.slfs.Cost(), control, ctoa.steps.Fixed(size))
        return ctoa.minimize(squares, x0, solver, max_steps=5, adjoint="unrolled").x

    # x = x0 (1 - 2 size)^5
    assert_close(jit(jax.grad(final, (0, 1)))(3.0, 0.1), [0.8**5, -30 * 0.8**4], 1e-12)


def test_every_recipe_with_respect_to_the_start_and_a_bound(recipe):
    def final(p):
        options = {"bounds": (None, [p[2], None]), "max_steps": 2, "adjoint": "unrolled"}
        solution = ctoa.minimize(rosenbrock, p[:2], recipe, **options)
        return solution.x

    assert_matches_differences(final, np.array([-1.2, 1.1, 0.9]))


def on_a_circle(p, **options):
    solver = ctoa.methods.interior_point(barrier=p[0], width=p[1])
    constraints = [
        ctoa.Constraint(squares, p[2], p[2]),
        ctoa.Constraint(lambda x: x[0] - x[1], upper=1),
    ]
    start = jnp.array([p[3], 0.3, 0.2])
    return ctoa.minimize(
        lambda x: 2 * squares(x) - x[0] + x[1] * x[2],
        start,
        solver,
        bounds=([-3, None, 0], [3, None, None]),
        constraints=constraints,
        **options,
    )


GAINS = np.array([0.02, 0.005, 1.1, 0.7])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_gains_of_the_default_solver(mode):
    def final(p):
        return on_a_circle(p, max_steps=3, adjoint="unrolled").x

    assert_matches_differences(final, GAINS, mode)


def test_at_convergence_both_adjoints_agree():
    def results(p, adjoint):
        solution = on_a_circle(p, max_steps=40, adjoint=adjoint)
        return solution.x, (solution.x, solution.steps, solution.success)

    batch = np.array([GAINS, GAINS * 1.2])
    derivative = jax.vmap(jax.jacrev(results, has_aux=True), (0, None))
    implicit = jit(lambda p: derivative(p, "implicit"))(batch)
    unrolled = jit(lambda p: derivative(p, "unrolled"))(batch)
    assert unrolled[1][2].all()
    assert_close(unrolled[1][1], implicit[1][1], 0)
    assert_close(unrolled[1][0], implicit[1][0], 1e-10)
    assert_close(unrolled[0], implicit[0], 1e-4)
