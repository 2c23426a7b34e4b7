"""JAX's composite operations are read as if they were written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ctoa
from ctoa._algebra.repeated import elements_of
from ctoa._algebra.structure import patterns
from ctoa._calls.arguments import read_call
from ctoa._graph.flat import Flat
from ctoa._kinks.leftover import may_tie
from ctoa._problem.rolling import rolled
from tests.helpers import squares

# From one stage's three numbers to a vector.
STAGES = {
    "polyval": lambda u: jnp.polyval(jnp.array([1.0, -2.0, 0.5, 3.0]), u),
    "polyval in its coefficients": lambda u: jnp.polyval(u, u[:2]),
    "fma": lambda u: lax.fma(u[:1], u[1:2], u[2:]),
    "fmuladd": lambda u: lax.fmuladd(u[:1], u[1:2], u[2:]),
    "ldexp": lambda u: jnp.ldexp(u * u[0], jnp.array([-3, 0, 5])),
    "log2": lambda u: jnp.log2(1 + u * u[::-1] * u[::-1] * u),
    "logsumexp": lambda u: jax.nn.logsumexp(u)[None],
    "weighted logsumexp": lambda u: jax.nn.logsumexp(u, b=jnp.array([1.0, 2.0, 3.0]))[None],
    "softmax": jax.nn.softmax,
    "softplus": lambda u: jax.nn.softplus(u[:2] * u[2]),
    "hypot": lambda u: jnp.hypot(u[:2], u[1:]),
    "minmax": lambda u: jnp.stack(jnp.minmax(u)),
}
SMOOTH = [name for name in STAGES if name != "minmax"]


def read_statement(rows, size):
    constraints, start = ctoa.Constraint(rows, 0, 0), np.ones((size, 3))
    return read_call(squares, start, None, (), None, constraints, None, 9, False, None, False)


@pytest.mark.parametrize("name", STAGES)
def test_a_decomposition_has_the_values_and_derivatives_of_the_original(name):
    fn = STAGES[name]
    flat = Flat(jax.make_jaxpr(fn)(np.ones(3)), 1, 1)
    moving = {node.name for node in flat.nodes if node.outputs[0] in flat.moving}
    assert moving.isdisjoint({"custom_jvp_call", "fma", "ldexp", "polynomial", "reduce"})

    def evaluate_orders(fn):
        orders = jax.vmap(lambda u: (fn(u), jax.jacfwd(fn)(u), jax.hessian(fn)(u)))
        return jax.jit(orders)(np.array([[0.3, -1.2, 2], [1, 1.5, 1.5], [400, -300, 1]])[:count])

    count = 1 if name == "minmax" else 3
    found = evaluate_orders(lambda u: flat.run([u], {})[flat.outputs[0]])
    for actual, expected in zip(found, evaluate_orders(fn), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", SMOOTH)
def test_stages_are_found_and_their_pattern_is_sparse(name):
    statement = read_statement(jax.vmap(STAGES[name]), 40).statement
    problem, x = statement.standardize(), jax.ShapeDtypeStruct((120,), float)
    assert elements_of(problem, x, 0) is not None
    for pattern in patterns(problem, x, 10**6, 0).patterns:
        assert np.diff(pattern.indptr).max() <= 3
    assert may_tie(statement) == (name in ("hypot", "weighted logsumexp"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_a_python_loop_is_rolled(name):
    statement = read_statement(lambda x: jnp.stack([STAGES[name](u) for u in x]), 60).statement
    assert len(rolled(statement.functions).closed.eqns) < 150


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (lambda x: jnp.polyval(jnp.array([2.0, 1.0]), x), True),
        (lambda x: jnp.polyval(jnp.array([2.0, 1.0, 1.0]), x), False),
        (lambda x: jnp.ldexp(x, 3), True),
        (lambda x: lax.fma(x, jnp.ones_like(x), x), True),
        (lambda x: lax.fma(x, x, x), False),
    ],
)
def test_a_quadratic_program_is_recognized(rows, expected):
    assert read_statement(rows, 2).statement.standardize().is_quadratic == expected
