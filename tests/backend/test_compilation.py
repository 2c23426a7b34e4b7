"""What gets traced and compiled, and how often."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa._graph.jaxprs import equations
from tests.helpers import hs71, rosenbrock, squares

pytestmark = pytest.mark.slow


def lowered(fn):
    return jax.jit(fn).lower(jnp.array([25.0, 40.0])).as_text()


def test_a_default_solve_has_no_callback():
    assert "callback" not in lowered(hs71)
    assert "callback" not in lowered(lambda p: jax.vmap(hs71)(jnp.tile(p, (100, 1))))
    # The search would find one.
    assert "callback" in lowered(lambda p: jax.debug.callback(print, p))


def test_a_solve_keeps_within_its_budget_of_operations():
    """The first call follows this count, of the solve as it is traced. Lower it when you can."""
    program = jax.make_jaxpr(lambda p: hs71(p))(jnp.array([25.0, 40.0]))
    assert 1000 < len(list(equations(program))) < 4700


def assert_exports(solve, like):
    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(like)
    assert exported.platforms == ("cuda", "tpu") and exported.out_avals[0].shape == like.shape
    assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("name", ctoa.methods.__all__)
def test_every_recipe_is_exported_for_gpu_and_tpu(name):
    solver = getattr(ctoa.methods, name)()
    ball = ctoa.Constraint(squares, upper=1) if solver.slf.takes_constraints else ()

    def solve(x0):
        return ctoa.minimize(rosenbrock, x0, solver, bounds=(-2, 2), constraints=ball).x

    assert_exports(jax.vmap(solve), np.zeros((5, 3), np.float32))


@pytest.mark.parametrize("algebra", ["structured", "matrix_free"])
def test_every_algebra_is_exported_for_gpu_and_tpu_with_its_gradient(algebra):
    def least(goal):
        solver = ctoa.methods.interior_point(algebra=algebra)
        rising = ctoa.Constraint(jnp.diff, lower=0) if algebra == "structured" else ()
        x = ctoa.minimize(lambda x: rosenbrock(x - goal), goal, solver, constraints=rising).x
        return squares(x)

    assert_exports(jax.grad(least), np.zeros(300, np.float32))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_rank_promotion_is_respected(dtype):
    with jax.numpy_rank_promotion("raise"):
        constraint = ctoa.Constraint(squares, upper=2)
        shape = jax.eval_shape(
            lambda x: ctoa.minimize(jnp.sum, x, bounds=(-3, 3), constraints=constraint),
            np.ones(2, dtype),
        )
    assert shape.x.dtype == shape.optimality.dtype == dtype


def test_importing_changes_no_setting_of_jax():
    script = (
        "import jax; before = dict(jax.config.values); import ctoa; "
        "assert before.items() <= dict(jax.config.values).items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_two_processes_lower_the_same_program_so_that_the_persistent_cache_works():
    script = (
        "import jax, ctoa; solve = lambda p: ctoa.minimize(lambda x: x * p, 0.5, bounds=(0, 1)); "
        "print(jax.jit(jax.vmap(solve)).lower(jax.numpy.ones(3)).as_text())"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert b"ctoa_native" in first
    assert first == second
