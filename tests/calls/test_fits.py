"""Fits, their covariances and roots, against SciPy and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, forward_only, jit, reverse_only

T = np.linspace(0, 4, 30)
START = np.array([1.0, 1.0, 0.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def curve(p, exp=jnp.exp):
    return p[0] * exp(-p[1] * T) + p[2]


READINGS = curve([2, 1.3, 0.5], np.exp) + 0.05 * np.random.default_rng(0).normal(size=30)
SPOILT = READINGS + 2 * (np.arange(30) % 9 == 4)


def misfit(p, y=READINGS):
    return curve(p) - y


def by_scipy(y=READINGS, **options):
    return optimize.least_squares(lambda p: curve(p, np.exp) - y, START, "cs", **TIGHT, **options)


def by_curve_fit(model, start, y=READINGS, **options):
    return optimize.curve_fit(
        lambda _, *p: model(p), T, y, start, method="trf", jac="cs", **TIGHT, **options
    )[1]


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_fit_and_its_covariance_are_scipys(loss):
    options = {"loss": loss, "f_scale": 0.2}
    fit, expected = (
        ctoa.least_squares(misfit, START, args=(SPOILT,), **options),
        by_scipy(SPOILT, **options),
    )
    assert_solved(fit, expected.x)
    assert_close(fit.fun, expected.cost, 1e-10)
    spread = by_curve_fit(lambda p: curve(p, np.exp), START, SPOILT, **options)
    np.testing.assert_allclose(
        ctoa.covariance(misfit, fit, args=(SPOILT,), **options), spread, 1e-5
    )


def test_a_bounded_fit_is_scipys_and_its_covariance_that_of_the_rest():
    bounds = [0, 0, -1], [9, 1.1, 9]
    fit = ctoa.least_squares(misfit, START, bounds=bounds)
    assert_solved(fit, by_scipy(bounds=bounds).x)
    assert fit.x[1] == 1.1 and fit.bound_multipliers[1] > 0
    expected = np.zeros((3, 3))
    expected[::2, ::2] = by_curve_fit(lambda p: curve([p[0], 1.1, p[1]], np.exp), [1, 0])
    np.testing.assert_allclose(ctoa.covariance(misfit, fit, bounds=bounds), expected, 1e-5)
    # As the manual says, curve_fit ignores the bound, and so is wider.
    ignoring = by_curve_fit(lambda p: curve(p, np.exp), START, bounds=bounds)
    np.testing.assert_allclose(ctoa.covariance(misfit, fit), ignoring, 1e-5)
    assert np.all(np.diag(ignoring) > np.diag(expected))


def test_a_fit_under_constraints_and_its_covariance():
    limits = [Constraint(lambda p: p[0] + p[2], upper=2.3), Constraint(lambda p: p[1], upper=9)]
    fit = ctoa.least_squares(misfit, START, constraints=limits)
    reduced = optimize.least_squares(lambda p: misfit([*p, 2.3 - p[0]]), [1, 1], **TIGHT).x
    assert_solved(fit, [*reduced, 2.3 - reduced[0]])
    basis = np.array([[1, 0], [0, 1], [-1, 0]])
    spread = basis @ by_curve_fit(lambda p: curve([*p, 2.3 - p[0]], np.exp), [1, 1]) @ basis.T
    np.testing.assert_allclose(ctoa.covariance(misfit, fit, constraints=limits), spread, 1e-5)


def test_what_the_data_does_not_determine_has_an_infinite_variance():
    def twice(p):
        return misfit([p[0] + 3 * p[3], p[1], p[2]]) + 0 * p[4]

    fit = ctoa.least_squares(twice, np.ones(5))
    assert fit.success
    assert_close(fit.fun, by_scipy().cost, 1e-12)
    found, expected = ctoa.covariance(twice, fit), by_curve_fit(lambda p: curve(p, np.exp), START)
    assert np.isinf(np.diag(found)).tolist() == [True, False, False, True, True]
    np.testing.assert_allclose(found[1:3, 1:3], expected[1:, 1:], 1e-5)


def test_a_batch_of_fits_in_float32_with_known_errors():
    def fitted(y):
        fit = ctoa.least_squares(misfit, START, args=(y,))
        return fit, ctoa.covariance(misfit, fit, args=(y,), absolute_sigma=True)

    with jax.enable_x64(False):
        fits, spreads = jit(jax.vmap(fitted))(np.stack([READINGS, SPOILT, READINGS * np.nan]))
    assert fits.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.NOT_FINITE]
    assert_close(fits.x[:2], [by_scipy().x, by_scipy(SPOILT).x], 1e-3)
    expected = by_curve_fit(lambda p: curve(p, np.exp), START, absolute_sigma=True)
    np.testing.assert_allclose(spreads[0], expected, 1e-3)


def test_the_condition_number_is_not_squared():
    powers = np.vander(np.linspace(0, 1, 40), 14)  # Its condition number is 4e9.
    assert_solved(ctoa.least_squares(lambda p: powers @ (p - 1), np.zeros(14)), 1, 1e-4)


@pytest.mark.parametrize("exp", [forward_only, reverse_only])
def test_residuals_with_one_mode_of_differentiation(exp):
    fit = ctoa.least_squares(lambda p: curve(p, exp) - READINGS, START, bounds=(-2, 2.5))
    assert_solved(fit, by_scipy().x)


def test_pytrees_complex_residuals_and_aux():
    def residuals(v):
        return {"a": v["a"] - 1, "b": [v["b"] * 1j - 2j, v["b"] - 4]}, ("label", v["a"])

    fit = ctoa.least_squares(residuals, {"a": np.zeros(2), "b": 0.0}, has_aux=True)
    assert fit.success and fit.aux[0] == "label"
    assert_close([*fit.aux[1], fit.x["b"], fit.fun], [1, 1, 3, 1])


@pytest.mark.parametrize("start", [np.zeros(4), np.ones(4)], ids=["zeros", "equal terms"])
def test_a_symmetric_start_does_not_end_on_its_saddle(start):
    def two_rates(p):
        return (
            p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - np.exp(-T / 2) - np.exp(-3 * T)
        )

    fit = ctoa.least_squares(two_rates, start)
    assert fit.success
    assert_close(np.sort(fit.x), [0.5, 1, 1, 3])


def test_derivatives_are_exact_where_the_residuals_are_large():
    slope = jit(
        jax.jacrev(
            lambda s: (
                ctoa.least_squares(misfit, START, args=(READINGS + s * (SPOILT - READINGS),)).x
            )
        )
    )(1.0)
    ends = [by_scipy(READINGS + s * (SPOILT - READINGS)).x for s in (1 + 1e-3, 1 - 1e-3)]
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-3, 1e-3)


def test_unrolled_steps_a_warm_start_and_another_solver():
    def level(c, **options):
        return ctoa.least_squares(misfit, START, args=(READINGS + c,), **options)

    assert_close(
        jit(jax.grad(lambda c: level(c, adjoint="unrolled", max_steps=12).x[2]))(0.0), 1, 1e-4
    )
    other = ctoa.least_squares(misfit, START, ctoa.methods.newton())
    assert_solved(other, by_scipy().x)
    assert level(0.0, warm_start=other).steps == 0


def test_a_large_sparse_fit():
    def chain(x):
        return 10 * (x[1:] - x[:-1] ** 2), 1 - x

    fit = ctoa.least_squares(chain, np.full(3000, 0.5), bounds=(0, 2))
    assert fit.stats["algebra"] == "structured"
    assert_solved(fit, 1)


def test_a_root_and_its_slope():
    def solve(p):
        return ctoa.root(lambda x: (x @ x - p, x[0] - x[1]), [-1.0, 3.0], bounds=(0, None))

    slope, solution = jit(jax.jacrev(lambda p: ((s := solve(p)).x, s), has_aux=True))(8.0)
    assert_solved(solution, 2, 1e-8)
    assert_close([*slope, solution.infeasibility], [1 / 8, 1 / 8, 0], 1e-8)


ROOTS = {
    "a maximum of the residual": (lambda x: x * x - 1, 0.0, Status.SUCCESS, 1),
    "a tiny function": (lambda x: 1e-12 * (x - 3), 0.0, Status.SUCCESS, 3),
    "a huge one": (lambda x: 1e12 * (x * x - 2), 1.0, Status.SUCCESS, 2**0.5),
    "a double root": (lambda x: (x - 1) ** 2, 3.0, Status.SUCCESS, 1),
    "no root": (lambda x: x * x + 1, 3.0, Status.INFEASIBLE, 0),
    "a tiny function with none": (lambda x: 1e-12 * (x * x + 1), 3.0, Status.INFEASIBLE, 0),
    "equations that conflict": (lambda x: (x - 1, x - 2), 0.0, Status.INFEASIBLE, 1.5),
    "a root beyond the bounds": (lambda x: x - 99, 0.0, Status.INFEASIBLE, 9),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.slow
def test_success_means_a_root(name, x64):
    fn, start, status, size = ROOTS[name]
    with jax.enable_x64(x64):
        solution = ctoa.root(fn, start, bounds=(-9, 9))
    assert solution.status == status
    assert_close(abs(solution.x), size, 1e-4 if x64 else 1e-2)


def test_a_function_that_only_dies_away_has_no_root():
    assert not ctoa.root(jnp.exp, 0.0).success


def test_a_root_by_another_solver_and_under_a_constraint():
    above = Constraint(lambda x: x, lower=0.5)
    assert_solved(ctoa.root(lambda x: x**3 - x, 0.7, constraints=above), 1)
    assert ctoa.root(lambda x: x * x + 1, 3.0, ctoa.methods.newton()).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ctoa.least_squares(misfit, START, loss="l1"), "`loss` must be one of"),
        (lambda: ctoa.least_squares(misfit, START, f_scale=0), "`f_scale` must be positive"),
        (lambda: ctoa.least_squares(lambda p: np.exp(p), START), "`residuals` hands a JAX value"),
        (
            lambda: ctoa.least_squares(misfit, START, loss=lambda z: [np.sqrt(z)] * 3),
            "^`loss` must",
        ),
        (lambda: ctoa.least_squares(misfit, START, loss=lambda z: np.ones(30)[z > 1]), "^`loss`"),
        (lambda: ctoa.least_squares(misfit, START, loss=jnp.log1p), "^`loss` must take"),
        (lambda: ctoa.root(lambda p: None, START), "`fn` must return an array"),
        (lambda: ctoa.covariance(misfit, START), "`solution` must be a Solution"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_a_fit_and_a_root_through_an_integrator_with_reverse_mode_only():
    times = np.arange(1.0, 5)

    def compute_misfit(rate):
        term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=times)
        found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, 1.0, args=rate, saveat=saved)
        return found.ys - np.exp(-times)

    fit = ctoa.least_squares(compute_misfit, 0.5)
    assert_solved(fit, 1)
    expected = 1 / np.sum((times * np.exp(-times)) ** 2)
    assert_close(ctoa.covariance(compute_misfit, fit, absolute_sigma=True), expected, 1e-5)
    assert (
        jax.eval_shape(lambda: ctoa.root(lambda rate: compute_misfit(rate)[0], 0.5).x).shape == ()
    )
