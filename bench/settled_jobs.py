"""Training jobs on which the defaults of `as_optax` were settled.

A score is never negative, so that its ratios mean something.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax import Array
from sklearn import datasets

from bench.job import Job, network, some, trainer
from bench.training_tasks import classify, cross_entropy, layer, mlp, windows


def recurrent(width: int = 48) -> Job:
    """The next character, by a gated recurrent unit."""
    runs = windows(17, 16)

    def init(key: Array) -> Any:
        shapes = (128, width), (2 * width, 2 * width), (2 * width, width), (width, 128)
        return list(map(layer, jr.split(key, 4), shapes, strict=False))

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        def read(h: Array, x: Array) -> tuple[Array, Array]:
            keep, use = jnp.split(jax.nn.sigmoid(mlp(w[1:2], jnp.hstack([x, h]))), 2, axis=1)
            h = keep * h + (1 - keep) * jnp.tanh(mlp(w[2:3], jnp.hstack([x, use * h])))
            return h, h

        text = some(key, count, runs)[0].T
        states = jax.lax.scan(read, jnp.zeros((count, width)), 11 * w[0][0][text[:-1]])[1]
        return cross_entropy(mlp(w[3:], states), text[1:]).mean()

    return Job(init, loss, 16, 400)


def variational() -> Job:
    """A variational autoencoder of digits."""
    images = datasets.load_digits().data / 16

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        (x,) = some(key, count, images)
        mean, spread = jnp.split(mlp(w[0], x), 2, axis=1)
        code = mean + jnp.exp(spread) * jr.normal(jr.fold_in(key, 1), mean.shape)
        price = (mean**2 + jnp.exp(2 * spread) - 1) / 2 - spread
        return (25 * jnp.sum((mlp(w[1], code) - x) ** 2) + price.sum()) / count

    return Job(
        lambda k: [network(k, 64, 64, 16), network(jr.fold_in(k, 1), 8, 64, 64)], loss, 64, 1500
    )


def ratings() -> Job:
    """Noisy ratings of 2,000 items by 3,000 users, from two tables."""
    truth = jr.normal(jr.key(7), (5000, 4)) / 2

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        a, b, c = jr.split(key, 3)
        user, item = (
            jr.randint(a, (count,), 0, 3000),
            (2000 * jr.uniform(b, (count,)) ** 3).astype(int),
        )
        rating = jnp.sum(truth[user] * truth[3000 + item], 1) + 0.2 * jr.normal(c, (count,))
        return jnp.mean((jnp.sum(w[0][user] * w[1][item], 1) - rating) ** 2)

    return Job(lambda k: jnp.split(0.1 * jr.normal(k, (5000, 16)), [3000]), loss, 512, 1500)


def policy() -> Job:
    """A pendulum is swung up, by gradients through its simulator."""

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        def advance(state: Array, _: None) -> tuple[Array, Array]:
            angle, spin = state
            seen = jnp.stack([jnp.sin(angle), jnp.cos(angle), spin / 4], 1)
            torque = 7 * jnp.tanh(mlp(w, seen, jnp.tanh)[:, 0])
            spin += 0.08 * (9.81 * jnp.sin(angle) + torque - 0.1 * spin)
            return jnp.stack([angle + 0.08 * spin, spin]), 1 - jnp.cos(angle) + 0.01 * spin**2

        start = jr.uniform(key, (2, count), minval=-1) * jnp.array([[np.pi], [1]])
        return jax.lax.scan(advance, start, length=30)[1].mean()

    return Job(lambda k: network(k, 3, 32, 1), loss, 32, 500)


def mixture() -> Job:
    """Three Gaussians for wines, whose measures run from 0.1 to 1,000. The loss is a perplexity."""
    wines = datasets.load_wine().data

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        x = some(key, count, wines)[0][:, None]
        each = jax.scipy.stats.norm.logpdf(x, jnp.stack(w[0]), jnp.exp(jnp.stack(w[1]))).sum(2)
        return -jax.nn.logsumexp(each + jax.nn.log_softmax(w[2]), 1).mean() / wines.shape[1]

    def init(key: Array) -> Any:
        return list(some(key, 3, wines)[0]), [jnp.log(wines.mean(0))] * 3, jnp.zeros(3)

    return Job(init, loss, 32, 1500, lambda w: jnp.exp(loss(w, jr.key(1), jnp.zeros(()), 2048)))


def epidemic() -> Job:
    """The two rates and the size of an epidemic, from noisy counts of the ill."""

    def ill(p: Array) -> Array:
        def advance(state: Array, _: None) -> tuple[Array, Array]:
            caught = p[0] * state[0] * state[1]
            return state + jnp.array([-caught, caught - p[1] * state[1]]), p[2] * state[1]

        return jax.lax.scan(advance, jnp.array([0.99, 0.01]), length=80)[1]

    counts = ill(jnp.array([0.3, 0.06, 120])) + jr.normal(jr.key(7), (80,))

    def init(key: Array) -> Array:
        return jnp.array([0.2, 0.1, 90]) * jnp.exp(0.1 * jr.normal(key, (3,)))

    return Job(init, lambda p, *_: jnp.mean((ill(p) - counts) ** 2), 1, 2000)


def taught(
    teacher: Callable[[Array, Array], Array], model: Callable = mlp, size: int = 16
) -> Callable:
    def loss(w: Any, key: Array, step: Array, count: int) -> Array:
        x = jr.normal(key, (count, size))
        return jnp.mean((model(w, x) - teacher(x, step)) ** 2)

    return loss


def broad() -> Job:
    """A network of width 384 learns from scratch to copy a narrow one."""
    teacher = network(jr.key(7), 16, 32, 32, 4)
    loss = taught(lambda x, _: mlp(teacher, 2 * x, jnp.tanh))
    return Job(lambda k: network(k, 16, 384, 384, 4), loss, 64, 300)


def switching() -> Job:
    """The teacher is replaced every 1,000 steps."""
    loss = taught(lambda x, step: mlp(network(jr.key(step // 1000), 16, 4, 1), x, jnp.tanh))
    return Job(lambda k: network(k, 16, 32, 1), loss, 32, 5999, moves=True)


def _pretrained() -> tuple[Any, Callable]:
    """A classifier of digits, and the loss on mirrored, noisy ones."""
    data = datasets.load_digits()

    def on(images: np.ndarray) -> Callable:
        def loss(w: Any, key: Array, _: Array, count: int) -> Array:
            x, y = some(key, count, images.reshape(-1, 64) / 16, data.target)
            return classify(w, x + 0.2 * jr.normal(jr.fold_in(key, 1), x.shape), y)

        return loss

    first = Job(lambda k: network(k, 64, 128, 128, 10), on(data.images), 64, 500)
    return trainer(first, optax.adam)(jr.key(7), 3e-3), on(data.images[:, :, ::-1])


def retrained() -> Job:
    weights, loss = _pretrained()
    return Job(lambda _: weights, loss, 32, 60)


def adapted() -> Job:
    """The same, by factors of rank 4 that start at zero."""
    weights, loss = _pretrained()

    def init(key: Array) -> Any:
        return [(layer(key, (len(w), 4))[0], jnp.zeros((4, b.size))) for w, b in weights]

    def merged(factors: Any, *rest: Any) -> Array:
        return loss(
            [(w + u @ v, b) for (w, b), (u, v) in zip(weights, factors, strict=True)], *rest
        )

    return Job(init, merged, 32, 100)


def _by_likelihood(job: Job) -> Job:
    return job._replace(score=lambda w: jnp.exp(job.loss(w, jr.key(1), jnp.zeros(()), 2048)))


def _spiral(key: Array, count: int) -> Array:
    turn = 9 * jnp.sqrt(jr.uniform(key, (count, 1)))
    noise = 0.05 * jr.normal(jr.fold_in(key, 1), (count, 2))
    return turn / 5 * jnp.hstack([jnp.cos(turn), jnp.sin(turn)]) + noise


def contrastive() -> Job:
    """Two noisy views of each digit are matched, with a temperature that is learned."""
    images = datasets.load_digits().data / 16

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        views = some(key, count, images)[0] + 0.4 * jr.normal(jr.fold_in(key, 1), (2, count, 64))
        a, b = jax.nn.standardize(mlp(w[0], views)) / 4
        return cross_entropy(jnp.exp(w[1]) * a @ b.T, jnp.arange(count)).mean()

    return Job(lambda k: (network(k, 64, 64, 16), jnp.zeros(())), loss, 64, 800)


def diffusion() -> Job:
    """The velocity that carries noise to a spiral."""

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        a, b, c = jr.split(key, 3)
        x, noise, time = _spiral(a, count), jr.normal(b, (count, 2)), jr.uniform(c, (count, 1))
        seen = jnp.hstack([time * x + (1 - time) * noise, jnp.sin(time * jnp.arange(1, 7))])
        return jnp.mean((mlp(w, seen, jax.nn.silu) - x + noise) ** 2)

    return Job(lambda k: network(k, 8, 48, 48, 2), loss, 64, 1500)


def coupling() -> Job:
    """A normalizing flow of four affine couplings, for the same spiral."""

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        (a, b), volume = _spiral(key, count).T, 0.0
        for block in w:
            shift, stretch = mlp(block, a[:, None], jnp.tanh).T
            stretch = jnp.tanh(stretch)
            a, b, volume = b * jnp.exp(stretch) + shift, a, volume + stretch
        return jnp.mean((a**2 + b**2) / 2 - volume) / 2

    return _by_likelihood(
        Job(lambda k: [network(k, 1, 24, 2) for k in jr.split(k, 4)], loss, 64, 1500)
    )


def graph() -> Job:
    """Two graph convolutions learn five communities from 100 labels. The loss on the rest."""
    group = jnp.arange(400) % 5
    links = jr.bernoulli(jr.key(7), jnp.where(group[:, None] == group, 0.025, 0.004))
    links = (links | links.T | jnp.eye(400, dtype=bool)).astype(float)
    links /= links.sum(1, keepdims=True)
    x = links @ (0.25 * jr.normal(jr.key(8), (5, 32))[group] + jr.normal(jr.key(9), (400, 32)))

    def losses(w: Any, kept: Any) -> Array:
        return cross_entropy(links @ mlp(w[1:], kept * jax.nn.relu(mlp(w[:1], x))), group)

    def loss(w: Any, key: Array, *_: Any) -> Array:
        return losses(w, 2 * jr.bernoulli(key, 0.5, (400, 16)))[:100].mean()

    return Job(lambda k: network(k, 32, 16, 5), loss, 1, 600, lambda w: losses(w, 1)[100:].mean())


def counts() -> Job:
    """Poisson regression on rare events, with features of unlike sizes."""
    sizes = jnp.geomspace(0.1, 10, 12)
    truth = 0.3 * jr.normal(jr.key(7), (12,)) / sizes

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        x = sizes * jr.normal(key, (count, 12))
        events = -jnp.log(jr.uniform(jr.fold_in(key, 1), (count, 8), minval=1e-9)).cumsum(1)
        seen = jnp.sum(events < jnp.exp(x @ truth - 3)[:, None], 1)
        return jnp.mean(jnp.exp(x @ w[0] + w[1]) - seen * (x @ w[0] + w[1]))

    return Job(lambda _: (jnp.zeros(12), jnp.zeros(())), loss, 128, 2000)


def field() -> Job:
    """A neural differential equation follows van der Pol's oscillator for eight steps."""

    def rate(x: Array) -> Array:
        return jnp.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        def advance(pair: Any, _: None) -> tuple[Any, Array]:
            ours, true = pair[0] + 0.1 * mlp(w, pair[0], jnp.tanh), pair[1] + 0.1 * rate(pair[1])
            return (ours, true), jnp.mean((ours - true) ** 2)

        start = jr.uniform(key, (count, 2), minval=-2, maxval=2)
        return jax.lax.scan(advance, (start, start), length=8)[1].mean()

    return Job(lambda k: network(k, 2, 32, 2), loss, 32, 1500)


def kernel() -> Job:
    """The lengths, the height and the noise of a Gaussian process, from random subsets."""
    data = datasets.load_diabetes()
    x, y = data.data / data.data.std(0), (data.target - 150) / 20

    def loss(w: Any, key: Array, *_: Any) -> Array:
        rows = (jr.randint(key, (), 0, len(y)) + 7 * jnp.arange(48)) % len(y)
        z = jnp.asarray(x)[rows] / jnp.exp(w["lengths"])
        near = jnp.exp(2 * w["height"] - jnp.sum((z[:, None] - z) ** 2, 2) / 2)
        spread = near + jnp.exp(2 * w["noise"]) * jnp.eye(48)
        normal = jax.scipy.stats.multivariate_normal
        return -normal.logpdf(jnp.asarray(y)[rows], jnp.zeros(48), spread) / 48

    def score(w: Any) -> Array:
        return jnp.exp(jax.vmap(loss, (None, 0))(w, jr.split(jr.key(1), 64)).mean())

    start = {"lengths": jnp.zeros(10), "height": jnp.zeros(()), "noise": jnp.zeros(())}
    return Job(lambda _: start, loss, 1, 400, score)


def deblurring() -> Job:
    """The pixels of a photograph are the parameters, under a blur and a penalty on edges."""
    photo = jnp.asarray(datasets.load_sample_image("china.jpg")[::8, ::8].mean(2) / 255)

    def blurred(image: Array) -> Array:
        for axis in (0, 1):
            image = sum(jnp.roll(image, k, axis) for k in range(-2, 3)) / 5
        return image

    seen = blurred(photo) + 0.01 * jr.normal(jr.key(7), photo.shape)

    def loss(w: Array, *_: Any) -> Array:
        edges = sum(jnp.sqrt(jnp.diff(w, axis=axis) ** 2 + 1e-4).mean() for axis in (0, 1))
        return jnp.mean((blurred(w) - seen) ** 2) + 1e-3 * edges

    return Job(lambda _: seen, loss, 1, 300)


def sines() -> Job:
    """A network of sines, whose first layer has high frequencies, stores a photograph."""
    photo = datasets.load_sample_image("china.jpg")[::8, ::8] / 255
    places = np.indices(photo.shape[:2]).reshape(2, -1).T / 40 - 1

    def init(key: Array) -> Any:
        return [(w / 15 if k else w, b) for k, (w, b) in enumerate(network(key, 2, 48, 48, 3))]

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        x, y = some(key, count, places, photo.reshape(-1, 3))
        return jnp.mean((mlp(w, x, lambda a: jnp.sin(15 * a)) - y) ** 2)

    return Job(init, loss, 128, 1000)


def markov() -> Job:
    """A hidden Markov model of text, by the forward algorithm."""
    runs = windows(16, 16)

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        moves, letters = jax.nn.softmax(w[0]), jax.nn.softmax(w[1]).T

        def read(belief: Array, letter: Array) -> tuple[Array, Array]:
            joint = belief @ moves * letters[letter]
            return joint / joint.sum(1, keepdims=True), -jnp.log(joint.sum(1))

        text = some(key, count, runs)[0].T
        return jax.lax.scan(read, jnp.full((count, 12), 1 / 12), text)[1].mean()

    def init(key: Array) -> Any:
        return layer(key, (12, 12))[0], layer(jr.fold_in(key, 1), (12, 128))[0]

    return Job(init, loss, 16, 1000)


def _clusters(rows: int, width: int, wrong: float, batch: int, steps: int) -> Job:
    """Five classes, with this share of the labels drawn at random. The loss on fresh rows."""
    y = jr.randint(jr.key(7), (rows + 2000,), 0, 5)
    x = 0.45 * jr.normal(jr.key(8), (5, 32))[y] + jr.normal(jr.key(9), (len(y), 32))
    drawn = jr.randint(jr.key(4), y.shape, 0, 5)
    known = x[:rows], jnp.where(jr.bernoulli(jr.key(3), wrong, y.shape), drawn, y)[:rows]

    def loss(w: Any, key: Array, _: Array, count: int) -> Array:
        return classify(w, *(some(key, count, *known) if count < rows else known))

    def score(w: Any) -> Array:
        return classify(w, x[rows:], y[rows:])

    return Job(lambda k: network(k, 32, width, 5), loss, batch, steps, score)


def mislabelled() -> Job:
    return _clusters(1000, 64, 0.2, 32, 1500)


def full_batch() -> Job:
    return _clusters(200, 32, 0.0, 200, 500)


JOBS = (
    recurrent,
    variational,
    ratings,
    policy,
    mixture,
    epidemic,
    broad,
    switching,
    retrained,
    adapted,
    contrastive,
    diffusion,
    coupling,
    graph,
    counts,
    field,
    kernel,
    deblurring,
    sines,
    markov,
    mislabelled,
    full_batch,
)
