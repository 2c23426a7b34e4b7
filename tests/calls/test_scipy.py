"""`scipy.optimize.minimize(..., method=ctoa.scipy_method)`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import ctoa
from tests.helpers import assert_close, rosenbrock, squares

minimize = functools.partial(optimize.minimize, method=ctoa.scipy_method)
NEWTON = {"solver": ctoa.methods.newton()}


def test_it_agrees_with_slsqp_in_float64_whatever_the_setting_of_jax():
    problem = {
        "args": (np.array([1, 2.5]),),
        "bounds": [(0, None), (0, None)],
        "constraints": [
            {"type": "ineq", "fun": lambda x, a: x[0] - a * x[1] + 2, "args": (2,)},
            optimize.LinearConstraint([[1, 2], [1, -2]], ub=[6, 2]),
            optimize.NonlinearConstraint(lambda x: x @ x, 0, 4.5),
        ],
    }
    expected = optimize.minimize(squares, [2, 0], method="SLSQP", tol=1e-12, **problem)
    with jax.enable_x64(False):
        result = minimize(squares, [2, 0], **problem)
        assert jnp.zeros(()).dtype == np.float32
    assert isinstance(result, optimize.OptimizeResult) and result.success is True
    assert result.status == 0 and result.nfev > result.nit > 0 and result.maxcv < 1e-8
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    assert_close([*result.x, result.fun], [*expected.x, expected.fun])
    assert_close(result.jac, 2 * (result.x - [1, 2.5]), 1e-12)


def test_a_function_that_returns_its_gradient_and_options(capsys):
    options = NEWTON | {"maxiter": 3, "disp": True, "eps": 1e-8}
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: eps"):
        result = minimize(jax.value_and_grad(rosenbrock), [-1.2, 1], jac=True, options=options)
    assert (result.success, result.nit, result.status) == (False, 3, ctoa.Status.MAX_STEPS)
    assert "MAX_STEPS" in capsys.readouterr().out and "step limit" in result.message


def test_both_kinds_of_callback():
    path = []
    result = minimize(rosenbrock, [-1.2, 1], callback=path.append, options=NEWTON)
    assert result.success and len(path) == result.nit
    assert_close(path[-1], [1, 1])

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    early = minimize(rosenbrock, [-1.2, 1], callback=stop, options=NEWTON)
    assert (early.status, early.success) == (99, False) and early.nit < result.nit
    assert 0.1 < early.fun < 1


def test_a_sparse_linear_constraint_keeps_its_structure():
    n = 5000
    rising = optimize.LinearConstraint(
        sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), 0
    )
    readings = np.linspace(0, 99, n) + np.random.default_rng(0).normal(size=n)
    result = minimize(squares, np.zeros(n), args=(readings,), constraints=rising)
    assert result.success and result.solution.stats["algebra"] == "structured"
    assert_close(result.x, optimize.isotonic_regression(readings).x, 1e-4)


def test_bounds_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="pair for each of the 3 variables"):
        minimize(squares, [1, 2, 3], bounds=[(0, 1), (0, 1)])


def test_a_jitted_cost_that_was_first_called_in_float32():
    target = np.array([1 / 3, 2 / 3])
    cost = jax.jit(lambda x: squares(x, target))
    with jax.enable_x64(False):
        cost(np.zeros(2))
        assert_close(minimize(cost, [0, 0], options=NEWTON).x, target, 1e-12)


def test_a_constant_cost_asks_for_a_feasible_point():
    result = minimize(lambda x: 0, [0, 0], constraints={"type": "EQ", "fun": lambda x: x.sum() - 1})
    assert result.success and result.fun == 0
    assert_close([result.x.sum(), *result.jac], [1, 0, 0])


def test_a_function_that_returns_its_gradient_compiles_once(solves_compiled):
    for _ in range(2):
        assert minimize(jax.value_and_grad(rosenbrock), [-1.2, 1], jac=True, options=NEWTON).success
    assert len(solves_compiled) == 1


def test_a_stop_is_no_success_even_at_the_answer():
    def stop(x):
        raise StopIteration

    result = minimize(squares, [1, 2], callback=stop, options=NEWTON)
    assert (result.success, result.status, result.nit) == (False, 99, 1)
    assert_close(result.x, 0)


def test_a_callback_of_two_arguments_is_called_and_can_stop():
    seen = []

    def watch(x, state):
        seen.append(state.fun - rosenbrock(x))
        return state.nit == 3

    result = minimize(rosenbrock, [-1.2, 1], callback=watch, options=NEWTON)
    assert (result.success, result.nit, len(seen)) == (False, 3, 3)
    assert_close(seen, 0)


def test_keep_feasible_on_a_constraint_gets_a_warning():
    above = optimize.LinearConstraint([[1, 1]], 1, keep_feasible=True)
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        assert_close(minimize(squares, [1, 2], constraints=above).x, 0.5)


def test_an_unknown_key_of_a_constraint_dict_is_named():
    misspelt = {"type": "ineq", "fun": lambda x, least=0: x - least, "arg": (2,)}
    with pytest.raises(ValueError, match=r"constraints\[0\].*unknown key 'arg'.*'args'"):
        ctoa.minimize(lambda x: x**2, 1.0, constraints=misspelt)
