"""Large batches of LAPACK calls, which jaxlib distributes over its thread pool."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from tests.helpers import assert_close, squares


@pytest.mark.slow
def test_the_gradients_of_a_large_conic_batch_do_not_deadlock():
    def compute_loss(p):
        def cost(x):
            return squares(x, p) / 2 + jnp.linalg.norm(x, "nuc")

        return squares(ctoa.minimize(cost, 0 * p).x) / 2

    points = np.random.default_rng(0).normal(size=(600, 2, 3))
    left, values, right = np.linalg.svd(points, full_matrices=False)
    expected = left * np.maximum(values - 1, 0)[:, None] @ right
    assert_close(jax.jit(jax.vmap(jax.grad(compute_loss)))(points), expected)
