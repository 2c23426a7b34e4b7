"""Seeded random programs: no reader of a user's program may change what it computes."""

import jax
import pytest

from bench import programs

GROUPS = range(0, 2 * len(programs.OPERATIONS), programs.GROUP)


@pytest.mark.parametrize("first", GROUPS)
@pytest.mark.parametrize("backend", ["", "xla"], ids=["default", "xla"])
@pytest.mark.slow
def test_the_values_are_plain_jaxs_and_the_pattern_covers_the_jacobian(first, backend, monkeypatch):
    monkeypatch.setenv("CTOA_BACKEND", backend)
    assert list(programs.faults(range(first, first + programs.GROUP))) == []


def test_a_wrong_rewrite_would_be_found(monkeypatch):
    monkeypatch.setenv("CTOA_BACKEND", "xla")
    monkeypatch.setattr("ctoa._backend.substitutes._understands", lambda *_: True)
    seed = list(programs.OPERATIONS).index("scatter apply")
    jax.clear_caches()
    assert "differ" in next(programs.faults(range(seed, seed + 1)))
