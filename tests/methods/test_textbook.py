"""Each method that the papers derive, against its textbook formula in NumPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, controls, methods, metrics, slfs, steps
from tests.helpers import assert_close, iterates

A = np.array([[4.0, 1, 0.5, 0], [1, 3, 0.2, 0.1], [0.5, 0.2, 2, 0.3], [0, 0.1, 0.3, 1]])
B = np.array([1.0, -2, 0.5, 3])
START = np.array([1.0, 0.4, -0.7, 0.2])


def cost(x):
    return x @ A @ x / 2 + B @ x + jnp.sum(jnp.exp(x))


def gradient(x):
    return A @ x + B + np.exp(x)


def hessian(x):
    return A + np.diag(np.exp(x))


def assert_follows(solver, update, count=6):
    expected = [START]
    for k in range(count):
        expected.append(update(expected[-1], expected[max(k - 1, 0)], k))
    assert_close(iterates(cost, START, solver, count), expected, 1e-10)


@pytest.mark.parametrize(
    "solver", [methods.newton(), methods.horizon(weight=0.0)], ids=["newton", "R=0"]
)
def test_newton(solver):
    assert_follows(solver, lambda x, *_: x - np.linalg.solve(hessian(x), gradient(x)), 3)


def test_heavy_ball():
    solver = methods.heavy_ball(step=0.1, momentum=0.6)
    assert_follows(solver, lambda x, last, _: x - 0.1 * gradient(x) + 0.6 * (x - last))


def test_nesterov():
    def update(x, last, k):
        ahead = x + k / (k + 3) * (x - last)
        return ahead - 0.1 * gradient(ahead)

    assert_follows(methods.nesterov(step=0.1), update)


def steepest_entry(x):
    return np.where(np.abs(gradient(x)) == np.abs(gradient(x)).max(), gradient(x), 0)


def test_gauss_southwell_with_its_default_step():
    def update(x, *_):
        return x - steepest_entry(x) / np.diag(hessian(x))

    assert_follows(methods.coordinate_descent(), update)


def test_the_max_norm_gives_normalized_coordinate_descent():
    solver = dataclasses.replace(methods.coordinate_descent(step=0.3), slf=slfs.MaxNorm())
    assert_follows(solver, lambda x, *_: x - 0.3 * np.sign(steepest_entry(x)))


def test_block_descent():
    blocks, weights = [[2, 0], [1, 3]], [np.array([[2.0, 0.5], [0.5, 1]]), 1.5 * np.eye(2)]

    def update(x, *_):
        g, x = gradient(x), x.copy()
        best = np.argmax([g[b] @ q @ g[b] for b, q in zip(blocks, weights, strict=True)])
        x[blocks[best]] -= 0.1 * weights[best] @ g[blocks[best]]
        return x

    solver = methods.block_coordinate_descent(blocks, weights=[weights[0], 1.5], step=0.1)
    assert_follows(solver, update)


@pytest.mark.parametrize(
    "solver",
    [
        methods.sign_descent(step=0.2),
        ctoa.Solver(slfs.Cost(), controls.Steepest(controls.Box(0.2)), steps.Fixed()),
    ],
    ids=["l1 SLF", "box"],
)
def test_sign_descent(solver):
    assert_follows(solver, lambda x, *_: x - 0.2 * np.sign(gradient(x)))


def rows(x):
    return jnp.array([x @ x - 1.5, x[0] * x[1] + x[3] + 1])


def jacobian(x):
    return np.array([2 * x, [x[1], x[0], 0, 1]])


def assert_follows_with_constraints(solver, start, update, count):
    expected, y = [start], np.zeros(2)
    for _ in range(count):
        x = expected[-1]
        change = update(x, y, np.r_[gradient(x) + y @ jacobian(x), rows(x)])
        expected.append(x + change[:4])
        y = y + change[4:]
    path = iterates(cost, start, solver, count, constraints=Constraint(rows, 0, 0))
    assert_close(path, expected, 1e-10)


@pytest.mark.parametrize(
    "solver",
    [
        dataclasses.replace(methods.sqp(), step=steps.Fixed()),
        ctoa.Solver(
            slfs.Quadratic(), controls.MinimumEffort(metrics.SquaredKKT()), steps.ForwardEuler()
        ),
    ],
    ids=["recipe", "as printed"],
)
def test_sqp(solver):
    def update(x, y, residual):
        curved = hessian(x) + 2 * y[0] * np.eye(4)
        curved[[0, 1], [1, 0]] += y[1]
        matrix = np.block([[curved, jacobian(x).T], [jacobian(x), np.zeros((2, 2))]])
        return -np.linalg.solve(matrix, residual)

    assert_follows_with_constraints(solver, np.array([-0.4, 0.5, -0.8, -1.0]), update, 4)


def test_arrow_hurwicz_uzawa():
    def update(x, y, residual):
        return 0.1 * np.r_[-residual[:4], residual[4:]]

    assert_follows_with_constraints(methods.arrow_hurwicz(step=0.1), START, update, 8)


def test_lbfgs_is_bfgs_from_a_scaled_identity():
    solver = dataclasses.replace(methods.lbfgs(size=3), step=steps.Fixed())
    path = iterates(cost, START, solver, 6)
    for k in range(1, 6):
        moves = np.diff(path[: k + 1], axis=0)[-3:]
        changes = np.diff([gradient(x) for x in path[: k + 1]], axis=0)[-3:]
        inverse = np.eye(4) * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
        for s, y in zip(moves, changes, strict=True):
            turn = np.eye(4) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
        assert_close(path[k + 1], path[k] - inverse @ gradient(path[k]), 1e-10)
