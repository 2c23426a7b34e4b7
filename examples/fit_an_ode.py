"""Fits the rates of a reaction A → B → C to a batch of experiments, with a limit on their sum.

The model is an ordinary diffrax solve, which has a gradient and no Hessian. It needs diffrax.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ctoa

TIMES = np.linspace(0.25, 5, 20)
MOST_TOTAL_RATE = 1.6


def middle_product(rates: Array) -> Array:
    def change(_: Array, amounts: Array, rates: Array) -> Array:
        flows = rates * amounts
        return jnp.stack([-flows[0], flows[0] - flows[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Bosh3(),
        0.0,
        5.0,
        None,
        jnp.array([1.0, 0.0]),
        rates,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
    ).ys[:, 1]


def fit(readings: Array) -> ctoa.Solution:
    return ctoa.minimize(
        lambda rates: jnp.sum((middle_product(rates) - readings) ** 2),
        [0.5, 0.5],
        bounds=(0, 5),
        constraints=ctoa.Constraint(jnp.sum, upper=MOST_TOTAL_RATE),
    )


def main(count: int = 16) -> tuple[Array, ctoa.Solution]:
    keys = jax.random.split(jax.random.key(0))
    rates = jax.random.uniform(keys[0], (count, 2), minval=0.3, maxval=1.0)
    readings = jax.vmap(middle_product)(rates) + 0.002 * jax.random.normal(keys[1], (count, 20))
    fits = jax.jit(jax.vmap(fit))(readings)
    print(fits)
    for true, found in zip(rates, fits.x, strict=True):
        print("true {:.3f} {:.3f}, found {:.3f} {:.3f}".format(*true, *found))
    return rates, fits


if __name__ == "__main__":
    main()
