import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ctoa._problem.degree import is_quadratic

MATRIX = np.arange(9.0).reshape(3, 3)


def rollout(x, change):
    return jax.lax.scan(lambda state, u: (change(state, u),) * 2, 1.0, x)[1]


@pytest.mark.parametrize(
    ("cost", "limit", "expected"),
    [
        (lambda x: x @ MATRIX @ x, lambda x: MATRIX @ x - 1, True),
        (lambda x: jnp.mean(jnp.square(x - 1)) / 3, lambda x: jnp.diff(x)[::-1], True),
        (lambda x: jnp.sum(x**2.0 * np.exp(MATRIX[0])), lambda x: x.at[0].set(x[1]).cumsum(), True),
        (lambda x: jnp.sum(rollout(x, lambda s, u: 2 * s + u) ** 2), jnp.sum, True),
        (lambda x: jnp.sum(rollout(x, lambda s, u: s * u)), jnp.sum, False),
        (lambda x: x @ x, lambda x: x @ x, False),
        (lambda x: x[0] * x[1] ** 2, jnp.sum, False),
        (lambda x: 1 / x[0], jnp.sum, False),
        (lambda x: x[0] ** -2, jnp.sum, False),
        (jnp.sum, lambda x: jnp.where(x > 0, x, 0), False),
        (jnp.sum, lambda x: x[x[0].astype(int)], False),
        (jnp.sum, lambda x: x.at[0].apply(jnp.sin), False),
        (lambda x: jnp.sum(x * jax.lax.stop_gradient(x)), jnp.sum, False),
    ],
)
def test_a_quadratic_program_is_told_from_its_trace(cost, limit, expected):
    program = jax.make_jaxpr(lambda a, x: (jnp.sin(a) * cost(x), limit(x), jnp.exp(x)))(
        1.0, MATRIX[0]
    )
    assert is_quadratic(program, 1, 1) == expected
