"""Mistakes get an error that names the argument and the fix, before any solve is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, controls, dynamics, methods, metrics, slfs, steps
from tests.helpers import squares

MISTAKES = {
    "must return a scalar": {"fun": lambda x: x},
    "`fun` must be a function": {"fun": 3},
    "pass `has_aux=True`": {"fun": lambda x: (x[0], x)},
    "must return a pair": {"has_aux": True},
    "complex value": {"fun": lambda x: 1j * x[0]},
    "must return an array": {"fun": lambda x: None},
    "`fun` hands a JAX value to NumPy": {"fun": lambda x: np.sin(x).sum()},
    "needs the Python value": {"fun": lambda x: math.sin(x[0])},
    "`fun` cannot be called with x and the 0 of `args`": {"fun": lambda x, p: x[0]},
    r"constraints\[0\]` cannot be called with x and the 1 of `args`": {
        "args": (1.0,),
        "constraints": Constraint(lambda x: x[0], 0),
    },
    "^mul got incompatible shapes": {"fun": lambda x: x * x[1:]},
    "`x0` holds no numbers": {"x0": []},
    r"holds no numbers to optimize \(it is a dict": {"x0": {"name": "a"}},
    r"`bounds` has shape \(2,\) for a variable of shape \(3,\)": {"bounds": ([0, 0], 1)},
    "`bounds` has the structure": {"x0": {"a": 1.0, "b": 1.0}, "bounds": ({"a": 0}, None)},
    "`bounds` must be a tuple": {"bounds": [(0, 1)] * 3},
    "pair per variable": {"x0": [1, 1], "bounds": [(0, 1), (2, 3)]},
    r"one \(low, high\) pair": {"x0": [1, 1], "bounds": ((0, None), (0, None))},
    "`bounds`: no number lies between lower = 2.0 and upper = 1.0": {"bounds": (2, [3, 1, 3])},
    "`bounds` holds NaN": {"bounds": (np.nan, 1)},
    r"constraints\[0\]`: no number lies between": {"constraints": Constraint(jnp.sum, 1, 0)},
    r"`upper` of `constraints\[0\]` holds NaN": {"constraints": Constraint(jnp.sum, 0, np.nan)},
    r"returns shape \(3,\), but its limits": {"constraints": Constraint(jnp.sin, [0, 0])},
    "Give them one shape": {"constraints": Constraint(jnp.sin, [0, 0], [1, 1, 1])},
    "Wrap a function with its limits": {"constraints": [jnp.sum]},
    "returned a truth value": {"constraints": Constraint(lambda x: x >= 0)},
    "'type' 'eq' or 'ineq'": {"constraints": {"type": "le", "fun": jnp.sum}},
    "`tol` must be positive": {"tol": -1e-6},
    "`max_steps` must be at least 0": {"max_steps": -1},
    "`max_steps` must be a Python int": {"max_steps": 2.5},
    "with its parentheses": {"solver": ctoa.methods.newton},
    "Use ctoa.methods.interior_point": {
        "solver": ctoa.methods.newton(),
        "constraints": Constraint(jnp.sum, 1),
    },
    "n = 200,000.*lbfgs": {"x0": np.zeros(200_000), "solver": methods.horizon()},
    "no sparsity was found in its Hessian": {
        "fun": lambda x: jnp.sum(x) ** 4,
        "x0": np.zeros(3000),
        "solver": methods.interior_point(algebra="structured"),
    },
    "Lower `max_steps`": {"record": True, "max_steps": 10**9},
    "indices 0 to 2 exactly once": {"solver": methods.block_coordinate_descent([[0, 1], [1]])},
    r"for blocks of sizes \[3\]": {"solver": methods.block_coordinate_descent(weights=[np.eye(2)])},
    "m = 50,000,000": {
        "constraints": Constraint(lambda x: jnp.full(50_000_000, x[0]), 0),
        "solver": methods.interior_point(algebra="dense"),
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_the_call(minimize, message, monkeypatch):
    monkeypatch.setattr(
        "ctoa._generator.carry.first_course", lambda *_: pytest.fail("The loop was reached.")
    )
    call = {"fun": squares, "x0": [1.0, 2.0, 3.0]} | MISTAKES[message]
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(call.pop("fun"), call.pop("x0"), **call)


def test_a_concrete_limit_is_checked_beside_a_traced_one():
    with pytest.raises(ValueError, match="holds NaN"):
        jax.jit(lambda upper: ctoa.minimize(squares, 1.0, bounds=(np.nan, upper)))(2.0)


NEWTON = controls.MinimumEffort(metrics.Hessian())
BAD_PARTS = {
    "KKT metric takes its barrier": lambda: ctoa.Solver(
        slfs.Cost(), controls.MinimumEffort(metrics.KKT()), steps.Fixed()
    ),
    "depends on the velocity": lambda: ctoa.Solver(slfs.Momentum(), NEWTON, steps.Fixed()),
    "depends on x alone": lambda: ctoa.Solver(
        slfs.Cost(), NEWTON, steps.Fixed(), dynamics.Velocity()
    ),
    "knows no cost multiplier": lambda: ctoa.Solver(
        slfs.Quadratic(), NEWTON, steps.Fixed(), dynamics.FritzJohn()
    ),
    "no Hessian in the Lie derivative": lambda: ctoa.Solver(
        slfs.Cost(), controls.MinimumEffort(metrics.Cancelled()), steps.Fixed()
    ),
    "curvature of ctoa.slfs.Quadratic": lambda: ctoa.Solver(
        slfs.Cost(), controls.MinimumEffort(metrics.SquaredKKT()), steps.Fixed()
    ),
    "aims at S = 0": lambda: ctoa.Solver(slfs.Cost(), NEWTON, steps.Backtracking(steps.Tangent())),
    "by the cost alone": lambda: ctoa.Solver(slfs.Quadratic(), NEWTON, steps.OnCost(steps.Exact())),
    "`c` must be negative": lambda: slfs.Momentum(c=-2.0),
    "`momentum` must be at least 0 and below 1": lambda: methods.heavy_ball(momentum=1.0),
    "`ties` must be": lambda: methods.sign_descent(ties="first"),
    "positive definite matrix": lambda: methods.block_coordinate_descent(weights=[-1]),
    "`weight` must be a number >= 0": lambda: methods.horizon(weight=-1.0),
    "`slf` must be": lambda: ctoa.Solver(slfs.Cost, NEWTON, steps.Fixed()),
    "`control` must be": lambda: ctoa.Solver(slfs.Cost(), metrics.Hessian(), steps.Fixed()),
    "`step` must be": lambda: ctoa.Solver(slfs.Cost(), NEWTON, 0.1),
    "`control_set` must be": lambda: controls.Steepest(metrics.Identity()),
    "`rate` must be a function": lambda: controls.MinimumEffort(metrics.Identity(), 2.0),
    "`radius` must be positive": lambda: controls.Ellipsoid(radius=0),
    "`barrier` must be positive": lambda: ctoa.methods.interior_point(barrier=-1),
    "`algebra` must be": lambda: methods.newton(algebra="sparse"),
    "must be a function of x": lambda: Constraint(0, 1),
    "`slf` must return a scalar": lambda: ctoa.minimize(
        squares, [1, 2], ctoa.Solver(lambda q: q.gradient, NEWTON, steps.Fixed())
    ),
}


@pytest.mark.parametrize("message", BAD_PARTS)
def test_a_mistake_in_a_part(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_PARTS[message]()
