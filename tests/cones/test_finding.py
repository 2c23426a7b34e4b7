"""Which uses of norms and of sorted numbers are lifted, and into what."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import top_k
from jax.numpy.linalg import eigh, eigvalsh, norm, svdvals

import ctoa
from ctoa import Constraint
from ctoa._calls.arguments import read_call
from ctoa._problem.jordan import SecondOrder, Semidefinite
from tests.helpers import assert_close

X = np.random.default_rng(0).normal(size=(4, 4))


def prepared(cost, constraints=(), x=X, solver=None, lift=True):
    call = read_call(
        cost, x, solver, (), None, constraints, None, 9, False, None, False, lift, remembers=True
    )
    return call.prepare(ctoa.minimize)[0]


FOUND = {
    "norms of rows": (lambda x: norm(x, axis=1).sum(), {SecondOrder(5): 4}),
    "norms of columns, weighted": (
        lambda x: jnp.sqrt((abs(jnp.arange(4.0))[:, None] * x**2).sum(0) / 3).sum(),
        {SecondOrder(5): 4},
    ),
    "a root of a square and a sum": (
        lambda x: jnp.sqrt(x[0] ** 2 + jnp.sum(x[1] ** 2)).sum(),
        {SecondOrder(6): 4},
    ),
    "hypot": (lambda x: jnp.hypot(x[0], x[1, 0]).sum(), {SecondOrder(3): 4}),
    "the largest eigenvalue": (lambda x: eigvalsh(x).max(), {Semidefinite(4): 1}),
    "the last eigenvalue": (lambda x: eigh(x)[0][-1], {Semidefinite(4): 1}),
    "less the first": (
        lambda x: -eigvalsh(x, UPLO="U", symmetrize_input=False)[0],
        {Semidefinite(4): 1},
    ),
    "the spread": (lambda x: (v := eigvalsh(x))[-1] - v[0], {Semidefinite(4): 2}),
    "the largest of a stack": (lambda x: eigvalsh(x.reshape(4, 2, 2)).max(), {Semidefinite(2): 4}),
    "a sum over a stack": (
        lambda x: eigvalsh(x.reshape(4, 2, 2))[1:, -1].sum(),
        {Semidefinite(2): 3},
    ),
    "the spectral norm": (lambda x: norm(x[:3], 2), {Semidefinite(7): 1}),
    "the nuclear norm": (lambda x: norm(x[:, :2], "nuc"), {Semidefinite(6): 1}),
    "nuclear norms of a stack": (lambda x: svdvals(x.reshape(2, 2, 4)).sum(), {Semidefinite(6): 2}),
    "top_k": (lambda x: top_k(x, 2)[0].mean(), {}),
    "the end of a sort": (lambda x: jnp.sort(x, 0)[-3:].sum(), {}),
    "a descending sort": (lambda x: jnp.sort(x.ravel(), descending=True)[:5].mean(), {}),
    "less the least entries": (lambda x: -jnp.sort(x.ravel())[:5].sum(), {}),
    "the largest norms": (lambda x: top_k(norm(x, axis=0), 2)[0].sum(), {SecondOrder(5): 4}),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_stand_in_starts_at_its_kink_and_on_its_cone(name):
    cost, cones = FOUND[name]
    task = prepared(cost)
    assert dict(task.problem.cones.blocks) == cones
    assert task.problem.is_quadratic and not task.may_tie
    value, rows = task.problem.values(task.x0)
    assert_close(value, cost(X), 1e-12)
    assert_close(task.problem.excess(rows), 0, 1e-12)


LEFT = {
    "the least eigenvalue": lambda x: eigvalsh(x)[0],
    "a middle eigenvalue": lambda x: eigvalsh(x)[2],
    "two eigenvalues": lambda x: eigvalsh(x)[-2:].sum(),
    "the trace": lambda x: eigvalsh(x).sum(),
    "a complex matrix": lambda x: eigvalsh(x + 1j * x.T)[-1],
    "the least singular value": lambda x: -svdvals(x)[-1],
    "a concave use": lambda x: -norm(x, "nuc"),
    "the median": lambda x: jnp.sort(x.ravel())[7:9].mean(),
    "the second largest": lambda x: top_k(x, 2)[0][:, 1].sum(),
    "a sum across lists": lambda x: jnp.sort(x).ravel()[2:5].sum(),
    "the least of the largest": lambda x: top_k(x[0], 2)[0].min(),
    "values that go with keys": lambda x: jax.lax.sort((x[0], x[1]), num_keys=1)[1][-1],
    "hypot with a constant": lambda x: jnp.hypot(x, 1.0).sum(),
    "another function of that name": lambda x: hypot(x[0], x[1]).sum(),
    "a short running sum": lambda x: jnp.cumsum(x).sum(),
}


@jax.jit
def hypot(a, b):
    return jnp.sqrt(1 + a * a * b * b)


@pytest.mark.parametrize("name", LEFT)
def test_any_other_use_is_left_as_it_is(name):
    assert prepared(LEFT[name]).own is None


@pytest.mark.parametrize(
    ("constraint", "count"),
    [
        (Constraint(eigvalsh, lower=0), 1),
        (Constraint(eigvalsh, np.zeros(4), np.ones(4)), 2),
        (Constraint(lambda x: 1 - 2 * eigvalsh(x)[::-1], lower=0), 1),
        (Constraint(lambda x: eigvalsh(jnp.stack([x, -x])), upper=np.array([[1], [2]])), 2),
        (Constraint(svdvals, upper=1), 1),
        (Constraint(svdvals, lower=1), 0),
        (Constraint(eigvalsh, lower=np.arange(4)), 0),
        (Constraint(eigvalsh, 1, 1), 0),
        (Constraint(lambda x: eigvalsh(x) - np.arange(4), lower=0), 0),
        (Constraint(lambda x: eigvalsh(x)[1:], lower=0), 0),
    ],
)
def test_limits_on_all_values_are_cones_only_if_they_are_alike(constraint, count):
    problem = prepared(jnp.sum, constraint).problem
    assert sum(block.cones for block in problem.cones.blocks) == count


def test_sqp_gets_no_cones():
    task = prepared(lambda x: norm(x) + eigvalsh(x)[-1], solver=ctoa.methods.sqp())
    assert task.x0.size == X.size + 1 and not task.problem.cones


@pytest.mark.parametrize(
    ("row", "is_lifted"),
    [
        (jnp.cumsum, True),
        (lambda x: abs(jnp.cumsum(x)), True),
        (lambda x: jnp.log(jnp.cumsum(x)), False),
    ],
)
def test_a_running_sum_gets_states_unless_a_function_of_it_has_a_domain(row, is_lifted):
    task = prepared(jnp.sum, Constraint(row, lower=1), np.ones(100))
    assert task.x0.size == (200 if is_lifted else 100)
    assert_close(task.problem.values(task.x0)[1][100:], 0)
