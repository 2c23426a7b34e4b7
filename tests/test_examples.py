"""The worked examples, and every example in the docs."""

import doctest
import operator
import re
import tomllib
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ctoa
from ctoa import Status
from examples import balance_a_cartpole, constrained_layer, demo, fit_an_ode, learn_a_controller
from tests.helpers import assert_close

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_demo():
    near, far, many = demo.main(batch=40)
    assert near.success
    assert_close(demo.joints(near.x)[-1], [5, 2.5])
    assert far.status == Status.INFEASIBLE
    assert_close(demo.joints(far.x)[-1], [7, 0], 1e-2)
    assert many.success.all()


@pytest.mark.slow
def test_the_weights_of_a_controller_are_recovered():
    with jax.enable_x64(False):
        weights = np.asarray(learn_a_controller.main())
    np.testing.assert_allclose(weights, learn_a_controller.TRUE_WEIGHTS, rtol=0.02)


@pytest.mark.slow
def test_a_network_learns_through_a_constrained_layer():
    with jax.enable_x64(False):
        before, after, shares = jax.device_get(constrained_layer.main())
    assert after < before / 30
    assert_close(shares.sum(axis=1), 1, 1e-4)
    assert shares.min() >= 0
    assert_close(constrained_layer.risk(shares).max(), constrained_layer.RISK_CAP, 1e-3)


@pytest.mark.slow
def test_the_rates_of_an_ode_are_recovered_within_their_limit():
    with jax.enable_x64(False):
        rates, fits = jax.device_get(fit_an_ode.main())
    allowed = rates.sum(1) < fit_an_ode.MOST_TOTAL_RATE - 0.03
    assert fits.success.all() and 0 < allowed.sum() < len(rates)
    assert_close(fits.x[allowed], rates[allowed], 0.03)
    assert_close(fits.x[~allowed].sum(1), fit_an_ode.MOST_TOTAL_RATE, 0.04)


@pytest.mark.slow
def test_a_cartpole_is_balanced_with_warm_starts():
    with jax.enable_x64(False):
        gains, state, steps = jax.device_get(balance_a_cartpole.main())
    assert np.abs(state).max() < 0.01 and steps.mean() < 4
    assert gains[1] > 9.81  # To catch the pole, the cart must outrun its fall.


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if ">>>" in page.read_text("utf-8")
    ],
)
def test_the_examples_on_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text = page.read_text("utf-8").replace("```\n", "\n")
    example = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    with jax.enable_x64(False), np.printoptions():  # float32, as a reader has it.
        result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert (result.failed, result.attempted > 0) == (0, True)


def test_the_table_of_results_names_parts_and_tests_that_exist():
    table = (ROOT / "docs" / "papers.md").read_text("utf-8").split("## ")[1]
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| ")][2:]
    assert len(rows) > 30
    for _, parts, names in rows:
        for part in re.findall(r"`([a-z]+\.\w+)", parts):
            assert operator.attrgetter(part)(ctoa)
        for name in re.findall(r"`(\w+)`", names):
            assert f"def test_{name}" in tests, name


def test_the_architecture_shows_the_layers_that_the_linter_holds():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = [
        row.split(" | ") for row in settings["tool"]["importlinter"]["contracts"][0]["layers"]
    ]
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## ")[0]
    rows = [line.split(" | ")[0] for line in table.splitlines() if line.startswith("| `")]
    assert [re.findall(r"`(\w+)`", row) for row in rows] == layers
    picture = (ROOT / "docs" / "architecture.svg").read_text("utf-8")
    assert re.findall(r'"bold">(\w+)<', picture) == [name for row in layers for name in row]
