"""`as_optax` inside optax's wrappers, flax, equinox and checkpoints."""

import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import ctoa
from tests.helpers import DATA, assert_close, descend, jit, squares

INPUTS = np.float32(np.random.default_rng(0).uniform(-1, 1, (64, 2)))
TARGETS = np.sin(2 * INPUTS[:, :1]) * INPUTS[:, 1:]
START = {"a": jnp.ones(3, jnp.float32), "b": jnp.ones((2, 2), jnp.float32)}


def misfit(outputs):
    return jnp.mean((outputs - TARGETS) ** 2) / TARGETS.var()


def bowl(x):
    return squares(x["a"], jnp.arange(3, dtype=jnp.float32)) + 3 * squares(x["b"], x["a"][2])


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), a, b)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def test_a_flax_train_state():
    model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1)])
    params = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=ctoa.as_optax())

    @jit
    def train(state):
        grads = jax.grad(lambda p: misfit(state.apply_fn(p, INPUTS)))(state.params)
        return state.apply_gradients(grads=grads)

    for _ in range(500):
        state = train(state)
    assert misfit(model.apply(state.params, INPUTS)) < 0.02


@pytest.mark.parametrize("solver", [None, ctoa.methods.lbfgs()], ids=["default", "lbfgs"])
def test_an_nnx_optimizer(solver):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, ctoa.as_optax(solver), wrt=nnx.Param)
    graph = nnx.graphdef(model)

    @nnx.jit
    def train(model, optimizer):
        grads = nnx.grad(lambda model: misfit(model(INPUTS)))(model)
        optimizer.update(model, grads, value_fn=lambda s: misfit(nnx.merge(graph, s)(INPUTS)))

    for _ in range(500):
        train(model, optimizer)
    assert misfit(model(INPUTS)) < 0.02


def test_an_equinox_module():
    model = eqx.nn.MLP(2, 1, 16, 1, jnp.tanh, key=jax.random.key(0))
    optimizer = ctoa.as_optax()
    state = optimizer.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def train(model, state):
        grads = eqx.filter_grad(lambda model: misfit(jax.vmap(model)(INPUTS)))(model)
        changes, state = optimizer.update(grads, state, model)
        return eqx.apply_updates(model, changes), state

    for _ in range(500):
        model, state = train(model, state)
    assert misfit(jax.vmap(model)(INPUTS)) < 0.02


def both(make):
    return optax.partition({"a": make(), "b": make()}, {"a": "a", "b": "b"})


def both_masked(make):
    masks = {"a": True, "b": False}, {"a": False, "b": True}
    return optax.chain(*(optax.masked(make(), mask) for mask in masks))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: optax.chain(optax.clip_by_global_norm(1e6), make()),
        both_masked,
        both,
        lambda make: optax.apply_if_finite(make(), 3),
        lambda make: optax.inject_hyperparams(make)(),
    ],
    ids=["chain", "masked", "partition", "apply_if_finite", "inject_hyperparams"],
)
def test_a_wrapper_with_nothing_to_do_changes_nothing(wrap):
    plain, _ = descend(ctoa.as_optax(), bowl, START, 40)
    wrapped, _ = descend(wrap(ctoa.as_optax), bowl, START, 40)
    assert bowl(plain) < bowl(START) / 2
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), plain, wrapped)


def test_multi_steps_takes_one_step_for_three():
    plain, _ = descend(ctoa.as_optax(), bowl, START, 5)
    wrapped, _ = descend(optax.MultiSteps(ctoa.as_optax(), 3), bowl, START, 15)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-5), plain, wrapped)


def test_an_injected_learning_rate_can_be_changed():
    optimizer, x = optax.inject_hyperparams(ctoa.as_optax)(learning_rate=0.1), jnp.ones(3)
    state = optimizer.init(x)
    state.hyperparams["learning_rate"] = jnp.float32(0.5)
    assert_close(jit(optimizer.update)(x, state, x)[0], -0.5)


@pytest.mark.parametrize("solver", [None, ctoa.methods.lbfgs()], ids=["default", "lbfgs"])
def test_weight_decay_before_it_moves_the_answer_as_a_penalty_would(solver):
    optimizer = optax.chain(optax.add_decayed_weights(1.0), ctoa.as_optax(solver))
    x, _ = descend(optimizer, lambda x: squares(x, 3), jnp.zeros(2), 500, with_cost=True)
    assert_close(x, 2, 0.02)


def test_weight_decay_after_it_shrinks_a_parameter_with_no_gradient():
    optimizer = optax.chain(ctoa.as_optax(), optax.add_decayed_weights(-0.01))
    x, _ = descend(optimizer, lambda x: 0 * x.sum(), jnp.ones(2), 50)
    assert_close(x, 0.99**50, 1e-5)


SOLVERS = {"default": None, "lbfgs": ctoa.methods.lbfgs()}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_restored_run_is_the_unbroken_run(name, tmp_path):
    optimizer = ctoa.as_optax(SOLVERS[name])
    fresh = START, optimizer.init(START)
    onward = jit(lambda run: descend(optimizer, bowl, run[0], 2, run[1], with_cost=True))
    halfway = onward(fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", halfway)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "run", fresh)
    by_flax = serialization.from_bytes(fresh, serialization.to_bytes(halfway))
    unbroken = onward(halfway)
    assert bowl(unbroken[0]) < bowl(halfway[0])
    assert_same(onward(by_orbax), unbroken)
    assert_same(onward(by_flax), unbroken)


@pytest.mark.parametrize("name", ["default", *ctoa.methods.__all__])
def test_a_stored_state_of_format_1_opens_whole(name):
    """Each entry holds the parameters and the state after two updates on `bowl` from `START`."""
    archive = (DATA / "optax_format_1.msgpack").read_bytes()
    stored = serialization.msgpack_restore(archive)[name]
    optimizer = ctoa.as_optax(None if name == "default" else getattr(ctoa.methods, name)())
    like = jax.eval_shape(lambda: (START, optimizer.init(START)))
    x, state = serialization.from_state_dict(like, stored)
    assert_same(serialization.to_state_dict((x, state)), stored)
    assert jax.eval_shape(lambda: (x, state)) == like
    if name in SOLVERS:
        resumed, _ = descend(optimizer, bowl, x, 500, state, with_cost=True)
        assert bowl(resumed) < 1e-3


@pytest.mark.parametrize("name", SOLVERS)
def test_a_pickled_state_of_format_1_trains_on(name):
    x, state = pickle.loads((DATA / "optax_format_1.pickle").read_bytes())[name]
    optimizer = ctoa.as_optax(SOLVERS[name])
    assert jax.eval_shape(lambda: state) == jax.eval_shape(optimizer.init, START)
    assert bowl(descend(optimizer, bowl, x, 500, state, with_cost=True)[0]) < 1e-3
