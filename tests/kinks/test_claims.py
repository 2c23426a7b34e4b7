"""A success with kinks is one for the user's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import ctoa
from bench import nests
from ctoa._kinks import forms
from tests.helpers import assert_close, assert_solved, jit, squares

pytestmark = pytest.mark.slow

POINTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5], [5, 5]])


def test_an_outer_kink_has_no_floor_because_an_inner_one_has(minimize):
    def cost(x):
        least = jnp.minimum(jnp.minimum(jnp.exp(x[0]), 3), x[1])
        return (x[1] + 2) ** 2 + x[0] ** 2 - jnp.log(5 + least)

    second = optimize.brentq(lambda y: 2 * (y + 2) - 1 / (5 + y), -3, 0)
    assert_solved(minimize(cost, [0, -1]), [0, second])


def test_a_lifted_answer_that_the_functions_do_not_bear_out_is_no_success(monkeypatch):
    gaps = forms.Envelope._gaps
    monkeypatch.setattr(forms.Envelope, "_gaps", lambda *given: [g + 1 for g in gaps(*given)])
    solution = jit(lambda x: ctoa.minimize(lambda x: (x - 3) ** 2 + jnp.abs(x), x))(0.0)
    assert solution.status == ctoa.Status.STALLED


TIES = {
    "less the largest": (lambda x: x @ x / 2 - x.max(), np.zeros(4), -0.5),
    "a dead unit": (lambda x: (jax.nn.relu(x) - 1) ** 2, 0.0, 0),
}


@pytest.mark.parametrize("name", TIES)
def test_a_tie_with_a_way_down_is_left(minimize, name):
    cost, start, least = TIES[name]
    solution = minimize(cost, start)
    assert solution.success
    assert_close(solution.fun, least)


def test_so_it_is_along_a_constraint_unless_that_blocks_the_way():
    def solve(tilt):
        line = ctoa.Constraint(lambda x: x[0] + tilt * x[1], 0, 0)
        return ctoa.minimize(lambda x: x @ x - jax.nn.relu(x[0]), [0, 0], constraints=line)

    solution = jit(jax.vmap(solve))(np.array([1.0, 0]))
    assert solution.success.all()
    assert_close(solution.x, [[0.25, -0.25], [0, 0]])


def test_a_tie_that_is_a_minimum_stands():
    solution = ctoa.minimize(lambda x: squares(x) + jax.nn.relu(x).sum(), [0, 0], lift_kinks=False)
    assert_solved(solution, [0, 0], 0)


@pytest.mark.parametrize(("x64", "sizes"), [(False, [1e-7, 1e-5, 1e-3, 1, 1e3]), (True, [1e-12])])
def test_the_tip_of_a_norm_has_no_size_of_its_own(x64, sizes):
    def solve(size, start):
        return ctoa.minimize(lambda x: jnp.linalg.norm(x - size * POINTS, axis=1).sum(), start)

    with jax.enable_x64(x64):
        sizes, starts = jnp.array(sizes * 2), jnp.repeat(jnp.eye(2) * jnp.arange(2), len(sizes), 0)
        solution = jit(jax.vmap(solve))(sizes, starts)
        assert solution.success.all()
        assert_close(solution.x / sizes[:, None], np.full(starts.shape, 0.5), 0.01)


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
def test_a_cost_that_is_tiny_at_the_origin_by_accident(x64, tol):
    def cost(x):
        return x @ x / 2 - np.array([3, 4]) @ x + jnp.linalg.norm(x - 1e-12)

    with jax.enable_x64(x64):
        assert_solved(ctoa.minimize(cost, [0, 0]), [2.4, 3.2], tol)


def test_a_tiny_problem_whose_cost_is_zero_at_the_origin():
    def solve(p):
        return ctoa.minimize(lambda x: x @ x / 2e-5 - p @ x + jnp.abs(x).sum(), jnp.zeros(2)).x

    with jax.enable_x64(False):
        found = jit(jax.vmap(solve))(jnp.array([[3.0, 0.5], [0, 0], [-1.2, 2]]))
    assert_close(found / 1e-5, [[2, 0], [0, 0], [-0.2, 1]], 1e-3)


def test_a_narrow_way_down_from_a_tie_is_found():
    def cost(x):
        away = jax.nn.relu(x[0] - 3 * x[1]) + jax.nn.relu(3 * x[1] - x[0])
        return x @ x / 2 + 5 * away - jax.nn.relu(x[0])

    assert ctoa.minimize(cost, [0, 0], lift_kinks=False).fun < 0


REGRESSIONS = {
    "a jump is no noise": 217,
    "a stand-in drifts away": 221,
    "a kink far from the origin, and a tiny domain": 9000,
    "a ray that reaches no limit": 200,
    "a kink within an unresolved one": 201,
    "a tiny kink that is zero where its size is read": 207,
    "a norm within a norm": 2,
    "a narrow descent cone beside a lifted kink": 30002,
    "a kink within a Newton step, far from the origin": 40003,
    "a kinked row with no multiplier": 20008,
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_nests_that_need_a_particular_safeguard(name):
    r = np.random.default_rng(REGRESSIONS[name])
    found = nests.verdicts(nests.Program.random(r), r, 250, 32)
    assert not [verdict for verdict in found if "wrong" in verdict]
    assert found.count("right") >= 80


@pytest.mark.parametrize("inner", [jax.nn.relu, lambda x: abs(jnp.maximum(x, 0))])
def test_kinks_within_a_norm_are_reformulated(inner):
    """The proximal map of w ‖max(x, 0)‖ shrinks the positive part of p by w, down to zero."""

    def solve(w):
        def cost(x):
            return squares(x, np.array([3, 4, -1])) / 2 + w * jnp.linalg.norm(inner(x))

        return ctoa.minimize(cost, np.ones(3)).x

    x, derivative = jit(jax.vmap(lambda w: jax.jvp(solve, (w,), (1.0,))))(np.array([1e-9, 2, 7]))
    assert_close(x, [[3, 4, -1], [1.8, 2.4, -1], [0, 0, -1]])
    assert_close(derivative, [[-0.6, -0.8, 0], [-0.6, -0.8, 0], [0, 0, 0]], 1e-4)


@pytest.mark.parametrize("seed", [113, 209], ids=["of two", "over an axis"])
def test_no_slope_of_a_max_is_lost_when_the_compiler_fuses_products_with_sums(seed):
    r = np.random.default_rng(seed)
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        found = nests.verdicts(nests.Program.random(r), r, 200, 32, is_wide=False)
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    assert "wrong slope" not in found and found.count("right") >= 170


@pytest.mark.parametrize(("seed", "bits"), [(4, 64), (13, 32), (13, 64), (16, 64)])
def test_random_nests(seed, bits):
    r = np.random.default_rng(seed)
    found = nests.verdicts(nests.Program.random(r), r, 60, bits)
    assert not [verdict for verdict in found if "wrong" in verdict]
    assert found.count("right") >= 20


def test_an_absolute_value_beside_a_huber_loss_of_the_same_operand():
    def cost(x):
        penalties = abs(x) + optax.huber_loss(x, delta=0.5)
        return squares(x, np.array([3, 0.2, -2])) / 2 + jnp.sum(penalties)

    solution = ctoa.minimize(cost, np.zeros(3))
    assert_solved(solution, [1.5, 0, -0.5])
    assert solution.steps < 20


def test_minmax_and_log2_are_reformulated():
    """The range pulls each end in by 1. Near zero the logarithm's slope is above 1."""

    def cost(v):
        least, largest = jnp.minmax(v[:4])
        misses = squares(v, np.array([3, 0.2, -2, 2.9, 0.5, -0.3])) / 2
        return misses + largest - least + jnp.log2(1 + jnp.sum(abs(v[4:])))

    solution = ctoa.minimize(cost, np.zeros(6))
    assert_solved(solution, [2.45, 0.2, -1, 2.45, 0, 0])
    assert solution.steps < 30
