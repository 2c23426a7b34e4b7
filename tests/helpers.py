from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import ctoa
from ctoa._backend.cache import call_compiled, compiler_options

DATA = Path(__file__).parent / "data"


def jit(fn):
    """`jax.jit` with the quicker compiler."""
    return jax.jit(fn, compiler_options=compiler_options())


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def squares(x, centre=0.0):
    return jnp.sum((x - centre) ** 2)


def hs71(limits=(25.0, 40.0), **options):
    """Problem 71 of Hock and Schittkowski (1981)."""
    return ctoa.minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=[
            ctoa.Constraint(jnp.prod, lower=limits[0]),
            ctoa.Constraint(squares, limits[1], limits[1]),
        ],
        **options,
    )


def iterates(fun, x0, solver, count, **options):
    """The start and the next `count` iterates."""
    options |= {"max_steps": count, "record": True, "tol": 1e-14}
    return np.asarray(ctoa.minimize(fun, x0, solver, **options).trace.x)


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, ct: (ct * jnp.exp(x),))


def forward_only(x):
    def add_term(carry):
        total, term, k = carry
        return total + term, term * x / k, k + 1

    start = jnp.zeros_like(x), jnp.ones_like(x), 1.0
    return jax.lax.while_loop(lambda carry: carry[2] < 40, add_term, start)[0]


def assert_close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol, equal_nan=False)


def assert_solved(solution, x, tol=1e-6):
    assert solution.success, solution
    assert_close(solution.x, x, tol)


def descend(optimizer, cost, params, count, state=None, with_cost=False):
    """The parameters and the state after `count` updates of an optax optimizer."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(cost)(params)
        extras = {"value": value, "grad": grads, "value_fn": cost} if with_cost else {}
        updates, state = optimizer.update(jax.tree.map(jnp.conj, grads), state, params, **extras)
        return (optax.apply_updates(params, updates), state), None

    def run(params, state):
        start = params, optimizer.init(params) if state is None else state
        return jax.lax.scan(step, start, length=count)[0]

    return call_compiled(run, params, state)


def grid(side):
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line)) != 0
