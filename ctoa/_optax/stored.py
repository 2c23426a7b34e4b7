"""Turns what parts remember into named arrays, which checkpoints can hold, and back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa.controls._levelled import Count

_MISMATCH = (
    "`state` was made for another solver, or for other parameters. Make it with this optimizer's "
    "init(params)."
)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")


def _is_count(node: Any) -> bool:
    return isinstance(node, Count)


def named(memory: Any) -> dict[str, Array]:
    """Empty arrays are left out, because orbax refuses them. So are counts: the state has one."""
    pairs = jax.tree.leaves_with_path(memory, _is_count)
    pairs = [(path, leaf) for path, leaf in pairs if not _is_count(leaf)]
    return {_name(path): jnp.asarray(leaf, leaf.dtype) for path, leaf in pairs if leaf.size}


def restored(arrays: dict[str, Any], like: Any, count: Array) -> Any:
    """The memory that `named` stored after `count` steps, given a fresh one of its kind."""

    def stored(path: Any, leaf: Any) -> Any:
        if _is_count(leaf):
            return Count(jnp.asarray(count, jnp.int32))
        if not leaf.size:
            return leaf
        if _name(path) not in arrays or jnp.shape(arrays[_name(path)]) != leaf.shape:
            raise ValueError(_MISMATCH)
        return jnp.asarray(arrays[_name(path)])

    return jax.tree.map_with_path(stored, like, is_leaf=_is_count)
