"""Patterns against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse as jsparse
from scipy import sparse

from ctoa._algebra.structure import compress
from ctoa._sparsity.colouring import colour
from ctoa._sparsity.detection import detect
from tests.helpers import grid, jit

N = 12
RNG = np.random.default_rng(0)
BAND = np.triu(np.tril(RNG.normal(size=(N, N)), 1))
SPARSE_BAND = jsparse.BCOO.fromdense(BAND)
PLACES = np.array([3, 3, 0, 7, 11])


def rolled_out(x):
    return lax.scan(lambda state, u: (jnp.sin(state) * u, state), x[0], x[1:])[1]


EXACT = {
    "slices": lambda x: x[2:] * x[:-2] + x[1:-1][::-1],
    "strides and padding": lambda x: jnp.pad(x[::3] ** 2, 2),
    "a grid": lambda x: jnp.diff(x.reshape(3, 4).T, axis=0) ** 2,
    "rolling": lambda x: x * jnp.roll(x, 1),
    "stacking": lambda x: jnp.stack([x[:6], jnp.tile(x[6:9], 2)]) ** 2,
    "sums along an axis": lambda x: jnp.sum(x.reshape(3, 4) ** 2, axis=1),
    "gathering": lambda x: x[PLACES] ** 2,
    "adding at indices": lambda x: jax.ops.segment_sum(x[:5] ** 2, PLACES, N),
    "setting at indices": lambda x: x.at[PLACES[1:]].set(x[4:8] ** 2),
    "a constant mask": lambda x: jnp.where(np.arange(N) < 4, x, x[::-1] ** 2),
    "a constant matrix": lambda x: BAND @ jnp.sin(x),
    "stacked products": lambda x: jnp.einsum("ij,ij->i", x.reshape(4, 3), x.reshape(4, 3)),
    "a sparse matrix": lambda x: SPARSE_BAND @ jnp.sin(x),
    "a convolution": lambda x: jnp.convolve(x, np.array([1.0, 2, 3]), "same"),
    "a scan": rolled_out,
    "a nested jit": jax.jit(lambda x: jax.nn.softplus(x[1:] - x[:-1])),
}
SAFE = {
    "a running sum": jnp.cumsum,
    "sorting": jnp.sort,
    "a Fourier transform": lambda x: jnp.fft.rfft(x).real,
    "a linear solve": lambda x: jnp.linalg.solve(x[:9].reshape(3, 3) + 9 * np.eye(3), x[9:]),
    "a moving index": lambda x: x[jnp.argmax(x)] * x[:2],
    "a moving window": lambda x: lax.dynamic_slice(x, (jnp.argmin(x[:8]),), (3,)),
    "a branch": lambda x: lax.cond(x[0] > 0, lambda: x[1:4], lambda: x[5:8] ** 2),
    "a kink": lambda x: jnp.maximum(x[1:], x[:-1]),
}


def found_and_seen(fn):
    x = jnp.zeros(N)  # Most derivatives vanish here, and that must not count.
    (pattern,) = detect(lambda v, x: [jax.jvp(fn, (x,), (v,))[1].ravel()], (x, x), 10**6).patterns
    jacobians = jit(jax.vmap(jax.jacfwd(fn)))(np.random.default_rng(1).normal(size=(40, N)))
    return pattern.toarray(), np.any(np.asarray(jacobians) != 0, axis=0).reshape(-1, N)


@pytest.mark.parametrize("name", EXACT)
def test_a_pattern_is_exact(name):
    np.testing.assert_array_equal(*found_and_seen(EXACT[name]))


@pytest.mark.parametrize("name", SAFE)
def test_a_pattern_misses_nothing(name):
    found, seen = found_and_seen(SAFE[name])
    assert seen.any() and found[seen].all()


def test_the_zeros_of_traced_data_do_not_count():
    like = jnp.zeros(N), jnp.eye(N)
    assert detect(lambda v, a: [a @ v], like, 10**6).patterns[0].toarray().all()


def test_a_pattern_beyond_the_budget_is_given_up():
    assert detect(lambda v: [v + v.sum(), 2 * v], (jnp.zeros(N),), 50).patterns[0] is None


def test_no_row_holds_two_columns_of_one_colour():
    pattern = grid(20)
    colours = colour(pattern)
    assert (pattern.astype(int) @ np.eye(colours.max() + 1)[colours]).max() == 1
    assert colours.max() < 8


def test_a_dense_row_and_a_dense_column_add_one_product_each():
    hessian, jacobian = grid(20).tolil(), sparse.eye_array(400, dtype=bool).tolil()
    plain = compress(hessian.tocsr(), jacobian.tocsr(), (400, 400), 100)
    hessian[7, :], jacobian[9, :] = True, True
    spoilt = compress(hessian.tocsr(), jacobian.tocsr(), (400, 400), 100)
    assert spoilt.wide.tolist() == [9] and spoilt.colours.max() <= plain.colours.max() + 2
