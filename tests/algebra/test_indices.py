"""No index is out of range where XLA is promised that none is. A CPU would hide it by clamping."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import ctoa
from ctoa import Constraint, methods
from ctoa._base import indexing
from ctoa._base.indexing import add_at, matching_gather, take
from tests.helpers import jit, squares

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


def last_starts(equation):
    """The largest index that each column of its indices may hold."""
    shape, settings = equation.invars[0].aval.shape, equation.params
    if equation.primitive.name != "gather":
        settings = matching_gather(len(shape), equation.invars[2].aval.shape, settings)
    axes = list(settings["dimension_numbers"].start_index_map)
    return np.subtract(shape, settings["slice_sizes"])[axes]


def watched(value, verdicts):
    """A jaxpr, or a setting with some in it, whose promised indices pass through a check."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(watched(part, verdicts) for part in value)
    if not isinstance(value, core.Jaxpr):
        return value

    def look(last, indices):
        verdicts.append(np.array_equal(indices, np.clip(np.asarray(indices), 0, last)))
        return indices

    equations = []
    for old in value.eqns:
        new = old.replace(params={k: watched(v, verdicts) for k, v in old.params.items()})
        if old.params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            array, indices, *rest = old.invars
            like = jax.ShapeDtypeStruct(indices.aval.shape, indices.aval.dtype)
            check = functools.partial(look, last_starts(old))
            call = functools.partial(jax.pure_callback, check, like, vmap_method="broadcast_all")
            (callback,) = jax.make_jaxpr(call)(like).eqns
            equations.append(callback.replace(invars=[indices]))
            new = new.replace(invars=[array, *callback.outvars, *rest])
        equations.append(new)
    return value.replace(eqns=equations)


class CheckingConstants:
    """`lax` for `take`, which checks constant indices at once. Callbacks take long to compile."""

    def __init__(self, verdicts):
        self.verdicts = verdicts

    def __getattr__(self, name):
        return getattr(lax, name)

    def expand_dims(self, array, axes):
        return (np if isinstance(array, np.ndarray) else lax).expand_dims(array, axes)

    def gather(self, vector, places, *settings, mode):
        if isinstance(places, np.ndarray):
            self.verdicts.append(0 <= places.min() <= places.max() < vector.size)
            mode = "clip"
        return lax.gather(vector, places, *settings, mode=mode)


@pytest.fixture
def in_range(monkeypatch):
    """Runs a function, and tells for the gathers and scatters with that promise if it was kept."""
    verdicts = []
    monkeypatch.setattr(indexing, "lax", CheckingConstants(verdicts))

    def run(fn, *arrays):
        program = watched(jax.make_jaxpr(fn)(*arrays), verdicts)
        jax.block_until_ready(jit(core.jaxpr_as_fun(program))(*arrays))
        return verdicts

    return run


def test_the_check_sees_constants_and_what_is_computed_in_a_loop(in_range):
    def fn(at):
        start = take(jnp.ones(3), np.arange(1, 4))
        return lax.fori_loop(0, 3, lambda k, a: add_at(a, at - k, take(a, at + k)), start)

    # The constant 3 is out, and so are the last trip's 3 and -1.
    assert sorted(in_range(fn, np.array([1]))) == [False] * 3 + [True] * 4


def uneven_rows(algebra, weight):
    """Rows of unlike lengths make tables with padding, and one is wide. Its formulas repeat."""
    rows = [
        Constraint(lambda x: x[1:] * x[:-1], upper=weight),
        Constraint(lambda x: x[:-6:3] + x[2:-4:3] ** 2 + x[6::3], 1, 1),
        Constraint(jnp.sum, upper=50),
    ]
    solver = methods.interior_point(algebra=algebra)
    return ctoa.minimize(squares, np.ones(60), solver, constraints=rows, max_steps=1)


def transport(weight):
    margins = Constraint(lambda x: jnp.concatenate([x.sum(0), x.sum(1)]), weight, weight)
    prices = RNG.uniform(1, 2, (12, 12))
    options = {"bounds": (0, None), "constraints": margins, "max_steps": 1}
    solver = methods.interior_point(algebra="structured")
    return ctoa.minimize(lambda x: jnp.sum(prices * x), 0 * prices, solver, **options)


def membrane(weight):
    def cost(x):
        return squares(jnp.diff(x, axis=0)) + squares(jnp.diff(x)) + weight * jnp.sum(jnp.cosh(x))

    solver = methods.interior_point(algebra="matrix_free")
    return ctoa.minimize(cost, np.ones((50, 50)), solver, bounds=(0.1, 2), max_steps=1)


def long_fit(weight):
    def misfit(x):
        return jnp.append(weight * (x[1:] - x[:-1] ** 2), 1 - x)

    return ctoa.least_squares(misfit, np.zeros(400), bounds=(0, 2), max_steps=1)


PROBLEMS = {
    "structured": functools.partial(uneven_rows, "structured"),
    "matrix-free": functools.partial(uneven_rows, "matrix_free"),
    "a linear program": transport,
    "a grid": membrane,
    "a fit": long_fit,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_promised_index_of_a_solve_is_in_range(name, in_range):
    verdicts = in_range(lambda weight: PROBLEMS[name](weight).x, 1.0)
    assert verdicts and all(verdicts)
