"""The corners of optax's protocol that programs written for its own optimizers rely on."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctoa
from tests.helpers import assert_close, jit, rosenbrock


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_updates_need_no_parameters(dtype):
    goal = {"w": np.arange(6.0).reshape(2, 3) / 6, "b": np.array([1.0, -2.0])}
    optimizer, start = ctoa.as_optax(), jax.tree.map(lambda a: jnp.ones(a.shape, dtype), goal)

    def step(_, carry):
        grads = jax.tree.map(lambda a, b: (a - b).astype(dtype), carry[0], goal)
        updates, state = optimizer.update(grads, carry[1])
        return optax.apply_updates(carry[0], updates), state

    end = jit(lambda: jax.lax.fori_loop(0, 500, step, (start, optimizer.init(start)))[0])()
    for name in goal:
        assert_close(end[name].astype(float), goal[name], 0.01 if dtype == "float32" else 0.1)


@pytest.mark.parametrize("decay", [0, 0.5])
def test_the_lbfgs_loop_of_optax_reuses_the_gradient(decay):
    calls = []

    def cost(params):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(params["x"])

    optimizer = optax.chain(
        optax.add_decayed_weights(decay), ctoa.as_optax(ctoa.methods.lbfgs(), keep_gradient=True)
    )
    value_and_grad = optax.value_and_grad_from_state(cost)

    def step(carry):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=cost
        )
        return optax.apply_updates(params, updates), state

    def going(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | (
            (count < 20 if decay else count < 100) & (optax.tree.norm(grad) >= 1e-6)
        )

    start = {"x": jnp.array([-1.2, 1.0])}
    params, state = jit(lambda: jax.lax.while_loop(going, step, (start, optimizer.init(start))))()
    assert_close(optax.tree.get(state, "grad")["x"], jax.grad(rosenbrock)(params["x"]), 1e-9)
    assert_close(optax.tree.get(state, "value"), rosenbrock(params["x"]), 1e-9)
    if not decay:
        assert_close(params["x"], 1, 1e-5)
        assert len(calls) <= 1.4 * optax.tree.get(state, "count")


@pytest.mark.parametrize(
    "options",
    [{}, {"keep_gradient": True}, {"solver": ctoa.methods.lbfgs(), "keep_gradient": True}],
)
def test_the_parts_of_a_state_that_are_like_the_parameters_can_be_mapped(options):
    params = {"w": jnp.ones((2, 3)), "b": jnp.ones(3)}
    state = ctoa.as_optax(**options).init(params)
    marked = optax.tree_map_params(
        ctoa.as_optax(**options), lambda leaf, k: leaf + k, state, {"w": 1, "b": 2}
    )
    changes = jax.tree.map(lambda a, b: np.any(a != b), marked, state)
    shapes = [a.shape for a, b in zip(*map(jax.tree.leaves, (state, changes)), strict=True) if b]
    copies = 2 * ("solver" not in options) + bool(options)
    assert sorted(shapes) == [(2, 3)] * copies + [(3,)] * copies
