"""Makes the programs of two eager calls one object, if they differ only in their constants."""

import threading
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ctoa._backend.cache import REMEMBERED
from ctoa._backend.outline import RULE_DEPTH, Outline, as_bytes, outline, replay, shape_of
from ctoa._base.program import Program
from ctoa._base.target import for_accelerator


class _Variant(NamedTuple):
    """A program that takes some of its constants as arguments.

    Attributes:
        fixed: The others, by their place in the outline.
    """

    key: Hashable
    closed: Any
    lifted: tuple[int, ...]
    fixed: dict[int, Hashable]
    plan: Any


_variants: list[_Variant] = []  # From the least recently used to the most.
_lock = threading.Lock()


def reusable[Plan](
    program: Program,
    context: Hashable,
    plan: Callable[[Program], tuple[Plan, Collection[int]]],
    order: int = RULE_DEPTH,
) -> tuple[Program, Plan]:
    """The same function, as a jaxpr that earlier calls may have compiled, and a plan for it.

    Arrays become arguments at once. Python's numbers stay in the code, which is faster, until one
    of them has been seen to change.

    Args:
        context: All else that the plan depends on.
        plan: Makes a plan from a program, and says on the values of which of `captured` it rests.
            Those stay constants.
        order: That of the derivatives which will be taken.
    """
    found = outline(program.closed, order)
    key, constants = (found.bare(), program.structure, context, for_accelerator()), found.constants
    with _lock:
        alike = [variant for variant in _variants if variant.key == key]
    variant = next((v for v in alike if not _changed(v, constants)), None)
    if variant is None:
        lifted = _worth_lifting(constants, alike)
        variant = _variant(key, program, found, lifted)
        made, decisive = plan(_filled(variant, program, constants))
        if decisive:
            lifted = tuple(k for place, k in enumerate(lifted) if place not in decisive)
            variant = _variant(key, program, found, lifted)
        variant = variant._replace(plan=made)
    with _lock:
        _variants[:] = [*(v for v in _variants if v is not variant), variant][-REMEMBERED:]
    return _filled(variant, program, constants), variant.plan


def _changed(variant: _Variant, constants: list[Any]) -> list[int]:
    return [k for k, value in variant.fixed.items() if as_bytes(constants[k]) != value]


def _worth_lifting(constants: list[Any], alike: list[_Variant]) -> tuple[int, ...]:
    moving = {k for v in alike for k in (*v.lifted, *_changed(v, constants))}
    numbers = {k for k, c in enumerate(constants) if not (np.ndim(c) or isinstance(c, jax.Array))}
    if moving & numbers:  # Where one has changed, any other float may be next.
        moving |= {k for k in numbers if jnp.issubdtype(np.result_type(constants[k]), jnp.inexact)}
    return tuple(k for k in range(len(constants)) if k in moving or k not in numbers)


def _own(constant: Any) -> Any:
    """A copy. While JAX's float32 form of a NumPy array lives, JAX misses changes to that array."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _variant(key: Hashable, program: Program, found: Outline, lifted: tuple[int, ...]) -> _Variant:
    kept = {k: c for k, c in enumerate(found.constants) if k not in lifted}

    def opened(*arrays: Any) -> Any:
        constants = {k: _own(c) if np.ndim(c) else c for k, c in kept.items()}
        constants.update(zip(lifted, arrays, strict=False))
        in_order = [constants[k] for k in range(len(constants))]
        return replay(program.closed, in_order, *arrays[len(lifted) :])

    avals = [*(jax.typeof(found.constants[k]) for k in lifted), *program.closed.in_avals]
    closed = jax.make_jaxpr(opened)(*map(shape_of, avals))
    return _Variant(key, closed, lifted, {k: as_bytes(c) for k, c in kept.items()}, None)


def _filled(variant: _Variant, program: Program, constants: list[Any]) -> Program:
    captured = [*(_own(constants[k]) for k in variant.lifted), *program.captured]
    return Program(variant.closed, captured, program.structure, len(variant.lifted))
