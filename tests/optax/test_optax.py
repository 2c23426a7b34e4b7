"""`as_optax` by itself: the default, the recipes, and unusual parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctoa
from ctoa._factors.spectral import orthogonalized
from tests.helpers import assert_close, descend, rosenbrock, squares

RNG = np.random.default_rng(0)
GOAL = RNG.normal(size=(6, 4))


def distance(x):
    return squares(x, GOAL)


@pytest.mark.parametrize("shape", [(12, 30), (30, 12), (3, 2, 2, 30)])
def test_the_spectral_direction_keeps_singular_vectors_and_levels_their_values(shape):
    left, _, right = np.linalg.svd(RNG.normal(size=(np.prod(shape[:-1]), shape[-1])), False)
    matrix = (left * np.geomspace(0.012, 1, 12)) @ right
    for scale in (1e-30, 1e30):
        levelled = orthogonalized(jnp.float32(scale * matrix.reshape(shape)))
        values = left.T @ np.reshape(levelled, matrix.shape) @ right.T
        assert_close(np.diag(values), 1, 0.29)
        assert_close(values - np.diag(np.diag(values)), 0, 1e-3)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e4])
def test_the_default_goes_from_zero_to_an_answer_at_any_distance(size):
    goal = {"matrix": size * GOAL, "vector": size * GOAL[0], "number": size}

    def cost(x):
        return sum(jax.tree.leaves(jax.tree.map(squares, x, goal)))

    x, _ = descend(ctoa.as_optax(), cost, jax.tree.map(jnp.zeros_like, goal), 2000)
    for name in goal:
        assert_close(x[name] / size, goal[name] / size, 0.02)


def test_the_default_averages_noise_away():
    optimizer = ctoa.as_optax()

    def step(carry, noise):
        x, state = carry
        change, state = optimizer.update(x - GOAL + noise, state, x)
        return (x + change, state), None

    start, noise = jnp.zeros((6, 4)), np.random.default_rng(1).normal(size=(3000, 6, 4))
    (x, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), noise)
    # No estimate from these draws has a smaller error than their mean's.
    assert np.std(x - GOAL) < 3 * len(noise) ** -0.5


def test_the_scale_of_the_cost_does_not_matter():
    start = jnp.ones((6, 4), jnp.float32)
    ends = [
        descend(ctoa.as_optax(), lambda x, s=scale: s * distance(x), start, 30)[0]
        for scale in (2.0**-40, 2.0**40)
    ]
    assert_close(*ends)
    assert distance(ends[0]) < 0.8 * distance(start)


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_zero_or_bad_gradient_moves_nothing_and_leaves_no_mark(entry):
    optimizer, params = ctoa.as_optax(), [jnp.zeros((6, 4)), jnp.ones(3)]
    grads = [jnp.zeros((6, 4)).at[0, 0].set(entry), jnp.ones(3)]
    changes, state = optimizer.update(grads, optimizer.init(params), params)
    assert_close(changes[0], 0, 0)
    assert (changes[1] < 0).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_a_learning_rate_is_the_first_change_of_each_entry():
    for rate in (0.25, optax.piecewise_constant_schedule(0.25, {1: 0.0})):
        x, _ = descend(ctoa.as_optax(learning_rate=rate), jnp.sum, jnp.zeros(5), 1)
        assert_close(x, -0.25)


def test_a_schedule_scales_the_updates_of_a_recipe():
    optimizer = ctoa.as_optax(ctoa.methods.newton(), lambda count: 1 / (count + 2))
    x, _ = descend(optimizer, squares, jnp.ones(2), 3, with_cost=True)
    assert_close(x, 1 / 2 * 2 / 3 * 3 / 4)


@pytest.mark.parametrize("name", ["default", "lbfgs", "interior_point"])
def test_parameters_stay_within_their_bounds(name):
    solver = None if name == "default" else getattr(ctoa.methods, name)()
    optimizer = ctoa.as_optax(solver, bounds=({"a": -0.3, "b": None}, 0.7))
    start = {"a": jnp.zeros((6, 4)), "b": jnp.zeros((6, 4))}

    def cost(x):
        return distance(x["a"]) + distance(x["b"])

    x, _ = descend(optimizer, cost, start, 1000, with_cost=solver is not None)
    assert -0.3 <= x["a"].min() <= x["a"].max() <= 0.7
    assert_close(x["a"], np.clip(GOAL, -0.3, 0.7), 0.02)
    assert_close(x["b"], np.minimum(GOAL, 0.7), 0.02)


@pytest.mark.parametrize("name", ["lbfgs", "newton"])
def test_with_the_cost_a_recipe_reaches_the_answer_of_minimize(name):
    solver, start = getattr(ctoa.methods, name)(), jnp.array([-1.2, 1.0, 0.5])
    solution = ctoa.minimize(rosenbrock, start, solver)
    x, _ = descend(ctoa.as_optax(solver), rosenbrock, start, 100, with_cost=True)
    assert solution.success
    assert_close(x, solution.x, 1e-7)


OTHERS = sorted(set(ctoa.methods.__all__) - {"lbfgs", "newton", "interior_point"})


@pytest.mark.parametrize("name", OTHERS)
def test_every_other_recipe_converges(name):
    def cost(x):
        return squares(x["a"], 1) + 2 * squares(x["b"], x["a"][0])

    optimizer = ctoa.as_optax(getattr(ctoa.methods, name)())
    x, _ = descend(optimizer, cost, {"a": jnp.zeros(2), "b": jnp.full(1, 3.0)}, 500, with_cost=True)
    assert_close(np.hstack([x["a"], x["b"]]), 1, 1e-5)


def test_a_recipe_with_fixed_gains_needs_only_gradients():
    optimizer = ctoa.as_optax(ctoa.methods.heavy_ball(step=0.1, momentum=0.5))
    x, _ = descend(optimizer, squares, jnp.ones(2), 100)
    assert_close(x, 0)


def test_value_fn_gets_the_extras_that_it_names():
    optimizer, x = ctoa.as_optax(ctoa.methods.newton()), jnp.zeros(2)
    extras = {"value": 18.0, "grad": None, "value_fn": squares, "centre": 3.0, "unknown": 1}
    change, _ = optimizer.update(2 * (x - 3), optimizer.init(x), x, **extras)
    assert_close(change, 3)


@pytest.mark.parametrize("value_fn", [squares, lambda x, **options: squares(x, **options)])
def test_a_keyword_that_may_be_misspelt_is_ignored_with_a_warning(value_fn):
    optimizer, x = ctoa.as_optax(ctoa.methods.lbfgs()), jnp.ones(2)
    state, extras = optimizer.init(x), {"value": 2.0, "grad": 2 * x, "value_fn": value_fn}
    with pytest.warns(UserWarning, match="ignores `center`, as") as caught:
        change, _ = optimizer.update(2 * x, state, x, **extras, center=3.0)
    assert caught[0].filename == __file__
    assert_close(change, optimizer.update(2 * x, state, x, **extras)[0], 0)


def test_bfloat16_parameters_gather_steps_too_small_for_them():
    start = jnp.full((6, 4), 8, jnp.bfloat16)
    optimizer = ctoa.as_optax(learning_rate=1e-3)
    x, _ = descend(optimizer, jnp.sum, start, 1000)
    exact, _ = descend(optimizer, jnp.sum, start.astype(jnp.float32), 1000)
    assert x.dtype == jnp.bfloat16
    assert exact.max() < 7.8
    assert_close(np.float32(x), exact, 2**-5)


@pytest.mark.parametrize("solver", [None, ctoa.methods.lbfgs()], ids=["default", "lbfgs"])
def test_complex_parameters_take_the_conjugate_gradient_as_in_optax(solver):
    goal = GOAL + 1j * GOAL[::-1]

    def cost(z):
        return jnp.sum(((z - goal) * (z - goal).conj()).real)

    start = jnp.zeros((6, 4), complex)
    z, _ = descend(ctoa.as_optax(solver), cost, start, 1000, with_cost=solver is not None)
    assert_close(z, goal, 0.02)


def test_leaves_that_cannot_be_trained_are_left_alone():
    params = {"w": jnp.ones(2), "steps": jnp.int32(3), "empty": jnp.zeros(0), "none": None}
    optimizer = ctoa.as_optax()
    changes, _ = optimizer.update(params, optimizer.init(params), params)
    assert (changes["steps"], changes["empty"].size, changes["none"]) == (0, 0, None)
    assert (changes["w"] < 0).all()


def test_mistakes_are_named():
    x = jnp.ones(2)
    searching, default = ctoa.as_optax(ctoa.methods.lbfgs()), ctoa.as_optax()
    with pytest.raises(TypeError, match="value_fn=cost"):
        searching.update(x, searching.init(x), x)
    with pytest.raises(ValueError, match="needs `params`"):
        ctoa.as_optax(bounds=(0, 1)).update(x, default.init(x))
    with pytest.raises(TypeError, match="learning_rate="):
        ctoa.as_optax(1e-3)
    with pytest.raises(TypeError, match="parentheses"):
        ctoa.as_optax(ctoa.methods.lbfgs)
    with pytest.raises(ValueError, match="`learning_rate`"):
        ctoa.as_optax(learning_rate=-1.0)
    with pytest.raises(ValueError, match="`bounds`"):
        ctoa.as_optax(bounds=(1, 0)).init(x)
    with pytest.raises(ValueError, match="`state`"):
        searching.update(x, default.init(x), x, value_fn=squares)
