"""abs, max and norms, as people write them, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint
from tests.helpers import assert_close, assert_solved, jit, squares

pytestmark = pytest.mark.slow

TARGET = np.array([3, 0.2, -2])
POINTS = np.array([[0, 0], [1, 0], [-1, 0.1]])


def lasso(x, target=TARGET, weight=1.0):
    return squares(x, target) / 2 + jnp.sum(weight * jnp.abs(x))


def with_slope(solve, at):
    slope, solution = jit(jax.jacrev(lambda p: ((s := solve(p)).x, s), has_aux=True))(at)
    return solution, slope


def added_variables(cost, x0=TARGET, *solver, **options):
    return ctoa.init(cost, x0, *solver, **options)._carry.course.point.x.size - np.size(x0)


@pytest.mark.parametrize("solver", [None, ctoa.methods.sqp()], ids=["default", "sqp"])
def test_a_lasso(minimize, solver):
    solution = minimize(lasso, np.zeros(3), solver)
    assert_solved(solution, [2, 0, -1], 1e-8)
    assert (solution.multipliers, solution.bound_multipliers.shape) == ((), (3,))
    assert_close(solution.fun, 4.02)


@pytest.mark.parametrize("x64", [True, False])
def test_its_slopes(x64):
    with jax.enable_x64(x64):
        solution, slope = with_slope(lambda p: ctoa.minimize(lasso, np.zeros(3), args=(p,)), TARGET)
    assert_solved(solution, [2, 0, -1], 1e-4)
    assert_close(slope, np.diag([1, 0, 1]), 1e-4)


def test_a_limit_on_turnover():
    def solve(most):
        turnover = Constraint(lambda w: jnp.sum(jnp.abs(w - np.array([0.6, 0.3, 0.1]))), upper=most)
        cost = lambda w: jnp.sum(np.array([3, 2, 1]) * w**2)  # noqa: E731
        return ctoa.minimize(
            cost, np.ones(3) / 3, constraints=[Constraint(jnp.sum, 1, 1), turnover]
        )

    solution, slope = with_slope(solve, 0.2)
    assert_solved(solution, [0.5, 0.3, 0.2])
    assert_close(solution.multipliers, [-1.7, 1.3])
    assert_close(slope, [-0.5, 0, 0.5])


def test_a_limit_on_the_least_entry():
    def solve(least):
        return ctoa.minimize(jnp.sum, np.arange(5.0), constraints=Constraint(jnp.min, lower=least))

    solution, slope = with_slope(solve, -20.0)
    assert_solved(solution, -20)
    assert_close([solution.fun, *solution.multipliers, *slope], [-100, -5, 1, 1, 1, 1, 1])


def test_the_larger_of_two_parabolas():
    solution, slope = with_slope(
        lambda p: ctoa.minimize(lambda x: jnp.maximum(x**2, (x - p) ** 2), 5.0), 2.0
    )
    assert_solved(solution, 1)
    assert_close(slope, 0.5)


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
@pytest.mark.parametrize("shift", [0.0, 7.3])
def test_a_sum_of_distances_that_is_least_on_its_kink(shift, x64, tol):
    def solve(first):
        points = jnp.asarray(POINTS + shift).at[0].set(first)
        return ctoa.minimize(lambda x: jnp.linalg.norm(x - points, axis=1).sum(), [0.5, 2.0])

    with jax.enable_x64(x64):
        solution, slope = with_slope(solve, np.full(2, shift))
    assert_solved(solution, shift, tol)
    assert_close(slope, np.eye(2), 10 * tol)


def test_a_kink_that_is_no_minimum(minimize):
    solution = minimize(lambda x: -jnp.abs(x), 0.0, bounds=(-1, 2))
    assert solution.success and solution.x in (-1, 2)


SHRUNK = TARGET * (1 - 1 / np.linalg.norm(TARGET))
FORMS = {
    "the 1-norm": (lambda x: jnp.linalg.norm(x, 1), [2, 0, -1], 3),
    "the 2-norm": (jnp.linalg.norm, SHRUNK, 1),
    "a root of a product": (lambda x: jnp.sqrt(x @ x), SHRUNK, 1),
    "a heavy 2-norm": (lambda x: 9 * jnp.linalg.norm(x), 0, 1),
    "the ∞-norm": (lambda x: 2 * jnp.linalg.norm(x, np.inf), [1.5, 0.2, -1.5], 1),
    "relu": (lambda x: jax.nn.relu(x).sum(), [2, 0, -2], 3),
    "less a minimum": (lambda x: -jnp.minimum(x, 1).sum(), [3, 1, -1], 3),
    "clip": (lambda x: jnp.clip(x, 0, 9).sum(), [2, 0, -2], 3),
    "less a clip": (lambda x: -jnp.clip(x, -9, 1).sum(), [3, 1, -1], 3),
    "nested": (lambda x: 2 * jnp.maximum(jnp.abs(x).sum() - 3.5, 0), [2.25, 0, -1.25], 4),
    "a squared 1-norm": (lambda x: jnp.abs(x).sum() ** 2 / 2, [4 / 3, 0, -1 / 3], 3),
    "a part of one": (lambda x: jnp.abs(x)[1:].mean(), [3, 0, -1.5], 3),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_proximal_point(name):
    penalty, x, added = FORMS[name]
    solution = ctoa.minimize(lambda x: squares(x, TARGET) / 2 + penalty(x), np.zeros(3))
    assert_solved(solution, x)
    assert added_variables(penalty) == added


UNLIFTED = {
    "a squared norm": lambda x: jnp.linalg.norm(x) ** 2,
    "a squared modulus": lambda x: jnp.sum(jnp.abs(x) ** 2) + jnp.sum(jnp.abs(x + 1j) ** 2),
    "a squared hinge": lambda x: jnp.sum(jnp.maximum(x, 0) ** 2),
    "a rounded norm": lambda x: jnp.sqrt(x @ x + 1e-3),
    "logsumexp": jax.nn.logsumexp,
    "logsumexp by hand": lambda x: (top := x.max()) + jnp.log(jnp.exp(x - top).sum()),
    "softplus by hand": lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))),
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, x * x / 2, jnp.abs(x) - 0.5).sum(),
    "a network": lambda x: x[0] * jax.nn.relu(x[1] - x[2]),
    "a concave use": lambda x: -jnp.abs(x).sum(),
}


@pytest.mark.parametrize("name", UNLIFTED)
def test_what_is_smooth_or_not_convex_is_left_alone(name):
    def text(lift):
        return str(
            jax.make_jaxpr(lambda x: ctoa.init(UNLIFTED[name], x, lift_kinks=lift).x)(TARGET)
        )

    assert text(True) == text(False)


def test_a_keyword_or_a_part_of_ones_own_turns_it_off():
    class Same(ctoa.steps.Backtracking):
        pass

    class Own(ctoa.steps.Backtracking):
        def jump(self, *arguments):
            return super().jump(*arguments)

    default = ctoa.methods.interior_point()
    assert added_variables(lasso, TARGET, default) == 3
    assert added_variables(lasso, lift_kinks=False) == 0
    assert added_variables(lasso, TARGET, ctoa.Solver(default.slf, default.control, Same())) == 3
    assert added_variables(lasso, TARGET, ctoa.Solver(default.slf, default.control, Own())) == 0
    assert "kink" in ctoa.minimize(lasso, np.zeros(3), lift_kinks=False).message


def test_the_sign_of_a_traced_weight_is_checked_entry_by_entry():
    weights = np.array([[1.0, 1, 1], [0, 1, 0], [-1, 1, 1], [5, 5, 5]])
    solve = jax.vmap(lambda w: ctoa.minimize(lasso, np.ones(3), args=(TARGET, w)))
    solution = jit(solve)(weights)
    assert solution.success.all()
    assert_close(solution.x, [[2, 0, -1], [3, 0, -2], [4, 0, -1], [0, 0, 0]])


def test_a_norm_between_two_limits_is_lifted_only_if_the_lower_says_nothing():
    def solve(lower):
        ring = Constraint(lambda x: jnp.abs(x).sum(), lower, lower + 3)
        return ctoa.minimize(lambda x: squares(x, TARGET), TARGET, constraints=ring)

    solution = jit(jax.vmap(solve))(np.array([0, 8.2]))
    assert solution.success.all()
    assert_close(solution.x, [[2, 0, -1], [4, 1.2, -3]])


def test_traces_steps_aux_and_warm_starts_are_in_the_users_terms():
    def cost(x, weight):
        return lasso(x, TARGET, weight), jnp.abs(x)

    options = {"has_aux": True, "record": True, "max_steps": 30}
    cold = ctoa.minimize(cost, np.ones(3), args=(1.0,), **options)
    rows = cold.trace.x[: cold.steps + 1]
    assert_close(cold.trace.fun[: cold.steps + 1], jax.vmap(lasso)(rows), 1e-12)
    assert_close(cold.aux, [2, 0, 1])
    assert_close(ctoa.step(ctoa.init(cost, np.ones(3), args=(1.0,), **options)).x, rows[1])
    warm = ctoa.minimize(cost, np.ones(3), args=(1.1,), warm_start=cold, **options)
    assert_solved(warm, [1.9, 0, -0.9])
    assert warm.steps < cold.steps


def test_the_slope_of_the_cost_in_a_weight():
    least = jax.grad(lambda w: ctoa.minimize(lasso, np.zeros(3), args=(TARGET, w)).fun)
    assert_close(jit(least)(np.ones(3)), [2, 0, 1])
