"""SUCCESS from a root or a fit is true in any units. The answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from bench import claims
from ctoa import Constraint, Status
from tests.helpers import forward_only, jit, reverse_only

T = np.linspace(0, 4, 50)
slow = pytest.mark.slow


@pytest.fixture(params=["eager", pytest.param("jit", marks=slow)])
def run(request):
    return lambda call, fn, x0: (
        call(fn, x0) if request.param == "eager" else jit(lambda x: call(fn, x))(x0)
    )


def test_an_equation_that_is_off_by_all_its_terms_does_not_hold(run):
    def salt(x):
        a, b, h, o = x
        return a + b - 0.1, h + 0.1 - o - b, h * o - 1e-14, 1.8e-5 * a - b * h

    with jax.enable_x64(False):
        found = run(ctoa.root, salt, np.array([0, 0.1, 1e-7, 1e-7]))
    assert not found.success or found.x[2] == pytest.approx(1.342e-9, rel=1e-2, abs=0)


def test_a_tiny_root_is_not_taken_for_the_origin(run):
    found = run(ctoa.root, lambda x: (x[0] - x[1], x[0] * x[1] - 8e-28), np.full(2, 1e-3))
    assert found.success
    np.testing.assert_allclose(found.x, 8e-28**0.5, 1e-7)


def test_the_end_of_a_valley_is_no_success(run):
    def misfit(p):
        return p[0] - p[1] * jnp.exp(-p[2] * T) - (823.5 - 5.3 * np.exp(-8.2 * T))

    found = run(ctoa.least_squares, misfit, np.ones(3))
    assert not found.success or np.allclose(found.x, [823.5, 5.3, 8.2])


@pytest.mark.parametrize(
    ("name", "bits", "form", "least_right"),
    [
        ("mixed", 32, "default", 30),
        ("saturation", 32, "default", 8),
        *(
            pytest.param(*row, marks=slow)
            for row in [
                ("singular", 32, "default", 30),
                ("multiple", 64, "default", 30),
                ("cancelling", 32, "default", 30),
                ("on_bound", 32, "default", 30),
                ("sphere", 32, "default", 28),
                ("near_miss", 32, "default", 0),
                ("dying", 32, "default", 0),
                ("two_roots", 64, "newton", 25),
                ("plateau", 32, "robust", 10),
                ("resonant", 32, "bounds", 0),
                ("hyperbola", 64, "constraint", 0),
                ("years", 32, "default", 30),
                ("merging", 64, "default", 30),
            ]
        ),
    ],
)
def test_random_problems_in_random_units(name, bits, form, least_right):
    endings = [row["ending"] for row in claims.run(name, bits, 30, form=form)]
    assert "wrong" not in endings and endings.count("right") >= least_right


@slow
def test_an_equation_in_huge_units_does_not_drown_another():
    found = ctoa.root(lambda x: (x[0] + x[1] - 3, 1e12 * (x[0] ** 2 - x[1] ** 2 - 3)), np.ones(2))
    assert found.status == Status.SUCCESS
    np.testing.assert_allclose(found.x, [2, 1], 1e-8)


@slow
@pytest.mark.parametrize("exp", [forward_only, reverse_only])
def test_a_root_where_terms_cancel_with_one_mode_of_differentiation(exp):
    found = ctoa.root(lambda x: exp(x) - 1 - 1e-13, 1.0)
    assert found.success and abs(found.x - 1e-13) < 1e-15


@slow
def test_a_valley_along_an_active_constraint_is_no_success():
    def misfit(p):  # Only its limit, a straight line, does not bend away from the parabola.
        return p[0] * T / (p[1] + T) + p[2] - T - 0.1 * T**2

    offset = Constraint(lambda p: p[2], lower=0)
    bounds = [0, 0, -np.inf], None
    found = ctoa.least_squares(misfit, np.ones(3), bounds=bounds, constraints=offset, max_steps=300)
    assert found.x[1] > 1e3 and not found.success


@slow
@pytest.mark.parametrize("name", ["plateau", "redundant"])
def test_a_valley_is_no_success_with_constraints_in_float32(name):
    endings = [row["ending"] for row in claims.run(name, 32, 200, form="constraint")]
    assert "wrong" not in endings and endings.count("right") >= 80


@slow
def test_the_steps_to_a_root_can_be_differentiated():
    def root(c):
        return ctoa.root(lambda x: x * x - c, 1.0, adjoint="unrolled", max_steps=10).x

    np.testing.assert_allclose(jit(jax.jacfwd(root))(2.0), 8**-0.5, 1e-6)
