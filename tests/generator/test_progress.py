"""What a solve prints, while it runs and when it has ended."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from tests.helpers import assert_close, jit, squares

GOALS = np.linspace(1, 2, 47)
GOALS[5] = np.nan


def solve(goal, **options):
    return ctoa.minimize(lambda x: jnp.cosh(x - goal), 0.0, ctoa.methods.newton(), **options)


def printed(capsys):
    jax.effects_barrier()
    notice, text = capsys.readouterr().out.split("\n", 1)
    assert notice.startswith("Compiling")
    return text


def test_a_row_for_each_step(capsys):
    solution = jit(lambda goal: solve(goal, progress=True))(2.0)
    header, *rows = map(str.split, printed(capsys).splitlines())
    assert header[:2] == ["step", "cost"] and "dense," in header and rows[-1][-1] == "SUCCESS"
    seconds = [float(row[header.index("seconds")]) for row in rows]
    assert seconds == sorted(seconds) and seconds[0] == pytest.approx(0, abs=1)
    assert [int(row[0]) for row in rows] == list(range(solution.steps + 1))
    assert_close([float(rows[0][1]), float(rows[-1][1])], [np.cosh(2), 1])


def test_a_long_solve_shows_fewer_rows(capsys):
    solver = ctoa.methods.sign_descent(step=1e-3)
    ctoa.minimize(squares, 9.0, solver, max_steps=777, progress=True)
    lines = printed(capsys).splitlines()
    ctoa.minimize(squares, 9.0, solver, max_steps=777, progress=True)
    assert capsys.readouterr().out.splitlines()[0] == lines[0]  # Nothing is compiled this time.
    assert len(lines) == 100 and lines[-1].split()[::5] == ["777", "MAX_STEPS"]


def test_one_bar_for_a_batch_with_its_gradient(capsys):
    def total(goals):
        batch = jax.vmap(lambda goal: solve(goal, progress=True))(goals)
        return jnp.sum(jnp.where(batch.success, batch.x, 0)), batch

    slopes, batch = jit(jax.grad(total, has_aux=True))(GOALS)
    text = printed(capsys)
    assert text.count("\n") == 1 and text.count("\r") > 10
    assert text.endswith("47 of 47: 46 SUCCESS, 1 NOT_FINITE\n")
    assert_close(slopes, np.isfinite(GOALS))
    assert_close(batch.x[6:], GOALS[6:])


def test_one_bar_for_a_batch_of_batches(capsys):
    each = jax.vmap(jax.vmap(lambda goal: solve(goal, progress=True)))
    batch = jit(each)(GOALS[:12].reshape(3, 4))
    text = printed(capsys)
    assert text.count("\n") == 1 and text.endswith("12 of 12: 11 SUCCESS, 1 NOT_FINITE\n")
    assert repr(batch).splitlines() == [
        "Solution, a batch of shape (3, 4): 11 SUCCESS, 1 NOT_FINITE",
        "  The first NOT_FINITE is at [1, 1].",
    ]
    assert batch._repr_html_().count("<tr>") == 3


def test_an_unrolled_solve_shows_its_end_once(capsys):
    jit(jax.grad(lambda goal: solve(goal, adjoint="unrolled", max_steps=2, progress=True).x))(2.0)
    assert printed(capsys).count("1 of 1: 1 MAX_STEPS") == 1


def test_a_solution_as_a_table():
    solution = ctoa.minimize(lambda v: squares(v["<a>"], 3), {"<a>": 0.0}, ctoa.methods.newton())
    table = solution._repr_html_()
    assert "SUCCESS after 1 step" in table and "&lt;a&gt;" in table and "3." in table


def test_a_scalar_prints_with_as_few_digits_as_a_vector():
    solution = ctoa.minimize(lambda x: squares(x, 1 / 3), 0.0, ctoa.methods.newton())
    assert repr(solution).endswith("x = 0.333333")
    in_a_tree = dataclasses.replace(solution, x=[solution.x, solution.x[None]])
    assert repr(in_a_tree).endswith("x = [0.333333, [0.333333]]")
