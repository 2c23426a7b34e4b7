"""Broadcasts that transpose, and products that were traced outside a solve."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun

import ctoa
from ctoa._problem.mending import Mends, mended
from tests.helpers import assert_close, assert_solved, squares

TABLE = np.arange(6.0).reshape(2, 3)
MATRIX = np.eye(3, dtype=np.float32) + 1


def turned(a):
    return lax.broadcast_in_dim(a, (*a.shape[::-1], 1), (1, 0))[..., 0]


def test_a_broadcast_that_transposes_a_constant(minimize):
    def cost(x):
        return squares(x, 2 * lax.broadcast_in_dim(jnp.arange(6.0).reshape(2, 3), (3, 2), (1, 0)))

    solution = minimize(cost, np.zeros((3, 2)), ctoa.methods.lbfgs())
    assert_solved(solution, 2 * TABLE.T)
    assert_close(solution.fun, 0)


def test_a_broadcast_that_transposes_the_variables():
    def cost(x):
        return squares(jax.jit(turned)(x), TABLE[:, :2])

    assert_solved(ctoa.minimize(cost, np.zeros((2, 2)), ctoa.methods.lbfgs()), TABLE[:, :2].T)


def test_a_jitted_function_is_mended_once_and_only_if_it_needs_it():
    def body(fn):
        return mended(jax.make_jaxpr(fn)(TABLE), "highest").eqns[0].params["jaxpr"]

    turn, sine = jax.jit(turned), jax.jit(lax.sin)
    assert body(lambda a: turn(a)) is body(lambda a: turn(a) + 1)
    assert (
        body(lambda a: sine(a)) is jax.make_jaxpr(lambda a: sine(a))(TABLE).eqns[0].params["jaxpr"]
    )


def product(x):
    return jnp.tanh(MATRIX @ x) + jnp.convolve(x, MATRIX[0], "same")


def converted():
    return jax.closure_convert(
        lambda x: lax.fori_loop(0, 2, lambda _, x: product(x), x), MATRIX[0]
    )[0]


def linearized():
    return jax.linearize(product, MATRIX[0])[1]


def forward_rule():
    fn = jax.custom_jvp(lambda x: jnp.sin(x))
    fn.defjvp(lambda at, change: (fn(*at), jnp.diag(jnp.cos(*at)) @ change[0]))
    return fn


def reverse_rule():
    fn = jax.custom_vjp(lambda x: jnp.sin(x))
    fn.defvjp(
        lambda x: (fn(x), jnp.eye(3, dtype=x.dtype) @ jnp.diag(jnp.cos(x))), lambda j, w: (w @ j,)
    )
    return fn


def precisions(fn):
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(MATRIX[0]).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"HIGHEST" if line.count("HIGHEST") == 2 else "lower" for line in products}


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["implicit", "unrolled"])
@pytest.mark.parametrize("make", [converted, linearized, forward_rule, reverse_rule])
def test_a_product_has_full_precision_whenever_it_is_traced(make, adjoint):
    fn, solver = make(), ctoa.methods.gradient_descent()

    def least(p):
        options = {"adjoint": adjoint, "max_steps": 2}
        return ctoa.minimize(lambda x: squares(fn(p * x), 1), p, solver, **options).x.sum()

    assert precisions(jax.grad(jax.jit(least))) == {"HIGHEST"}


def test_a_precision_that_was_chosen_earlier_stands():
    with jax.default_matmul_precision("bfloat16"):
        fn = linearized()
    solver = ctoa.methods.gradient_descent()
    assert "lower" in precisions(lambda p: ctoa.minimize(lambda x: squares(fn(x)), p, solver).x)


@pytest.mark.parametrize(("extreme", "over"), [(lax.max, jnp.max), (lax.min, jnp.min)])
@pytest.mark.parametrize("shape", [(), (1, 3), (2, 3)])
def test_a_mended_extreme_has_the_values_and_slopes_of_jax(extreme, over, shape):
    def fn(a, b):
        ties = jnp.stack([a[0], a[0, ::-1], a[0] - 1])
        return extreme(a, b) + extreme(2.0, a) + over(ties, 0) + 7 * over(ties)

    a, b = jnp.array([[0, 1, 2], [np.nan, np.inf, -3]]), jnp.ones(shape)
    closed = mended(jax.make_jaxpr(fn)(a, b), Mends("highest", extremes=True))
    assert "select_n" in str(closed)
    rates = 3 * TABLE, jnp.full_like(b, 5)
    found = jax.jvp(lambda *given: jaxpr_as_fun(closed)(*given)[0], (a, b), rates)
    np.testing.assert_array_equal(found, jax.jvp(fn, (a, b), rates))


DOSES = np.array([0, 1, 3, 10, 30, 100.0])
CURVES = {
    "hill": lambda p: 1 / (1 + (DOSES / p[0]) ** p[1]),
    "diffusion": lambda p: p[1] + jnp.sqrt(p[0] * DOSES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_a_power_of_a_zero_in_the_data_is_constant(name):
    readings = CURVES[name](np.array([10, 0.7]))

    def fitted(readings):
        return ctoa.least_squares(lambda p: CURVES[name](p) - readings, [5, 1]).x

    assert_close(fitted(readings), [10, 0.7])
    way = (CURVES[name](np.array([10 + 1e-6, 0.7])) - readings) / 1e-6
    assert_close(jax.jvp(fitted, (readings,), (way,))[1], [1, 0], 1e-5)
