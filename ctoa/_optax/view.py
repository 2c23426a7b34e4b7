"""Between a user's pytree of parameters and the lists of arrays that the bridge works on."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._problem.bounds import sides_by_leaf
from ctoa._problem.limits import Limits, read_limits

PyTree = Any


def real_parts(leaf: Array) -> list[Array]:
    return [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]


def _is_trained(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or (eqx.is_inexact_array(leaf) and leaf.size > 0)


def is_placeholder(params: PyTree) -> bool:
    """Whether it is a pytree of one node that holds nothing, and is not just an empty container."""
    structure: Any = jax.tree.structure(params)
    is_bare = (structure.num_nodes, structure.num_leaves) == (1, 0)
    return is_bare and not isinstance(params, Mapping | Sequence | eqx.Module | None)


class _Cost(eqx.Module):
    """`value_fn` as a function of the trained leaves. As a pytree, eager calls share code."""

    value_fn: Callable[..., Any]
    extra: dict[str, Any]
    others: list[Any]
    structure: Any = eqx.field(static=True)

    def __call__(self, leaves: list[Array]) -> Array:
        trained = iter(leaves)
        filled = [next(trained) if other is None else other for other in self.others]
        return self.value_fn(jax.tree.unflatten(self.structure, filled), **self.extra)


class View:
    """A pytree of parameters as the list of leaves that can be trained: floating, and not empty."""

    def __init__(self, params: PyTree, grads: PyTree = None) -> None:
        self._all = jax.tree.leaves(params)
        self._structure = cast(Any, jax.tree.structure(params))
        self._trained = [_is_trained(leaf) for leaf in self._all]
        self.leaves = [jnp.asarray(leaf) for leaf in self._pick(self._all)]
        if grads is not None:
            self._grads = self._structure.flatten_up_to(grads)
            self.gradients = self.trained(grads)

    @classmethod
    def blind(cls, grads: PyTree, by_leaf: dict[str, PyTree]) -> View:
        """With zeros for parameters that are not shown. Only narrow ones have a remainder."""

        def zeros(gradient: Any) -> Any:
            if not _is_trained(gradient):
                return np.zeros(np.shape(gradient), int)
            dtype = jnp.result_type(gradient)
            wide = jnp.promote_types(dtype, np.float32)
            return jnp.zeros_like(gradient, dtype if "remainder" in by_leaf else wide)

        return cls(jax.tree.map(zeros, grads), grads)

    def trained(self, tree: PyTree) -> list[Array]:
        """The entries of a pytree like the parameters that belong to the trained leaves."""
        pairs = zip(self._pick(self._structure.flatten_up_to(tree)), self.leaves, strict=True)
        return [jnp.zeros_like(leaf) if a is None else jnp.asarray(a) for a, leaf in pairs]

    def _pick(self, values: list[Any]) -> list[Any]:
        return [value for value, trained in zip(values, self._trained, strict=True) if trained]

    def _spread(self, values: list[Any], others: list[Any]) -> list[Any]:
        chosen = iter(values)
        return [
            next(chosen) if t else other for t, other in zip(self._trained, others, strict=True)
        ]

    def as_updates(self, changes: list[Array]) -> PyTree:
        pairs = zip(self._all, self._grads, self._trained, strict=True)
        still = [None if t or g is None else jnp.zeros_like(a) for a, g, t in pairs]
        return self._structure.unflatten(self._spread(changes, still))

    def like_gradients(self, gradients: list[Array]) -> PyTree:
        """The gradients that were given, with these for the trained leaves. A None stays."""
        pairs = zip(self._spread(gradients, self._grads), self._grads, strict=True)
        return self._structure.unflatten([None if old is None else new for new, old in pairs])

    def cost(self, value_fn: Any, extra: dict[str, Any]) -> _Cost:
        names = inspect.signature(value_fn).parameters if extra else {}
        given = {k: v for k, v in extra.items() if k not in ("value", "grad")}
        wanted = {k: v for k, v in given.items() if k in names}
        # A keyword may be meant for another link of a chain, and surely is if none is missing here.
        if len(wanted) < len(given) and any(k not in extra for k in list(names)[1:]):
            dropped = ", ".join(f"`{k}`" for k in given if k not in wanted)
            warnings.warn(
                f"ctoa.as_optax ignores {dropped}, as `value_fn` gets only the keywords that it "
                f"names, and its parameters are ({', '.join(map(str, names.values()))}).",
                stacklevel=4,  # The caller of `update`.
            )
        others = self._spread([None] * len(self.leaves), self._all)
        return _Cost(value_fn, wanted, others, self._structure)

    def joint_bounds(self, bounds: Any) -> Any:
        if bounds is None:
            return None
        shapes = tuple(map(np.shape, self._all))
        return tuple(tuple(self._pick(s)) for s in sides_by_leaf(bounds, self._structure, shapes))

    def limits(self, bounds: Any) -> list[Limits]:
        lower, upper = self.joint_bounds(bounds) or (
            [np.array(s * np.inf)] * len(self.leaves) for s in (-1, 1)
        )
        dtypes = [np.promote_types(jnp.finfo(leaf.dtype).dtype, np.float32) for leaf in self.leaves]
        return [read_limits(*row, "`bounds`") for row in zip(lower, upper, dtypes, strict=True)]

    def by_name(self, memories: list[Any]) -> dict[str, PyTree]:
        """Each name's arrays in a pytree like the parameters. A complex leaf has a pair."""

        def tree(name: str) -> PyTree:
            found = [tuple(part.get(name) for part in parts) for parts in memories]
            entries = [entry if len(entry) == 2 else entry[0] for entry in found]
            return self._structure.unflatten(self._spread(entries, [None] * len(self._all)))

        return {name: tree(name) for name in sorted({n for parts in memories for n in parts[0]})}

    def by_leaf(self, trees: dict[str, PyTree]) -> list[list[dict[str, Array]]]:
        """The inverse of `by_name`."""
        memories: list[list[dict[str, Array]]] = [[{} for _ in real_parts(a)] for a in self.leaves]
        for name, tree in trees.items():
            entries = self._pick(self._structure.flatten_up_to(tree))
            for parts, entry in zip(memories, entries, strict=True):
                for part, array in zip(parts, jax.tree.leaves(entry), strict=False):
                    part[name] = array
        return memories
