"""Starts, bounds and constraints as users bring them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import ctoa
from ctoa import Constraint
from tests.helpers import (
    assert_close,
    assert_solved,
    forward_only,
    reverse_only,
    rosenbrock,
    squares,
)


def off_centre(x):
    return squares(x, 0.5)


@pytest.mark.parametrize("x0", [[1, 2], np.array([1, 2])], ids=["list", "integer array"])
def test_integers_become_a_float_vector(minimize, x0):
    solution = minimize(off_centre, x0)
    assert_solved(solution, [0.5, 0.5])
    assert (solution.x.shape, solution.x.dtype) == ((2,), np.float64)


def test_a_float32_start_in_64_bit_mode(minimize):
    solution = minimize(lambda x: rosenbrock(x) * np.float64(2), np.float32([-1.2, 1]))
    assert_solved(solution, [1, 1], 1e-3)
    assert solution.x.dtype == solution.fun.dtype == np.float32


def test_a_float64_start_with_64_bit_mode_off(minimize):
    with jax.enable_x64(False):
        solution = minimize(jnp.sum, np.ones(2), constraints=Constraint(squares, upper=2))
        assert_solved(solution, [-1, -1], 1e-3)
    assert solution.x.dtype == solution.multipliers[0].dtype == np.float32


def test_half_precision_is_solved_in_float32():
    solution = ctoa.minimize(off_centre, jnp.ones(2, jnp.bfloat16))
    assert_solved(solution, [0.5, 0.5], 1e-4)
    assert solution.x.dtype == np.float32


def test_a_complex_variable(minimize):
    assert_solved(minimize(lambda z: jnp.abs(z - (1 + 2j)) ** 2, 0j), 1 + 2j)


def test_a_module_that_holds_functions(minimize):
    model = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 3)
    solution = minimize(lambda net: squares(jax.vmap(net)(inputs), inputs**2), model)
    assert solution.success
    assert jax.tree.structure(solution.x) == jax.tree.structure(model)
    assert solution.x.activation is jnp.tanh
    assert_close(jax.vmap(solution.x)(inputs), inputs**2)


def test_only_the_floating_arrays_of_a_module_move():
    class Model(eqx.Module):
        weight: jax.Array
        count: jax.Array
        rate: float

    def cost(both):
        model, offset = both
        return squares(model.weight * model.count * model.rate, 3) + squares(offset, 1)

    start = Model(jnp.zeros(()), jnp.array(2), 0.5), 0
    model, offset = ctoa.minimize(cost, start, bounds=((None, 2), None)).x
    assert (model.count, model.count.dtype.kind, model.rate) == (2, "i", 0.5)
    assert_close([model.weight, offset], [3, 2])


def test_a_dict_with_bounds_on_one_key(minimize):
    solution = minimize(
        lambda p: squares(p["a"], -1) + squares(p["b"]["c"], -1),
        {"a": [1, 2], "b": {"c": np.ones((2, 3))}},
        bounds=({"a": [0, -5], "b": None}, None),
    )
    assert solution.success
    assert_close(solution.x["a"], [0, -1])
    assert_close(solution.x["b"]["c"], -np.ones((2, 3)))
    assert_close(solution.bound_multipliers["a"], [-2, 0])


@pytest.mark.parametrize("exp", [reverse_only, forward_only], ids=["custom_vjp", "while_loop"])
class TestOneModeOfDifferentiation:
    def test_in_the_cost_and_a_constraint(self, minimize, exp):
        constraint = Constraint(lambda x: exp(x)[0], upper=1.5)
        solution = minimize(lambda x: jnp.sum(exp(x) - 2 * x), [0, 0], constraints=constraint)
        assert_solved(solution, np.log([1.5, 2]))

    def test_with_no_matrix(self, exp):
        method = ctoa.methods.gradient_descent()
        assert_solved(ctoa.minimize(lambda x: exp(x) - 2 * x, 0.0, method), np.log(2))


def test_scipys_objects_and_dicts():
    def cost(x, centre):
        return squares(x, centre)

    problem = {
        "args": (np.array([3.0, 3, 3, 3, 3]),),
        "bounds": optimize.Bounds(0, [9, 9, 9, 9, 1]),
        "constraints": [
            optimize.LinearConstraint(sparse.csr_array([[1.0, 0, 0, 0, 0]]), ub=2),
            optimize.NonlinearConstraint(lambda x: x[1] ** 2, -np.inf, 2),
            {"type": "ineq", "fun": lambda x, least: x[2] - least, "args": (4,)},
            {"type": "eq", "fun": lambda x: x[3] - 5},
        ],
    }
    assert_solved(ctoa.minimize(cost, np.ones(5), **problem), [2, 2**0.5, 4, 5, 1])


def test_args_of_any_kind_and_aux():
    def cost(x, data, power, name):
        return jnp.sum((x - data[name]) ** power), {"twice": 2 * x, "name": name}

    constraint = Constraint(lambda x, data, *_: x - data["cap"], upper=0)
    data = {"goal": np.array([[1.0, 5], [5, 1]]), "cap": 2.0}
    solution = ctoa.minimize(
        cost, np.zeros((2, 2)), args=(data, 2, "goal"), constraints=constraint, has_aux=True
    )
    assert_solved(solution, [[1, 2], [2, 1]])
    assert_close(solution.multipliers[0], [[0, 6], [6, 0]])
    assert_close(solution.aux["twice"], 2 * solution.x)
    assert solution.aux["name"] == "goal"
