"""One suite for every recipe, with no arguments. Each is compiled once, for all of the problems."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ctoa
from ctoa import Status
from tests.helpers import assert_close, assert_solved, jit

INF = np.inf
CENTRE = np.array([2.0, -1.0, 0.5])
COUPLING = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])


def bowl(x):
    offset = x - jnp.asarray(CENTRE, x.dtype)
    return jnp.sum(jnp.cosh(offset)) + offset @ jnp.asarray(COUPLING, x.dtype) @ offset / 2


COSTS = {
    "bowl": bowl,
    "coupled": lambda x: jnp.sum((x - 1) ** 2) + x[0] * x[1],
    "entropy": lambda x: jnp.sum(x * jnp.log(x)),
    "norm": lambda x: jnp.sqrt(x @ x) + jnp.sum((x - 2) ** 2),
    "careless": lambda x: jnp.sum(jnp.where(x > 0, x - 2 * jnp.sqrt(x), 0)),
    "slope": lambda x: x[0] + x[1] ** 2 + x[2] ** 2,
    "kink": lambda x: jnp.abs(x[0] - 0.3) + 0.1 * x[0],
    "saddle": lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 4 + x[2] ** 2,
}
PROBLEMS = {  # cost, start, and any of: scale, lower, upper, tol
    "convex": ("bowl", [0, 0, 0], {}),
    "loose": ("bowl", [0, 0, 0], {"tol": 1e-2}),
    "tiny": ("bowl", [0, 0, 0], {"scale": 1e-15}),
    "huge": ("bowl", [0, 0, 0], {"scale": 1e12}),
    "bounded": ("coupled", [0, 0, 0], {"lower": [4, -INF, -INF], "upper": [4, INF, 0.5]}),
    "on a pole": ("entropy", [0, -1, 3], {"lower": [0, 0, 0]}),
    "no slope": ("norm", [0, 0, 0], {}),
    "NaN slope": ("careless", [4, 4, 4], {}),
    "NaN data": ("bowl", [0, 0, 0], {"scale": np.nan}),
    "unbounded": ("slope", [1, 0, 0], {}),
    "kink": ("kink", [2, 0, 0], {}),
    "saddle": ("saddle", [1, 0, 0], {}),
}
SECOND_ORDER = ("interior_point", "newton", "sqp", "horizon")


def flat(tree):
    return jnp.append(tree["a"], tree["b"])


def as_tree(vector):
    return {"a": vector[:2], "b": vector[2]}


def batch_of(problems, dtype):
    defaults = {"scale": 1, "lower": [-INF] * 3, "upper": [INF] * 3, "tol": 1e-8}
    defaults["tol"] = 1e-8 if dtype == np.float64 else 1e-4
    rows = [defaults | options | {"start": start} for _, start, options in problems]
    batch = {key: np.array([row[key] for row in rows], dtype) for key in rows[0]}
    return batch | {"cost": np.array([list(COSTS).index(cost) for cost, *_ in problems])}


def solve(name, costs, row, **options):
    def cost(tree):
        return row["scale"] * lax.switch(row["cost"], costs, flat(tree))

    bounds = as_tree(row["lower"]), as_tree(row["upper"])
    solver = getattr(ctoa.methods, name)()
    return ctoa.minimize(
        cost, as_tree(row["start"]), solver, bounds=bounds, tol=row["tol"], **options
    )


@functools.cache
def solutions(name):
    one = functools.partial(solve, name, list(COSTS.values()), record=True, max_steps=1000)
    batch = jax.device_get(jit(jax.vmap(one))(batch_of(PROBLEMS.values(), np.float64)))
    return {key: jax.tree.map(lambda a, i=i: a[i], batch) for i, key in enumerate(PROBLEMS)}


@pytest.fixture(params=ctoa.methods.__all__, scope="module")
def name(request):
    return request.param


def assert_ends_at(solution, x, tol=1e-6):
    assert solution.success, solution
    assert_close(flat(solution.x), x, tol)


@pytest.mark.slow
def test_it_converges_at_any_scale_of_the_cost(name):
    for problem in ("convex", "tiny", "huge"):
        assert_ends_at(solutions(name)[problem], CENTRE)


def test_each_member_of_a_batch_has_its_own_tolerance(name):
    loose, tight = solutions(name)["loose"], solutions(name)["convex"]
    assert_ends_at(loose, CENTRE, 1e-2)
    assert loose.steps < tight.steps


def test_it_takes_fixed_free_and_bounded_variables_together(name):
    solution = solutions(name)["bounded"]
    assert_ends_at(solution, [4, -1, 0.5])
    assert_close(flat(solution.bound_multipliers), [-5, 0, 1])
    assert np.nanmax(solution.trace.x["b"]) <= 0.5


def test_it_gets_round_slopes_that_are_not_finite(name):
    assert_ends_at(solutions(name)["on a pole"], [1 / np.e] * 3)
    assert_ends_at(solutions(name)["no slope"], [2 - 12**-0.5] * 3)
    assert_ends_at(solutions(name)["NaN slope"], [1, 1, 1])


def test_it_fails_honestly_and_early(name):
    assert solutions(name)["NaN data"].status == Status.NOT_FINITE
    assert solutions(name)["NaN data"].steps <= 1
    assert solutions(name)["unbounded"].status == Status.UNBOUNDED
    assert solutions(name)["unbounded"].steps < 200


def test_a_kink_is_no_success(name):
    solution = solutions(name)["kink"]
    assert solution.status in (Status.STALLED, Status.MAX_STEPS)
    if name != "arrow_hurwicz":  # It alone never looks at the cost.
        assert_close(solution.x["a"][0], 0.3)


@pytest.mark.parametrize("recipe", SECOND_ORDER)
def test_one_that_sees_curvature_leaves_a_saddle(recipe):
    assert solutions(recipe)["saddle"].success
    assert_close(solutions(recipe)["saddle"].fun, -1)


def test_its_trace_is_the_path_that_it_took(name):
    solution = solutions(name)["convex"]
    trace, last = solution.trace, solution.steps
    path = np.c_[trace.x["a"], trace.x["b"]]
    assert_close(path[[0, last]], [[0, 0, 0], flat(solution.x)], 0)
    assert_close(trace.fun[: last + 1], [bowl(x) for x in path[: last + 1]], 1e-12)
    assert trace.lie_derivative[0] < 0 < trace.step_length[0]
    assert np.isfinite(trace.slf[: last + 1]).all()
    assert np.isnan(path[last + 1 :]).all()
    assert np.isnan(trace.step_length[last:]).all()


def test_it_converges_in_float32(name):
    batch = batch_of([PROBLEMS["convex"], PROBLEMS["bounded"]], np.float32)
    one = jit(functools.partial(solve, name, list(COSTS.values())[:2]))
    for index, answer in enumerate([CENTRE, [4, -1, 0.5]]):
        solution = one(jax.tree.map(lambda a, i=index: a[i], batch))
        assert solution.x["a"].dtype == solution.fun.dtype == np.float32
        assert_ends_at(solution, answer, 1e-3)


@pytest.mark.parametrize("recipe", sorted(set(ctoa.methods.__all__) - set(SECOND_ORDER)))
def test_a_first_order_recipe_forms_no_matrix(recipe):
    def solve(x0):
        solver = getattr(ctoa.methods, recipe)()
        return ctoa.minimize(lambda x: jnp.sum(jnp.cosh(x) * jnp.roll(x, 1)), x0, solver).x

    program = str(jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((20_011,), float)))
    assert "[20011]" in program
    assert "20011,20011" not in program


def test_the_default_solvers_gains_can_be_read_and_given_back():
    slf = ctoa.methods.interior_point().slf
    assert (slf.barrier, slf.width) == (0.1, 0.01)
    assert dataclasses.replace(slf, width=0.5) == ctoa.slfs.PenaltyBarrier(0.1, 0.5)


def test_a_subclass_of_the_default_slf_may_have_fields_or_a_constructor():
    class WithField(ctoa.slfs.PenaltyBarrier):
        extra: float = 1.0

    class WithConstructor(ctoa.slfs.PenaltyBarrier):
        def __init__(self):
            self.barrier, self.width = 0.2, 0.3

    assert WithField(width=0.3, extra=2.0).extra == 2.0
    solver = dataclasses.replace(ctoa.methods.interior_point(), slf=WithConstructor())
    assert_solved(
        ctoa.minimize(jnp.sum, [2.0], solver, constraints=ctoa.Constraint(jnp.sum, 1)), [1]
    )
