"""How control problems scale with their horizon, and what float32, gradients and warm starts do.

python -m bench.stages [horizons] [long] [float32] [gradients]
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.control import PLANTS, Plant, advance, cartpole, steer, with_horizon
from bench.harness import in_turns, use_one_core_and_float64


def starts_of(plant: Plant, count: int) -> jax.Array:
    rng = np.random.default_rng(0)
    return jnp.asarray(np.array([plant.draw(rng) for _ in range(count)]))


def compiled(fn: Callable, *arrays: Any) -> Any:
    return jax.jit(jax.vmap(fn)).lower(*arrays).compile()


def by_horizon(plant: Plant, horizons: list[int], count: int) -> dict[int, np.ndarray]:
    """The steps, and the microseconds and the scratch bytes for each stage."""
    starts = starts_of(plant, count)
    programs = [compiled(lambda s, h=h: steer(with_horizon(plant, h), s), starts) for h in horizons]
    times, rows = in_turns([lambda p=p: p(starts) for p in programs]), {}
    for horizon, program, seconds in zip(horizons, programs, times, strict=True):
        found, memory = program(starts), program.memory_analysis().temp_size_in_bytes
        rows[horizon] = np.array([found.steps.mean(), 1e6 * seconds / count, memory])
        rows[horizon][1:] /= horizon
        line = "{:5.1f} steps, {:6.1f} us and {:6.0f} bytes a stage".format(*rows[horizon])
        print(f"{horizon:5} stages: {line}, {found.success.mean():.0%} solved", flush=True)
    return rows


def horizons() -> None:
    ranges = range(36, 45), range(10, 101, 10)
    rows = by_horizon(cartpole(), sorted({*ranges[0], *ranges[1]}), 32)
    jumps = [np.abs(np.diff(np.log([rows[h][:2] for h in run]), axis=0)) for run in ranges]
    steps, time = np.exp(np.concatenate(jumps).max(axis=0))
    print(f"from one horizon to the next, at most x{steps:.2f} in steps and x{time:.2f} in time")


def long() -> None:
    for title, make in PLANTS.items():
        rows = by_horizon(make(), [100, 1000], 4)
        steps, time, memory = rows[1000] / rows[100]
        print(f"{title}: steps x{steps:.2f}, time x{time:.2f}, memory x{memory:.2f}")


def float32() -> None:
    def solved(plant: Plant) -> Any:
        starts = starts_of(plant, 256)
        return jax.tree.map(np.asarray, compiled(lambda s: steer(plant, s), starts)(starts))

    for title, make in PLANTS.items():
        wide = solved(make())
        with jax.enable_x64(False):
            narrow = solved(make())
        good = np.asarray(narrow.success) & (np.abs(narrow.fun / wide.fun - 1) <= 1e-3)
        print(f"{title}: {good.mean():.1%} succeed within 1e-3, in {narrow.steps.mean():.1f} steps")


def gradients() -> None:
    plant = cartpole()
    starts = starts_of(plant, 32)
    cold = compiled(lambda start: steer(plant, start), starts)
    first = cold(starts)
    later = jax.vmap(lambda x, u: advance(jnp, plant, x, u))(starts, first.x["u"][:, 0])
    warm = compiled(lambda start, last: steer(plant, start, warm_start=last), later, first)
    slope = compiled(jax.grad(lambda start: jnp.sum(steer(plant, start).x["u"] ** 2)), later)
    times = in_turns([lambda: cold(later), lambda: slope(later), lambda: warm(later, first)])
    steps = cold(later).steps.mean(), warm(later, first).steps.mean()
    print("with its gradient x{:.2f}; warm, a stage later, x{:.2f}".format(*times[1:] / times[0]))
    print("{:.1f} steps cold, and {:.1f} warm".format(*steps))


if __name__ == "__main__":
    use_one_core_and_float64()
    parts = {part.__name__: part for part in (horizons, long, float32, gradients)}
    for name in sys.argv[1:] or parts:
        parts[name]()
