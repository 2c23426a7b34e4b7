"""Small helpers for pytrees of arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ctoa._base.devices import while_loop

SELDOM = "ctoa_seldom"
_ARRAYS = jax.Array, np.ndarray, np.generic


@jax.tree_util.register_static
class Label(str):
    """A word in `Solution.stats`: a string that passes through `jit` and `vmap` as structure."""

    def __new__(cls, word: str) -> Label:
        return super().__new__(cls, word)


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static,))
def record[T](cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree, with `static` fields as its structure.

    Each eager call builds a dozen of these, which as equinox modules would take a millisecond.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def split_arrays(tree: Any) -> tuple[list[Any], tuple[Any, tuple[Any, ...]]]:
    """The arrays of a pytree, and the rest of it. This is quicker than `equinox.partition`."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, (structure, others)


def with_arrays(arrays: Any, rest: tuple[Any, tuple[Any, ...]]) -> Any:
    """The inverse of `split_arrays`."""
    supply = iter(arrays)
    return rest[0].unflatten([next(supply) if other is None else other for other in rest[1]])


def frozen[T](tree: T) -> T:
    """The same tree, with no derivative. It may hold other things than arrays."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def choose[T](condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def seldom(condition: Array) -> Array:
    """The same truth value, marked as false in most steps.

    Where a solve runs by itself on a CPU, work that is only selected under it is then skipped.
    """
    return checkpoint_name(condition, SELDOM)


def repeat_if[T](condition: Array, times: int, update: Callable[[T], T], value: T) -> T:
    """Apply `update` a number of times, but only if `condition` holds.

    Under `vmap` a `lax.cond` always runs both branches. A loop runs only if some member needs it.
    """
    return while_loop(
        lambda carry: carry[0] > 0,
        lambda carry: (carry[0] - 1, update(carry[1])),
        (jnp.where(condition, times, 0), value),
        usual_trips=0,
    )[1]


def change_if[T](
    condition: Array, update: Callable[[T, Array], T], value: T, is_cheap: bool = False
) -> T:
    """Apply `update` once if `condition` holds, and under `vmap` only if some member needs it.

    It is also handed a truth value that is true. Costly work must depend on that, or the compiler
    would do it ahead of the loop, needed or not. If it `is_cheap`, an accelerator does it anyway.
    """
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, update(carry[1], carry[0])),
        (condition, value),
        usual_trips=0 if is_cheap else None,
    )[1]


def with_bulk[T](memory: T, source: T) -> T:
    """A part's memory with the large arrays of another, if it names any as its `bulk`.

    Such a memory sees to it that old values there do no harm. They are then updated in place, where
    choosing between two memories would copy them.
    """
    return memory._replace(**source.bulk) if hasattr(source, "bulk") else memory  # type: ignore[attr-defined]
