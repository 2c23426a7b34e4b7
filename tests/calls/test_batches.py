import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import assert_close, jit, squares


def project(point, radius_squared, upper):
    """The nearest point of a disc."""
    return ctoa.minimize(
        lambda x: squares(x, point),
        np.zeros(2),
        bounds=(-5, upper),
        constraints=Constraint(squares, upper=radius_squared),
    )


def projection(points, radius):
    return points * np.minimum(1, radius / np.linalg.norm(points, axis=-1, keepdims=True))


@pytest.mark.parametrize(("size", "wrap"), [(8, jit), (8, lambda fn: fn), (150, jit)])
@pytest.mark.slow
def test_bad_members_neither_spoil_nor_hold_up_the_others(size, wrap):
    points = np.random.default_rng(0).normal(size=(size, 2)) * 2
    radii, uppers = np.ones(size), np.full(size, 5.0)
    points[1, 0], radii[4], uppers[6] = np.nan, -1, -6
    batch = wrap(jax.vmap(project))(points, radii, uppers)

    bad = {1: Status.NOT_FINITE, 4: Status.INFEASIBLE, 6: Status.INFEASIBLE}
    assert batch.status.tolist() == [bad.get(k, Status.SUCCESS) for k in range(size)]
    assert batch.steps.max() < 50
    good = np.array([k for k in range(size) if k not in bad])
    assert_close(batch.x[good], projection(points[good], 1))
    single = jit(project)
    for k in good:
        alone = single(points[k], radii[k], uppers[k])
        assert alone.steps == batch.steps[k]
        assert_close(alone.x, batch.x[k], 1e-12)
    assert "constraints[0]" in batch.message[4]
    assert f"{size - 3} SUCCESS, 2 INFEASIBLE, 1 NOT_FINITE" in repr(batch)


def test_nested_batches():
    points, radii = np.random.default_rng(1).normal(size=(9, 2)), np.linspace(0.1, 0.4, 11)
    over_radii = jax.vmap(project, (None, 0, None))
    batch = jit(jax.vmap(over_radii, (0, None, None)))(points, radii**2, 5.0)
    assert batch.success.all()
    assert_close(batch.x, projection(points[:, None], radii[:, None]))


def test_a_solve_inside_a_scan():
    def advance(x, goal):
        x = ctoa.minimize(lambda v: squares(v, goal), x, bounds=(x - 1, x + 1)).x
        return x, x

    path = jit(lambda goals: jax.lax.scan(advance, 0.0, goals)[1])(jnp.array([5, 5, 1.5, -9]))
    assert_close(path, [1, 2, 1.5, 0.5])


def test_a_batch_in_numpy_that_a_jitted_function_closes_over():
    centres = np.arange(6.0).reshape(3, 2)
    solve = jax.vmap(lambda centre: ctoa.minimize(squares, np.zeros(2), args=(centre,)).x)
    assert_close(jax.jit(lambda: solve(centres))(), centres)
