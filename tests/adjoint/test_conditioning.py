"""Derivatives that do not depend on units, and NaN where they cannot be confirmed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr

import ctoa
from bench import units
from ctoa import Constraint
from tests.helpers import assert_close, jit, squares

pytestmark = pytest.mark.slow

YEARS, READINGS = np.arange(2000.0, 2010), np.array([1.0, 3, 2, 5, 4, 6, 8, 7, 9, 10])
LINE_SLOPES = (YEARS - YEARS.mean()) / 82.5


def slopes(solve, at, x64=True, batch=None):
    """x and its Jacobian by both modes, from a solve that succeeds. `batch` is a 2nd argument."""

    def both(*rest):
        x, forward, success = jax.linearize(
            lambda p: ((s := solve(p, *rest)).x, s.success), jnp.asarray(at), has_aux=True
        )
        zero = jnp.zeros_like(jnp.asarray(at))
        return x, jax.jacfwd(forward)(zero), jax.jacrev(forward)(zero), success

    with jax.enable_x64(x64):
        found = jit(both)() if batch is None else jit(jax.vmap(both))(jnp.array(batch))
    x, forward, reverse, success = jax.device_get(found)
    assert success.all()
    return x, np.stack([forward, reverse])


def assert_all_close(actual, expected, tol=1e-6):
    assert_close(actual, np.broadcast_to(expected, np.shape(actual)), tol)


@pytest.mark.parametrize(
    "limits", [(), Constraint(lambda p: p[1], upper=5)], ids=["free", "limited"]
)
def test_a_line_against_year_numbers_in_float32(limits):
    def fit(y):
        return ctoa.least_squares(lambda p: p[0] + p[1] * YEARS - y, [0, 0], constraints=limits)

    x, found = slopes(fit, READINGS, x64=False)
    assert_close(x[1], LINE_SLOPES @ READINGS, 1e-2)
    assert_all_close(found[:, 1], LINE_SLOPES, 1e-4)


def test_the_same_line_as_a_cost_is_right_or_nan():
    def fit(y, first):
        years = first + jnp.arange(10.0)
        return ctoa.minimize(lambda p: squares(p[0] + p[1] * years, y), [0, 0])

    found = slopes(fit, READINGS, False, [0.0, 2000, 6000, 20000])[1][:, :, 1]
    assert_all_close(found[:, :2], LINE_SLOPES, 1e-3)
    assert not (np.abs(found - LINE_SLOPES) > 1e-3).any()


@pytest.mark.parametrize(("x64", "weights"), [(False, [1, 1e3, 1e-3]), (True, [1e-7, 1e9])])
def test_a_root_whatever_the_weight_of_an_equation(x64, weights):
    def solve(a, k):
        return ctoa.root(lambda x: jnp.array([x[0] + x[1] - a, k * (x[0] + 2 * x[1] - 4)]), [0, 0])

    assert_all_close(slopes(solve, 3.0, x64, weights)[1], [2, -1], 1e-4)


def test_a_stiff_block_does_not_blur_another():
    def solve(s):
        sums = Constraint(lambda x: x.reshape(2, 2).sum(1), 1, 1)
        return ctoa.minimize(
            lambda x: -s @ x - entr(x).sum(), np.full(4, 0.5), bounds=(0, None), constraints=sums
        )

    found = slopes(solve, [0.0, 30, 0, 1], x64=False)[1]
    assert_all_close(found[:, 2, 2], np.e / (1 + np.e) ** 2, 1e-4)


def test_an_answer_at_the_tip_of_a_long_norm_does_not_move():
    def solve(p):
        return ctoa.minimize(lambda x: squares(x, p) + 5 * jnp.linalg.norm(x - 1), np.zeros(9))

    x, found = slopes(solve, 1 + np.linspace(-0.5, 0.5, 9))
    assert_close(x, np.ones(9))
    assert_all_close(found, 0)


@pytest.mark.parametrize("algebra", ["dense", "structured", "matrix_free"])
def test_a_tie_in_a_linear_program_has_no_slope_in_its_prices(algebra):
    def solve(p):
        solver, total = (
            ctoa.methods.interior_point(algebra=algebra),
            Constraint(jnp.sum, p[4], p[4]),
        )
        return ctoa.minimize(
            lambda x: p[:4] @ x, np.zeros(4), solver, bounds=(0, None), constraints=total
        )

    found = slopes(solve, np.ones(5))[1]
    assert_all_close(found[..., :4], 0)
    # Any split of a larger total is optimal. Without a matrix, the scales are only estimates.
    assert_all_close(found[0, :, 4].sum(), 1)
    assert_all_close(found[..., 4], 0.25, 0.05 if algebra == "matrix_free" else 1e-3)


def test_what_a_fit_with_a_redundant_parameter_predicts():
    times = np.arange(1.0, 11)

    def predicted(y):
        fit = ctoa.least_squares(lambda p: p[0] * p[1] * times - y, [1, 2])
        return fit.x.prod()

    with jax.enable_x64(False):
        assert_close(jit(jax.grad(predicted))(np.float32(READINGS)), times / 385, 1e-5)


def test_a_robust_fit_follows_the_scale_of_its_loss():
    def solve(scale):
        return ctoa.least_squares(
            lambda m: m - np.array([0, 0.2, 9]), 0.0, loss="huber", f_scale=scale
        )

    # The outlier pulls with the scale alone, so the mean is (0.2 + scale) / 2.
    x, found = slopes(solve, 1.0)
    assert_close([x, *found], [0.6, 0.5, 0.5])


def above_a_parabola(rows, bounds=None, algebra="auto"):
    """With v = u², the least of (u - p)²/2 + v is at u = p/3."""

    def solve(shift, p):
        return ctoa.minimize(
            lambda x: (x[0] - p - shift) ** 2 / 2 + x[1],
            [0, 1],
            ctoa.methods.interior_point(algebra=algebra),
            bounds=bounds,
            constraints=Constraint(lambda x: rows(*x), lower=0),
        )

    return solve


@pytest.mark.parametrize(
    "solve",
    [
        above_a_parabola(lambda u, v: jnp.array([v - u**2, v + u**2])),
        above_a_parabola(lambda u, v: v - u**2, bounds=(np.array([-np.inf, 0]), None)),
        lambda shift, p: ctoa.minimize(
            lambda x: squares(x, p + shift) / 2 + jnp.abs(x[0] ** 2 + 0 * x[1]), [0, 0]
        ),
    ],
    ids=["two rows", "a row and a bound", "the pieces of a kink"],
)
def test_limits_that_touch_give_the_right_slope_or_none(solve):
    found = slopes(solve, 0.0, batch=[0, 1e-5, 0.1])[1][..., 0]
    assert not (np.abs(found[:, 0] - 1 / 3) > 1e-3).any()
    assert_all_close(found[:, 1:], 1 / 3, 1e-3)


@pytest.mark.parametrize("algebra", ["dense", "structured"])
def test_a_curved_row_that_is_stated_twice_keeps_its_curvature(algebra):
    solve = above_a_parabola(lambda u, v: jnp.array([1, 3]) * (v - u**2), algebra=algebra)
    assert_all_close(slopes(solve, 0.0, False, [0, 1e-3, 1])[1][..., 0], 1 / 3, 3e-3)


def test_a_kink_that_is_not_lifted_has_no_slope_to_give():
    def solve(p):
        return ctoa.minimize(lambda x: jnp.maximum(x, -x) + (x - p) ** 2, 0.0, lift_kinks=False)

    assert np.isnan(slopes(solve, 0.0)[1]).all()


@pytest.mark.parametrize(
    ("family", "bits"), [("redundant", 32), ("curved", 64), ("stiff", 64), ("fit", 32)]
)
def test_random_problems_in_random_units(family, bits):
    # The later draws include softmaxes whose cost is tiny beside their rows.
    seeds = [*range(40), *range(10100, 10140)]
    assert set(units.verdicts(family, bits, seeds)) == {"right"}


@pytest.mark.parametrize(
    ("stages", "order", "x64", "tol"), [(1000, 1, True, 1e-6), (100, 2, False, 1e-3)]
)
def test_a_long_chain_of_states_that_cost_nothing(stages, order, x64, tol):
    """The pushes nearest to the wanted ones that end at rest are a projection of those."""
    load, dt = np.cos(np.arange(stages) / 9), 5 / stages

    def pushed(wanted):
        def gaps(v):
            rises = jnp.diff(v[1:], prepend=0.0, axis=1)
            return jnp.append(rises - dt * v[:-1], v[1:, -1])

        start = np.zeros((1 + order, stages))
        solution = ctoa.minimize(
            lambda v: squares(v[0], wanted), start, constraints=Constraint(gaps, 0, 0)
        )
        return solution.x[0] @ load

    ends = np.vander(np.arange(stages), order)
    with jax.enable_x64(x64):
        found = jax.device_get(jit(jax.grad(pushed))(np.sin(np.arange(stages))))
    assert_close(found, load - ends @ np.linalg.lstsq(ends, load)[0], tol)
