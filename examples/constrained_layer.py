"""Train a network whose last layer is a constrained problem.

The network scores three assets from a market signal. The layer turns scores into the nearest
portfolio that is fully invested, has no short position, and keeps under a cap on risk. So every
output is admissible, from the first update on. It learns to copy a teacher's portfolios.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import ctoa

VARIANCES, RISK_CAP = (0.2, 0.5, 1.0), 0.25


def risk(shares: jax.Array) -> jax.Array:
    return shares**2 @ jnp.array(VARIANCES)


def allocate(scores: jax.Array) -> ctoa.Solution:
    return ctoa.minimize(
        lambda shares: jnp.sum((shares - scores) ** 2),
        jnp.full(3, 1 / 3),
        bounds=(0, None),
        constraints=[ctoa.Constraint(jnp.sum, 1, 1), ctoa.Constraint(risk, upper=RISK_CAP)],
    )


def main(updates: int = 300) -> tuple[jax.Array, jax.Array, jax.Array]:
    keys = jax.random.split(jax.random.key(0), 3)
    signals = jax.random.normal(keys[0], (2, 64, 2))  # For training, and for testing.
    scores = 0.5 * jnp.tanh(signals @ jax.random.normal(keys[1], (2, 3)))
    taught = jax.jit(jax.vmap(jax.vmap(allocate)))(scores).x

    @eqx.filter_jit
    @eqx.filter_value_and_grad(has_aux=True)
    def loss(network: eqx.nn.MLP, signals: jax.Array, taught: jax.Array) -> tuple:
        layer = jax.vmap(allocate)(jax.vmap(network)(signals))
        errors = jnp.sum((layer.x - taught) ** 2, axis=1)
        # A failed solve has a NaN gradient unless it is masked out.
        return jnp.mean(jnp.where(layer.success, errors, 0)), layer.x

    network, optimizer = eqx.nn.MLP(2, 3, 16, 1, jnp.tanh, key=keys[2]), optax.adam(1e-2)
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    (before, _), _ = loss(network, signals[1], taught[1])
    for _ in range(updates):
        change, state = optimizer.update(loss(network, signals[0], taught[0])[1], state)
        network = eqx.apply_updates(network, change)
    (after, shares), _ = loss(network, signals[1], taught[1])
    print(f"test loss {before:.1e} before training, {after:.1e} after")
    return before, after, shares


if __name__ == "__main__":
    main()
