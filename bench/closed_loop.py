"""Steps of warm and cold solves in closed loops of 100 steps of model predictive control.

python -m bench.closed_loop

Each plant is pushed by noise at every step, so no problem is the same as the last. A warm solve
gets the last solution, shifted by one stage, and a cold one starts from zero controls.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ctoa

HORIZON, SOLVES = 20, 100


class Plant(NamedTuple):
    advance: Callable[[Array, Array], Array]  # state, control -> state
    stage_cost: Callable[[Array, Array], Array]
    margin: Callable[[Array], Array]  # state -> what must stay >= 0
    control_limit: list[float]
    start: list[float]


def oscillator() -> Plant:
    """Van der Pol's oscillator is brought to rest, with a floor on its velocity."""
    return Plant(
        lambda s, u: s + 0.05 * jnp.array([(1 - s[1] ** 2) * s[0] - s[1] + u[0], s[0]]),
        lambda s, u: s @ s + 0.1 * u @ u,
        lambda s: s[0] + 0.25,
        [1.0],
        [0.0, 1.0],
    )


def unicycle() -> Plant:
    """A unicycle drives round a disc to a goal that takes it most of the loop to reach."""
    return Plant(
        lambda s, u: s + 0.1 * jnp.array([u[0] * jnp.cos(s[2]), u[0] * jnp.sin(s[2]), u[1]]),
        lambda s, u: (s[0] - 8) ** 2 + s[1] ** 2 + 0.5 * u @ u,
        lambda s: (s[0] - 4) ** 2 + (s[1] + 0.3) ** 2 - 1,
        [1.0, 1.0],
        [0.0, 0.0, 0.5],
    )


def plan(plant: Plant, state: Array, earlier: ctoa.Solution | None) -> ctoa.Solution:
    def path(controls: Array) -> Array:
        return jax.lax.scan(lambda s, u: (plant.advance(s, u),) * 2, state, controls)[1]

    limit = np.array(plant.control_limit)
    return ctoa.minimize(
        lambda controls: jnp.sum(jax.vmap(plant.stage_cost)(path(controls), controls)),
        np.zeros((HORIZON, limit.size)),
        bounds=(-limit, limit),
        constraints=ctoa.Constraint(lambda u: jax.vmap(plant.margin)(path(u))[1:], lower=0),
        warm_start=earlier,
    )


def drive(
    plant: Plant, pushes: Array, shift: int | Array = 1
) -> tuple[ctoa.Solution, ctoa.Solution]:
    """The warm solves of one closed loop, and cold solves of the same problems."""

    def tick(carry: tuple[Array, ctoa.Solution], push: Array) -> tuple:
        state, earlier = carry
        state = plant.advance(state, earlier.x[0]) + push
        warm = plan(plant, state, earlier.shifted(shift))
        return (state, warm), (warm, plan(plant, state, None))

    start = jnp.array(plant.start)
    return jax.lax.scan(tick, (start, plan(plant, start, None)), pushes)[1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for make in (oscillator, unicycle):
        plant = make()
        pushes = 1e-3 * np.random.default_rng(0).normal(size=(SOLVES, len(plant.start)))
        warm, cold = jax.jit(partial(drive, plant))(pushes)
        print(
            f"{make.__name__:11} steps: warm {warm.steps.mean():.2f}, "
            f"cold {cold.steps.mean():.2f}, ratio {warm.steps.sum() / cold.steps.sum():.2f}; "
            f"solved: warm {warm.success.sum()}, cold {cold.success.sum()} of {SOLVES}"
        )


if __name__ == "__main__":
    main()
