"""Seeded random problems that are built backwards from their answers."""

import jax
import numpy as np
import pytest

from bench import generated
from ctoa import Status
from tests.helpers import assert_close, jit

N, M, DRAWS = 6, 4, 40
solve = jit(generated.solve)


def cases(kind, n=N, m=M):
    return [generated.draw(np.random.default_rng(seed), kind, n, m) for seed in range(DRAWS)]


def assert_kkt(case, solution):
    """Check the solver's own multipliers in NumPy, in the well-scaled units."""
    x = np.asarray(solution.x) / case.variable_scale
    y = np.asarray(solution.multipliers[0]) * case.constraint_scale / case.cost_scale
    z = np.asarray(solution.bound_multipliers) * case.variable_scale / case.cost_scale
    gradient, jacobian = case.slopes(x)
    assert_close(gradient + y @ jacobian + z, 0)
    value, multiplier = np.r_[case.values(x)[1], x], np.r_[y, z]
    lower, upper = np.r_[case.cl, case.xl], np.r_[case.cu, case.xu]
    assert_close(np.clip(value, lower, upper), value, 1e-7)
    room = np.where(multiplier < 0, value - lower, upper - value)
    assert_close(multiplier * np.minimum(room, 1), 0)


@pytest.mark.parametrize("kind", ["convex", "degenerate", "scaled cost", "NaN outside a ball"])
def test_the_chosen_kkt_point_is_found(kind):
    for case in cases(kind):
        solution = solve(case)
        assert solution.success
        assert_close(solution.x, case.centre, 1e-3 if kind == "degenerate" else 1e-5)
        assert_kkt(case, solution)


def test_a_nonconvex_problem_ends_in_a_local_minimum():
    for case in cases("nonconvex"):
        solution = solve(case)
        assert solution.success
        assert_kkt(case, solution)
        assert generated.verdict(case, np.asarray(solution.x), True) == "local"


@pytest.mark.parametrize("kind", ["scaled constraints", "scaled variables", "all scaled"])
def test_rescaling_does_not_change_the_answer(kind):
    for case in cases(kind):
        solution = solve(case)
        assert solution.success
        assert_close(solution.x / case.variable_scale, case.centre, 1e-3)


def reordered(case, columns, rows):
    by_column = {name: getattr(case, name)[columns] for name in ("centre", "b", "w", "xl", "xu")}
    by_row = {name: getattr(case, name)[rows] for name in ("level", "cl", "cu", "constraint_scale")}
    return case._replace(
        start=case.start[columns],
        q=case.q[np.ix_(columns, columns)],
        a=case.a[np.ix_(rows, columns)],
        curves=case.curves[np.ix_(rows, columns, columns)],
        **by_column,
        **by_row,
    )


def test_permuting_does_not_change_the_answer():
    rng = np.random.default_rng(0)
    for case in cases("nonconvex"):
        columns, rows = rng.permutation(N), rng.permutation(M)
        original, permuted = solve(case), solve(reordered(case, columns, rows))
        assert_close(permuted.x, original.x[columns])
        assert_close(permuted.multipliers[0], original.multipliers[0][rows])


def test_repeating_a_constraint_does_not_change_the_answer():
    for case in cases("convex", m=M - 1):
        repeated = reordered(case, np.arange(N), np.arange(M) % (M - 1))
        solution = solve(repeated)
        assert solution.success
        assert_close(solution.x, case.centre, 1e-5)
        assert_kkt(repeated, solution)


@pytest.mark.parametrize("kind", generated.ENDINGS)
def test_a_problem_with_no_answer_gets_its_status_early(kind):
    draws = [generated.draw(np.random.default_rng(seed), kind, N, M) for seed in range(400)]
    statuses, steps = np.array([(s.status, s.steps) for s in map(solve, draws)]).T
    assert (statuses == generated.ENDINGS[kind]).all()
    assert (np.percentile(steps, [50, 98, 100]) < [50, 100, 200]).all()


@pytest.mark.parametrize("kind", ["convex", "degenerate", "infeasible", "unbounded"])
def test_float32_reaches_the_same_endings(kind):
    for case in cases(kind):
        with jax.enable_x64(False):
            solution = jax.device_get(solve(case))
        assert solution.x.dtype == np.float32
        assert solution.status == generated.ENDINGS.get(kind, Status.SUCCESS)
        if solution.success:
            assert_close(case.values(solution.x)[0], 0, 1e-3)


def test_a_fall_without_end_is_named_in_float32():
    """Along an axis, or the diagonal of two, a ray survives the rounding of the data."""
    for rng in map(np.random.default_rng, range(1000)):
        case = generated.draw(rng, "convex", N, M)
        ray = np.pad([1, rng.choice([-1, 0, 1])], (0, N - 2))
        generated.open_a_ray(rng, case, rng.permutation(ray))
        with jax.enable_x64(False):
            assert solve(case).status == Status.UNBOUNDED


def test_a_ray_that_rounding_bends_is_followed_far_down():
    """The rounded data can have a minimum along it, and about 0.4% then stall."""
    draws = [generated.draw(np.random.default_rng(seed), "unbounded", N, M) for seed in range(2000)]
    with jax.enable_x64(False):
        statuses, costs = np.array([(s.status, s.fun) for s in map(solve, draws)]).T
    assert set(statuses) <= {Status.UNBOUNDED, Status.STALLED}
    assert np.mean(statuses == Status.STALLED) < 0.008
    assert np.all(costs[statuses == Status.STALLED] < -1e5)


def test_a_tiny_cost_of_tiny_or_huge_variables_gives_no_false_success():
    """The slopes can then be of any size, and say nothing of how small the cost is."""
    for size in (1e-7, 1e7):
        for case in cases("convex"):
            scales = {"variable_scale": np.full(N, size), "constraint_scale": np.full(M, 1e-7)}
            case = case._replace(cost_scale=np.array(1e-8), **scales)
            solution = solve(case)
            assert solution.success
            assert_close(solution.x / size, case.centre, 1e-2)
