"""Closed loops with a budget of steps for each tick, on the plants of `bench.control`.

    python -m bench.ticks [--only cartpole,car] [--seed 1]

Each tick starts from the last solution, shifted by one stage. A cost is over that of the loop that
always converges, and a time is over that of a loop of cold solves.
"""

import argparse
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench import control
from bench.harness import use_one_core_and_float64

TICKS, NOISE, NO_LIMIT = 90, 0.003, 3000


def drive(
    plant: control.Plant, state: Any, pushes: Any, budget: Any, warm: bool = True, **options: Any
) -> tuple[Any, ctoa.Solution]:
    """The cost of one closed loop, and the solution at each tick."""

    def tick(carry: tuple[Any, ctoa.Solution], push: Any) -> tuple[Any, Any]:
        state, last = carry
        start = last if warm else None
        now = control.steer(plant, state, warm_start=start, max_steps=budget, **options)
        u = now.x["u"][0]
        state = control.advance(jnp, plant, state, u) + push
        cost = plant.state_weights @ state**2 + plant.control_weights @ u**2
        return (state, now.shifted()), (cost, now)

    costs, plans = jax.lax.scan(tick, (state, control.steer(plant, state, **options)), pushes)[1]
    return costs.sum(), plans


def timed(loop: Any, *arguments: Any) -> tuple[float, float, float]:
    """The cost, the mean number of steps, and the least seconds of three runs."""
    seconds = []
    for _ in range(4):
        clock = time.process_time()
        cost, steps = jax.block_until_ready(loop(*arguments))
        seconds.append(time.process_time() - clock)
    return cost, steps, min(seconds[1:])


def compiled(plant: control.Plant, **options: Any) -> Any:
    def summary(*arguments: Any) -> tuple[Any, Any]:
        cost, plans = drive(plant, *arguments, **options)
        return cost, plans.steps.mean()

    return jax.jit(summary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join(control.PLANTS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    use_one_core_and_float64()
    for name in arguments.only.split(","):
        plant, rng = control.PLANTS[name](), np.random.default_rng(arguments.seed)
        state = plant.draw(rng)
        pushes = NOISE * rng.normal(size=(TICKS, state.size))
        warm = partial(timed, compiled(plant), state, pushes)
        sqp = compiled(plant, solver=ctoa.methods.sqp())
        rows = {
            "cold": timed(compiled(plant, warm=False), state, pushes, NO_LIMIT),
            "converged": warm(NO_LIMIT),
            "3 steps": warm(3),
            "1 step": warm(1),
            "1 of sqp": timed(sqp, state, pushes, 1),
        }
        for title, (cost, steps, seconds) in rows.items():
            cost, seconds = cost / rows["converged"][0], seconds / rows["cold"][2]
            print(f"{name:10} {title:10} cost {cost:.3f}, {steps:4.1f} steps, time {seconds:.2f}")


if __name__ == "__main__":
    main()
