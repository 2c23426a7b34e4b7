"""A solution as the start of the next tick: shifted, replaced, continued and exported."""

import dataclasses
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from bench import control, ticks
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, hs71, jit, squares

GOALS = np.array([-1.0, 0.5, 3.0, 5.0])


def follow(goals, **options):
    return ctoa.minimize(
        lambda v: squares(v["path"], goals) + squares(v["gains"], GOALS[:2]) + (v["time"] - 2) ** 2,
        {"path": jnp.zeros(len(goals)), "gains": jnp.zeros(2), "time": 0.0},
        bounds=(0, None),
        constraints=[
            Constraint(lambda v: v["path"], upper=2, name="roof"),
            Constraint(lambda v: v["gains"], upper=0.25),
        ],
        **options,
    )


@pytest.fixture(scope="module")
def solution():
    return jit(follow)(GOALS)


@pytest.mark.parametrize("by", [0, 1, 2, 9, -1])
def test_each_array_moves_along_its_stages(solution, by):
    stages = np.clip(np.arange(4) + by, 0, 3)
    for later in (solution.shifted(by), jax.jit(lambda by: solution.shifted(by))(by)):
        assert_close(later.x["path"], np.array([0, 0.5, 2, 2])[stages])
        assert_close(later.multipliers[0], np.array([0, 0, 2, 6])[stages])
        assert_close(later.bound_multipliers["path"], np.array([-2, 0, 0, 0])[stages])
        assert (later.x["time"], later.fun) == (solution.x["time"], solution.fun)
        assert jax.eval_shape(lambda s: s, later) == jax.eval_shape(lambda s: s, solution)


def test_what_has_no_stages_is_kept(solution):
    later = solution.shifted(keep=lambda s: (s.x["gains"], s.multipliers[1]))
    assert_close(later.x["gains"], [0, 0.25])
    assert_close(later.bound_multipliers["gains"], [-2, 0])
    assert_close(later.multipliers[1], [0, 0.5])
    assert_close(later.x["path"], [0.5, 2, 2, 2])


def test_a_batch_is_shifted_member_by_member(solution):
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), solution)
    assert eqx.tree_equal(batch.shifted(), jax.vmap(lambda s: s.shifted())(batch))


def test_mistakes_are_named(solution):
    with pytest.raises(TypeError, match="`by`"):
        solution.shifted(0.5)
    with pytest.raises(TypeError, match="`keep`"):
        solution.shifted(keep=lambda _: "gains")
    with pytest.raises(ValueError, match="`x` must have the structure"):
        solution.replace(x=np.ones(3))


def test_a_replaced_solution_warms_a_shorter_horizon(solution):
    shorter = solution.replace(
        x=solution.x | {"path": solution.x["path"][1:]},
        multipliers=(solution.multipliers[0][1:], solution.multipliers[1]),
    )
    again = follow(GOALS[1:], warm_start=shorter)
    assert (again.success, again.steps) == (True, 0)


def test_single_steps_add_up_to_a_solve_and_an_edited_point_is_obeyed():
    onward = jit(lambda earlier, steps: hs71(warm_start=earlier, max_steps=steps))
    solution = jit(lambda: hs71(max_steps=1))()
    edited = dataclasses.replace(solution, x=jnp.array([1.5, 4, 4, 1.5]))
    assert solution.status == Status.MAX_STEPS
    assert_close(onward(edited, 0).x, edited.x, 0)
    for _ in range(14):
        solution = onward(solution, 1)
    assert_solved(solution, [1, 4.7429996, 3.8211500, 1.3794083])


@pytest.mark.slow
def test_lifted_kinks_follow_the_shift():
    def shrink(goals, **options):
        def cost(x):
            return squares(x, goals) + 2 * jnp.abs(x).sum() + 40 * jnp.maximum(x - 2, 0).sum()

        return ctoa.minimize(cost, jnp.zeros(8), **options)

    def tick(last, goals):
        now = shrink(goals, warm_start=last, max_steps=3)
        return now.shifted(), now.x[0]

    wave = 4 * np.sin(0.3 * np.arange(40))
    windows = np.lib.stride_tricks.sliding_window_view(wave, 8)
    firsts = jit(lambda: jax.lax.scan(tick, shrink(windows[0]), windows)[1])()
    assert_close(firsts, np.minimum(wave - wave.clip(-1, 1), 2)[:33], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "budgets"), [("interior_point", (3, 1)), ("sqp", (1,))])
def test_a_budget_of_steps_costs_a_controller_little(recipe, budgets):
    plant, rng = control.car(), np.random.default_rng(3)
    state, pushes = plant.draw(rng), ticks.NOISE * rng.normal(size=(40, 4))
    solver = getattr(ctoa.methods, recipe)()
    run = jit(lambda budget: ticks.drive(plant, state, pushes, budget, solver=solver))
    least, plans = run(200)
    assert plans.success.all() and plans.stats["algebra"] == "structured"
    for budget in budgets:
        assert run(budget)[0] <= 1.02 * least


CALLER = """
import sys, jax, ctoa
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
tick = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
solution = tick.call(ctoa.Solution.load(sys.argv[2]), -5.0)
print(solution.message, solution.stats["algebra"], tick.call(solution, 2.0).x.round(6))
"""


@pytest.mark.slow
def test_an_exported_controller_carries_its_solution_in_another_process(tmp_path):
    def tick(last, most):
        disc = Constraint(squares, upper=most, name="disc")
        return ctoa.minimize(jnp.sum, jnp.ones(2), constraints=disc, warm_start=last)

    first, files = tick(None, 1.0), (tmp_path / "tick", tmp_path / "first")
    files[0].write_bytes(jax.export.export(jax.jit(tick))(first, 1.0).serialize())
    first.save(files[1])
    run = subprocess.run([sys.executable, "-c", CALLER, *files], capture_output=True, text=True)
    assert run.stdout.endswith("disc is off by 5. dense [-1. -1.]\n"), run.stderr
