"""Runs a large batch through a window of slots, which are refilled from the members that wait.

A batch in step pays for every member until the slowest ends. In a window, only the last few do.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ctoa._backend.loops import Loop

# An H200 computes this many entries of a step in about 0.6 ms, which is as long as 150 launches
# take there. A smaller window would leave the device idle.
_BUSY = 3 * 10**8
# A window of this share of the batch has fewer launches, and its last members still cost little.
_LEAST_SHARE = 1 / 32
# A window takes more steps than a whole batch does. That pays only for this many windows' worth.
_LEAST_FILLS = 4
# A library gives each member of a batch to one core of the device, so fewer would leave some idle.
_LEAST_SLOTS = 256
# A refill moves all the slots' data, so it waits until this share of them is free.
_FREE_SHARE = 1 / 8


def slots_for(size: int, entries: int) -> int:
    """For a batch of this size, whose members each compute so many entries in a step."""
    slots = max(_BUSY // max(entries, 1), int(_LEAST_SHARE * size), _LEAST_SLOTS)
    return slots if size > _LEAST_FILLS * slots else size


def in_window(loop: Loop, slots: int) -> Callable[..., Sequence[Array]]:
    """The same loop, which under `vmap` steps only so many members at a time."""
    windowed = custom_vmap(lambda *arrays: loop(*arrays))

    @windowed.def_vmap
    def together(size: int, batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        carries = [
            array if own else lax.broadcast(array, (size,))
            for array, own in zip(arrays[loop.fixed :], batched[loop.fixed :], strict=True)
        ]
        fixed, batched = arrays[: loop.fixed], batched[: loop.fixed]
        return _run(loop, fixed, batched, carries, slots), [True] * len(carries)

    return windowed


def _run(
    loop: Loop, fixed: Sequence[Array], batched: list[bool], carries: list[Array], slots: int
) -> list[Array]:
    size, axes = len(carries[0]), [*(0 if own else None for own in batched), *[0] * len(carries)]
    test, body = (jax.vmap(graph.run, axes) for graph in (loop.test, loop.body))

    def refill(state: tuple[Any, ...]) -> tuple[Any, ...]:
        carries, members, begun, _ = state
        data = [a[members] if own else a for a, own in zip(fixed, batched, strict=True)]
        enough = jnp.where(begun < size, slots - max(int(_FREE_SHARE * slots), 1), 0)
        going, found = lax.while_loop(
            lambda window: jnp.sum(window[0]) > enough,
            functools.partial(advance, test, body, data),
            _with_test(test, data, [carry[members] for carry in carries]),
        )
        carries = [
            carry.at[members].set(part, unique_indices=True)
            for carry, part in zip(carries, found, strict=True)
        ]
        following = begun + jnp.cumsum(~going, dtype=begun.dtype) - 1
        begins = ~going & (following < size)
        members = jnp.where(begins, following, members)
        return carries, members, begun + jnp.sum(begins, dtype=begun.dtype), (going | begins).any()

    first = carries, jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots), jnp.array(True)
    return lax.while_loop(lambda state: state[-1], refill, first)[0]


def _with_test(test: Any, data: list[Array], carry: list[Array]) -> tuple[Array, list[Array]]:
    return test(*data, *carry)[0], carry


def advance(
    test: Any, body: Any, data: list[Array], window: tuple[Array, list[Array]]
) -> tuple[Array, list[Array]]:
    going, carry = window
    pairs = zip(body(*data, *carry), carry, strict=True)
    return _with_test(test, data, [jax.vmap(lax.select)(going, new, old) for new, old in pairs])
