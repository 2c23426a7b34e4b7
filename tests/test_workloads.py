"""The benchmark's problems against SciPy's SLSQP, in both precisions."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize

from bench import harness
from bench.workloads import BATCH
from tests.helpers import jit

pytestmark = pytest.mark.slow


def reference_cost(w, p):
    rows = [optimize.NonlinearConstraint(lambda x: w.c(np, x, p), *w.limits)] if w.c else []
    problem = {"bounds": optimize.Bounds(*w.bounds), "constraints": rows}
    options = {"method": "SLSQP", "options": {"ftol": 1e-13, "maxiter": 500}}
    return optimize.minimize(lambda x: w.f(np, x, p), w.x0, **problem, **options).fun


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)], ids=["float64", "float32"])
@pytest.mark.parametrize("title", BATCH)
def test_a_workload(title, x64, tol):
    w = BATCH[title]()
    with jax.enable_x64(x64):
        solve = jit(partial(harness.solve, w))
        for p in harness.draws(w, 4):
            solution = solve(p)
            assert solution.success
            np.testing.assert_allclose(solution.fun, reference_cost(w, p), rtol=tol)
