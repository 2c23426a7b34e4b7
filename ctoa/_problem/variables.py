"""The map between a user's pytree of variables and the one real vector that is solved for."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.checks import warn
from ctoa._base.pytrees import record, static
from ctoa._problem.foreign import as_numpy, hides_numbers, is_number_list, stacked

PyTree = Any


def _is_module(value: Any) -> bool:
    return isinstance(value, eqx.Module)


def _as_variable(leaf: Any) -> Any:
    if is_number_list(leaf):
        array = stacked(leaf)
        return [_as_variable(item) for item in leaf] if array is leaf else array
    if isinstance(leaf, int):  # It must not pass through JAX's 32 bits on its way to a float.
        return as_numpy(np.asarray(leaf))
    leaf = as_numpy(leaf)
    return leaf if eqx.is_array(leaf) or not eqx.is_array_like(leaf) else jnp.asarray(leaf)


def _holds_numbers(leaf: Any) -> bool:
    return eqx.is_array(leaf) and (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool)


def _partitioned(node: Any) -> tuple[PyTree, PyTree]:
    """The variables of a module, a list of numbers or a leaf, and the rest of it."""
    if _is_module(node):
        return eqx.partition(jax.tree.map(as_numpy, node), eqx.is_inexact_array)
    node = _as_variable(node)
    return (node, None) if _holds_numbers(node) else eqx.partition(node, _holds_numbers)


def _working_dtype(types: list[Any]) -> np.dtype:
    """The narrowest floating type present, which limits how well the cost can be computed."""
    floating = [t for t in types if jnp.issubdtype(t.dtype, jnp.inexact)]
    chosen = [t for t in floating if not t.weak_type] or floating
    if not chosen:
        return np.dtype(jnp.result_type(float))
    bits = min(jnp.finfo(t.dtype).bits for t in chosen)
    return np.dtype(np.float64 if bits == 64 else np.float32)


@record
class Layout:
    """Where each variable of a pytree lies in the vector. A complex one takes two places.

    `frozen` is the pytree with `None` for each variable: what a module holds besides its
    floating arrays.
    """

    frozen: PyTree
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    dtypes: tuple[np.dtype, ...] = static()
    dtype: np.dtype = static()

    @property
    def is_complex(self) -> tuple[bool, ...]:
        return tuple(dtype.kind == "c" for dtype in self.dtypes)

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return [math.prod(shape) * (1 + doubled) for shape, doubled in pairs]

    def flatten(self, leaves: list[Any], xp: Any = jnp) -> Array:
        pieces = []
        for leaf, doubled in zip(leaves, self.is_complex, strict=True):
            pieces += [leaf.real, leaf.imag] if doubled else [leaf]
        return xp.concatenate([piece.astype(self.dtype).ravel() for piece in pieces])

    def leaves(self, vector: Array) -> list[Array]:
        pieces = lax.split(vector, self.sizes) if len(self.sizes) > 1 else [vector]
        leaves = []
        for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True):
            if dtype.kind == "c":
                piece = lax.complex(*jnp.split(piece, 2))
            leaves.append(piece.reshape(shape).astype(dtype))
        return leaves

    def split(self, vector: Array) -> PyTree:
        """The variables alone, with `None` where the user's pytree holds anything else."""
        return jax.tree.unflatten(self.structure, self.leaves(vector))

    def joined(self, leaves: Sequence[Array], frozen: PyTree) -> PyTree:
        """The user's pytree with these variables."""
        variables = jax.tree.unflatten(self.structure, leaves)
        return eqx.combine(variables, frozen) if jax.tree.leaves(frozen) else variables

    def variables_of(self, tree: PyTree) -> PyTree:
        """A pytree like the start, with `None` for all that is not a variable."""
        return jax.tree.map(
            lambda kept, leaf: leaf if kept is None else None,
            self.frozen,
            tree,
            is_leaf=lambda node: node is None,
        )

    def unflatten(self, vector: Array) -> PyTree:
        return self.joined(self.leaves(vector), self.frozen)


def read_start(x0: PyTree) -> tuple[Layout, list[Any]]:
    """The layout of `x0`, and its variables as arrays of the layout's types."""
    nodes, outer = jax.tree.flatten(x0, lambda node: _is_module(node) or is_number_list(node))
    pairs = list(map(_partitioned, nodes))
    variables, frozen = (
        jax.tree.unflatten(outer, [pair[side] for pair in pairs]) for side in (0, 1)
    )
    leaves, structure = jax.tree.flatten(variables)
    if not any(leaf.size for leaf in leaves):
        raise ValueError(
            f"`x0` holds no numbers to optimize (it is a {type(x0).__name__}). Pass an array, "
            "a list of numbers, or a pytree of arrays."
        )
    for path, leaf in jax.tree.leaves_with_path(frozen):
        if hides_numbers(leaf):
            warn(
                f"`x0{jax.tree_util.keystr(path)}` is a {type(leaf).__name__}, which is no array "
                "and no pytree, so its numbers are not optimized. Make it one, or move it to "
                "`args`."
            )
    types = list(map(jax.typeof, leaves))
    dtype = _working_dtype(types)

    def own_dtype(given: Any) -> np.dtype:
        if given.dtype.kind == "c":
            return np.promote_types(dtype, np.complex64) if given.weak_type else given.dtype
        return given.dtype if given.dtype == np.float64 and not given.weak_type else dtype

    dtypes = tuple(map(own_dtype, types))
    leaves = [
        leaf
        if isinstance(leaf, Array) and (t.dtype, t.weak_type) == (own, False)
        else leaf.astype(own)
        for leaf, t, own in zip(leaves, types, dtypes, strict=True)
    ]
    return Layout(frozen, structure, tuple(t.shape for t in types), dtypes, dtype), leaves
