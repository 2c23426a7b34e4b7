"""Moré, Garbow and Hillstrom's (1981) systems of equations, from 1, 10 and 100 times each start.

python -m bench.roots

A system counts as solved if no residual exceeds 1e-7. Chebyquad with 8 unknowns has no root.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array
from scipy import optimize

import ctoa

SOLVED = 1e-7


def powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def badly_scaled(x: Array) -> Array:
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x: Array) -> Array:
    """Half the gradient of Wood's function."""

    def cost(x: Array) -> Array:
        a, b, c, d = x
        valleys = 100 * (b - a * a) ** 2 + 90 * (d - c * c) ** 2 + (1 - a) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2

    return jax.grad(cost)(x) * np.array([0.5, 1, 0.5, 1])


def helical_valley(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Array) -> Array:
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)

    def cost(x: Array) -> Array:
        misfit = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
        return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(cost)(x)


def chebyquad(x: Array) -> Array:
    rows = [jnp.ones_like(x), 2 * x - 1]
    while len(rows) <= x.size:
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(1, x.size + 1)]
    return jnp.stack(rows[1:]).mean(1) - np.array(integrals)


def almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - x.size - 1, x.prod() - 1)


def nodes(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x: Array) -> Array:
    t = nodes(x.size)
    return -jnp.diff(jnp.pad(x, 1), 2) + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x: Array) -> Array:
    t = nodes(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * kernel @ (x + t + 1) ** 3 / 2


def trigonometric(x: Array) -> Array:
    return x.size - jnp.cos(x).sum() + np.arange(1, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Array) -> Array:
    places = np.arange(1, x.size + 1)
    total = places @ (x - 1)
    return x - 1 + places * total * (1 + 2 * total**2)


def tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def banded(x: Array) -> Array:
    offsets = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    return (
        x * (2 + 5 * x * x)
        + 1
        - ((offsets >= -1) & (offsets <= 5) & (offsets != 0)) @ (x * (1 + x))
    )


def rosenbrock(x: Array) -> Array:
    return jnp.array([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def systems() -> Iterator[tuple[Callable[[Array], Array], np.ndarray]]:
    yield rosenbrock, np.array([-1.2, 1])
    yield powell_singular, np.array([3.0, -1, 0, 1])
    yield badly_scaled, np.array([0.0, 1])
    yield wood, np.array([-3.0, -1, -3, -1])
    yield helical_valley, np.array([-1.0, 0, 0])
    yield from ((watson, np.zeros(n)) for n in (6, 9))
    yield from ((chebyquad, nodes(n)) for n in (5, 6, 7, 8, 9))
    yield from ((almost_linear, np.full(n, 0.5)) for n in (10, 30, 40))
    yield from ((fn, nodes(10) * (nodes(10) - 1)) for fn in (boundary_value, integral_equation))
    yield trigonometric, np.full(10, 0.1)
    yield variably_dimensioned, 1 - np.arange(1, 11) / 10
    yield from ((fn, np.full(10, -1.0)) for fn in (tridiagonal, banded))


def with_ctoa(fn: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    solution = ctoa.root(fn, start)
    return solution.x, solution.success


def with_optimistix(fn: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    newton = optx.Newton(1e-10, 1e-10)
    found = optx.root_find(lambda x, _: fn(x), newton, start, max_steps=3000, throw=False)
    return found.value, found.result == optx.RESULTS.successful


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solved, wrong, count = dict.fromkeys(("ctoa", "hybr", "optimistix"), 0), 0, 0
    for fn, usual in systems():
        values, slopes = jax.jit(fn), jax.jit(jax.jacfwd(fn))
        ours, theirs = (jax.jit(partial(solve, fn)) for solve in (with_ctoa, with_optimistix))
        for factor in (1, 10, 100):
            start = factor * usual if usual.any() or factor == 1 else usual + factor
            x, success = ours(start)
            peer = optimize.root(values, start, jac=slopes, tol=1e-12, options={"maxfev": 3000})
            ends = {"ctoa": x, "hybr": peer.x, "optimistix": theirs(start)[0]}
            is_root = {
                name: bool(np.abs(values(end)).max() <= SOLVED) for name, end in ends.items()
            }
            wrong, count = wrong + bool(success and not is_root["ctoa"]), count + 1
            is_root["ctoa"] &= bool(success)
            solved = {name: solved[name] + is_root[name] for name in solved}
            if missed := [name for name in solved if not is_root[name]]:
                print(f"{fn.__name__} {usual.size}, x{factor}: not solved by", *missed, flush=True)
    print(f"of {count}, solved by {solved}; claimed by ctoa at no root: {wrong}")


if __name__ == "__main__":
    main()
