"""`init` and `step` are the loop of `minimize`, by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from tests.helpers import assert_close, jit, rosenbrock, squares


def test_a_python_loop_takes_the_steps_of_minimize(recipe):
    problem = (rosenbrock, [-1.2, 1], recipe)
    run = ctoa.init(*problem, bounds=(None, 0.5))
    for _ in range(3):
        run = ctoa.step(run)
    assert (run.running, run.steps, run.solution.status) == (True, 3, ctoa.Status.MAX_STEPS)
    assert_close(run.x, ctoa.minimize(*problem, bounds=(None, 0.5), max_steps=3).x, 1e-10)

    while run.running:
        run = ctoa.step(run)
    expected = ctoa.minimize(*problem, bounds=(None, 0.5))
    assert (run.solution.success, run.steps) == (True, expected.steps)
    assert_close(run.solution.x, expected.x, 1e-10)
    assert eqx.tree_equal(ctoa.step(run), run)


def test_steps_can_be_differentiated_even_where_they_lead_uphill():
    def last_iterate(size):
        control = ctoa.controls.MinimumEffort(ctoa.metrics.Identity())
        solver = ctoa.Solver(ctoa.slfs.Cost(), control, ctoa.steps.Fixed(size))
        run = ctoa.init(squares, 1.0, solver, differentiable=True)
        return jax.lax.fori_loop(0, 3, lambda _, run: ctoa.step(run), run).x

    # x = (1 - 2 size)^3
    assert_close(jit(jax.value_and_grad(last_iterate))(1.5), [-8, -24])


def test_a_batch_of_runs_in_a_scan():
    def path(radius):
        def advance(run, _):
            return ctoa.step(run), run.x["v"]

        disc = ctoa.Constraint(lambda p: squares(p["v"]), upper=2 * radius**2)
        run = ctoa.init(lambda p: jnp.sum(p["v"]), {"v": [0.0, 0.0]}, constraints=disc)
        run, iterates = jax.lax.scan(advance, run, length=25)
        return run.solution.success, iterates

    success, iterates = jit(jax.vmap(path))(np.array([1.0, 2.0]))
    assert success.all()
    assert_close(iterates[:, 0], 0)
    assert_close(iterates[:, -1], [[-1, -1], [-2, -2]])
