"""An eager call reuses compiled code by what its functions compute, and never a stale answer."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from scipy import optimize

import ctoa
from ctoa._backend import cache, reuse
from tests.helpers import assert_close, assert_solved, squares

pytestmark = pytest.mark.slow

NEWTON = ctoa.methods.newton()
TARGET = 1.0


class Settings:
    centre = 1.0


def test_a_changed_global_list_or_attribute_changes_the_answer(monkeypatch, solves_compiled):
    box, settings = [1.0], Settings()
    costs = [
        lambda x: squares(x, TARGET),
        lambda x: squares(x, box[0]),
        lambda x: squares(x, settings.centre),
    ]
    for value in (1.0, 5.0, 7.0):
        monkeypatch.setitem(globals(), "TARGET", value)
        box[0] = settings.centre = value
        for cost in costs:
            assert_solved(ctoa.minimize(cost, 0.0, NEWTON), value)
        assert_solved(
            ctoa.minimize(lambda x, s: squares(x, s.centre), 0.0, NEWTON, args=settings), value
        )
    assert len(solves_compiled) == 2


@pytest.mark.parametrize("x64", [False, True])
def test_an_array_that_is_changed_in_place_changes_the_answer(x64, solves_compiled):
    target = np.ones(2)

    def cost(x):
        return squares(x, target)

    with jax.enable_x64(x64):
        for value in (1, 5):
            target[:] = value
            assert_solved(ctoa.minimize(cost, np.zeros(2), NEWTON), value, 1e-4)
    assert len(solves_compiled) == 1


@pytest.mark.parametrize("source", ["args", "closure", "attribute", "jit"])
def test_a_change_in_place_is_seen_although_a_jitted_function_holds_the_array(source):
    target = np.ones(2)
    model = types.SimpleNamespace(data={"target": target})
    solve = {
        "args": lambda: ctoa.minimize(squares, np.zeros(2), NEWTON, args=target),
        "closure": lambda: ctoa.minimize(lambda x: squares(x, target), np.zeros(2), NEWTON),
        "attribute": lambda: ctoa.minimize(
            lambda x: squares(x, model.data["target"]), np.zeros(2), NEWTON
        ),
        "jit": jax.jit(lambda: ctoa.minimize(squares, np.zeros(2), NEWTON, args=target)),
    }[source]
    with jax.enable_x64(False):
        unrelated = jax.jit(lambda x: x + target)
        unrelated(0.0)
        target[:] = 5
        assert_solved(solve(), 5, 1e-4)


def test_every_way_in_sees_a_change():
    box, optimizer = [0.0], ctoa.as_optax(NEWTON)

    def cost(x):
        return squares(x, box[0])

    for box[0] in (1.0, 5.0):
        x = np.zeros(1)
        by_scipy = optimize.minimize(cost, x, method=ctoa.scipy_method, options={"solver": NEWTON})
        by_hand = ctoa.step(ctoa.init(cost, x, NEWTON))
        path = ctoa.flow(cost, x, NEWTON, ts=[0, 30])
        update, _ = optimizer.update(jax.grad(cost)(x), optimizer.init(x), x, value_fn=cost)
        assert_close([by_scipy.x, by_hand.x, path.x[-1], optax.apply_updates(x, update)], box[0])


def in_bodies(x, number, array):
    def scanned(total, row):
        return total + squares(x, number + array + row), None

    branched = lax.cond(x[0] < 99, lambda: squares(x, number + array), lambda: 0.0)
    jitted = jax.jit(lambda x: squares(x, number + array))(x)
    return lax.scan(scanned, branched + jitted, jnp.zeros(2))[0]


@pytest.mark.parametrize(
    "cost", [lambda x, a, b: squares(x, a + b), in_bodies], ids=["flat", "nested"]
)
def test_a_new_lambda_compiles_once_for_arrays_and_twice_for_floats(cost, solves_compiled):
    def solve(number, array):
        return ctoa.minimize(lambda x: cost(x, jnp.asarray(number), array), np.zeros(2), NEWTON)

    for k in range(3):
        assert_solved(solve(0.5, np.array([k, 2.0])), [k + 0.5, 2.5])
    assert len(solves_compiled) == 1
    for k in range(3):
        assert_solved(solve(k + 0.25, np.zeros(2)), k + 0.25)
    assert len(solves_compiled) == 2


def test_data_that_only_a_custom_rule_holds_changes_the_answer(solves_compiled):
    box = [0.0]

    def cost(x):
        @jax.custom_jvp
        def slope_alone(x):
            return 1e-30 * x

        slope_alone.defjvp(lambda x, t: (slope_alone(*x), 2 * (x[0] - box[0]) * t[0]))
        return slope_alone(x) + 0 * jax.nn.relu(x)

    solver = ctoa.Solver(ctoa.slfs.Cost(), NEWTON.control, ctoa.steps.Fixed())
    for box[0] in (1.0, 5.0, 1.0):
        assert_solved(ctoa.minimize(cost, 0.0, solver), box[0])
    assert len(solves_compiled) == 2


def test_indices_keep_a_solve_sparse_and_new_data_reuses_it(solves_compiled):
    n, rng = 400, np.random.default_rng(0)

    def solve(partners, weights, target):
        def cost(x):
            return jnp.sum(weights * (x - target) ** 2) + squares(x, x[partners])

        solution = ctoa.minimize(cost, np.zeros(n), NEWTON)
        assert (solution.stats["algebra"], solution.steps) == ("structured", 1)
        assert_close(jax.grad(cost)(solution.x), 0)

    partners = rng.permutation(n)
    for _ in range(2):
        solve(partners, rng.uniform(1, 2, n), rng.normal(size=n).clip(0))
    assert len(solves_compiled) == 1
    partners[:] = rng.permutation(n)
    solve(partners, rng.uniform(1, 2, n), rng.normal(size=n))


def test_eager_calls_compile_once_for_each_pattern_of_limits(solves_compiled):
    def solve(k, lower):
        constraint = ctoa.Constraint(lambda x, *_: jnp.sum(x), lower, k)
        options = {"args": (np.full(2, 2.0 * k), 1.0 + k), "tol": 1e-8 / k, "max_steps": 99 + k}
        options |= {"bounds": (-k, 3 * k), "constraints": constraint}
        return ctoa.minimize(lambda x, c, weight: weight * squares(x, c), [k, 0], **options)

    for k in range(1, 201):
        assert_solved(solve(k, -k), [k / 2, k / 2])
    assert len(solves_compiled) == 1
    for k in range(1, 4):
        assert_solved(solve(k, k), [k / 2, k / 2])
    assert len(solves_compiled) == 2


def test_what_is_kept_is_bounded_and_holds_no_function(monkeypatch, solves_compiled):
    for module in (cache, reuse):
        monkeypatch.setattr(module, "REMEMBERED", 2)
    held = []
    for power in (2, 4, 6):

        def cost(x, power=power):
            return (x - 1) ** 2 + (x - 1) ** power

        held.append(weakref.ref(cost))
        assert_solved(ctoa.minimize(cost, 0.0, NEWTON), 1)
    del cost
    gc.collect()
    assert [ref() for ref in held] == [None] * 3
    assert (len(solves_compiled), len(cache._compiled), len(reuse._variants)) == (3, 2, 2)
