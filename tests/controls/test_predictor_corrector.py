"""Quadratic and linear programs that are built around a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, jit

N, M = 24, 10


def drawn(seed, rank, size):
    """min x·Px/2 + q·x with Ax = b and x >= 0, whose answer has entries of this size."""
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(N, rank)), rng.normal(size=(M, N)) * rng.lognormal(size=(M, 1))
    free = np.arange(N) < M
    x, forces = size * free * rng.uniform(0.5, 2, N), ~free * rng.uniform(0.5, 2, N)
    hessian = root @ root.T / size
    return hessian, forces - hessian @ x + rows.T @ rng.normal(size=M), rows, rows @ x, x


def solve(hessian, linear, rows, sides, upper=np.inf, solver=None):
    return ctoa.minimize(
        lambda x: x @ hessian @ x / 2 + linear @ x,
        jnp.zeros(N),
        solver,
        bounds=(0, upper),
        constraints=Constraint(lambda x: rows @ x - sides, 0, 0),
    )


def stacked(cases):
    return [np.array(parts) for parts in zip(*cases, strict=True)]


@pytest.fixture(scope="module")
def solve_all():
    return jit(jax.vmap(solve))


@pytest.mark.parametrize("rank", [0, 5, N])
@pytest.mark.parametrize("size", [1, 1e5])
def test_few_steps_reach_the_answer_whatever_its_size(solve_all, rank, size):
    *data, x = stacked(drawn(seed, rank, size) for seed in range(8))
    found = solve_all(*data)
    assert found.success.all() and found.steps.max() <= 25
    assert (found.stats["trials"] <= found.steps + 1).all()
    assert_close(found.x / size, x / size, 1e-7)


def test_a_bound_that_stands_for_none_does_not_throw_the_start_far_away():
    *data, x = stacked(drawn(seed, 5, 1) for seed in range(200))
    found = jit(jax.vmap(lambda *own: solve(*own, upper=1e13)))(*data)
    assert found.success.all() and (np.percentile(found.steps, [90, 100]) <= [20, 30]).all()
    assert_close(found.x, x, 1e-7)


def test_an_answer_on_a_far_bound_takes_few_steps():
    hessian, linear, rows, sides, _ = stacked(drawn(seed, 0, 1) for seed in range(8))
    rows[:, :, -1], linear[:, -1] = 0, -1
    found = jit(jax.vmap(lambda *own: solve(*own, upper=1e9)))(hessian, linear, rows, sides)
    assert found.success.all() and found.steps.max() <= 25
    assert_close(found.x[:, -1] / 1e9, 1)


def test_a_row_of_zeros_is_met_if_its_side_is_rounding(solve_all):
    hessian, linear, rows, sides, _ = stacked(drawn(seed, 5, 1) for seed in range(8))
    rows[:, 0], sides[:, 0] = 0, 0
    exact = solve_all(hessian, np.abs(linear), rows, sides)
    sides[:, 0] = 0.1 + 0.2 - 0.3
    rounded = solve_all(hessian, np.abs(linear), rows, sides)
    assert exact.success.all() and rounded.success.all()
    assert_close(rounded.x, exact.x)
    sides[:, 0] = 1e-5
    assert (solve_all(hessian, np.abs(linear), rows, sides).status == Status.INFEASIBLE).all()


def test_programs_with_no_answer_are_named(solve_all):
    hessian, linear, rows, sides, _ = stacked(drawn(seed, 0, 1) for seed in range(8))
    empty = solve_all(hessian, linear, np.abs(rows), -np.abs(sides))
    assert (empty.status == Status.INFEASIBLE).all()
    rows[:, :, -1], linear[:, -1] = 0, -1
    assert (solve_all(hessian, linear, rows, sides).status == Status.UNBOUNDED).all()


def test_a_concave_program_ends_at_a_vertex(solve_all):
    _, linear, rows, _, x = stacked(drawn(seed, 0, 1) for seed in range(8))
    rows = np.abs(rows)
    found = solve_all(np.tile(-np.eye(N), (8, 1, 1)), linear, rows, np.matvec(rows, x + 1))
    assert found.success.all() and ((found.x > 1e-6).sum(1) == M).all()


def test_a_barrier_that_is_given_is_the_first():
    def nearest(barrier, max_steps):
        limit = Constraint(jnp.sum, upper=1)
        solver = ctoa.methods.interior_point(barrier=barrier)
        assert type(solver.control) is ctoa.controls.MinimumEffort
        return ctoa.minimize(
            lambda x: jnp.sum((x - 1) ** 2), [0, 0], solver, constraints=limit, max_steps=max_steps
        )

    for barrier in (1e-3, 1e-2):
        assert_close(nearest(barrier, 0).clock["barrier"], barrier, 1e-12)
        assert_close(nearest(barrier, 50).x, [0.5, 0.5])


def test_a_feasible_start_far_from_the_answer_takes_few_steps():
    """A concave curve of limited slope is fitted to noise. The KKT conditions prove the answer."""
    limits = [
        Constraint(lambda x: 1000 * jnp.diff(x), -24, 24),
        Constraint(lambda x: 1000 * jnp.diff(x, 2), upper=0),
    ]

    def fit(data):
        return ctoa.minimize(lambda x: jnp.mean((x - data) ** 2), 0 * data, constraints=limits)

    data = 50 * np.random.default_rng(0).normal(size=(3, 2001))
    found = jax.device_get(jit(jax.vmap(fit))(data))
    assert found.success.all() and found.steps.max() <= 35
    slopes, bends = (1000 * np.diff(found.x, k) for k in (1, 2))
    assert np.abs(slopes).max() <= 24 + 1e-6 and bends.max() <= 1e-6
    of_slopes, of_bends = found.multipliers
    assert of_bends.min() >= -1e-9
    assert_close(of_bends * bends, 0)
    assert_close(24 * np.abs(of_slopes) - of_slopes * slopes, 0)
    ends = (0, 0), (1, 1)
    held = np.diff(np.pad(np.diff(np.pad(of_bends, ends)) - of_slopes, ends))
    assert_close(2 * (found.x - data) / 2001 + 1000 * held, 0)


def test_many_variables_of_little_effect_are_not_called_infeasible():
    with jax.enable_x64(False):
        goal = np.random.default_rng(0).uniform(size=4000).astype("float32")
        mean = Constraint(jnp.mean, 0.4, 0.4)
        found = ctoa.minimize(
            lambda x: jnp.sum((x - goal) ** 2), goal, bounds=(0, 1), constraints=mean
        )
    assert found.success
    assert_close(np.mean(found.x), 0.4, 1e-4)
