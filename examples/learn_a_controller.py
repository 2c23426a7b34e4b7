"""Recover the cost weights of a constrained controller from the trajectories that it drove.

A cart is brought to rest with limits on its force and its speed. We see where it went, but not
how it weighed position and speed against effort.
"""

import jax
import jax.numpy as jnp
import optax

import ctoa

HORIZON, DT = 12, 0.25
TRUE_WEIGHTS = (3.0, 0.5)


def rollout(forces: jax.Array, start: jax.Array) -> jax.Array:
    """The position and the speed after each step."""
    speed = start[1] + DT * jnp.cumsum(forces)
    return jnp.stack([start[0] + DT * jnp.cumsum(speed), speed], axis=1)


def drive(weights: jax.Array, start: jax.Array) -> jax.Array:
    plan = ctoa.minimize(
        lambda forces: jnp.sum(rollout(forces, start) ** 2 @ weights) + forces @ forces,
        jnp.zeros(HORIZON),
        bounds=(-1, 1),
        constraints=ctoa.Constraint(lambda forces: rollout(forces, start)[:, 1], -0.8, 0.8),
    )
    return rollout(plan.x, start)


def main(updates: int = 150) -> jax.Array:
    starts = jax.random.uniform(jax.random.key(0), (12, 2), minval=-1) * jnp.array([2.0, 0.5])
    drive_all = jax.vmap(drive, (None, 0))
    seen = jax.jit(drive_all)(jnp.array(TRUE_WEIGHTS), starts)

    @jax.jit
    @jax.value_and_grad
    def mismatch(log_weights: jax.Array) -> jax.Array:
        return jnp.mean((drive_all(jnp.exp(log_weights), starts) - seen) ** 2)

    log_weights, optimizer = jnp.zeros(2), optax.adam(0.1)
    state = optimizer.init(log_weights)
    for update in range(updates + 1):
        loss, gradient = mismatch(log_weights)
        if update % 50 == 0:
            print(f"update {update:3}: mismatch {loss:.1e}, weights {jnp.exp(log_weights)}")
        change, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, change)
    return jnp.exp(log_weights)


if __name__ == "__main__":
    main()
