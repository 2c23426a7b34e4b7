"""Arrays of any make: lists, pandas' tables, and whatever else NumPy can read as numbers."""

import array
import collections
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctoa._base.configuration import standard_promotion

_SEQUENCES = range, array.array, collections.deque


def is_number_list(value: Any, kind: Any = list) -> bool:
    """Whether `value` is a list, possibly nested, of scalars: a user means one array by it.

    JAX scalars count, or `jit` would turn such a list into something else.
    """
    return (
        isinstance(value, kind)
        and len(value) > 0
        and all(is_number_list(item, kind) or _is_scalar(item) for item in value)
    )


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (eqx.is_array_like(value) and np.ndim(value) == 0)


def as_numpy(value: Any) -> Any:
    """A NumPy array, if `value` is numbers of a make that JAX does not take. Else `value`."""
    if isinstance(value, jax.Array | int | float | complex | np.generic | type):
        return value
    if not (hasattr(value, "__array__") or isinstance(value, (numbers.Number, *_SEQUENCES))):
        return value
    try:
        values = np.asarray(value)
    except TypeError, ValueError, RuntimeError:
        return value
    if values.dtype == object and all(isinstance(v, numbers.Number) for v in values.flat):
        return values.astype(float)
    return values if jnp.issubdtype(values.dtype, jnp.number) or values.dtype == bool else value


def as_data(leaf: Any) -> Any:
    """A leaf of `args`. As arrays, floats can change from call to call with no new compilation."""
    if isinstance(leaf, float | complex):
        return jnp.asarray(leaf)
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
        # JAX would wrap a large integer round, with no word.
        narrowed = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
        if narrowed.dtype != leaf.dtype and (narrowed != leaf).any():
            return leaf.astype(float)
    return leaf


def copy_if_narrowed(leaf: Any) -> Any:
    """JAX reuses its 32-bit copy of a 64-bit NumPy array, even once that has changed in place."""
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiuc"
    is_narrowed = is_numeric and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype
    return leaf.copy() if is_narrowed else leaf


def foreign_as_data(tree: Any) -> Any:
    """With each foreign array and list of numbers as an array. With none, it is `tree` itself."""
    leaves, structure = jax.tree.flatten(tree, is_number_list)
    arrays = [stacked(leaf) if is_number_list(leaf) else as_numpy(leaf) for leaf in leaves]
    unchanged = all(new is old for new, old in zip(arrays, leaves, strict=True))
    return tree if unchanged else jax.tree.unflatten(structure, map(as_data, arrays))


def stacked(items: list[Any]) -> Any:
    """A list of numbers as one array, or as it is if it is ragged."""
    scalars = jax.tree.leaves(items)
    try:
        if any(isinstance(scalar, jax.Array) for scalar in scalars):
            with standard_promotion():
                return jnp.asarray(items)
        # NumPy would widen a float32 to suit a Python number beside it.
        typed = [scalar.dtype for scalar in scalars if isinstance(scalar, np.inexact)]
        is_real = not any(isinstance(scalar, complex) for scalar in scalars)
        return as_numpy(np.asarray(items, np.result_type(*typed) if typed and is_real else None))
    except TypeError, ValueError:
        return items


def hides_numbers(value: Any) -> bool:
    """Whether an object that is no pytree and no array holds floats, as if it were a variable."""
    if isinstance(value, Mapping):
        contents = list(value.values())
    elif isinstance(value, list | tuple | set | frozenset):
        contents = list(value)
    else:
        contents = list(getattr(value, "__dict__", {}).values())
    leaves = map(as_numpy, jax.tree.leaves(contents))
    return any(isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf) for leaf in leaves)
