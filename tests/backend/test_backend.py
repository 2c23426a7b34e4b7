"""A program that is rewritten for XLA's CPU computes what it did, and small ones are one kernel."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

import ctoa
from ctoa._backend.kernels import ADMITTED
from ctoa._backend.primitive import as_one_program
from ctoa._base.pytrees import seldom
from tests.helpers import assert_close, assert_solved, hs71, squares

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _use_xla(monkeypatch):
    monkeypatch.setenv("CTOA_BACKEND", "xla")


def compile_as_a_solve(fn, *arrays):
    return jax.jit(lambda *a: as_one_program(lambda: fn(*a))).lower(*arrays).compile()


def kernel_count(compiled):
    return len(re.findall(r" call\(.*inlineable.*small_call", compiled.as_text()))


def assert_unchanged(fn, *arrays, kernels=None, tol=1e-12):
    compiled = compile_as_a_solve(fn, *arrays)
    pairs = zip(compiled(*arrays), jax.jit(fn)(*arrays), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=tol, atol=tol, strict=True)
    assert kernels is None or kernel_count(compiled) == kernels


def every_admitted_primitive(x):
    unary = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erfc exp exp2 expm1
        floor is_finite lgamma log log1p log2 logistic neg one_minus_square round rsqrt sign sin
        sinh sqrt square tan tanh"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    reductions = "argmax argmin cumprod cumsum max min prod sum"
    a, b = x < 0.5, x > 0.2
    return [
        *(getattr(lax, name)(x) for name in unary.split()),
        *(getattr(lax, name)(x, x.T) for name in binary.split()),
        *(getattr(jnp, name)(x, axis=1) for name in reductions.split()),
        *(lax.acosh(1 + x), lax.clamp(x[0, 0], x, x[0, 1]), lax.cummax(x), lax.cummin(x), x**3),
        *(a & b, a | b, a ^ b, ~a, a.any(), a.all(), jnp.where(a, x, 1), a.astype(x.dtype), x @ x),
        *(jnp.pad(x, 1), jnp.tile(x, 2), jnp.stack([x, x]), *jnp.unstack(x), *jnp.split(x, [1])),
        *(
            jnp.hstack([x, x]),
            x.ravel()[::-1],
            x[jnp.argmax(x, 0)],
            x[jnp.argmax(x[0])],
            jnp.diag(x),
        ),
        *(lax.fma(x, x.T, x), lax.fmuladd(x, x.T, x)),
        *(lax.polynomial(x, [x.T] * count) for count in (3, 20)),
        lax.dynamic_update_slice(x, x[:1], (jnp.argmax(x[0]),) * 2),
        jax.grad(lambda x: jnp.sum(x * jnp.arcsin(x)))(x),
    ]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_every_admitted_primitive_can_be_part_of_one_kernel(dtype, tol):
    x = RNG.uniform(0.1, 0.9, (3, 3)).astype(dtype)
    x[2, 2] = np.nan
    assert_unchanged(every_admitted_primitive, x, kernels=1, tol=tol)
    used = set(re.findall(r"= (\w+)", str(jax.make_jaxpr(every_admitted_primitive)(x))))
    assert used >= ADMITTED


@pytest.mark.parametrize("n", [1, 7, 9, 33, 44, 45, 64, 70])
def test_linear_algebra_on_both_sides_of_each_size_limit(n):
    def algebra(a, v):
        lower = jnp.linalg.cholesky(a @ a.T / n + jnp.eye(n))
        solves = [solve_triangular(lower, v, trans=t, lower=True) for t in (0, 1)]
        sums = [lax.cumsum(a, axis, reverse) for axis, reverse in [(0, False), (1, True)]]
        products = a.T @ a[:, :2], a @ v, jnp.einsum("ij,ij->i", a, a), jnp.tensordot(a, a, 2)
        reduced = a.sum(0), a.sum(), abs(a).max(1)
        return [lower, jnp.linalg.cholesky(-a @ a.T), *solves, *sums, *products, *reduced]

    arrays = RNG.normal(size=(n, n)), RNG.normal(size=n)
    assert_unchanged(algebra, *arrays, kernels=1 if n <= 44 else None, tol=1e-10)


def test_scatters_with_repeated_missing_and_batched_indices():
    def scatters(a, rows):
        return [
            a.at[rows].add(a[:4]),
            a.at[rows].add(1.0, mode="clip"),
            a.at[rows[1:], rows[:3]].set(a[0, :3]),
            a.at[1:3, 2].set(5.0),
            jax.vmap(lambda row, k: row.at[k].add(2.0))(a[:4], rows),
            jax.hessian(lambda v: jnp.sum(v[rows[:3]] ** 3))(a[0]),
        ]

    assert_unchanged(scatters, RNG.normal(size=(5, 5)), np.array([1, 1, -2, 9]), kernels=1)


def test_what_needs_a_library_runs_between_kernels_even_inside_loops():
    def mixed(a, key):
        def body(v, row):
            v = jnp.linalg.solve(a @ a.T + jnp.eye(3), jnp.tanh(v) + row)
            v = lax.cond(v[0] > 0, lambda: jnp.sort(2 * v + 1) / 3, lambda: jnp.cos(v) ** 2 - v)
            return v, jnp.abs(jnp.fft.fft(v))

        v, spectra = lax.scan(body, jax.random.normal(key, (3,)), a)
        return [
            lax.while_loop(lambda v: v @ v < 50, lambda v: 2 * jnp.sort(v) + a[0] ** 2, v),
            spectra,
        ]

    assert_unchanged(mixed, RNG.normal(size=(3, 3)), jax.random.key(0))


def test_a_loop_that_the_users_own_vmap_has_batched():
    def halved(x):
        return [jax.vmap(lambda x: lax.while_loop(lambda v: v > 1, lambda v: v / 2, x))(x)]

    assert_unchanged(halved, np.array([0.5, 3.0, 100.0]), kernels=1)


def test_a_kernel_whose_arguments_the_compiler_finds_unused_or_constant():
    def idle(a, b):
        ordered = jnp.sort(jnp.array([2.0, 1.0]))
        return [jnp.concatenate([a, b])[:2] * ordered + jnp.where(False, b, 1.0)]

    assert_unchanged(idle, np.ones(2), np.ones(2))


def test_a_constant_hessian_is_computed_once():
    matrix = RNG.normal(size=(70, 70))

    def solve(b):
        return ctoa.minimize(lambda x: squares(matrix @ x, b), np.zeros(70), bounds=(0, 1)).x

    text = jax.jit(solve).lower(np.ones(70)).as_text(debug_info=True)
    places = dict(re.findall(r'(#loc\d+) = loc\("([^"]*)"', text))
    products = re.findall(r"dot_general.*-> tensor<70x70xf64> loc\((#loc\d+)\)", text)
    assert products
    assert not any("while" in places[product] for product in products)


def test_a_small_solve_is_one_kernel():
    limits = jnp.array([25.0, 40.0])
    compiled = jax.jit(lambda p: hs71(p)).lower(limits).compile()
    assert kernel_count(compiled) == 1
    assert_solved(compiled(limits), [1, 4.74299963, 3.82114998, 1.37940829])


def test_the_lowering_for_an_accelerator_keeps_the_batch_in_step():
    batch = jax.jit(jax.vmap(lambda p: hs71(p).x))
    for platform, in_step in [("cuda", True), ("tpu", True), ("cpu", False)]:
        text = jax.export.export(batch, platforms=[platform])(jnp.ones((37, 2))).mlir_module()
        assert ("tensor<37x4x4xf64>" in text) == in_step
        assert ("xla_cpu" in text) != in_step


def test_a_cost_with_side_effects_keeps_them():
    seen = []

    def cost(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x, ordered=True)
        return (x - 2) ** 2

    assert_solved(ctoa.minimize(cost, 5.0, ctoa.methods.gradient_descent()), 2)
    jax.effects_barrier()
    assert seen[0] == 5
    assert_close(seen[-1], 2)


def test_an_empty_batch():
    assert jax.jit(jax.vmap(hs71))(jnp.ones((0, 2))).x.shape == (0, 4)


def test_a_batch_needs_no_memory_beyond_its_results():
    def scratch(size):
        solve = jax.vmap(lambda p: ctoa.minimize(squares, np.ones(2), args=(p,), bounds=(0, 1)).fun)
        compiled = jax.jit(solve).lower(jnp.ones((size, 2))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < 2 * scratch(10)


def test_a_function_applied_at_indices(minimize):
    def cost(x, w):
        return squares(x, w.at[:2].apply(jnp.exp))

    assert_solved(minimize(cost, np.zeros(3), args=(jnp.arange(3.0),)), [1, np.e, 2])


def test_random_numbers_keep_their_context(minimize):
    def draw(key):
        with jax.threefry_partitionable(False):
            return jax.random.uniform(key, (3,))

    key = jax.random.key(1)
    assert not np.allclose(draw(key), jax.random.uniform(key, (3,)))
    assert_solved(minimize(lambda x, k: squares(x, draw(k)), np.zeros(3), args=(key,)), draw(key))


def test_no_work_leaves_a_users_loop_which_may_never_run():
    def idle(count, w):
        return [lax.fori_loop(0, count, lambda _, total: total + jnp.arctan2(w, 2 * w), 0.0)]

    text = jax.jit(lambda *a: as_one_program(lambda: idle(*a))).lower(0, 1.0).as_text()
    assert text.index("stablehlo.while") < text.index("stablehlo.atan2")


def test_a_function_with_empty_arrays_in_it(minimize):
    def cost(x):
        _, none, rest = jnp.split(x, [0, 0])
        carried, stacked = lax.scan(lambda total, row: (total + row, row), 0.0, none)
        return squares(rest, 1) + carried + stacked @ none

    assert_solved(minimize(cost, np.zeros(2)), 1)


def test_the_accelerators_path_gives_the_same_answers(monkeypatch):
    limits = np.array([25.0, 40.0]) * RNG.uniform(0.85, 1.15, (37, 2))
    limits[3], limits[4] = np.nan, (25, -1)

    def lowered():
        return jax.jit(jax.vmap(lambda p: hs71(p))).lower(limits)

    one_by_one = lowered().compile()(limits)
    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    in_step = lowered()
    assert "tensor<37x4x4xf64>" in in_step.as_text() and "xla_cpu" not in in_step.as_text()
    together, solved = in_step.compile()(limits), one_by_one.success
    assert solved.sum() == 35
    np.testing.assert_array_equal(together.status, one_by_one.status)
    np.testing.assert_array_equal(together.steps[solved], one_by_one.steps[solved])
    assert_close(together.x[solved], one_by_one.x[solved], 1e-9)


def precisions(cost, recipe="interior_point", **options):
    def least(a):
        solver = getattr(ctoa.methods, recipe)()
        return ctoa.minimize(cost, a[0], solver, args=(a,), bounds=(0, 1), **options).x.sum()

    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(least))), platforms=["cuda"])
    text = exported(np.ones((2, 12, 12), np.float32)).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"HIGHEST" if line.count("HIGHEST") == 2 else "lower" for line in products}


@pytest.mark.parametrize("recipe", ["interior_point", "sqp", "lbfgs"])
def test_every_product_on_an_accelerator_has_full_precision(recipe):
    def cost(x, a):
        return squares(jax.jit(jnp.matmul)(a, x), 1) + squares(jnp.convolve(x, a[0]))

    assert precisions(cost, recipe) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_stands():
    assert "lower" in precisions(lambda x, a: squares(jnp.matmul(a, x, precision="default")))
    with jax.default_matmul_precision("bfloat16"):
        assert "lower" in precisions(lambda x, a: squares(a @ x))


@pytest.mark.parametrize("shape", [(33,), (3, 70), (5000,)])
def test_long_reductions_keep_their_values_and_their_nans(shape):
    """NumPy is the judge, as the library that plain XLA calls for a long maximum drops a NaN."""

    def reductions(xp, a):
        spoiled = xp.where(np.arange(shape[-1]) == 17, np.nan, a)
        floats = [f(b, axis=-1) for f in (xp.sum, xp.max, xp.min) for b in (a, spoiled)]
        return [*floats, (a > 2).any(), (a > -9).all(), (a > 9).any(), xp.concatenate([a, -a])]

    a = RNG.normal(size=shape)
    found = compile_as_a_solve(lambda a: reductions(jnp, a), a)(a)
    for ours, expected in zip(found, reductions(np, a), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 30_000), (240, 260), (9000, 3)])
def test_large_arrays_inside_a_kernel_call_no_library(shape, dtype):
    def products(a, v, w):
        ones, rows = jnp.ones_like(v), np.arange(7) % len(a)
        dots = a @ v, w @ a, a @ ones, jnp.tanh(a) @ v + w, v @ v, jnp.outer(w, v) @ v
        stacked = jnp.einsum("ijk,jk->i", jnp.stack([a, -a])[:, :2], a[:2])
        sums = (a * a).sum(), a.sum(0), abs(a).max(0), jnp.append(v, w).sum(), a[None].sum((0, 2))
        return [*dots, stacked, *sums, jnp.exp(a[rows]).mean(1), (a + ones).T[::2]]

    rng = np.random.default_rng(1)
    arrays = (rng.uniform(0.5, 1, size).astype(dtype) for size in (shape, shape[1], shape[0]))
    assert_unchanged(products, *arrays, tol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [3000, 8000, 30_000])
def test_work_that_xla_shares_among_cores_can_be_inside_a_kernel(n):
    def heavy(a):
        return sum(jnp.sin(k * a) * a**3 for k in range(9)) / 20

    def work(a):
        chosen = lax.cond(a[0] > 0, heavy, lambda a: heavy(-a), jnp.concatenate([a, heavy(a)]))
        looped = lax.while_loop(lambda a: a[0] < 2, lambda a: a + 0.3 + heavy(a) / 99, a)
        return [chosen, looped, lax.fori_loop(0, 2, lambda _, a: heavy(a), a)]

    assert_unchanged(work, np.linspace(0.1, 1, n), tol=1e-9)


def test_known_arrays_are_folded_in_and_leave_the_values_as_they_were():
    limits = np.array([0.0, -np.inf, 2.0, np.inf])

    def work(x):
        is_finite, one = jnp.isfinite(jnp.asarray(limits)), jnp.ones(4) * 2 - 1

        def step(_, total):
            return jnp.where(one > 0, total * one, jnp.sin(total)) + jnp.where(is_finite, limits, x)

        return [lax.fori_loop(0, 3, step, x), (x > 0) & (one < 0), x * (one - 1), x / (one - 1)]

    x = np.array([1.0, np.nan, -np.inf, -2.0])
    assert_unchanged(work, x)
    assert "sine" not in jax.jit(lambda x: as_one_program(lambda: work(x))).lower(x).as_text()


@pytest.mark.parametrize("size", [300, 70_000])
@pytest.mark.parametrize("mark", [seldom, jnp.asarray])
def test_work_becomes_a_branch_only_under_a_condition_that_is_marked(size, mark):
    def work(x):
        def step(k, x):
            is_due, rare = mark(k == 2), jnp.cumsum(jnp.exp(jnp.sin(x) ** 2) * x) / size
            x = jnp.where(~is_due, x + 1, jnp.cos(rare))
            return x - (is_due & (rare.sum() > x.sum())) - (~is_due | (rare[0] > 0))

        return [lax.fori_loop(0, 5, step, x)]

    x = RNG.normal(size=size)
    assert_unchanged(work, x)
    assert (" conditional(" in compile_as_a_solve(work, x).as_text()) == (mark is seldom)


def test_a_marked_condition_may_differ_within_a_batch():
    def work(x):
        def step(row):
            return jnp.where(seldom(row[0] > 0), jnp.cumsum(jnp.sin(row)), row)

        return [lax.fori_loop(0, 2, lambda _, x: jax.vmap(step)(x), x)]

    assert_unchanged(work, RNG.normal(size=(8, 300)))


def lowered_text(fn, *arrays):
    return jax.jit(lambda *a: as_one_program(lambda: fn(*a))).lower(*arrays).as_text()


@pytest.mark.parametrize("first", [0.5, 3.0])
def test_a_loop_is_left_out_only_if_it_is_known_never_to_run(first):
    def fn(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] - 1, jnp.sin(c[1])), (first, x))

    assert_unchanged(fn, RNG.normal(size=5))
    assert ("while" in lowered_text(fn, np.ones(5))) == (first > 1)


def test_two_calls_of_a_function_with_no_key_give_other_random_numbers():
    draw = jax.jit(lambda low: lax.rng_uniform(low, low + 1, (8,)))
    assert lowered_text(lambda low: [draw(low), draw(low)], 0.0).count("stablehlo.rng") == 2


def test_a_sine_is_not_worked_out_again_for_each_entry_of_a_matrix():
    def fn(x):
        return [jnp.sin(x)[None, :] * x[:, None], jnp.sin(x)[:, None] + x[None, :]]

    x = RNG.normal(size=20)
    assert_unchanged(fn, x, kernels=1)
    assert compile_as_a_solve(fn, x).as_text().count(" sine(") == 1


@pytest.mark.parametrize("start", [[0.0, 1.0], [0.4, 0.6]], ids=["on bounds", "inside"])
def test_a_constant_start_leads_where_a_traced_one_does(start):
    def solve(x0):
        return ctoa.minimize(squares, x0, args=(jnp.array([0.3, 2.0]),), bounds=(0, 1))

    constant, traced = jax.jit(lambda: solve(np.array(start)))(), jax.jit(solve)(np.array(start))
    assert_solved(constant, [0.3, 1.0])
    assert constant.steps == traced.steps
