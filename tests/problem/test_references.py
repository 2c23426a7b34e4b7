import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ctoa
from ctoa._base.program import Program
from ctoa._problem.references import without_references


def indexed(x):
    table, k = jax.new_ref(jnp.ones((3, 4))), jnp.argmax(x)
    table[1] = x
    table[::2, 1:3] *= x[2]
    table[jnp.array([0, 2]), jnp.array([3, 0])] = x[:2] ** 2
    table[k % 3, jax.ds(k % 2, 2)] += x[1:3]
    jax.ref.addupdate(table, (2, slice(1, None)), jnp.sin(x[1:]))
    return jax.ref.swap(table, (0, k), 5.0), jax.freeze(table)


def in_loops(x):
    total, count = jax.empty_ref(jax.typeof(x[0])), jax.new_ref(3)
    total[...] = x[1]

    @jax.jit
    def add(ref, value):
        ref[...] += value

    def stage(carry, entry):
        lax.cond(entry > 0, lambda: add(total, entry * carry), lambda: None)
        return carry + entry, total[...] * jax.new_ref(entry)[...]

    def halve(trips):
        total[...] /= 2
        return trips + 1

    last, sums = lax.scan(stage, x[0], x, reverse=True)
    return last, sums, lax.while_loop(lambda trips: trips < count[...], halve, 0), total[...]


@pytest.mark.parametrize("fn", [indexed, in_loops])
def test_a_program_computes_the_same_without_its_references(fn):
    x = jnp.array([0.5, -1.0, 0.25, 3.0])
    program = without_references(Program.of(fn, x)).closed
    assert not program.effects
    plain = jax.extend.core.jaxpr_as_fun(program)
    for found, expected in zip(plain(x), jax.jit(fn)(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_functions_that_keep_their_sums_in_references_are_solved():
    def summed(terms):
        total = jax.new_ref(jnp.zeros((), terms.dtype))
        for term in terms:
            total[...] += term
        return total[...]

    def nearest(point):
        disc = ctoa.Constraint(lambda x: summed(x**2), upper=1)
        return ctoa.minimize(lambda x: summed((x - point) ** 2), jnp.zeros(2), constraints=disc).x

    point = jnp.array([3.0, 4.0])
    x, slope = jax.jvp(nearest, (point,), (jnp.array([1.0, 0.0]),))
    np.testing.assert_allclose(x, [0.6, 0.8], atol=1e-4)
    np.testing.assert_allclose(slope, [0.128, -0.096], atol=1e-4)


def access_past_the_ends(k):
    tables = [jax.new_ref(jnp.arange(5.0)) for _ in range(4)]
    indices = jax.ds(k, 2), k, jnp.arange(2) + k, jax.ds(k, 2, 2)
    read = [table[index] for table, index in zip(tables, indices, strict=True)]
    for table, index, old in zip(tables, indices, read, strict=True):
        table[index] = jnp.full_like(old, 9.0)
    return [*read, *map(jax.freeze, tables)]


def test_an_index_out_of_range_is_clamped_or_dropped_as_jax_does():
    plain = jax.jit(without_references(Program.of(access_past_the_ends, 0)).__call__)
    for k in (-9, -2, -1, 3, 4, 7):
        np.testing.assert_array_equal(
            np.hstack(plain(k)), np.hstack(jax.jit(access_past_the_ends)(k))
        )


@pytest.mark.slow
def test_a_reference_that_was_made_outside_is_read_at_each_call():
    target, limit = jax.new_ref(jnp.array([3.0, 4.0])), jax.new_ref(1.0)

    def solve():
        disc = ctoa.Constraint(lambda x, limit: x @ x - limit[...], upper=0)
        return ctoa.minimize(
            lambda x, _: jnp.sum((x - target[...]) ** 2), jnp.zeros(2), args=limit, constraints=disc
        )

    np.testing.assert_allclose(solve().x, [0.6, 0.8], atol=1e-6)
    target[0], limit[...] = -3.0, 4.0
    np.testing.assert_allclose(solve().x, [-1.2, 1.6], atol=1e-6)


def test_a_traced_reference_is_read_too():
    def solve(point):
        target = jax.new_ref(point)
        return ctoa.minimize(lambda x: jnp.sum((x - target[...]) ** 2), jnp.zeros(2)).x

    np.testing.assert_allclose(jax.jit(solve)(jnp.array([3.0, 4.0])), [3, 4], atol=1e-6)


def test_a_write_to_a_reference_that_was_made_outside_is_refused():
    calls = jax.new_ref(0)

    def cost(x):
        calls[...] += 1
        return x**2

    with pytest.raises(TypeError, match=r"writes to a jax\.new_ref that was made outside"):
        ctoa.minimize(cost, 1.0)
