"""Arrays of any make work as NumPy's do, and nothing is misread without a word."""

import dataclasses
import fractions
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ctoa
from tests.helpers import assert_close, assert_solved, hs71, squares

NEWTON = ctoa.methods.newton()


@pytest.mark.parametrize(
    "w",
    [
        pd.Series([0.5, 0.5]),
        pd.Series([1, 2], dtype="Int64"),
        range(2),
        [fractions.Fraction(1, 2), 1],
    ],
)
def test_whatever_holds_numbers_is_a_variable(w):
    solution = ctoa.minimize(
        lambda v: squares(v["w"], 3) + squares(v["b"], 1), {"w": w, "b": 0.0}, NEWTON
    )
    assert solution.success
    assert_close([*solution.x["w"], solution.x["b"]], [3, 3, 1])


def test_a_table_as_the_start_the_bounds_the_limits_and_the_data(minimize):
    table = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]])
    solution = minimize(
        squares,
        0 * table,
        args=(table,),
        bounds=(pd.Series([-9, -9]), table.clip(upper=3.5)),
        constraints=ctoa.Constraint(lambda x, _: x[0], upper=pd.Series([0.5, 9])),
    )
    assert_solved(solution, [[0.5, 2], [3, 3.5]])


def test_a_list_in_args_is_an_array_unless_the_function_takes_it_as_it_is():
    assert_solved(ctoa.minimize(squares, np.zeros(2), NEWTON, args=([1, 2.0],)), [1, 2])
    joined = ctoa.minimize(
        lambda x, a: squares(x, jnp.array(a + a)), np.zeros(2), NEWTON, args=([1.0],)
    )
    assert_solved(joined, 1)
    frame = pd.DataFrame({"a": [1.0, 2.0]})
    by_name = ctoa.minimize(lambda x, f: squares(x, f["a"].values), np.zeros(2), NEWTON, args=frame)
    assert_solved(by_name, [1, 2])


def test_an_object_that_hides_numbers_is_not_left_alone_in_silence():
    @dataclasses.dataclass
    class Plain:
        w: np.ndarray

    x0 = {"a": 0.0, "model": Plain(np.ones(2)), "name": "fit"}
    with pytest.warns(UserWarning, match=r"x0\['model'\]` is a Plain") as caught:
        ctoa.init(lambda v: v["a"] ** 2, x0, NEWTON)
    assert [warning.filename for warning in caught] == [__file__]


def test_pandas_is_not_imported():
    script = "import sys, ctoa; ctoa.init(lambda x: x * x, 1.0); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("bounds", "x"),
    [(((0, 1), (2, 3)), [2, 3]), ([[0, 1], [0, 1]], [0, 1]), ([[0, None], [0, None]], [0, 9])],
)
def test_a_pair_for_each_of_two_variables_gets_a_warning(bounds, x):
    with pytest.warns(UserWarning, match=r"`bounds` is read as \(lower, upper\).*pair for each"):
        assert_solved(ctoa.minimize(squares, [0, 1], NEWTON, args=(9.0,), bounds=bounds), x)


@pytest.mark.parametrize("bounds", [([0, 1], [2, 3]), ((0, 2), (2, 3)), ((1, 0), (2, 3))])
def test_bounds_with_one_reading_get_none(bounds):
    assert_solved(ctoa.minimize(squares, [0, 1], NEWTON, args=(9.0,), bounds=bounds), [2, 3])


def test_a_tuple_of_numbers_with_scipys_bounds():
    bounds = optimize.Bounds([0, 1], [2, 3])
    assert_solved(ctoa.minimize(squares, (0, 1), NEWTON, args=(9.0,), bounds=bounds), [2, 3])


@pytest.mark.parametrize("x0", [[3_000_000_000], 3_000_000_000, np.array([3_000_000_000])])
def test_a_large_integer_does_not_wrap_round_in_float32(x0):
    with jax.enable_x64(False):
        assert_close(ctoa.init(jnp.sum, x0, NEWTON).x, 3e9, 0)


def test_nor_does_one_in_args():
    with jax.enable_x64(False):
        solution = ctoa.minimize(lambda x, n: squares(x, n / 1e9), 0.0, NEWTON, args=np.int64(3e9))
    assert_solved(solution, 3, 1e-4)


def test_strict_promotion_of_types_gives_the_usual_answer_and_derivative():
    with jax.numpy_dtype_promotion("strict"):
        cost, slope = jax.jit(jax.value_and_grad(lambda p: hs71(p).fun))(np.array([25.0, 40.0]))
        run = ctoa.step(ctoa.init(squares, np.ones(2), NEWTON, bounds=(0.5, 2)))
        optimizer = ctoa.as_optax()
        update, _ = optimizer.update(np.ones(2), optimizer.init(np.ones(2)), np.ones(2))
    assert_close([cost, *slope], [17.0140173, 0.5522937, -0.1614686])
    assert_close(run.x, 0.5)
    assert (update < 0).all()
