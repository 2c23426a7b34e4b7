"""Training under constraints: `with_constraints` beside descent-ascent with its best of 27 gains.

    python -m bench.budgets [NAME ...]

Both wrap the same Adam. The peer is a PI controller on each multiplier, as in the Cooper library.
A miss is the worst violation on fresh data, in units of the job's grace, so 1 or less is feasible.
Figures are medians of three seeds.
"""

import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax import Array

import ctoa
from bench.job import network
from bench.training_tasks import cross_entropy, mlp

logistic = optax.sigmoid_binary_cross_entropy
# The weights, a key and the size of a batch.
Sampled = Callable[[Any, Array, int], Array]


class Job(NamedTuple):
    init: Callable[[Array], Any]
    loss: Sampled
    values: Sampled
    lower: Any
    upper: Any
    grace: Any
    rate: float = 1e-2
    steps: int = 3000


def net(weights: Any, x: Array) -> Array:
    return mlp(weights, x, jnp.tanh)


def people(key: Array, count: int) -> tuple[Array, Array, Array]:
    """Features, a label, and one of three groups, on which both depend."""
    a, b, c = jr.split(key, 3)
    group = jr.choice(a, 3, (count,), p=jnp.array([0.6, 0.3, 0.1]))
    x = jr.normal(b, (count, 8)) + 0.8 * jr.normal(jr.key(7), (3, 8))[group]
    odds = 3 * net(network(jr.key(8), 8, 16, 1), x)[:, 0] + group - 1
    return x, jr.bernoulli(c, jax.nn.sigmoid(odds)), group


def _classified(label: bool | None = None) -> Sampled:
    def loss(w: Any, key: Array, count: int) -> Array:
        x, y, _ = people(key, count)
        return logistic(net(w, x)[:, 0], y).mean(where=None if label is None else y == label)

    return loss


def parity() -> Job:
    """Each group's rate of approval is within 0.02 of everyone's."""

    def gaps(w: Any, key: Array, count: int) -> Array:
        x, _, group = people(key, count)
        yes, member = jax.nn.sigmoid(net(w, x)[:, 0]), jax.nn.one_hot(group, 3)
        return (yes - yes.mean()) @ member / jnp.maximum(member.sum(0), 1)

    return Job(lambda k: network(k, 8, 32, 1), _classified(), gaps, -0.02, 0.02, 0.005)


def alarms() -> Job:
    """The least loss on one class, with a cap on the other's."""
    return Job(parity().init, _classified(True), _classified(False), -np.inf, 0.15, 0.005)


def mixed() -> Job:
    """Parity, and a limit on the size of the weights, which has no noise and other units."""
    job = parity()

    def values(w: Any, key: Array, count: int) -> Array:
        return jnp.append(job.values(w, key, count), 1e3 * jnp.mean(w[0][0] ** 2))

    lower, upper, grace = np.array([[-0.02, 0.02, 0.005]] * 3 + [[-np.inf, 30, 0.5]]).T
    return job._replace(values=values, lower=lower, upper=upper, grace=grace)


def leash() -> Job:
    """New labels are learned within a divergence of 0.05 of the first model."""
    first, wanted = network(jr.key(7), 12, 32, 5), network(jr.key(8), 12, 32, 5)

    def loss(w: Any, key: Array, count: int) -> Array:
        x = jr.normal(key, (count, 12))
        return cross_entropy(net(w, x), net(wanted, x).argmax(1)).mean()

    def apart(w: Any, key: Array, count: int) -> Array:
        now, then = (jax.nn.log_softmax(net(v, jr.normal(key, (count, 12)))) for v in (w, first))
        return jnp.sum(jnp.exp(now) * (now - then), 1).mean()

    return Job(lambda _: first, loss, apart, -np.inf, 0.05, 0.002, 3e-3, 1000)


def band() -> Job:
    """A fit to a sine stays within ±0.5 at each of 200 points."""

    def loss(w: Any, key: Array, count: int) -> Array:
        x = jr.uniform(key, (count, 1), minval=-1)
        y = jnp.sin(5 * x) + 0.1 * jr.normal(jr.fold_in(key, 1), x.shape)
        return jnp.mean((net(w, x) - y) ** 2)

    def heights(w: Any, *_: Any) -> Array:
        return net(w, jnp.linspace(-1, 1, 200)[:, None])[:, 0]

    return Job(lambda k: network(k, 1, 24, 24, 1), loss, heights, -0.5, 0.5, 0.01)


def smallest() -> Job:
    """The least weights that keep a noisy loss under a cap. Here the cost has no noise."""
    cost = lambda w, *_: optax.tree.norm(w, squared=True)  # noqa: E731
    return Job(parity().init, cost, _classified(), -np.inf, 0.55, 0.005)


JOBS = parity, alarms, mixed, leash, band, smallest


def by_hand(adam: Any, limit: ctoa.Constraint, integral: float, proportional: float) -> Any:
    def excess(w: Any, key: Array) -> Array:
        values = limit.fn(w, key)
        return jnp.maximum(jnp.stack([values - limit.upper, limit.lower - values]), -1e9)

    def update(grads: Any, state: Any, w: Any, constraint_args: tuple) -> tuple[Any, Any]:
        error, pull = jax.vjp(lambda w: excess(w, *constraint_args), w)
        total = jnp.maximum(state[1] + integral * error, 0)
        grads = optax.tree.add(grads, pull(jnp.maximum(total + proportional * error, 0))[0])
        updates, inner = adam.update(grads, state[0], w)
        return updates, (inner, total)

    def init(w: Any) -> tuple[Any, Array]:
        return adam.init(w), jnp.zeros_like(excess(w, jr.key(0)))

    return optax.GradientTransformationExtraArgs(init, update)


def untuned(adam: Any, limit: ctoa.Constraint) -> Any:
    return ctoa.with_constraints(adam, limit, example_args=(jr.key(0),))


def trainer(job: Job, wrap: Callable) -> Callable:
    """The gains, to the median loss and miss."""

    @jax.jit
    def train(seed: int, *gains: float) -> tuple[Array, Array]:
        limit = ctoa.Constraint(lambda w, key: job.values(w, key, 128), job.lower, job.upper)
        adam = optax.adam(optax.cosine_decay_schedule(job.rate, job.steps))
        optimizer, w = wrap(adam, limit, *gains), job.init(jr.key(seed))

        def step(k: Array, carry: tuple) -> tuple:
            w, key = carry[0], jr.fold_in(jr.key(100 + seed), k)
            grads = jax.grad(job.loss)(w, key, 128)
            updates, state = optimizer.update(grads, carry[1], w, constraint_args=(key,))
            return optax.apply_updates(w, updates), state

        w = jax.lax.fori_loop(0, job.steps, step, (w, optimizer.init(w)))[0]
        values = job.values(w, jr.key(1), 100_000)
        misses = jnp.maximum(values - job.upper, job.lower - values) / job.grace
        return job.loss(w, jr.key(1), 100_000), jnp.maximum(misses.max(), 0)

    def medians(*gains: float) -> np.ndarray:
        return np.median(np.nan_to_num([train(seed, *gains) for seed in range(3)], nan=np.inf), 0)

    return medians


def main() -> None:
    for make in [job for job in JOBS if job.__name__ in sys.argv[1:]] or JOBS:
        peer, (loss, miss) = trainer(make(), by_hand), trainer(make(), untuned)()
        gains = itertools.product(np.geomspace(1e-3, 10, 9), (0.0, 10.0, 100.0))
        tried = [peer(rate, rate * lead) for rate, lead in gains]
        least, least_miss = min(tried, key=lambda pair: (max(pair[1], 1), pair[0]))
        good = sum(miss <= 1 and loss <= 1.05 * least for loss, miss in tried)
        print(
            f"{make.__name__:9} loss x{loss / least:.2f}  miss {miss:.2f}  the peer's miss "
            f"{least_miss:.2f}, and {good} of its 27 gains are feasible and within 5%",
            flush=True,
        )


if __name__ == "__main__":
    main()
