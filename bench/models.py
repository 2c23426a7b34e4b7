"""Models from their own packages, beside the usual gradient methods. ctoa gets no options.

    python -m bench.models [ode process mode network]

A peer stops at a gradient of 1e-6, where ctoa goes on to 1e-8, and each has 3,000 steps. The best
peer is the fastest of those that come within 1e-6 of the peers' lowest cost.
"""

import sys
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import ctoa
from bench.harness import use_one_core_and_float64

Model = tuple[Callable[[Array], Array], Array]
Solve = Callable[[], tuple[Any, Any]]
STEPS, SLOPE = 3000, 1e-6


def ode() -> Model:
    """The four rates of Lotka and Volterra's equations, from noisy counts."""
    times = np.linspace(0.25, 6, 24)

    def counts(logs: Array) -> Array:
        def change(_: Array, y: Array, k: Array) -> Array:
            return y * jnp.stack([k[0] - k[1] * y[1], k[2] * y[0] - k[3]])

        return diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            diffrax.Tsit5(),
            0.0,
            6.0,
            0.1,
            jnp.array([2.0, 1.0]),
            jnp.exp(logs),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            throw=False,
        ).ys

    noise = 0.05 * np.random.default_rng(0).normal(size=(24, 2))
    readings = counts(jnp.log(jnp.array([1.2, 0.8, 0.5, 0.9]))) + noise
    return lambda logs: jnp.sum((counts(logs) - readings) ** 2), jnp.full(4, -0.2)


def process() -> Model:
    """The likelihood of a Gaussian process on 300 points, in tinygp."""
    import tinygp

    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 10, 300))
    readings = np.sin(places) + 0.3 * np.sin(3 * places) + 0.1 * rng.normal(size=300)

    def cost(logs: Array) -> Array:
        scale, length, noise = jnp.exp(logs)
        kernel = scale**2 * tinygp.kernels.Matern52(length)
        return -tinygp.GaussianProcess(kernel, places, diag=noise**2).log_probability(readings)

    return cost, jnp.zeros(3)


def mode() -> Model:
    """A logistic regression with 10 features and an intercept for each of 20 groups, in numpyro."""
    import numpyro
    from numpyro import distributions
    from numpyro.infer.util import initialize_model

    rng = np.random.default_rng(0)
    features, groups = rng.normal(size=(1000, 10)), rng.integers(0, 20, 1000)
    odds = np.exp(features @ rng.normal(size=10) + rng.normal(size=20)[groups])
    outcomes = rng.uniform(size=1000) < odds / (1 + odds)

    def model() -> None:
        spread = numpyro.sample("spread", distributions.HalfNormal(1))
        offsets = numpyro.sample("offsets", distributions.Normal().expand([20]))
        weights = numpyro.sample("weights", distributions.Normal(0, 3).expand([10]))
        logits = features @ weights + spread * offsets[groups]
        numpyro.sample("outcomes", distributions.Bernoulli(logits=logits), obs=outcomes)

    found = initialize_model(jax.random.key(0), model)
    start, unravel = ravel_pytree(found.param_info.z)
    return lambda x: found.potential_fn(unravel(x)), start


def network() -> Model:
    """An equinox network of 1,185 weights with a little decay, on 256 points of a surface."""
    net = eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(net, eqx.is_array)
    start, unravel = ravel_pytree(weights)
    inputs = np.random.default_rng(0).uniform(-1, 1, (256, 2))
    heights = np.sin(3 * inputs[:, 0]) * np.cos(2 * inputs[:, 1])

    def cost(x: Array) -> Array:
        outputs = jax.vmap(eqx.combine(unravel(x), rest))(inputs)
        return jnp.mean((outputs - heights) ** 2) + 1e-4 * x @ x

    return cost, start


def _compiled(solve: Callable[[Array], Any], start: Array) -> Solve:
    program = jax.jit(solve).lower(start).compile()
    return lambda: jax.block_until_ready(program(start))


def with_ctoa(cost: Callable[[Array], Array], start: Array) -> Solve:
    def solve(start: Array) -> tuple[Array, Array]:
        found = ctoa.minimize(cost, start)
        return found.fun, found.steps

    return _compiled(solve, start)


def with_optax(cost: Callable[[Array], Array], start: Array) -> Solve:
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(cost)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=cost)
        return x + change, state

    def going(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < STEPS) & (jnp.abs(grad).max() > SLOPE))

    def solve(start: Array) -> tuple[Array, Array]:
        state = jax.lax.while_loop(going, step, (start, optimizer.init(start)))[1]
        return optax.tree.get(state, "value"), optax.tree.get(state, "count")

    return _compiled(solve, start)


def with_optimistix(cost: Callable[[Array], Array], start: Array) -> Solve:
    def solve(start: Array) -> tuple[Array, Array]:
        solver = optx.BFGS(rtol=SLOPE, atol=SLOPE)
        found = optx.minimise(lambda x, _: cost(x), solver, start, max_steps=STEPS, throw=False)
        return cost(found.value), found.stats["num_steps"]

    return _compiled(solve, start)


def with_scipy(cost: Callable[[Array], Array], start: Array) -> Solve:
    both = jax.jit(jax.value_and_grad(cost)).lower(start).compile()

    def solve() -> tuple[float, int]:
        options = {"maxiter": STEPS, "gtol": SLOPE, "ftol": 1e-12}
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.array, both(x))),
            start,
            jac=True,
            method="L-BFGS-B",
            options=options,
        )
        return found.fun, found.nit

    return solve


def _timed(solve: Solve) -> tuple[float, int, float]:
    times: list[float] = []
    while len(times) < 7 and sum(times) < 1:
        clock = time.process_time()
        cost, steps = solve()
        times.append(time.process_time() - clock)
    return float(cost), int(steps), min(times)


def main() -> None:
    use_one_core_and_float64()
    ratios = []
    for build in (ode, process, mode, network):
        if sys.argv[1:] and build.__name__ not in sys.argv:
            continue
        model, rows = build(), {}
        for solver in (with_ctoa, with_optax, with_optimistix, with_scipy):
            name = solver.__name__.removeprefix("with_")
            rows[name] = cost, steps, seconds = _timed(solver(*model))
            print(f"{build.__name__:8}{name:11}{cost:16.9g}{steps:5} steps{seconds * 1e3:9.2f} ms")
        ours = rows.pop("ctoa")
        lowest = min(row[0] for row in rows.values())
        best = min(row[2] for row in rows.values() if row[0] <= lowest + 1e-6 * abs(lowest))
        ratios.append(ours[2] / best)
        print(f"  time x{ratios[-1]:.2f}, cost {(ours[0] - lowest) / abs(lowest):+.1e}", flush=True)
    print(f"time over the best peer's: x{geometric_mean(ratios):.2f}, most x{max(ratios):.2f}")


if __name__ == "__main__":
    main()
