import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from tests.helpers import squares


def solve_pairwise(start):
    def cost(x):
        return jnp.mean(jnp.exp(-((x[:, None] - x) ** 2))) + squares(x)

    return ctoa.minimize(cost, start, constraints=ctoa.Constraint(jnp.sum, 1, 1))


@pytest.mark.parametrize("size", [30_000, 200_000])
def test_an_array_past_the_limit_is_refused(size):
    with pytest.raises(ValueError, match=f"{size:,} variables.*{size**2:,} entries.*500,000,000"):
        solve_pairwise(np.zeros(size, np.float32))


def test_too_many_nonsmooth_terms_are_refused():
    with pytest.raises(ValueError, match=r"100,000,000 variables.*20,000,000.*lift_kinks"):
        ctoa.minimize(lambda x: jnp.sum(abs(x[:, None] - x)), np.zeros(10_000, np.float32))


def solve_with_kernel(start):
    grid = jnp.arange(start.size, dtype=start.dtype)

    def cost(x):
        return jnp.sum(jnp.cosh(jnp.exp(-abs(grid[:, None] - np.arange(x.size))) @ x))

    return ctoa.minimize(cost, start, constraints=ctoa.Constraint(jnp.sum, 1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("solve", [solve_pairwise, solve_with_kernel])
def test_tracing_allocates_nothing_quadratic(solve):
    size = 20_000
    tracemalloc.start()
    try:
        solution = jax.eval_shape(solve, jax.ShapeDtypeStruct((size,), np.float32))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.stats["algebra"] == "matrix_free"
    assert peak < size**2 / 4
