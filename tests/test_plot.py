"""The pictures hold the solve's own numbers."""

import io
import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ctoa
from ctoa import plot
from tests.helpers import assert_close, squares

DISC = ctoa.Constraint(lambda v, _: v["a"] ** 2 + v["b"] ** 2, upper=1)


def cost(v, goal):
    return (v["a"] - goal) ** 2 + v["b"] ** 2


@pytest.fixture(scope="module")
def solutions():
    matplotlib.use("agg")
    options = {"args": (2.0,), "constraints": DISC, "record": True, "max_steps": 40}
    done = ctoa.minimize(cost, {"a": -1.0, "b": 2.0}, **options)
    cut_short = ctoa.minimize(cost, {"a": np.nan, "b": 2.0}, **options)
    yield {"done": done, "broken": cut_short}
    pyplot.close("all")


def test_convergence(solutions):
    figure, done = plot.convergence(solutions), solutions["done"]
    figure.savefig(io.BytesIO())
    gaps, violations = (ax.lines[0].get_ydata() for ax in figure.axes[1:])
    assert len(gaps) == done.steps + 1 and len(figure.axes[0].lines) == 2
    assert_close([gaps[0], violations[0]], [13 - 1, 5 - 1])


def test_a_last_step_that_is_exactly_zero_stays_in_the_frame(solutions):
    done = solutions["done"]
    assert all(ax.get_xlim()[1] > done.steps for ax in plot.convergence(done).axes)


def test_paths(solutions):
    ax = plot.paths(cost, solutions, args=(2.0,), constraints=DISC, window=(-2, 2, -2, 2))
    ax.figure.savefig(io.BytesIO())
    assert_close(ax.lines[0].get_xydata()[[0, -1]], [[-1, 2], [1, 0]])
    _, limit, shade = ax.collections
    assert_close(np.hypot(*limit.get_paths()[0].vertices.T), 1, 1e-3)
    assert np.hypot(*shade.get_paths()[0].vertices.T).min() > 0.999


def test_compare(solutions):
    figure = plot.compare(solutions)
    figure.savefig(io.BytesIO())
    steps = figure.axes[0]
    assert [label.get_text() for label in steps.get_yticklabels()] == [
        "done",
        "broken (NOT_FINITE)",
    ]
    assert steps.patches[0].get_width() == solutions["done"].steps


def test_what_cannot_be_drawn_is_refused(solutions):
    plain = ctoa.minimize(squares, [1, 2, 3], ctoa.methods.gradient_descent())
    with pytest.raises(ValueError, match="record=True"):
        plot.convergence(plain)
    with pytest.raises(ValueError, match="two real variables"):
        plot.paths(squares, plain)
    with pytest.raises(ValueError, match="holds a batch"):
        plot.compare([jax.tree.map(lambda a: a[None], plain)])
    with pytest.raises(TypeError, match="must be a result"):
        plot.compare([plain.x])


def test_the_extras_are_imported_only_when_they_are_used():
    script = "import sys, ctoa; assert not {'matplotlib', 'diffrax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
