"""Small networks, and real data that ships with Python and scikit-learn."""

from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Task(NamedTuple):
    init: Callable[[list[Array]], Any]  # A list of random keys -> weights.
    keys: int
    loss: Callable[[Any, Array, Array], Array]  # weights, inputs, targets
    inputs: np.ndarray
    targets: np.ndarray
    batch: int
    steps: int


def layer(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return jax.random.normal(key, shape) / np.prod(shape[:-1]) ** 0.5, jnp.zeros(shape[-1])


def layers(*shapes: tuple[int, ...]) -> tuple[Callable[[list[Array]], Any], int]:
    return lambda keys: list(map(layer, keys, shapes, strict=False)), len(shapes)


def mlp(weights: Any, x: Array, activation: Callable = jax.nn.gelu) -> Array:
    for w, b in weights[:-1]:
        x = activation(x @ w + b)
    return x @ weights[-1][0] + weights[-1][1]


def classify(weights: Any, x: Array, y: Array) -> Array:
    return cross_entropy(mlp(weights, x), y).mean()


def regress(weights: Any, x: Array, y: Array) -> Array:
    return jnp.mean((mlp(weights, x) - y) ** 2)


def windows(length: int, stride: int) -> np.ndarray:
    """Runs of characters from Python's language reference."""
    text = " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")
    codes = np.frombuffer(text, np.uint8).astype(np.int32)
    return np.lib.stride_tricks.sliding_window_view(codes, length)[::stride]


def digits() -> Task:
    """A classifier of handwritten digits."""
    x, y = datasets.load_digits(return_X_y=True)
    return Task(*layers((64, 64), (64, 64), (64, 10)), classify, x / 16, y, 64, 300)


def autoencoder() -> Task:
    """The same images through a bottleneck of six."""
    x = datasets.load_digits().data / 16
    shapes = [(64, 48), (48, 24), (24, 6), (6, 24), (24, 48), (48, 64)]
    return Task(*layers(*shapes), regress, x, x, 64, 2000)


def text() -> Task:
    """The next character, from the eight before it."""

    def loss(w: Any, x: Array, y: Array) -> Array:
        return classify(w[1:], (w[0][0][x] * 11).reshape(len(x), -1), y)

    runs = windows(9, 8)
    return Task(*layers((128, 12), (96, 128), (128, 128)), loss, runs[:, :8], runs[:, 8], 64, 2000)


def convnet() -> Task:
    """The digits again, through two convolutions."""

    def loss(weights: Any, x: Array, y: Array) -> Array:
        for (w, b), stride in zip(weights[:2], (1, 2), strict=True):
            layout = ("NHWC", "HWIO", "NHWC")
            x = jax.lax.conv_general_dilated(x, w, (stride, stride), "SAME", None, None, layout)
            x = jax.nn.relu(x + b)
        return classify(weights[2:], x.reshape(len(x), -1), y)

    data = datasets.load_digits()
    network = layers((3, 3, 1, 8), (3, 3, 8, 16), (256, 10))
    return Task(*network, loss, data.images[..., None] / 16, data.target, 32, 400)


def transformer(width: int = 48, heads: int = 3, context: int = 32) -> Task:
    """Each next character, by two blocks of causal attention."""
    shapes = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]

    def init(keys: list[Array]) -> Any:
        blocks = [list(map(layer, keys[4 * k : 4 * k + 4], shapes, strict=False)) for k in range(2)]
        return {
            "characters": 0.1 * jax.random.normal(keys[8], (128, width)),
            "positions": 0.1 * jax.random.normal(keys[9], (context, width)),
            "blocks": blocks,
            "gains": [jnp.ones(width) for _ in range(5)],
            "head": [layer(keys[10], (width, 128))],
        }

    def loss(w: Any, x: Array, y: Array) -> Array:
        h, gains = w["characters"][x] + w["positions"], iter(w["gains"])
        for block in w["blocks"]:
            mixed = mlp(block[:1], jax.nn.standardize(h) * next(gains))
            q, k, v = jnp.split(mixed.reshape(*x.shape, 3 * heads, -1), 3, axis=2)
            h += mlp(
                block[1:2], jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(h.shape)
            )
            h += mlp(block[2:], jax.nn.standardize(h) * next(gains))
        return classify(w["head"], jax.nn.standardize(h) * next(gains), y)

    runs = windows(context + 1, 2 * context)
    return Task(init, 11, loss, runs[:, :-1], runs[:, 1:], 16, 600)


def tumours() -> Task:
    """Logistic regression from zero weights, on the Wisconsin breast cancer data."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return Task(lambda _: [(jnp.zeros((30, 2)), jnp.zeros(2))], 0, classify, x, y, 16, 200)


def diabetes() -> Task:
    """Linear regression from zero weights, whose answer has weights in the hundreds."""
    x, y = datasets.load_diabetes(return_X_y=True)
    return Task(lambda _: [(jnp.zeros(10), jnp.zeros(()))], 0, regress, x, y, 16, 1000)


def image() -> Task:
    """The colour of a photograph's pixel from its position, by a deep, narrow network."""
    photo = datasets.load_sample_image("flower.jpg")[::4, ::4] / 255
    places = np.indices(photo.shape[:2]).reshape(2, -1).T / 40 - 1.5
    network = layers((2, 32), *[(32, 32)] * 4, (32, 3))
    return Task(*network, regress, places, photo.reshape(-1, 3), 128, 3000)


def factors() -> Task:
    """The missing pixels of a photograph, as products of rank 8 from a small start."""
    photo = datasets.load_sample_image("china.jpg")[::4, ::4].mean(axis=2) / 255

    def init(keys: list[Array]) -> Any:
        return [0.01 * jax.random.normal(k, (n, 8)) for k, n in zip(keys, photo.shape, strict=True)]

    def loss(w: Any, x: Array, y: Array) -> Array:
        return jnp.mean((jnp.sum(w[0][x[:, 0]] * w[1][x[:, 1]], axis=1) - y) ** 2)

    return Task(init, 2, loss, np.indices(photo.shape).reshape(2, -1).T, photo.ravel(), 256, 1500)


def wide() -> Task:
    """The next character from the four before it, by a wide network in a short run."""

    def loss(w: Any, x: Array, y: Array) -> Array:
        return cross_entropy(
            mlp(w[1:], (w[0][0][x] * 11).reshape(len(x), -1), jax.nn.relu), y
        ).mean()

    runs = windows(5, 4)
    return Task(*layers((128, 16), (64, 512), (512, 128)), loss, runs[:, :4], runs[:, 4], 128, 300)


REPORTED = [digits, autoencoder, text, convnet, transformer]
FURTHER = [tumours, diabetes, image, factors, wide]
