"""A robot arm reaches round an obstacle: one target, then a thousand at once."""

import time

import jax
import jax.numpy as jnp

import ctoa

jax.config.update("jax_enable_x64", True)

LINKS, OBSTACLE = 7, jnp.array([3.0, 2.2])


def joints(angles: jax.Array) -> jax.Array:
    headings = jnp.cumsum(angles)
    return jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1), axis=0)


def bending(angles: jax.Array, target: jax.Array) -> jax.Array:
    return angles @ angles


def miss(angles: jax.Array, target: jax.Array) -> jax.Array:
    return joints(angles)[-1] - target


def clearance(angles: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum((joints(angles) - OBSTACLE) ** 2, axis=1)


def reach(target: jax.Array) -> ctoa.Solution:
    return ctoa.minimize(
        bending,
        jnp.full(LINKS, 0.05),
        args=(target,),
        bounds=(-1, 1),
        constraints=[ctoa.Constraint(miss, 0, 0), ctoa.Constraint(clearance, lower=1)],
    )


def main(batch: int = 1000) -> tuple[ctoa.Solution, ctoa.Solution, ctoa.Solution]:
    print(f"A {LINKS}-link arm reaches (5, 2.5) with the least bending, clear of a disc.")
    print(near := reach(jnp.array([5.0, 2.5])), end="\n\n")

    print("A target at (9, 0) is out of its reach.")
    print(far := reach(jnp.array([9.0, 0.0])), end="\n\n")

    print(f"Compiling jit(vmap(reach)) for {batch} targets...", flush=True)
    low, high = jnp.array([4.5, 1.5]), jnp.array([5.5, 3.0])
    targets = jax.random.uniform(jax.random.key(0), (batch, 2), minval=low, maxval=high)
    reach_all = jax.jit(jax.vmap(reach)).lower(targets).compile()
    clock = time.perf_counter()
    many = jax.block_until_ready(reach_all(targets))
    print(f"{many}\n  {(time.perf_counter() - clock) / batch * 1e3:.3f} ms for each")
    return near, far, many


if __name__ == "__main__":
    main()
