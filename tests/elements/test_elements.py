"""Repeated formulas, against JAX's own derivatives and the dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from bench import control
from ctoa._elements.derivatives import Elements
from ctoa._elements.reading import Piece
from ctoa._factors.frontal import Frontal
from ctoa._generator import loop
from tests.helpers import assert_close, jit, reverse_only, squares

N = 120
RNG = np.random.default_rng(0)
HEADS, TAILS = RNG.integers(0, N, (2, 200))
MIXING, MASK = RNG.normal(size=(3, 3)) * [1, 0, 1], 1.0 * (RNG.random(N) < 0.6)


def stages(x, p):
    states, inputs = x[:96].reshape(24, 4), x[96:119, None]
    step = jax.vmap(lambda a, u: control.advance(jnp, control.cartpole(), a, u))
    reached = jnp.concatenate([p[None, :4], step(states[:-1], inputs)])
    return jnp.sum(np.arange(4) * states**2), states - reached


def network(x, p):
    flows = p[HEADS] * x[HEADS] * x[TAILS] * jnp.sin(x[HEADS] - x[TAILS])
    balance = jax.ops.segment_sum(flows, HEADS, N) / p - 3 * x
    return p @ x**3, jnp.hstack([-balance, flows**2])


PROGRAMS = {
    "stages": stages,
    "a network": network,
    "matrix products": lambda x, p: (
        jnp.mean(jnp.cos(x.reshape(-1, 3) @ p[:9].reshape(3, 3))),
        jnp.tanh(jnp.tanh(x.reshape(-1, 3) @ MIXING) @ MIXING.T),
    ),
    "a shared variable and a wide row": lambda x, p: (
        x[0] * x[1],
        jnp.append(x[2:] - x[1:-1] - x[0] * jnp.exp(x[1:-1]), jnp.sum(x[::-1] * x) / 7),
    ),
    "masks and choices": lambda x, p: (
        jnp.sum(MASK * jnp.roll(x, 1) * x),
        jnp.where(x > p, jnp.abs(x - 1) ** 1.5, jnp.maximum(x, 0.7) / x[::-1])
        .at[3]
        .set(x[9] ** -2),
    ),
    "many functions": lambda x, p: (
        jnp.sum(
            jnp.sqrt(x) * jnp.log1p(p) + jax.nn.sigmoid(x) + jax.lax.erf(x) * jax.lax.erfc(2 * x)
        ),
        jnp.stack([jnp.arctan2(x, x[::-1]), x**p, jnp.tan(x / 2), jnp.clip(x, 0.8, 1.2) ** 2], 1),
    ),
    "extreme constants": lambda x, p: (jnp.sum((1e-25 * x) * (1e25 * x)), jnp.pad(x, 2)[::2]),
}


def drawn(seed):
    """A chain of a few operations on a matrix."""
    rng = np.random.default_rng(seed)
    rows, mask = rng.integers(0, 30, 30), rng.random((30, 4)) < 0.5
    operations = [
        lambda a, b: jnp.sin(a) * b,
        lambda a, b: a / (2 + b**2) - 3 * b,
        lambda a, b: jnp.hstack([a[:, 1:], b[:, :1]]),
        lambda a, b: a[rows] + b,
        lambda a, b: a.at[rows].add(b),
        lambda a, b: a.at[2:5].set(b[::-1][:3]),
        lambda a, b: a * b.sum(1, keepdims=True) / 4,
        lambda a, b: jnp.where(mask, a, -b),
        lambda a, b: jnp.einsum("ni,ij->nj", a, np.eye(4, k=1)) + mask * b,
        lambda a, b: a.T.reshape(30, 4) - b[0],
    ]
    chain = rng.integers(0, len(operations), 4)

    def program(x, p):
        a, b = x.reshape(30, 4), (x * p).reshape(30, 4)
        for k in chain:
            a, b = operations[k](a, b), a
        return jnp.sum(a * b), a

    return program


def elements_of(fn, dtype=float):
    def flat(p, x):
        cost, rows = fn(x, p)
        return cost, rows.ravel()

    return flat, Elements.of(jax.make_jaxpr(flat)(*np.ones((2, N), dtype)), {})


def assert_as_jax(fn, dtype=np.float64, tol=1e-11):
    flat, elements = elements_of(fn, dtype)
    p, x = RNG.uniform(0.5, 1.5, (2, N)).astype(dtype)
    m = jax.eval_shape(flat, p, x)[1].size
    y = RNG.normal(size=m).astype(dtype)

    def in_full(entries, height):
        return [Piece(term, N * rows + columns) for term, rows, columns in entries], height * N

    evaluation = elements.evaluation(
        *elements.value_vectors,
        (elements.gradient, N),
        in_full(elements.jacobian, m),
        in_full(elements.hessian, N),
    )

    def by_jax(p, x):
        def lagrangian(x):
            return flat(p, x)[0] + y @ flat(p, x)[1]

        rows = jax.jacfwd(flat, 1)(p, x)[1]
        return *flat(p, x), jax.grad(lagrangian)(x), rows, jax.hessian(lagrangian)(x)

    found = jit(lambda p, x: evaluation(elements.data(p), x, y))(p, x)
    for ours, theirs in zip(found, jit(by_jax)(p, x), strict=True):
        assert ours.dtype == dtype
        assert_close(ours, theirs.ravel(), tol * max(np.abs(theirs).max(), 1))


@pytest.mark.parametrize("name", PROGRAMS)
def test_values_and_derivatives_are_jaxs(name):
    assert_as_jax(PROGRAMS[name])


@pytest.mark.parametrize("name", ["a network", "extreme constants"])
def test_in_float32(name):
    with jax.enable_x64(False):
        assert_as_jax(PROGRAMS[name], np.float32, 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_drawn_programs(seed):
    assert_as_jax(drawn(seed))


@jax.custom_jvp
def relu(x):
    """A namesake of JAX's, with a slope of its own."""
    return jnp.maximum(x, 0)


relu.defjvps(lambda change, _, x: jax.nn.sigmoid(x) * change)


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, p: reverse_only(x),
        lambda x, p: jnp.cumsum(x) ** 2,
        lambda x, p: x / jnp.sum(x),
        lambda x, p: x[p.astype(int)],
        lambda x, p: x.astype("float32").astype(float),
        lambda x, p: x.astype(int) * x,
        lambda x, p: jnp.take(x, np.arange(N) + 1),
        lambda x, p: ((x > 1).reshape(-1, 4) @ (x[:4] > 1)).astype(float),
        lambda x, p: relu(x),
    ],
)
def test_other_forms_are_left_to_jax(rows):
    assert elements_of(lambda x, p: (squares(x), rows(x, p)))[1] is None


def test_jaxs_own_relu_is_read():
    assert_as_jax(lambda x, p: (squares(jax.nn.relu(x - 1)), p * jax.nn.relu(x - p)))


def test_a_stopped_gradient_is_read():
    assert_as_jax(lambda x, p: (squares(x), jnp.sin(x) * jax.lax.stop_gradient(p * x)))


def test_a_deep_formula_is_read():
    def deep(x, p):
        for _ in range(400):
            x = jnp.sin(x) * p
        return jnp.sum(x), x[:0]

    elements = elements_of(deep)[1]
    p, x = RNG.uniform(0.5, 1.5, (2, N))
    cost = jit(lambda p, x: elements.of_values(elements.data(p), x, x[:0])[0])(p, x)
    for _ in range(400):
        x = np.sin(x) * p
    assert_close(cost, x.sum(), 1e-9)


def steer(start, algebra="auto", count=30, **options):
    plant = control.cartpole()._replace(most_control=np.array([6.0]))

    def gaps(v):
        reached = jax.vmap(lambda x, u: control.advance(jnp, plant, x, u))(v["x"][:-1], v["u"])
        return v["x"] - jnp.concatenate([start[None], reached])

    return ctoa.minimize(
        lambda v: jnp.sum(plant.state_weights * v["x"] ** 2) + 0.01 * squares(v["u"]),
        {"x": jnp.zeros((count + 1, 4)), "u": jnp.zeros((count, 1))},
        ctoa.methods.interior_point(algebra=algebra),
        bounds=({"x": None, "u": -6}, {"x": None, "u": 6}),
        constraints=ctoa.Constraint(gaps, 0, 0),
        **options,
    )


@pytest.fixture
def algebras(monkeypatch):
    found, run = [], loop.run
    monkeypatch.setattr(loop, "run", lambda task: found.append(task.algebra) or run(task))
    return found


START = np.array([0.5, 0.2, 0.0, -0.1])


@pytest.mark.slow
def test_a_control_problem_and_its_derivatives_match_those_on_an_accelerator(algebras, monkeypatch):
    def effort(start):
        solution = steer(start)
        return squares(solution.x["u"]), solution

    def curved(start):
        return jax.jvp(jax.grad(effort, has_aux=True), [start], [jnp.ones(4)], has_aux=True)

    slope, bend, solution = jit(curved)(START)
    assert solution.success and algebras[-1].repeated is not None
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    plain = jit(jax.grad(effort, has_aux=True))
    assert_close(slope, plain(START)[0], 1e-5 * np.abs(slope).max())
    assert algebras[-1].repeated is None and isinstance(algebras[-1].assembly.cholesky, Frontal)
    assert_close(solution.x["u"], plain(START)[1].x["u"])
    by_differences = (plain(START + 1e-5)[0] - plain(START - 1e-5)[0]) / 2e-5
    assert_close(bend, by_differences, 1e-3 * np.abs(bend).max())


@pytest.mark.slow
def test_an_eager_solve_follows_its_data_and_its_indices(algebras):
    def solve(targets, order):
        circles = ctoa.Constraint(lambda x: x[order[::2]] ** 2 + x[order[1::2]] ** 2, 1, 1)
        solution = ctoa.minimize(lambda x: squares(x, targets), np.ones(400), constraints=circles)
        lengths = np.repeat(np.hypot(targets[order[::2]], targets[order[1::2]]), 2)
        assert solution.success and algebras[-1].repeated is not None
        assert_close(np.asarray(solution.x)[order], targets[order] / lengths)

    order = RNG.permutation(400)
    for _ in range(2):
        solve(RNG.uniform(1, 2, 400), order)
    assert len(algebras) == 1
    solve(RNG.uniform(1, 2, 400), RNG.permutation(400))
