"""Derivatives of the answer."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint
from tests.helpers import assert_close, forward_only, hs71, jit, reverse_only, squares

pytestmark = pytest.mark.slow

MODES = [jax.jacfwd, jax.jacrev]


@pytest.mark.parametrize("mode", MODES)
def test_a_bound_that_is_free_active_or_weakly_active(recipe, mode):
    def solve(p, upper):
        solution = ctoa.minimize(squares, 0.3, recipe, args=(p,), bounds=(0, upper))
        return jnp.array([solution.x, solution.bound_multipliers])

    derivatives = jit(mode(solve, (0, 1)))
    assert_close(derivatives(0.5, 1.0), [[1, 0], [0, 0]])
    assert_close(derivatives(2.0, 1.0), [[0, 2], [1, -2]])
    assert_close(derivatives(1.0, 1.0), [[1, 0], [0, 0]])


def test_a_value_captured_by_a_closure_without_jit():
    def solve(p, upper):
        return ctoa.minimize(lambda x: (x - p) ** 2, 0.3, bounds=(0, upper)).x

    assert_close(jax.grad(solve, (0, 1))(0.5, 1.0), [1, 0])
    assert_close(jit(jax.grad(solve, (0, 1)))(2.0, 1.0), [0, 1])


@pytest.mark.parametrize("mode", MODES)
def test_the_projection_onto_a_disc(mode):
    def solve(p, scale):
        disc = Constraint(squares, upper=1)
        return ctoa.minimize(lambda x: scale * squares(x, p), [0, 0], constraints=disc).x

    derivative = jit(mode(solve))
    for scale in (1.0, 1e-10, 1e10):
        assert_close(derivative(jnp.array([2.0, 0]), scale), [[0, 0], [0, 0.5]])
    assert_close(derivative(jnp.array([0.9, 0]), 1.0), np.eye(2))
    assert_close(derivative(jnp.array([1.0, 0]), 1.0), np.eye(2), 1e-3)  # Weakly active.


def test_the_cost_moves_with_a_limit_as_its_multiplier_says():
    def solve(b):
        solution = ctoa.minimize(squares, 0.0, constraints=Constraint(lambda x: x, lower=b))
        return solution.fun, solution.multipliers[0]

    rate, multiplier = jit(jax.grad(solve, has_aux=True))(3.0)
    assert_close([rate, multiplier], [6, -6])


def logarithm(p, solver=None, exp=jnp.exp):
    return ctoa.minimize(lambda x, p: exp(x) - p * x, 0.0, solver, args=(p,)).x


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
def test_second_derivatives_in_every_mix_of_modes(outer, inner):
    def with_first(p):
        first = inner(logarithm)(p)
        return first, first

    assert_close(jit(outer(with_first, has_aux=True))(2.0), [-0.25, 0.5])


def test_second_derivatives_with_no_matrix():
    second = jax.hessian(lambda p: logarithm(p, ctoa.methods.gradient_descent()))
    assert_close(jit(second)(2.0), -0.25)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("exp", [forward_only, reverse_only])
def test_a_cost_with_one_mode_has_derivatives_in_both(exp, mode):
    assert_close(jit(mode(lambda p: logarithm(p, exp=exp)))(2.0), 0.5)


@pytest.mark.parametrize("mode", MODES)
def test_a_repeated_constraint(mode):
    def solve(p):
        return ctoa.minimize(squares, [0, 0], constraints=[Constraint(jnp.sum, p, p)] * 2).x

    assert_close(jit(mode(solve))(1.0), [0.5, 0.5])


def test_a_vertex_of_a_linear_program_follows_its_limits():
    def solve(limits):
        rows = Constraint(lambda x: jnp.array([[1, 2], [3, 1], [1, 0]]) @ x, upper=limits)
        return ctoa.minimize(lambda x: -jnp.sum(x), [0, 0], bounds=(0, None), constraints=rows).x

    expected = np.c_[np.linalg.inv([[1, 2], [3, 1]]), np.zeros(2)]
    assert_close(jit(jax.jacrev(solve))(jnp.array([4.0, 6, 9])), expected)


def test_every_result_of_hs71_against_central_differences():
    def results(limits):
        solution = hs71(limits, tol=1e-11)
        return jnp.r_[solution.x, solution.fun, *solution.multipliers, solution.bound_multipliers]

    limits, values = np.array([25.0, 40.0]), jit(results)
    differences = [(values(limits + h) - values(limits - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_close(jit(jax.jacrev(results))(limits).T, differences)


def test_pytrees_aux_and_the_start():
    class Pull(eqx.Module):
        centre: jax.Array

        def __call__(self, v):
            aux = {"sum": v["a"] + self.centre, "count": jnp.array(3), "name": "pull"}
            return (v["a"] - 2 * self.centre) ** 2 + jnp.abs(v["z"] - 1j * self.centre) ** 2, aux

    def total(pull, start):
        solution = ctoa.minimize(pull, {"a": start, "z": 0j}, has_aux=True)
        return solution.aux["sum"] + 10 * solution.x["z"].imag

    by_pull, by_start = jit(jax.grad(total, (0, 1)))(Pull(jnp.array(1.5)), 0.0)
    assert_close([by_pull.centre, by_start], [13, 0])


def test_in_float32():
    with jax.enable_x64(False):
        low = np.asarray(jit(jax.jacrev(lambda p: hs71(p).x))(np.float32([25, 40])))
    assert low.dtype == np.float32
    assert_close(low, jit(jax.jacrev(lambda p: hs71(p).x))(np.array([25.0, 40])), 1e-3)


def test_a_large_problem_is_differentiated_with_no_matrix():
    def total(p):
        def cost(x):
            return jnp.sum(jnp.exp(x) - p * x)

        method = ctoa.methods.gradient_descent()
        return ctoa.minimize(cost, jnp.zeros_like(p), method, bounds=(None, 1)).x.sum()

    p = np.tile([1.5, 2.0, 2.5, 4.0], 25_000)
    assert_close(jit(jax.grad(total))(p), np.where(p < np.e, 1 / p, 0))


@pytest.mark.parametrize("size", [4, 100])
def test_a_failed_member_has_no_gradient_and_can_be_masked(size):
    def solve(shared, own, radius):
        disc = Constraint(squares, upper=radius)
        return ctoa.minimize(lambda x: squares(x, shared * own), 0.0, constraints=disc)

    own, radii = np.linspace(0.1, 0.5, size), np.ones(size)
    own[1], radii[2] = np.nan, -1
    good = np.isfinite(own) & (radii > 0)

    def masked(shared):
        batch = jax.vmap(solve, (None, 0, 0))(shared, own, radii)
        return jnp.sum(jnp.where(batch.success, batch.x + batch.fun, 0))

    assert_close(jit(jax.grad(masked))(1.0), own[good].sum())
    for mode in MODES:
        each = jit(jax.vmap(mode(lambda *p: solve(*p).x), (None, 0, 0)))(1.0, own, radii)
        assert np.isnan(each[~good]).all()
        assert_close(each[good], own[good])


def test_through_a_scan():
    def final(rate):
        def advance(x, _):
            return ctoa.minimize(lambda v: squares(v, rate * x), x).x, None

        return jax.lax.scan(advance, 1.0, length=3)[0]

    assert_close(jit(jax.grad(final))(2.0), 12)


def test_a_solve_as_the_cost_of_another():
    solution = ctoa.minimize(lambda p: (logarithm(p) - 1) ** 2, 2.0, bounds=(0.1, None))
    assert solution.success
    assert_close(solution.x, np.e)
