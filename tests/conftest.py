import equinox as eqx
import jax
import pytest

import ctoa
from ctoa._backend import cache, reuse
from ctoa._backend.cache import compiler_options
from ctoa._generator import loop


def minimize_under_jit(fun, x0, *solver, **options):
    arrays, rest = eqx.partition(x0, eqx.is_array)
    others = []

    def solve(arrays):
        solution = ctoa.minimize(fun, eqx.combine(arrays, rest), *solver, **options)
        outputs, static = eqx.partition(solution, eqx.is_array)
        others.append(static)
        return outputs

    return eqx.combine(jax.jit(solve, compiler_options=compiler_options())(arrays), *others)


@pytest.fixture(params=[ctoa.minimize, minimize_under_jit], ids=["eager", "jit"])
def minimize(request):
    return request.param


@pytest.fixture(params=["interior_point", "newton", "gradient_descent"])
def recipe(request):
    return getattr(ctoa.methods, request.param)()


@pytest.fixture(scope="module", autouse=True)
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def solves_compiled(monkeypatch):
    """A list that grows each time the loop is traced, from an empty cache."""
    tasks, run = [], loop.run
    monkeypatch.setattr(loop, "run", lambda task: tasks.append(None) or run(task))
    monkeypatch.setattr(cache, "_compiled", {})
    monkeypatch.setattr(reuse, "_variants", [])
    return tasks
