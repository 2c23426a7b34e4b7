"""What a Python loop has written out is rolled up, and keeps its values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.flatten_util import ravel_pytree

import ctoa
from ctoa._base.program import Program
from ctoa._problem.rolling import rolled
from tests.helpers import assert_close, jit

pytestmark = pytest.mark.slow

R = np.random.default_rng(0)
COUNT, MATRIX = 40, R.normal(size=(3, 3))
TABLE = R.normal(size=(COUNT, 3))


def over_leaves(data, *leaves):
    return sum(jnp.sum((a - k) ** 2.0 + a**4 * data[k]) for k, a in enumerate(leaves)), [], None


def over_entries(data, x):
    cost = 0.0
    for k in range(COUNT - 1):
        cost -= jnp.cos(x[k + 1, 0] - x[k, -1] ** 2) * data[k, 1]
        cost += jax.nn.softplus(TABLE[k] @ (MATRIX @ x[k]))
    rows = jnp.array([x[k, 0] * x[-k, 1] / (2 + k) for k in range(COUNT)])
    return cost, [rows, x[3]], None


def with_branches(data, x):
    rows = [jnp.where(a[0] > b[1], jnp.exp(a), a * b).max() for a, b in zip(x, data, strict=True)]
    return jnp.logaddexp(jnp.stack(rows), 1).sum(), rows, {"count": (x > 0).sum(), "first": rows[0]}


def nested(data, x):
    rows = [sum(x[(j + k) % COUNT, j % 3] ** 3 for j in range(7)) for k in range(COUNT)]
    total = sum(rows[:20])  # It is used twice, and so ends a chain.
    return total * sum(rows[20:], total) + jnp.linalg.inv(MATRIX + x[:3])[0, 0], [], None


def with_steep_aux(data, x):
    roots = [jnp.sqrt(x[k, 0] * x[k, 0] + k) for k in range(1, COUNT)]
    return sum(roots), [], [jnp.sqrt(x[k, 1] * 0.0 + 0.0) for k in range(COUNT)]


def mixed_sizes(data, *leaves):
    joined = [jnp.append(a[: 1 + k % 2], 1.0) for k, a in enumerate(leaves)]
    return sum(jnp.sum(jnp.tanh(jnp.cumsum(a)) ** 2) for a in joined), [leaves[0]], None


@pytest.mark.parametrize(
    "functions", [over_leaves, over_entries, with_branches, nested, with_steep_aux, mixed_sizes]
)
def test_values_and_slopes_are_those_of_the_loop(functions):
    data, x = R.normal(size=(2, COUNT, 3))
    leaves = list(x) if functions in (over_leaves, mixed_sizes) else [x]
    program = Program.of(functions, data, *leaves, data=1)
    short = rolled(program)
    assert len(short.closed.eqns) < len(program.closed.eqns) / 2

    def everything(closed, *arrays):
        def weighed(*arrays):
            results = core.jaxpr_as_fun(closed)(*arrays)
            vector = ravel_pytree(jax.tree.unflatten(program.structure, results)[:2])[0]
            return vector @ np.cos(np.arange(vector.size)), results

        return ravel_pytree(jax.grad(weighed, range(len(arrays)), has_aux=True)(*arrays))[0]

    expected = everything(program.closed, data, *leaves)
    assert_close(everything(short.closed, data, x.ravel()), expected, 1e-12 * abs(expected).max())


def test_a_recurrence_is_left_as_it_is():
    def rolled_out(pushes):
        state = 0.0
        for push in pushes:
            state = jnp.sin(state) + push
        return state, [], None

    assert rolled(Program.of(rolled_out, np.zeros(200))) is None


def test_many_leaves_compile_little_more_than_few_and_have_the_right_slope():
    def least(count, scale):
        def cost(leaves):
            return sum(jnp.sum((a - scale * k) ** 2) for k, a in enumerate(leaves))

        solution = ctoa.minimize(cost, [np.zeros(2)] * count, bounds=(None, 30.5))
        return solution.fun, solution

    def size(count):
        return jax.jit(lambda scale: least(count, scale)[0]).lower(1.0).as_text().count("\n")

    assert size(200) < 2 * size(10)
    slope, solution = jit(jax.grad(lambda scale: least(70, scale), has_aux=True))(1.0)
    k = np.arange(70)
    assert_close(solution.x, np.minimum(k, 30.5)[:, None] * [1, 1])
    assert_close(slope, np.sum(4 * k * np.maximum(k - 30.5, 0)), 1e-3)
