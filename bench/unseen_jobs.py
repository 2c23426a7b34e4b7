"""Training jobs on which the defaults of `as_optax` were not settled.

A score is never negative, so that its ratios mean something. A job that has led to a change of the
defaults belongs in `settled_jobs.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from sklearn import datasets

from bench.job import Job, network, some
from bench.training_tasks import cross_entropy, mlp, windows


def survival() -> Job:
    """Cox's partial likelihood for 3,000 patients, some censored. The loss on 1,000 others."""
    x = jr.normal(jr.key(7), (4000, 12))
    risk = 2 * mlp(network(jr.key(8), 12, 8, 1), x, jnp.tanh)[:, 0]
    death, leaving = jr.exponential(jr.key(9), (2, 4000))
    death, leaving = death / jnp.exp(risk), 3 * leaving
    table = x, jnp.minimum(death, leaving), death < leaving

    def on(w: Any, x: Array, time: Array, died: Array) -> Array:
        risk = mlp(w, x)[:, 0]
        at_risk = jax.nn.logsumexp(jnp.where(time >= time[:, None], risk, -jnp.inf), 1)
        return jnp.mean(died * (at_risk - risk))

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        return on(w, *some(key, count, *(column[:3000] for column in table)))

    def score(w: Any) -> Array:
        return jnp.exp(on(w, *(column[3000:] for column in table)))

    return Job(lambda k: network(k, 12, 32, 1), loss, 64, 1000, score)


def quantiles() -> Job:
    """Nine quantiles of a curve with heavy tails and a spread that varies, by the pinball loss."""
    levels = jnp.linspace(0.1, 0.9, 9)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        x = jr.uniform(key, (count, 1), minval=-2, maxval=2)
        y = jnp.sin(3 * x) + 0.1 * (1 + x**2) * jr.laplace(jr.fold_in(key, 1), x.shape)
        miss = y - mlp(w, x)
        return jnp.mean(jnp.maximum(levels * miss, (levels - 1) * miss))

    return Job(lambda k: network(k, 1, 32, 32, 9), loss, 32, 2000)


def distilled() -> Job:
    """Eight narrow residual blocks learn a wide network's soft labels for noisy digits."""
    images, teacher = datasets.load_digits().data / 8 - 1, network(jr.key(7), 64, 96, 10)

    def init(key: Array) -> Any:
        first, last, *keys = jr.split(key, 10)
        return network(first, 64, 24), [network(k, 24, 24) for k in keys], network(last, 24, 10)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        x = some(key, count, images)[0] + 0.3 * jr.normal(jr.fold_in(key, 1), (count, 64))
        h, wanted = mlp(w[0], x), jax.nn.log_softmax(4 * mlp(teacher, x))
        for block in w[1]:
            h += mlp(block, jax.nn.gelu(jax.nn.standardize(h)))
        found = jax.nn.log_softmax(mlp(w[2], h))
        return jnp.mean(jnp.sum(jnp.exp(wanted) * (wanted - found), 1))

    return Job(init, loss, 32, 1000)


def skipgram() -> Job:
    """Vectors for hashed triples of letters tell the next triple from five random ones."""
    runs = jnp.asarray(windows(6, 3), int).reshape(-1, 2, 3) @ jnp.array([961, 31, 1]) % 2000

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        (pairs,), (others,) = some(key, count, runs), some(jr.fold_in(key, 1), 5 * count, runs)
        choices = jnp.hstack([pairs[:, 1:], others[:, 1].reshape(count, 5)])
        fits = jnp.sum(w[0][pairs[:, :1]] * w[1][choices], 2)
        return jax.nn.softplus(fits * jnp.array([-1, 1, 1, 1, 1, 1])).sum(1).mean()

    def init(key: Array) -> Any:
        return jr.uniform(key, (2000, 16), minval=-1) / 32, jnp.zeros((2000, 16))

    return Job(init, loss, 128, 1000)


def dictionary() -> Job:
    """A sparse autoencoder with an L1 penalty finds 48 features that share 24 dimensions."""
    features = jr.normal(jr.key(7), (48, 24)) / 24**0.5

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        present, size = jr.uniform(key, (2, count, 48))
        x = (present < 0.05) * size @ features
        code = jax.nn.relu(mlp(w[:1], x))
        price = code @ jnp.linalg.norm(w[1][0], axis=1)
        return jnp.mean(jnp.sum((mlp(w[1:], code) - x) ** 2, 1) + 0.1 * price)

    return Job(lambda k: network(k, 24, 96, 24), loss, 64, 1500)


def meta() -> Job:
    """Weights from which one gradient step on ten points fits any sine, as in MAML."""

    def adapted(w: Any, key: Array) -> Array:
        height, phase = jr.uniform(key, (2,))
        seen, fresh = jr.uniform(jr.fold_in(key, 1), (2, 10, 1), minval=-5, maxval=5)

        def error(w: Any, x: Array) -> Array:
            return jnp.mean((mlp(w, x) - 5 * height * jnp.sin(x + 3 * phase)) ** 2)

        return error(jax.tree.map(lambda a, g: a - 0.01 * g, w, jax.grad(error)(w, seen)), fresh)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        return jax.vmap(adapted, (None, 0))(w, jr.split(key, count)).mean()

    return Job(lambda k: network(k, 1, 32, 32, 1), loss, 8, 1000)


def bandit() -> Job:
    """A choice among eight arms is learned from noisy rewards by REINFORCE. The regret."""
    world = network(jr.key(7), 6, 16, 8)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        a, b, c = jr.split(key, 3)
        x = jr.normal(a, (count, 6))
        logits = mlp(w, x, jnp.tanh)
        arm = jr.categorical(b, logits)
        reward = mlp(world, x, jnp.tanh)[jnp.arange(count), arm] + 0.5 * jr.normal(c, (count,))
        return jnp.mean((reward - reward.mean()) * cross_entropy(logits, arm))

    def regret(w: Any) -> Array:
        x = jr.normal(jr.key(1), (4096, 6))
        rewards, policy = mlp(world, x, jnp.tanh), jax.nn.softmax(mlp(w, x, jnp.tanh))
        return jnp.mean(rewards.max(1) - jnp.sum(policy * rewards, 1))

    return Job(lambda k: network(k, 6, 32, 8), loss, 64, 2000, regret)


def adversarial() -> Job:
    """A generator and its critic step together. The energy distance from a noisy parabola."""

    def samples(maker: Any, key: Array, count: int) -> tuple[Array, Array]:
        z = jr.normal(key, (count, 6))
        real = jnp.stack([z[:, 0], z[:, 0] ** 2 / 2 + 0.2 * z[:, 1]], 1)
        return real, mlp(maker, z[:, 2:])

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        (real, made), held = samples(w[0], key, count), jax.lax.stop_gradient
        verdicts = -mlp(w[1], real), mlp(w[1], held(made)), -mlp(held(w[1]), made)
        return jax.nn.softplus(jnp.hstack(verdicts)).mean()

    def score(w: Any) -> Array:
        def apart(a: Array, b: Array) -> Array:
            return jnp.linalg.norm(a[:, None] - b, axis=2).mean()

        real, made = samples(w[0], jr.key(1), 1024)
        return 2 * apart(real, made) - apart(real, real) - apart(made, made)

    def init(key: Array) -> Any:
        return network(key, 4, 32, 2), network(jr.fold_in(key, 1), 2, 32, 32, 1)

    return Job(init, loss, 64, 2000, score)


def layout() -> Job:
    """Places in the plane for 569 tumours keep the distances between random pairs of them."""
    x = jax.nn.standardize(jnp.asarray(datasets.load_breast_cancer().data), 0)

    def loss(w: Array, key: Array, _: Array, count: int) -> Array:
        a, b = jr.randint(key, (2, count), 0, len(x))
        ours, true = (jnp.sqrt(jnp.sum((z[a] - z[b]) ** 2, 1) + 1e-6) for z in (w, x))
        return jnp.mean((ours - true) ** 2)

    return Job(lambda k: jr.normal(k, (len(x), 2)), loss, 256, 1500)


def preferences() -> Job:
    """A reward model learns from 2,000 noisy comparisons. The loss on as many others."""
    x = jr.normal(jr.key(7), (4000, 2, 16))
    worth = 5 * mlp(network(jr.key(8), 16, 8, 1), x, jnp.tanh)[..., 0]
    winner = jr.categorical(jr.key(9), worth)

    def on(w: Any, x: Array, winner: Array) -> Array:
        return cross_entropy(mlp(w, x)[..., 0], winner).mean()

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        return on(w, *some(key, count, x[:2000], winner[:2000]))

    return Job(
        lambda k: network(k, 16, 32, 1), loss, 32, 800, lambda w: on(w, x[2000:], winner[2000:])
    )


JOBS = (
    survival,
    quantiles,
    distilled,
    skipgram,
    dictionary,
    meta,
    bandit,
    adversarial,
    layout,
    preferences,
)
