"""Each rule for a primitive against JAX. `python -m bench.primitives` draws many more uses."""

import numpy as np
import pytest

from bench import primitives
from bench.equations import GENERATORS
from bench.primitives import CHECKS
from ctoa._graph.jaxprs import equations

# The first two need a mesh, and are in the tests on devices. The next two have no value to compare
# with, and the last is a whole solve.
UNDRAWN = {"pvary", "reshard", "rng_uniform", "empty2", "ctoa_solve"}
NAMED = sorted({name for check in CHECKS.values() for name in check.names} - UNDRAWN)


def test_each_primitive_that_has_a_rule_is_drawn():
    def is_drawn(name):
        cases = (primitives.drawn(name, np.random.default_rng(k), plain=0.5) for k in range(9))
        return any(e.primitive.name == name for case in cases for e in equations(case.program()))

    assert {"gather", "cholesky", "erf", "fft", "iota"} <= set(NAMED)
    assert [name for name in NAMED if name not in GENERATORS or not is_drawn(name)] == []


@pytest.mark.parametrize(
    ("title", "usual", "intricate"),
    [
        ("values", 2, 12),
        ("sign", 3, 12),
        ("degree", 1, 2),
        ("substitute", 1, 2),
        ("native", 1, 4),
        pytest.param("pattern", 1, 6, marks=pytest.mark.slow),
        pytest.param("rewrite", 1, 2, marks=pytest.mark.slow),
        pytest.param("formulas", 1, 1, marks=pytest.mark.slow),
    ],
)
def test_the_rules_agree_with_jax(title, usual, intricate):
    check = CHECKS[title]
    results = [
        primitives.run(check, name, intricate if name in primitives.INTRICATE else usual)
        for name in check.names
        if name not in UNDRAWN
    ]
    faults = [fault for _, own in results for fault in own]
    assert not faults, "\n".join(faults)
    # A file may name a primitive only to decline it.
    assert np.mean([acted > 0 for acted, _ in results]) > 0.7
