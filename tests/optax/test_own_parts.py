"""A user's own parts in a training loop work, or say what is wrong."""

import dataclasses

import jax.numpy as jnp
import pytest

import ctoa
from ctoa import controls, metrics, slfs, steps
from ctoa._optax.by_leaf import reads_the_cost
from tests.helpers import assert_close, descend, squares

DOWNHILL = controls.MinimumEffort(metrics.Identity())


def polyak(declared):
    class Polyak(steps.StepRule):
        reads = declared

        def length(self, site, control, memory):
            return site.state.cost / -site.lie_derivative(control), memory

    return ctoa.as_optax(ctoa.Solver(slfs.Cost(), DOWNHILL, Polyak()))


@pytest.mark.parametrize("declared", [ctoa.Reads.LEAF, ctoa.Reads.GRADIENT])
def test_a_part_that_reads_more_than_it_declares_is_refused(declared):
    with pytest.raises(ValueError, match=r"`Polyak` depends on the cost's value.*Reads\.FUNCTION"):
        polyak(declared).init(jnp.ones(2))


def test_with_the_cost_it_works():
    x, _ = descend(polyak(ctoa.Reads.FUNCTION), squares, jnp.ones(2), 3, with_cost=True)
    assert_close(x, 1 / 8)


SETS = controls.Box(), controls.L1Ball(), controls.Ellipsoid(), controls.SpectralBall()
BESIDE = [
    *(ctoa.Solver(slfs.Cost(), controls.Steepest(s), steps.Fixed(0.1)) for s in SETS),
    ctoa.Solver(slfs.Cost(), DOWNHILL, steps.Secant()),
    ctoa.Solver(slfs.Cost(), controls.Smoothed(controls.Levelled()), steps.Averaged()),
    ctoa.methods.heavy_ball(step=0.1),
    ctoa.methods.sign_descent(step=0.1),
    ctoa.methods.coordinate_descent(step=0.1),
]


@pytest.mark.parametrize("solver", BESIDE)
def test_no_part_that_is_built_in_gets_one_beside_it_refused(solver):
    assert not reads_the_cost(solver, (3,), jnp.float32)


def law(answer):
    class Signs(controls.ControlLaw):
        reads = ctoa.Reads.LEAF

        def steer(self, site, memory):
            return answer(dataclasses.replace(site.slope, x=-jnp.sign(site.slope.x)), memory)

    return ctoa.Solver(slfs.Cost(), Signs(), steps.Fixed(0.25))


def test_a_control_law_works_leaf_by_leaf():
    assert_close(descend(ctoa.as_optax(law(controls.Steering)), squares, jnp.ones(2), 2)[0], 0.5)


@pytest.mark.parametrize(
    ("answer", "advice"),
    [
        (
            lambda *both: both,
            r"`Signs.steer` must return ctoa.controls.Steering\(control, memory\)",
        ),
        (lambda control, _: controls.Steering(control.x), r"replace\(site.slope, x=direction\)"),
    ],
)
def test_one_that_returns_something_else_is_told_what_to_return(answer, advice):
    with pytest.raises(TypeError, match=advice):
        descend(ctoa.as_optax(law(answer)), squares, jnp.ones(2), 1)
    with pytest.raises(TypeError, match=advice):
        ctoa.minimize(squares, jnp.ones(2), law(answer))
