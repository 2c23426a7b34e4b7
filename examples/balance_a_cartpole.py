"""Model predictive control of a cart-pole, with warm starts, and the slope of its first push.

The states and the controls are plain arrays, and the dynamics run under `vmap`. ctoa finds the
stages by itself.
"""

import jax
import jax.numpy as jnp

import ctoa

STAGES, DT = 40, 0.04


def advance(state: jax.Array, push: jax.Array) -> jax.Array:
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    surge = (push + 0.1 * sin * (0.8 * spin**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return state + DT * jnp.array([speed, spin, surge, (9.81 * sin - surge * cos) / 0.8])


def plan(state: jax.Array, last: ctoa.Solution | None = None) -> ctoa.Solution:
    def cost(v: dict) -> jax.Array:
        return jnp.sum(jnp.array([10, 10, 0.1, 0.1]) * v["x"] ** 2) + 0.01 * jnp.sum(v["u"] ** 2)

    def gaps(v: dict) -> jax.Array:
        return v["x"] - jnp.vstack([state, jax.vmap(advance)(v["x"][:-1], v["u"])])

    return ctoa.minimize(
        cost,
        {"x": jnp.tile(state, (STAGES + 1, 1)), "u": jnp.zeros(STAGES)},
        bounds=({"x": None, "u": -12}, {"x": None, "u": 12}),
        constraints=ctoa.Constraint(gaps, 0, 0),
        warm_start=last,
    )


@jax.jit
def balance(state: jax.Array, first: ctoa.Solution) -> tuple[jax.Array, jax.Array]:
    def control(carry: tuple, _: None) -> tuple:
        state, last = carry
        solution = plan(state, last)
        return (advance(state, solution.x["u"][0]), solution.shifted()), solution.steps

    (state, _), steps = jax.lax.scan(control, (state, first), length=100)
    return state, steps


def first_push(state: jax.Array) -> tuple[jax.Array, ctoa.Solution]:
    solution = plan(state)
    return solution.x["u"][0], solution


def main() -> tuple[jax.Array, jax.Array, jax.Array]:
    state = jnp.array([0.1, 0.05, 0.0, 0.0])
    gains, first = jax.jit(jax.grad(first_push, has_aux=True))(state)
    print("The first push, by each entry of the state:", gains.round(1))
    state, steps = balance(state, first)
    print(f"{first.steps} steps from a cold start, and {steps.mean():.1f} from a warm one.")
    print(f"After 100 pushes, no entry of the state is beyond {jnp.abs(state).max():.0e}.")
    return gains, state, steps


if __name__ == "__main__":
    main()
