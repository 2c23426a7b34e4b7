"""The default on the kinds of leaf and of run that Adam is used for, and on old checkpoints."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import ctoa
from tests.helpers import DATA, assert_close, descend, jit, squares


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def train(loss, params, count, optimizer=None):
    """`loss` takes the parameters, a random key and the step."""
    optimizer = optimizer or ctoa.as_optax()

    def step(k, carry):
        grads = jax.grad(loss)(carry[0], jax.random.fold_in(jax.random.key(0), k), k)
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jit(lambda p: jax.lax.fori_loop(0, count, step, (p, optimizer.init(p)))[0])(params)


def test_a_vector_of_unlike_entries():
    times, truth = jnp.linspace(0, 300, 100), jnp.array([200, 0.02, 5])

    def curve(p):
        return p[0] * jnp.exp(-p[1] * times) + p[2]

    found = train(lambda p, *_: squares(curve(p), curve(truth)), jnp.array([150, 0.03, 2.0]), 5000)
    assert_close(found / truth, 1, 0.02)


def test_noise_is_averaged_away_in_a_long_run():
    def loss(w, key, _):
        return squares(w, 1 + jax.random.normal(key, w.shape))

    # The mean of all the samples would be off by 0.007.
    assert jnp.std(train(loss, jnp.zeros(50), 20_000) - 1) < 0.025


def test_a_moving_target_is_followed():
    def target(k):
        return jnp.sin(k / 500 + jnp.arange(20.0))

    def loss(w, key, k):
        return squares(w, target(k) + 0.1 * jax.random.normal(key, w.shape))

    assert_close(train(loss, jnp.zeros(20), 20_000), target(20_000), 0.15)


def test_a_table_learns_the_rows_that_are_touched_and_keeps_the_others():
    table = jax.random.normal(jax.random.key(1), (4000, 8)) / 3

    def loss(w, key, _):
        return squares(w[jax.random.randint(key, (32,), 0, 200)], 1.0)

    found = train(loss, table, 1000)
    assert_close(found[:200], 1, 0.2)
    np.testing.assert_array_equal(found[200:], table[200:])


def network(key, *sizes):
    pairs = zip(jax.random.split(key, len(sizes) - 1), sizes, sizes[1:], strict=False)
    return [(jax.random.normal(k, (a, b)) / a**0.5, jnp.zeros(b)) for k, a, b in pairs]


def outputs(layers, x):
    return jax.nn.relu(x @ layers[0][0] + layers[0][1]) @ layers[1][0] + layers[1][1]


def test_a_classifier_comes_to_rest_once_its_rows_are_fitted():
    labels = jnp.arange(3500) % 6
    centres = 0.6 * jax.random.normal(jax.random.key(1), (6, 40))
    x = centres[labels] + jax.random.normal(jax.random.key(2), (3500, 40))

    def on(w, rows):
        logits = outputs(w, x[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def loss(w, key, _):
        return on(w, jax.random.randint(key, (32,), 0, 500))

    start, fresh = network(jax.random.key(3), 40, 32, 6), slice(500, None)
    ours, adams = (train(loss, start, 4000, o) for o in (None, optax.adam(1e-3)))
    assert on(ours, slice(500)) < 0.02 and on(ours, fresh) < 1.25 * on(adams, fresh)


def test_one_comes_to_rest_although_dropout_keeps_its_slope_alive():
    labels = jnp.arange(2100) % 5
    centres = 0.5 * jax.random.normal(jax.random.key(1), (5, 32))
    x = centres[labels] + jax.random.normal(jax.random.key(2), (2100, 32))

    def on(w, rows, kept):
        logits = kept * jax.nn.relu(x[rows] @ w[0][0] + w[0][1]) @ w[1][0] + w[1][1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def loss(w, key, _):
        return on(w, slice(100), 2 * jax.random.bernoulli(key, 0.5, (100, 16)))

    def over_adams(key):
        start = network(key, 32, 16, 5)
        ours, adams = (train(loss, start, 600, o) for o in (None, optax.adam(1e-3)))
        return on(ours, slice(100, None), 1) / on(adams, slice(100, None), 1)

    # The step at which it stops is a matter of chance.
    ratios = jax.vmap(over_adams)(jax.random.split(jax.random.key(3), 9))
    assert jnp.median(ratios) < 1.25


def test_the_first_slope_does_not_set_the_size_of_the_later_ones():
    optimizer = ctoa.as_optax()

    def step(state, slope):
        return optimizer.update(slope, state, jnp.zeros(2))[1], None

    slopes = jax.random.normal(jax.random.key(1), (400, 2)).at[0].set(jnp.array([10, 0.1]))
    state, _ = jax.lax.scan(step, optimizer.init(jnp.zeros(2)), slopes)
    assert_close(state.by_leaf["control_mean_x"] / jnp.sqrt(jnp.mean(slopes**2, 0)), 1, 0.3)


def test_weights_that_are_nearly_right_are_treated_gently():
    start = network(jax.random.key(1), 12, 24, 3)
    wanted = jax.tree.map(
        lambda a: a + 0.005 * jax.random.normal(jax.random.key(2), a.shape), start
    )

    def loss(w, key, _, count=32, noise=0.1):
        x = jax.random.normal(key, (count, 15))
        return squares(outputs(w, x[:, :12]), outputs(wanted, x[:, :12]) + noise * x[:, 12:])

    ends = start, train(loss, start, 100, optax.adam(1e-3)), train(loss, start, 100)
    before, adams, ours = (loss(w, jax.random.key(3), 0, 2000, 0) for w in ends)
    assert ours < min(before, adams)


def test_entries_with_next_to_no_slope_do_not_hold_the_others_back():
    def loss(w, key, _):
        return squares(w[:10], 3 + jax.random.normal(key, (10,))) + 1e-9 * w @ w

    assert_close(train(loss, jnp.full(500, 0.01), 1000)[:10], 3, 0.3)


@pytest.mark.parametrize("shape", [(96,), (48, 2), (1, 96), (4, 4, 6)])
def test_the_shape_of_a_parameter_hardly_matters(shape):
    curvatures = jnp.geomspace(1e-3, 1e3, 96)

    def loss(w, *_):
        return curvatures @ (w.ravel() - 2 * jnp.cos(jnp.arange(96.0))) ** 2

    assert_close(train(loss, jnp.zeros(shape), 400).ravel(), 2 * np.cos(np.arange(96)), 0.02)


def test_finite_gradients_of_any_size_make_nothing_that_is_not_finite():
    def loss(w, key, _):
        sizes = 10 ** jax.random.uniform(key, (2,), minval=-46, maxval=38.5)
        slopes = jax.random.uniform(key, (6, 4), minval=-1)
        return jnp.sum(sizes[0] * slopes * w[0]) + sizes[1] * slopes[0, 0] * w[1]

    found = train(loss, (jnp.zeros((6, 4)), jnp.ones(())), 5000)
    assert all(np.isfinite(leaf).all() for leaf in found)


def test_a_slope_that_never_ends_makes_nothing_that_is_not_finite():
    assert np.isfinite(train(lambda w, *_: w.sum(), jnp.ones(200), 20_000)).all()


CHECKPOINTS = DATA / "checkpoints_04bff42"


def start():
    shapes = {"vector": (5,), "matrix": (6, 4), "table": (1000, 2), "scalar": ()}
    return {k: jnp.cos(jnp.arange(np.prod(s), dtype=float)).reshape(s) for k, s in shapes.items()}


def cost(params):
    return sum(jnp.mean(jnp.cosh(leaf - 0.5) - 1) for leaf in jax.tree.leaves(params))


def by_orbax(path, like):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, like)


READERS = {
    "msgpack": lambda path, like: serialization.from_bytes(like, path.read_bytes()),
    "orbax": by_orbax,
    "eqx": eqx.tree_deserialise_leaves,
    "pickle": lambda path, _: pickle.loads(path.read_bytes()),
}


@pytest.mark.parametrize("means", READERS)
def test_a_checkpoint_of_the_first_release_trains_on(means):
    """That commit wrote the parameters and the state after 30 updates on `cost` from `start()`."""
    optimizer = ctoa.as_optax()
    like = start(), optimizer.init(start())
    params, state = READERS[means](CHECKPOINTS / f"default.{means}", like)
    assert state.count == 30 and jax.eval_shape(lambda: state) == jax.eval_shape(lambda: like[1])
    costs = [cost(start()), cost(params)]
    onward = jit(lambda params, state: descend(optimizer, cost, params, 10, state))
    for _ in range(10):
        params, state = onward(params, state)
        costs.append(cost(params))
    assert max(costs[2:]) < costs[1] and costs[-1] < 0.05 * costs[1]


@pytest.mark.parametrize("count", [30, 400])
def test_a_checkpoint_of_the_second_release_trains_on(count):
    """By 400 updates it had all but converged, and the radius of its matrix was tiny."""
    optimizer, path = ctoa.as_optax(), DATA / "checkpoints_895afa8" / f"after_{count}.msgpack"
    params, state = READERS["msgpack"](path, (start(), optimizer.init(start())))
    assert state.count == count
    onward = jit(lambda params, state: descend(optimizer, cost, params, 10, state))
    allowed = max(cost(params), 1e-5)
    for _ in range(30):
        params, state = onward(params, state)
        assert cost(params) <= allowed
    assert cost(params) < 1e-3
