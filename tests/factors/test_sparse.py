"""The sparse factors against a dense solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from ctoa._base.sums import Sums
from ctoa._factors.band import Band
from ctoa._factors.dissection import dissect
from ctoa._factors.entrywise import Entrywise
from ctoa._factors.frontal import Frontal
from ctoa._factors.schedule import schedule
from tests.helpers import assert_close, grid, jit

GRAPHS = {
    "a grid": grid(13),
    "islands": sparse.block_diag([grid(2)] * 20 + [grid(7)], format="csr"),
    "a random graph": sparse.csr_array(np.random.default_rng(0).random((150, 150)) < 0.008),
    "a diagonal": sparse.eye_array(40, dtype=bool, format="csr"),
}
METHODS = {
    "band": Band.of,
    "entrywise": lambda graph: Entrywise.of(graph, np.inf),
    "frontal": lambda graph: Frontal(
        schedule(graph, dissect(graph, np.zeros(graph.shape[0], bool), 8, np.inf), np.inf)
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", GRAPHS)
def test_the_factor_solves_and_tells_an_indefinite_matrix(name, method):
    graph = GRAPHS[name]
    n, rng = graph.shape[0], np.random.default_rng(2)
    graph = sparse.csr_array(graph + graph.T + sparse.eye_array(n, dtype=bool))
    matrix, right = graph.toarray() * rng.normal(size=(n, n)), rng.normal(size=n)
    matrix += matrix.T
    plan = METHODS[method](graph)

    @jit
    def solve(shift):
        entries = jnp.asarray(matrix[plan.rows, plan.columns])
        factor, failed = plan.factor(entries, jnp.full(n, shift))
        return plan.solve(factor, jnp.asarray(right)), failed

    edge = -np.linalg.eigvalsh(matrix)[0]
    solution, failed = solve(edge + 0.01)
    assert not failed and solve(edge - 0.01)[1]
    assert_close(solution, np.linalg.solve(matrix + (edge + 0.01) * np.eye(n), right), 1e-9)


@pytest.mark.parametrize("name", [*GRAPHS, "a clique"])
def test_a_factor_with_negative_pivots_counts_them(name):
    graph = GRAPHS.get(name, sparse.csr_array(np.ones((70, 70), bool)))
    n, rng = graph.shape[0], np.random.default_rng(3)
    graph = sparse.csr_array(graph + graph.T + sparse.eye_array(n, dtype=bool))
    matrix, right = graph.toarray() * rng.normal(size=(n, n)), rng.normal(size=n)
    matrix += matrix.T
    plan, spectrum = Entrywise.of(graph, np.inf, negatives=n // 3), np.linalg.eigvalsh(matrix)

    @jit
    def solve(shift):
        entries = jnp.asarray(matrix[plan.rows, plan.columns])
        factor, failed = plan.factor(entries, jnp.full(n, shift))
        return plan.solve(factor, jnp.asarray(right)), failed

    fewer, fitting, more = (-spectrum[k - 1 : k + 1].mean() for k in n // 3 + np.arange(-1, 2))
    solution, failed = solve(fitting)
    assert not failed and solve(fewer)[1] and solve(more)[1]
    assert_close(solution, np.linalg.solve(matrix + fitting * np.eye(n), right), 1e-7)


def test_shuffled_stages_are_found_to_be_a_band():
    chain = sparse.diags_array([1.0] * 7, offsets=range(-3, 4), shape=(300, 300)).tocsr() != 0
    order = np.random.default_rng(0).permutation(300)
    assert Band.of(chain[order][:, order]).sources.shape[1] <= 6
    assert Band.of(grid(80)) is None


@pytest.mark.parametrize("size", [0, 1, 900])
def test_sums_by_target_whatever_their_lengths(size):
    rng = np.random.default_rng(1)
    targets = (rng.zipf(1.3, 5 * size) - 1) % max(size, 1)
    terms, sums = rng.normal(size=targets.size), Sums.of(targets, size)
    tables = sums.laid_out(np.arange(targets.size), targets.size)
    found = sums.total([jnp.asarray(np.append(terms, [0])[table]) for table in tables])
    assert_close(found, np.bincount(targets, terms, size), 1e-12)
    assert sums.size <= 4 * (targets.size + size)
