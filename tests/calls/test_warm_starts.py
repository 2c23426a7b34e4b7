import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from bench import closed_loop, generated
from ctoa import Status
from tests.helpers import assert_close, assert_solved, hs71, jit, squares

cold = jit(hs71)
warm = jit(lambda limits, earlier: hs71(limits, warm_start=earlier))
LIMITS = np.array([25.0, 40.0])


def test_the_same_problem_takes_no_step():
    again = warm(LIMITS, cold(LIMITS))
    assert (again.success, again.steps) == (True, 0)


def test_a_nearby_problem_takes_few_steps():
    nearby, expected = warm(1.02 * LIMITS, cold(LIMITS)), cold(1.02 * LIMITS)
    assert_solved(nearby, expected.x)
    assert nearby.steps <= expected.steps / 2


@pytest.mark.parametrize("flaw", ["infeasible", "NaN", "far", "wrong multipliers"])
def test_a_poor_solution_does_no_harm(flaw):
    good = cold(LIMITS)
    poor = {
        "infeasible": lambda: cold(np.array([25.0, 1.0])),
        "NaN": lambda: dataclasses.replace(good, x=good.x * np.nan),
        "far": lambda: cold(np.array([200.0, 90.0])),
        "wrong multipliers": lambda: dataclasses.replace(
            good, multipliers=tuple(-1e6 * y for y in good.multipliers)
        ),
    }[flaw]()
    solution = warm(LIMITS, poor)
    assert solution.success
    # A distant start may well lead to the second local minimum.
    assert min(abs(solution.fun - good.fun), abs(solution.fun - (10 + 7 * 6**0.5))) < 1e-6


def test_the_answer_to_an_unrelated_problem_does_no_harm():
    solve = jit(lambda case, earlier: generated.solve(case, warm_start=earlier))
    rng = np.random.default_rng(0)
    solution = jit(generated.solve)(generated.draw(rng, "convex", 6, 4))
    kinds = ["convex", "degenerate", "infeasible", "unbounded", "NaN data", "NaN outside a ball"]
    for kind in rng.choice(kinds, 150):
        case = generated.draw(rng, kind, 6, 4)
        solution = solve(case, solution)
        if np.isnan(case.start).any():
            continue
        assert solution.status == generated.ENDINGS.get(kind, Status.SUCCESS)
        if solution.success:
            assert_close(solution.x, case.centre, 1e-3)


def test_every_recipe_resumes_from_another(recipe):
    def cost(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    options = {"bounds": (0, None), "args": (np.array([-1.0, 9]),)}
    earlier = ctoa.minimize(cost, [1, 1], ctoa.methods.newton(), **options)
    solution = ctoa.minimize(cost, [1, 1], recipe, warm_start=earlier, **options)
    assert_solved(solution, [0, 9])
    assert solution.steps == 0
    options["args"] = (np.array([2.0, -1]),)
    assert_solved(ctoa.minimize(cost, [1, 1], recipe, warm_start=earlier, **options), [2, 0])


def test_as_the_carry_of_a_scan_with_a_gradient():
    def total(scale):
        def advance(earlier, limits):
            solution = hs71(scale * limits, warm_start=earlier)
            return solution, (solution.fun, jnp.array(solution.multipliers), solution.steps)

        costs, multipliers, steps = jax.lax.scan(advance, hs71(LIMITS), path)[1]
        return costs.sum(), (multipliers, steps)

    path = LIMITS * np.linspace(1, 1.1, 10)[:, None]
    gradient, (multipliers, steps) = jit(jax.grad(total, has_aux=True))(1.0)
    assert_close(gradient, -np.sum(multipliers * path), 1e-5)
    assert np.median(steps) <= 3


def test_a_solution_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="`warm_start` has variables of shapes"):
        ctoa.minimize(squares, np.ones(4), warm_start=cold(LIMITS))
    with pytest.raises(TypeError, match="`warm_start` must be a Solution"):
        ctoa.minimize(squares, np.ones(4), warm_start=np.ones(4))


@pytest.mark.slow
def test_warm_starts_pay_while_the_active_set_changes():
    pushes = 1e-3 * np.random.default_rng(1).normal(size=(36, 3))
    drive = jit(lambda shift: closed_loop.drive(closed_loop.unicycle(), pushes, shift))
    for shift, share in ((0, 0.75), (1, 0.5)):
        warm, cold = drive(shift)
        assert warm.success.all()
        assert warm.steps.sum() < share * cold.steps.sum()
