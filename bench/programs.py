"""Random small programs, to check the code that reads a user's program against plain JAX.

    python -m bench.programs [--count 20000] [--seed 0]

Each program chains a few operations on vectors. After the rewrite for CPUs, and with its constants
made arguments, it must give plain JAX's values. Its detected pattern must cover its Jacobian.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from tqdm import tqdm

from ctoa._backend.outline import outline, replay
from ctoa._backend.primitive import as_one_program
from ctoa._sparsity.detection import detect

N = 6
# Programs are compiled this many at a time.
GROUP = 20


class Given(NamedTuple):
    """What an operation may use: two vectors, indices that may be out of range, and constants."""

    a: Array
    b: Array
    k: Any
    c: np.ndarray
    mode: str
    flag: bool


@jax.custom_jvp
def straight_through(x: Array) -> Array:
    return jnp.tanh(x)


straight_through.defjvp(lambda x, t: (straight_through(*x), t[0][::-1]))


@jax.custom_vjp
def reverse_only(x: Array) -> Array:
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, t: (jnp.roll(t, 1) * jnp.cos(x),))


def distinct(k: Any) -> Any:
    """JAX leaves open which of two values set at one place is kept."""
    return (k[0] + np.arange(3) * 2) % 9


def scatter(kind: str) -> Callable[[Given], Array]:
    return lambda g: getattr(g.a.at[distinct(g.k)], kind)(g.b[:3], mode=g.mode, unique_indices=True)


def old_random_numbers(g: Given) -> Array:
    with jax.threefry_partitionable(g.flag):
        return jnp.where(jax.random.bernoulli(jax.random.key(g.k[0]), shape=(N,)), g.a, g.b)


def through_a_reference(g: Given) -> Array:
    def weights(c: Array) -> Array:
        ref = jax.new_ref(c)
        before = ref[...]
        ref[...] = 2 * before
        return before + ref[...]

    return g.a * jax.jit(weights)(g.c)


def never(g: Given) -> Array:
    """Loops of no trips, with work in them that no trip would change."""
    idle = lax.while_loop(lambda v: v @ v < 0, lambda v: v + jnp.log(g.b[g.k[0]]), g.a)
    return lax.fori_loop(0, 0, lambda _, v: v + jnp.sum(g.b[:0]) / 0, idle)


def triangle(g: Given) -> Array:
    return jnp.outer(g.a, g.b) / 9 + 3 * jnp.eye(N)


def narrow(fn: Callable[[Array], Array], dtype: Any) -> Callable[[Given], Array]:
    return lambda g: fn(g.a.astype(dtype)).astype(g.a.dtype) + g.b


OPERATIONS: dict[str, Callable[[Given], Array]] = {
    **{f"scatter {k}": scatter(k) for k in ("set", "add", "subtract", "multiply", "min", "max")},
    "scatter twice": lambda g: g.a.at[g.k].add(g.b[:3], mode=g.mode),
    "scatter apply": lambda g: g.a * jnp.asarray(g.c).at[distinct(g.k)].apply(jnp.exp),
    "scatter rows": lambda g: g.a.reshape(3, 2).at[g.k % 3].add(g.b.reshape(3, 2)).ravel(),
    "scatter batched": lambda g: jax.vmap(lambda r, k, v: r.at[k].set(v, mode=g.mode))(
        g.a.reshape(3, 2), g.k, g.b[:3]
    ).ravel(),
    "segments": lambda g: jax.ops.segment_sum(g.a[:3], g.k, N) + g.b,
    "gather": lambda g: jnp.tile(g.a.at[g.k].get(mode=g.mode, fill_value=0.5), 2),
    "gather along": lambda g: jnp.take_along_axis(g.a.reshape(3, 2), g.k[:, None] % 2, 1).repeat(2),
    "gather moving": lambda g: g.a[jnp.argsort(g.b + 1e-3 * np.arange(N))],
    "window": lambda g: lax.dynamic_update_slice(
        g.a, lax.dynamic_slice(g.b, g.k[:1], (2,)), g.k[1:2]
    ),
    "sort": lambda g: jnp.sort(g.a, descending=g.flag),
    "sort pairs": lambda g: lax.sort((g.a + 1e-3 * np.arange(N), g.b))[1],
    "top": lambda g: jnp.tile(lax.top_k(g.a, 2)[0], 3),
    "cumsum": lambda g: lax.cumsum(jnp.tile(g.a, 3), reverse=g.flag)[::3] / 9,
    "cumprod": lambda g: jnp.cumprod(g.a.reshape(2, 3), int(g.flag)).ravel(),
    "cummax": lambda g: lax.cummax(g.a, reverse=g.flag),
    "cumlogsumexp": lambda g: lax.cumlogsumexp(g.a[:2]).repeat(3),
    "scan": lambda g: lax.scan(lambda s, u: (jnp.sin(s) * u + 0.3, s), g.b[0], g.a, reverse=g.flag)[
        1
    ],
    "scan of a vector": lambda g: lax.scan(
        lambda s, _: (jnp.roll(s, 1) * g.c + g.b, None), g.a, length=2
    )[0],
    "while": lambda g: lax.while_loop(
        lambda s: s[0] < g.k[0], lambda s: (s[0] + 2, jnp.cos(s[1]) * g.b), (0, g.a)
    )[1],
    "while batched": lambda g: jax.vmap(
        lambda v: lax.while_loop(lambda v: v > 0.31, lambda v: v / 2, v)
    )(g.a),
    "while never": never,
    "cond": lambda g: lax.cond(g.b[0] > 0.01, lambda: g.a[::-1] * g.c, lambda: g.a * g.b),
    "switch": lambda g: lax.switch(
        g.k[0], [jnp.sin, lambda v: jnp.roll(v, 2), lambda v: 0.5 * g.b], g.a
    ),
    "platform": lambda g: lax.platform_dependent(g.a, cpu=lambda v: 0.7 * v, default=jnp.sin),
    "jit": lambda g: jax.jit(lambda v: v * g.c + 0.2)(g.a),
    "checkpoint": lambda g: jax.checkpoint(lambda v: jnp.sin(v * g.c) * g.b)(g.a),
    "custom jvp": lambda g: straight_through(g.a),
    "custom vjp": lambda g: reverse_only(g.a),
    "relu": lambda g: jax.nn.relu(g.a) + jax.nn.softplus(g.b),
    "random": lambda g: g.a * jax.random.uniform(jax.random.key(g.k[0]), (N,)),
    "random, in a context": old_random_numbers,
    "reference": through_a_reference,
    "empty scan": lambda g: lax.scan(lambda s, u: (s * u, u), g.a, g.b[:0])[0],
    "empty carry": lambda g: lax.scan(lambda s, u: (s, u + s.sum()), g.a[:0], g.b)[1],
    "empty dot": lambda g: g.a + g.a[:0] @ g.b[:0] + g.b.reshape(N, 1)[:, :0] @ g.a[:0],
    "empty split": lambda g: jnp.concatenate(jnp.split(g.a, [0, 2, 2])[::-1]),
    "empty index": lambda g: g.a.at[g.k[:0]].add(g.b[:0]) + jnp.max(g.b[g.k[:0]], initial=0.1),
    "empty cond": lambda g: g.a + lax.cond(g.b[0] > 0.01, lambda: g.a[:0], lambda: g.b[:0]).sum(),
    "float32": narrow(jnp.abs, jnp.float32),
    "float16": narrow(jnp.flip, jnp.float16),
    "bfloat16": narrow(jnp.negative, jnp.bfloat16),
    "integers": lambda g: g.a * (jnp.tile(g.k, 2).astype(jnp.int8) // 2 % 3),
    "complex": lambda g: (lax.complex(g.a, g.b) ** 2).imag,
    "fourier": lambda g: jnp.fft.irfft(jnp.fft.rfft(g.a) * g.c[:4]),
    "mask": lambda g: jnp.where(g.c != 0, g.a, g.b[::-1]),
    "matrix": lambda g: np.outer(g.c, g.c[::-1]) @ g.a,
    "product": lambda g: (jnp.outer(jnp.tile(g.a, 2), g.b) @ jnp.outer(g.b, g.c))[::2, 1] / 9,
    "cholesky": lambda g: jnp.linalg.cholesky(jnp.outer(g.a, g.a) + jnp.eye(N))[:, 0],
    "triangular": lambda g: solve_triangular(triangle(g), g.b, int(g.mode == "clip"), g.flag),
    "solve": lambda g: jnp.linalg.solve(triangle(g), g.a),
    "convolve": lambda g: jnp.convolve(g.a, g.c[:3], "same"),
    "pool": lambda g: lax.reduce_window(g.a, 0.0, lax.add, (2,), (1,), "SAME"),
    "pad": lambda g: lax.pad(g.a[:4], g.b[0], [(-1, 0, 1)]),
    "device_put": lambda g: jnp.concatenate(jax.device_put((g.a[:3], g.b[3:]))),
    "barrier": lambda g: sum(lax.optimization_barrier((g.a, g.b[::-1]))),
    "reduce": lambda g: g.a / (1 + jnp.sum(g.b.reshape(2, 3) ** 2, 0).repeat(2)),
}


class Drawn(NamedTuple):
    names: list[str]
    fn: Callable[[Array, Array], Array]


def draw(seed: int) -> Drawn:
    """A function of a vector and of indices. The first operations take every kind in turn."""
    rng, kinds = np.random.default_rng(seed), list(OPERATIONS)
    names = [kinds[seed % len(kinds)], *map(str, rng.choice(kinds, rng.integers(0, 3)))]
    choices = [
        (rng.integers(0, place + 1), rng.integers(-1, 9, 3), rng.random() < 0.5)
        for place in range(len(names))
    ]
    settings = [
        (rng.normal(size=N) * (rng.random(N) < 0.6), str(rng.choice(["clip", "fill"])), bool(flag))
        for flag in rng.random(len(names)) < 0.5
    ]

    def fn(x: Array, k: Array) -> Array:
        values = [x]
        for name, (other, fixed, traced), rest in zip(names, choices, settings, strict=True):
            second = values[other] if other < len(values) - 1 else jnp.cos(x)[::-1]
            values.append(
                OPERATIONS[name](Given(values[-1], second, k if traced else fixed, *rest))
            )
        return values[-1]

    return Drawn(names, fn)


def _derivative(drawn: Drawn) -> Callable[[Array, Array, Array], list[Array]] | None:
    """A product with the Jacobian or with its transpose, whichever JAX has."""
    if "custom vjp" not in drawn.names:
        return lambda v, x, k: [jax.jvp(lambda x: drawn.fn(x, k), (x,), (v,))[1]]
    if any(name.startswith("while") for name in drawn.names):
        return None
    return lambda v, x, k: [jax.vjp(lambda x: drawn.fn(x, k), x)[1](v)[0]]


def _agree(a: Array, b: Array) -> bool:
    return a.dtype == b.dtype and np.allclose(a, b, 1e-9, 1e-12, equal_nan=True)


def faults(seeds: range) -> Iterator[str]:
    rng, drawn = np.random.default_rng(seeds.start), list(map(draw, seeds))
    x, k = rng.normal(size=N), rng.integers(-1, 9, 3)
    products = [(d, product) for d in drawn if (product := _derivative(d))]

    def values(x: Array, k: Array) -> list[Array]:
        return [d.fn(x, k) for d in drawn]

    def plain(x: Array, k: Array) -> tuple[list[Array], list[Array]]:
        columns = lax.map(lambda v: [product(v, x, k)[0] for _, product in products], jnp.eye(N))
        return values(x, k), columns

    def rewritten(constants: list[Any], x: Array, k: Array) -> list[Array]:
        return as_one_program(lambda: replay(closed, constants, x, k))

    closed = jax.make_jaxpr(values)(x, k)
    constants = outline(closed).constants
    expected, jacobians = jax.jit(plain)(x, k)
    if seeds.start // len(seeds) % 2:
        found = jax.jit(rewritten)(constants, x, k)
    else:
        found = jax.jit(lambda x, k: as_one_program(lambda: values(x, k)))(x, k)
    for seed, d, a, b in zip(seeds, drawn, found, expected, strict=True):
        # XLA itself miscounts the trips of some loops, so plain JAX step by step has the last word.
        if "while" in d.names and "empty scan" not in d.names and not _agree(a, b):
            b = jax.disable_jit()(d.fn)(jnp.asarray(x), jnp.asarray(k))
        if not _agree(a, b):
            yield f"{seed} {d.names}: the values differ"
    for (d, product), columns in zip(products, jacobians, strict=True):
        (pattern,) = detect(product, (x, x, k), 10**6).patterns
        if pattern is not None and (np.abs(columns.T) > 0)[~pattern.toarray()].any():
            yield f"{d.names} among {seeds}: the pattern misses an entry"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    args, count = parser.parse_args(), 0
    jax.config.update("jax_enable_x64", True)
    for first in tqdm(range(args.seed, args.seed + args.count, GROUP), unit_scale=GROUP):
        for fault in faults(range(first, first + GROUP)):
            count += 1
            tqdm.write(fault)
        if first // GROUP % 20 == 0:
            jax.clear_caches()
    print(f"{count} differences in {args.count:,} programs")


if __name__ == "__main__":
    main()
