"""`with_constraints`: answers that theory gives, limits that cannot be met, and the ecosystem."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import ctoa
from ctoa import Constraint
from tests.helpers import assert_close, jit, squares

GOAL = np.float32([2, 1, -1])
BALL = Constraint(lambda x: x @ x, upper=1.5)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def distance(x, _=None):
    return squares(x, GOAL) / 2


def adam(count, rate=0.03):
    return optax.adam(optax.cosine_decay_schedule(rate, count))


def train(optimizer, count, loss=distance, start=None, noisy=False, **extra):
    """A noisy constraint, and any loss, takes a random key."""

    def step(k, carry):
        key = jax.random.fold_in(jax.random.key(0), k)
        grads = jax.tree.map(jnp.conj, jax.grad(loss)(carry[0], key))
        given = extra | ({"constraint_args": (key,)} if noisy else {})
        updates, state = optimizer.update(grads, carry[1], carry[0], **given)
        return optax.apply_updates(carry[0], updates), state

    start = jnp.zeros(3) if start is None else start
    return jit(lambda x: jax.lax.fori_loop(0, count, step, (x, optimizer.init(x))))(start)


OPTIMIZERS = {
    "adam": lambda: adam(2000),
    "sgd": lambda: optax.sgd(0.05),
    "momentum": lambda: optax.sgd(0.01, 0.9),
    "ctoa": ctoa.as_optax,
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_kind_of_limit_has_its_answer_and_its_multiplier(name):
    limits = Constraint(lambda x: x, [-np.inf, 3, -0.5], [1, 3, 0.5]), Constraint(jnp.sum, -9, 9)
    x, state = train(ctoa.with_constraints(OPTIMIZERS[name](), limits), 2000)
    assert_close(x, [1, 3, -0.5], 0.1 if name == "ctoa" else 0.01)  # Its average lags.
    multipliers = optax.tree.get(state, "multipliers")
    assert_close(multipliers[0], [1, -2, -0.5], 0.3 if name == "ctoa" else 0.03)
    assert multipliers[1] == 0 == state.violations[1]
    assert_close(state.violations[0], 0, 0.1 if name == "ctoa" else 0.01)


def test_the_units_of_the_loss_and_of_each_row_do_not_matter():
    def solve(loss_unit, units):
        rows = Constraint(lambda x: units * jnp.array([x[:2] @ x[:2], x[2]]), 0, units)
        optimizer = ctoa.with_constraints(adam(2000), rows)
        return train(optimizer, 2000, lambda x, _: loss_unit * distance(x))[0]

    units = jnp.array([[1, 1], [1e-6, 1e-6], [1e6, 1e-5], [1e-4, 1e3]])
    found = jax.vmap(solve)(jnp.array([1, 1e6, 1e-3, 1]), units)
    assert_close(found, np.tile([2 / 5**0.5, 1 / 5**0.5, 0], (4, 1)), 0.01)


def test_a_limit_is_met_on_average_where_single_batches_say_little():
    def noisy_sum(x, key):
        return (1 + 0.3 * jax.random.normal(key, (3,))) @ x

    optimizer = ctoa.with_constraints(
        adam(20_000, 0.01), Constraint(noisy_sum, upper=-1), example_args=(jax.random.key(0),)
    )
    x, _ = train(optimizer, 20_000, noisy=True)
    assert_close(x.sum(), -1, 0.1)  # One batch is off by 0.7.
    assert_close(x, GOAL - 1, 0.2)


def test_a_limit_that_never_binds_changes_nothing():
    plain, _ = train(optax.with_extra_args_support(adam(100)), 100)
    assert_close(train(ctoa.with_constraints(adam(100), Constraint(jnp.sum, -9, 9)), 100)[0], plain)


def test_a_limit_on_what_the_loss_does_not_feel_is_met():
    optimizer = ctoa.with_constraints(adam(1000), Constraint(lambda x: x[3], 1, 1))
    x, _ = train(optimizer, 1000, lambda x, _: distance(x[:3]), jnp.zeros(4))
    assert_close(x, [*GOAL, 1], 0.02)


def test_a_start_at_the_least_loss_is_left():
    x, _ = train(ctoa.with_constraints(adam(2000), BALL), 2000, start=jnp.array(GOAL))
    assert_close(x, GOAL / 2, 0.01)


IMPOSSIBLE = {
    "a negative square": Constraint(lambda x: x @ x, upper=-1),
    "a contradiction": Constraint(lambda x: jnp.stack([x[0], -x[0]]), upper=-1),
    "no slope": Constraint(lambda x: 0 * x[0], upper=-1),
}


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_a_limit_that_cannot_be_met_leaves_all_finite_and_shows(name, optimizer):
    inner = optax.adam(0.01) if optimizer == "adam" else optax.sgd(0.05)
    x, state = train(ctoa.with_constraints(inner, IMPOSSIBLE[name]), 20_000)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((x, state)))
    assert np.abs(x).max() < 100 and np.max(state.violations[0]) > 0.99


def test_a_batch_on_which_a_constraint_is_not_finite_is_passed_over():
    def sometimes(x, key):
        return x @ x / jax.random.bernoulli(key, 0.9)

    optimizer = ctoa.with_constraints(
        adam(3000), Constraint(sometimes, upper=1.5), example_args=(jax.random.key(0),)
    )
    x, state = train(optimizer, 3000, noisy=True)
    assert_close(x, GOAL / 2, 0.02)
    assert_close(state.violations[0], 0, 0.02)


def test_many_constraints_cost_one_backward_pass():
    passes = []

    @jax.custom_vjp
    def watched(x):
        return x

    watched.defvjp(lambda x: (x, None), lambda _, pull: passes.append(pull.shape) or (pull,))
    rows = Constraint(lambda x: jnp.outer(jnp.arange(500.0), watched(x)), upper=1)
    optimizer, x = ctoa.with_constraints(optax.sgd(0.1), rows), jnp.ones(3)
    program = jax.make_jaxpr(optimizer.update)(x, optimizer.init(x), x)
    assert passes == [(3,)] and "while" not in str(program) and "scan" not in str(program)


@pytest.mark.slow
def test_a_line_search_inside_sees_the_lagrangian():
    optimizer = ctoa.with_constraints(ctoa.as_optax(ctoa.methods.lbfgs()), BALL)
    assert_close(train(optimizer, 1000, value_fn=distance)[0], GOAL / 2, 0.01)


def test_complex_and_narrow_leaves():
    def loss(p, _):
        return jnp.abs(p["z"] - (3 + 4j)) ** 2 + (p["b"].astype(float) - 1) ** 2

    limits = [
        Constraint(lambda p: p["z"].imag, upper=1),
        Constraint(lambda p: p["b"], upper=0.5),
    ]
    start = {"z": jnp.complex64(0), "b": jnp.zeros((), jnp.bfloat16)}
    p, _ = train(ctoa.with_constraints(ctoa.as_optax(), limits), 2000, loss, start)
    assert_close([p["z"], p["b"].astype(float)], [3 + 1j, 0.5], 0.2)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: optax.chain(optax.clip_by_global_norm(1e6), make()),
        lambda make: optax.apply_if_finite(make(), 3),
        lambda make: optax.inject_hyperparams(make)(),
        lambda make: optax.MultiSteps(make(), 1),
    ],
    ids=["chain", "apply_if_finite", "inject_hyperparams", "MultiSteps"],
)
def test_a_wrapper_with_nothing_to_do_changes_nothing(wrap):
    def make(limit=1.5):
        ball = Constraint(lambda x, _: x @ x, upper=limit)
        return ctoa.with_constraints(optax.sgd(0.05), ball, example_args=(jax.random.key(0),))

    assert_close(train(wrap(make), 1500, noisy=True)[0], GOAL / 2, 0.01)


def test_the_parts_of_a_state_that_are_like_the_parameters_can_be_mapped():
    optimizer = ctoa.with_constraints(optax.sgd(0.1, 0.9), BALL)
    state = optax.tree_map_params(optimizer, lambda a: a + 1, optimizer.init(jnp.ones(3)))
    assert [leaf.shape for leaf in jax.tree.leaves(state) if leaf.any()] == [(3,)]


def test_flax_and_equinox():
    def size(weights):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(eqx.filter(weights, eqx.is_array)))

    optimizer = ctoa.with_constraints(optax.adam(0.01), Constraint(size, lower=100))
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    before = size(nnx.state(model))
    nnx.Optimizer(model, optimizer, wrt=nnx.Param).update(model, nnx.grad(lambda _: 0.0)(model))
    assert size(nnx.state(model)) > before

    run = TrainState.create(apply_fn=None, params={"w": jnp.ones(2)}, tx=optimizer)
    assert size(run.apply_gradients(grads={"w": jnp.zeros(2)}).params) > 2

    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    state, grads = optimizer.init(eqx.filter(model, eqx.is_array)), eqx.filter_grad(lambda _: 0.0)
    changes, _ = optimizer.update(grads(model), state, model)
    assert size(eqx.apply_updates(model, changes)) > size(model)


def test_a_stored_state_opens_whole_and_can_be_donated(tmp_path):
    optimizer = ctoa.with_constraints(optax.adam(0.03), BALL)
    (x, state), like = train(optimizer, 100), optimizer.init(jnp.zeros(3))
    assert state.multipliers[0] > 0
    assert jax.eval_shape(lambda: state) == jax.eval_shape(lambda: like)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", state)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "run", like)
    by_flax = serialization.from_bytes(like, serialization.to_bytes(state))
    for restored in (by_orbax, by_flax, pickle.loads(pickle.dumps(state))):
        jax.tree.map(np.testing.assert_array_equal, restored, state)
    jax.jit(lambda state: optimizer.update(x, state, x)[1], donate_argnums=0)(like)


def test_mistakes_are_named():
    x, batch, sgd = jnp.ones(3), jnp.ones((4, 3)), optax.sgd(0.1)
    each = Constraint(lambda x, batch: batch @ x, upper=1)
    optimizer = ctoa.with_constraints(sgd, each, example_args=(batch,))
    state = optimizer.init(x)
    with pytest.raises(TypeError, match="`constraint_args` is missing"):
        optimizer.update(x, state, x)
    with pytest.raises(TypeError, match=r"constraint_args=\(batch,\)"):
        optimizer.update(x, state, x, constraint_args=batch)
    with pytest.raises(TypeError, match="2 entries of `constraint_args`"):
        optimizer.update(x, state, x, constraint_args=(batch, batch))
    with pytest.raises(ValueError, match=r"shape \(2,\) for these `constraint_args`, and \(4,\)"):
        optimizer.update(x, state, x, constraint_args=(batch[:2],))
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(x, state, constraint_args=(batch,))
    with pytest.raises(ValueError, match="`state`"):
        optimizer.update(x, sgd.init(x), x, constraint_args=(batch,))
    with pytest.raises(TypeError, match="0 entries of `example_args`"):
        ctoa.with_constraints(sgd, each).init(x)
    with pytest.raises(ValueError, match=r"returns shape \(3,\), but its limits have shape \(2,\)"):
        ctoa.with_constraints(sgd, Constraint(jnp.sin, upper=[1, 2])).init(x)
    with pytest.raises(TypeError, match="one array of real numbers"):
        ctoa.with_constraints(sgd, Constraint(lambda x: jnp.sum(x > 0), upper=1)).init(x)
    with pytest.raises(TypeError, match="`optimizer`"):
        ctoa.with_constraints(optax.adam, BALL)
    with pytest.raises(TypeError, match="Wrap a function"):
        ctoa.with_constraints(sgd, jnp.sum)
    with pytest.raises(ValueError, match="empty"):
        ctoa.with_constraints(sgd, [])
