"""Compiles eager calls, and remembers a bounded number of them."""

import threading
from collections.abc import Callable, Hashable
from enum import Enum
from typing import Any

import jax

from ctoa._backend.switches import switches
from ctoa._base.configuration import is_staging, solver_settings
from ctoa._base.pytrees import split_arrays, with_arrays

# Each compiled solve holds some megabytes, and a caller may pass a new problem every time.
REMEMBERED = 32

_compiled: dict[Any, Callable[[Any], Any]] = {}  # From the least recently used to the most.
_lock = threading.Lock()


@jax.tree_util.register_static
class _Static:
    """Carries the structure of the results, and those that are not arrays, out of `jit`."""

    def __init__(self, value: Any) -> None:
        self.value = value


def call_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, compiled for the shapes of the arrays in `args` and the values of the rest."""
    if is_staging():
        with solver_settings():
            return fn(*args)
    arrays, rest = split_arrays(args)
    others = [leaf for leaf in rest[1] if leaf is not None]
    if not all(map(_is_settled, others)):
        return _compile(fn, rest)(arrays)
    # The types are part of the key because 1, 1.0 and True are equal.
    key = fn, rest, tuple(map(type, others)), switches()
    with _lock:
        compiled = _compiled.pop(key, None) or _compile(fn, rest)
        _compiled[key] = compiled
        while len(_compiled) > REMEMBERED:
            del _compiled[next(iter(_compiled))]
    return compiled(arrays)


def _is_settled(leaf: Any) -> bool:
    """Whether a compilation for this value can be kept.

    A function in a solver is taken to be pure, as by `jax.jit`. Another object that compares by
    identity, or has no hash, may have been changed in place by the next call.
    """
    if not isinstance(leaf, Hashable):
        return False
    return callable(leaf) or isinstance(leaf, Enum) or type(leaf).__eq__ is not object.__eq__


def _compile(fn: Callable[..., Any], rest: Any) -> Callable[[Any], Any]:
    def solve(arrays: Any) -> tuple[Any, _Static]:
        with solver_settings():
            outputs, others = split_arrays(fn(*with_arrays(arrays, rest)))
        return outputs, _Static(others)

    compiled = jax.jit(solve, compiler_options=compiler_options())

    def call(arrays: Any) -> Any:
        outputs, others = compiled(arrays)
        return with_arrays(outputs, others.value)

    return call


def compiler_options() -> dict[str, Any] | None:
    """On a CPU, LLVM's shorter pipeline compiles a solve sooner, and it runs no slower."""
    is_optimized = not jax.config.values["jax_disable_most_optimizations"]
    applies = is_optimized and jax.default_backend() == "cpu"
    return {"xla_backend_optimization_level": 1} if applies else None
