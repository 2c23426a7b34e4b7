"""Chains of dynamics, on which a soft penalty would let the iterates fall away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ctoa
from tests.helpers import jit

STARTS = np.array([[0.6, 0.0], [-0.5, 0.4], [0.3, 0.8]])


def advance(xp, state, torque, stages):
    angle, speed = state[..., 0], state[..., 1]
    return state + 2 / stages * xp.stack([speed, 9 * xp.sin(angle) + torque], -1)


def cost(xp, states, torques):
    return xp.sum(states**2 * np.array([10, 0.1])) + 0.01 * xp.sum(torques**2)


def balance(start, stages):
    """Hold a pendulum upright with a torque that is barely enough."""

    def gaps(v):
        before = jnp.concatenate([start[None], v["x"][:-1]])
        return v["x"] - advance(jnp, before, v["u"], stages)

    return ctoa.minimize(
        lambda v: cost(jnp, v["x"], v["u"]),
        {"x": jnp.tile(start, (stages, 1)), "u": jnp.zeros(stages)},
        bounds=({"x": None, "u": -7}, {"x": None, "u": 7}),
        constraints=ctoa.Constraint(gaps, 0, 0),
    )


def by_shooting(start, torques):
    def rolled_out(torques):
        states = [start]
        for torque in torques:
            states.append(advance(np, states[-1], torque, len(torques)))
        return cost(np, np.array(states[1:]), torques)

    bounds = [(-7, 7)] * len(torques)
    return scipy.optimize.minimize(rolled_out, np.asarray(torques, float), bounds=bounds).fun


@pytest.mark.parametrize(("stages", "dtype"), [(12, "float64"), (70, "float64"), (40, "float32")])
@pytest.mark.slow
def test_the_steps_do_not_grow_with_the_chain(stages, dtype):
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(jit(jax.vmap(lambda x: balance(x, stages)))(STARTS.astype(dtype)))
    assert found.success.all() and found.steps.max() <= 16
    assert found.fun[0] == pytest.approx(by_shooting(STARTS[0], found.x["u"][0]), rel=1e-3)


def test_a_warm_start_keeps_the_algebra_that_it_was_stored_with():
    shapes = jax.eval_shape(lambda: balance(STARTS[0], 60))
    assert shapes.stats["algebra"] == "structured"

    def again(earlier):
        return ctoa.minimize(
            lambda x: jnp.sum(jnp.diff(jnp.exp(jnp.sin(x))) ** 4), earlier.x, warm_start=earlier
        )

    stored = jax.eval_shape(
        lambda: ctoa.minimize(jnp.sum, jnp.ones(190), ctoa.methods.interior_point(algebra="dense"))
    )
    assert jax.tree.structure(jax.eval_shape(again, stored)) == jax.tree.structure(stored)
