"""An accelerator's code: chosen for the target, and executed on the CPU in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ctoa
from ctoa import Constraint, Status
from ctoa._backend import window
from ctoa._backend.primitive import as_one_program, sure_loop
from ctoa._base.devices import while_loop
from ctoa._base.target import tracing_for
from ctoa._factors import cholesky, orthogonal, partitioned, unrolled
from ctoa._factors.band import Band
from ctoa._factors.dissection import dissect
from ctoa._factors.entrywise import Entrywise
from ctoa._factors.frontal import Frontal
from ctoa._factors.schedule import schedule
from ctoa._generator import loop
from tests.helpers import assert_close, grid, hs71, jit, rosenbrock, squares

RNG = np.random.default_rng(0)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    with jax.enable_x64(False):
        yield


@pytest.fixture
def four_slots(accelerator, monkeypatch):
    """A list with an entry for each trip of the window."""
    trips, advance = [], window.advance

    def counting(*arguments):
        jax.debug.callback(lambda _: trips.append(None), arguments[-1][0])
        return advance(*arguments)

    monkeypatch.setattr(window, "advance", counting)
    monkeypatch.setattr(window, "slots_for", lambda size, _: min(size, 4))
    return trips


@pytest.fixture
def algebras(monkeypatch):
    found, run = [], loop.run
    monkeypatch.delenv("CTOA_AS_ACCELERATOR", raising=False)
    monkeypatch.setattr(loop, "run", lambda task: found.append(task.algebra) or run(task))
    return found


def collatz(first, scale):
    """A loop with a rare loop in it, a usual one with a rare one inside, and a plain one."""

    def halve(carry):
        def count(inner):
            return inner[0] - 3, inner[1] + 1

        n, total = carry
        return n // 2, while_loop(lambda inner: inner[0] > 20, count, (n, total), 0)[1]

    def step(carry):
        n, total, weights = carry
        n, total = while_loop(lambda c: c[0] % 2 == 0, halve, (3 * n + 1, total), 1)
        n = while_loop(lambda n: n > 500, lambda n: n - 498, n, 0)
        # This one would never end on an even number, which an unfinished loop above leaves.
        rest = while_loop(lambda n: n != 1, lambda n: n - 2, n)
        return n, total + rest, scale * jnp.roll(weights, 1) + weights.max() - weights.sum()

    return sure_loop(
        lambda carry: (carry[0] > 1) & (carry[1] < 60),
        step,
        (first, 0 * first, jnp.arange(3.0) + first),
    )


def test_loops_that_are_interleaved_and_in_a_window_end_as_they_would_alone(four_slots):
    firsts = np.arange(3, 49, 2, dtype=np.int32)
    rewritten = jax.vmap(lambda *a: as_one_program(lambda: collatz(*a)), (0, None))
    found = jit(rewritten)(firsts, 0.5)
    expected = jit(jax.vmap(collatz, (0, None)))(firsts, 0.5)
    np.testing.assert_array_equal(found[:2], expected[:2])
    np.testing.assert_allclose(found[2], expected[2], rtol=1e-4)
    text = jax.jit(rewritten).lower(firsts[:4], 0.5).as_text()
    assert four_slots and text.count("stablehlo.while") == 2


def test_a_packed_carry_keeps_every_bit(monkeypatch):
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    odd = np.array([-0.0, np.inf, np.nan, 1e-40, -3.5])
    start = np.int32(0), odd, np.float32(odd), np.int64(-(2**40)), np.int32(-7), odd > 0

    def run(*start):
        return lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, *map(jnp.flip, c[1:])), start
        )

    found = jit(lambda *a: as_one_program(lambda: run(*a)))(*start)
    assert [np.asarray(a).tobytes() for a in found[1:]] == [a.tobytes() for a in start[1:]]


def test_only_a_batch_of_many_windows_gets_one():
    assert window.slots_for(1024, 10**7) == 1024 and window.slots_for(10**4, 10**3) == 10**4
    assert window.slots_for(10**4, 10**7) < window.slots_for(10**4, 3 * 10**5) < 10**4 / 4


def test_tiny_factors_that_are_written_out():
    columns, right, dampings = RNG.normal(size=(4, 9)), RNG.normal(size=9), RNG.uniform(0.1, 1, 4)
    gram, load = columns @ columns.T, columns @ right
    with tracing_for(True):
        lower, top = orthogonal.triangulate(jnp.asarray(columns), jnp.asarray(right))
        assert_close(cholesky.solve(lower, jnp.asarray(load)), np.linalg.solve(gram, load), 1e-12)
        dependent = orthogonal.triangulate(jnp.asarray(columns[[0, 0, 1]]), jnp.asarray(right))[0]
    assert dependent[1, 1] == 0 and dependent[2, 2] > 0
    assert_close(unrolled.cholesky(jnp.asarray(gram)), np.linalg.cholesky(gram), 1e-12)
    assert np.isnan(unrolled.cholesky(jnp.diag(jnp.array([1.0, 0, 1])))[-1, -1])
    damped, top = unrolled.with_damping(lower, jnp.asarray(dampings), top)
    assert_close(damped @ damped.T, gram + np.diag(dampings**2), 1e-12)
    assert_close(damped @ top, load, 1e-12)


def test_the_partitioned_inverse_solves_and_tells_an_indefinite_matrix():
    graph = grid(9)
    plan = schedule(graph, dissect(graph, np.arange(81) == 40, 12, np.inf), np.inf)
    entries, right = RNG.uniform(-1, 1, plan.rows.size), RNG.normal(size=81)
    matrix = np.zeros((81, 81))
    matrix[plan.rows, plan.columns] = matrix[plan.columns, plan.rows] = entries

    @jit
    def solve(diagonal):
        inverses, failed = partitioned.factor(plan, jnp.asarray(entries), diagonal)
        return partitioned.solve(plan, inverses, jnp.asarray(right)), failed

    least = -np.linalg.eigvalsh(matrix)[0]
    found, failed = solve(np.full(81, least + 0.1))
    assert len(plan.levels) > 2 and not failed and solve(np.full(81, least - 0.01))[1]
    assert_close(found, np.linalg.solve(matrix + (least + 0.1) * np.eye(81), right), 1e-10)


def pendulum(start, stages=60):
    def gaps(v):
        (angle, speed), torque = v["x"][:-1].T, v["u"]
        reached = jnp.c_[angle + 0.1 * speed, speed + 0.1 * (jnp.sin(angle) + torque)]
        return v["x"] - jnp.concatenate([start[None], reached])

    return ctoa.minimize(
        lambda v: squares(v["x"]) + squares(v["u"]),
        {"x": jnp.zeros((stages + 1, 2)), "u": jnp.zeros(stages)},
        ctoa.methods.interior_point(algebra="structured"),
        bounds=({"x": None, "u": -1}, {"x": None, "u": 1}),
        constraints=Constraint(gaps, 0, 0),
    )


def exported(solve, like, platform):
    return jax.export.export(jax.jit(solve), platforms=[platform])(like).mlir_module()


@pytest.mark.slow
def test_an_export_for_cuda_has_the_accelerators_algebra_in_logarithmic_depth(algebras):
    text = exported(lambda start: pendulum(start).x, np.ones(2), "cuda")
    traced, lowered = (algebra.assembly.cholesky for algebra in algebras)
    assert isinstance(traced, Band) and isinstance(lowered, Frontal)
    levels = len(lowered.schedule.levels)
    assert text.count("potrf") == levels == 2 and text.count("stablehlo.while") == 3

    exported(lambda start: pendulum(start, 60 * 16).x, np.ones(2), "cuda")
    assert len(algebras[-1].assembly.cholesky.schedule.levels) <= levels + 1


@pytest.mark.slow
def test_a_sparse_program_that_was_traced_for_a_cpu_is_solved_as_on_an_accelerator(
    algebras, monkeypatch
):
    def rising(y):
        rows = [Constraint(jnp.diff, lower=0), Constraint(jnp.sum, upper=0)]
        return ctoa.minimize(lambda x: squares(x, y), np.zeros(200), constraints=rows).x

    y = np.linspace(-1, 2, 200)
    traced = jax.jit(rising).trace(y)
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    assert_close(traced.lower().compile()(y), y - 0.5)
    assert isinstance(algebras[0].factor, Entrywise)
    assert isinstance(algebras[1].assembly.cholesky, Frontal)


@pytest.mark.slow
def test_a_solve_for_a_cpu_beside_a_gpu_has_the_cpus_algebra(algebras, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert jit(pendulum)(np.array([0.5, 0])).success
    assert [type(algebra.assembly.cholesky) for algebra in algebras] == [Frontal, Band]


def project(point, size):
    disc = Constraint(squares, upper=size)
    return ctoa.minimize(lambda x: squares(x, point), np.zeros(2), bounds=(-5, 5), constraints=disc)


@pytest.mark.slow
def test_a_batch_does_not_wait_and_a_member_does_not_depend_on_its_place(four_slots):
    points, sizes = RNG.uniform(1, 3, (40, 2)).astype(np.float32), np.ones(40, np.float32)
    points[1, 0], sizes[4] = np.nan, -1

    def value(point, size):
        solution = project(point, size)
        return solution.x[0], solution

    solve = jit(jax.vmap(jax.grad(value, has_aux=True)))
    slopes, batch = jax.device_get(solve(points, sizes))
    bad = {1: Status.NOT_FINITE, 4: Status.INFEASIBLE}
    assert batch.status.tolist() == [bad.get(k, Status.SUCCESS) for k in range(40)]
    assert 0 < 4 * len(four_slots) < 0.7 * 40 * batch.steps.max()

    good, lengths = batch.success, np.linalg.norm(points, axis=1, keepdims=True)
    units = points / lengths
    assert_close(batch.x[good], units[good], 1e-4)
    assert_close(slopes[good], (([1, 0] - units[:, :1] * units) / lengths)[good], 1e-3)
    order = RNG.permutation(40)
    again, shuffled = solve(points[order], sizes[order])
    np.testing.assert_array_equal(shuffled.x, batch.x[order])
    np.testing.assert_array_equal(shuffled.steps, batch.steps[order])
    np.testing.assert_array_equal(again, slopes[order])


def program(p):
    rows = np.random.default_rng(1).normal(size=(20, 10))
    limits = [Constraint(lambda x: rows @ x, upper=1), Constraint(jnp.sum, p[1], p[1])]
    return ctoa.minimize(lambda x: squares(x, p[0] * rows[0]), np.zeros(10), constraints=limits)


def decay(p):
    times = np.linspace(0, 3, 30)
    readings = p[0] * jnp.exp(-p[1] * times) + 0.05 * np.cos(7 * times)
    return ctoa.least_squares(
        lambda x: x[0] * jnp.exp(-x[1] * times) + x[2] - readings, np.array([1, 2, 0.5])
    )


def chain(p):
    solver = ctoa.methods.interior_point(algebra="matrix_free")
    loads = p[0] * np.sin(np.arange(300) / 9)

    def energy(x):
        return jnp.sum(jnp.cosh(jnp.diff(x))) + p[1] * squares(x, loads)

    return ctoa.minimize(energy, np.zeros(300), solver, bounds=(-2, 2))


def saddle(p):
    """It starts on one, and so needs the inverse iterations that a step seldom takes."""
    return ctoa.minimize(lambda x: (x[0] ** 2 - p[0]) ** 2 + p[1] * x[1] ** 2, np.zeros(2))


PROBLEMS = {
    "constraints": (hs71, [25, 40]),
    "program": (program, [2, 0.3]),
    "fit": (decay, [2, 1]),
    "stages": (pendulum, [0.7, 0.1]),
    "iterations": (chain, [1, 0.5]),
    "saddle": (saddle, [2, 1]),
    "lbfgs": (
        lambda p: ctoa.minimize(lambda x: rosenbrock(x - p), p, ctoa.methods.lbfgs()),
        [1, 2],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_float32_answers_and_derivatives_match_the_cpus_in_float64(name, monkeypatch):
    solve, data = PROBLEMS[name]

    def size(p):
        solution = solve(p)
        return sum(map(squares, jax.tree.leaves(solution.x))), solution.success

    def results(dtype):
        batch = (np.array(data) * [[1], [1.05]]).astype(dtype)
        (values, success), slopes = jit(jax.vmap(jax.value_and_grad(size, has_aux=True)))(batch)
        assert success.all() and values.dtype == dtype
        return values, slopes

    monkeypatch.delenv("CTOA_AS_ACCELERATOR", raising=False)
    expected = results(np.float64)
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    with jax.enable_x64(False):
        found = results(np.float32)
    for ours, right in zip(found, expected, strict=True):
        assert_close(ours, right, 1e-3 * np.abs(right).max())
