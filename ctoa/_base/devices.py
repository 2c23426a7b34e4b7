"""How arrays lie on devices. In `shard_map`, JAX tracks along which mesh axes each one varies."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

_MARKS = "ctoa_seldom_runs", "ctoa_seldom_repeats"


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes along which some array, or abstract value, in the tree varies."""
    types = [jax.typeof(a) if isinstance(a, jax.core.Tracer) else a for a in jax.tree.leaves(tree)]
    found = [t.manual_axis_type.varying for t in types if isinstance(t, jax.core.ShapedArray)]
    return frozenset().union(*found)


def varied[T](tree: T, axes: frozenset[str]) -> T:
    """The same arrays, marked as varying along these axes."""

    def mark(array: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(array), key=str))
        return lax.pcast(array, missing, to="varying") if missing else array

    return jax.tree.map(mark, tree) if axes else tree


def while_loop[T](
    going: Callable[[T], Any], update: Callable[[T], T], start: T, usual_trips: int | None = None
) -> T:
    """`lax.while_loop`, whose whole carry varies wherever a part of it does.

    `usual_trips` is 0 or 1 for a loop that seldom takes more. An accelerator then spares its tests.
    """
    axes = varying_axes(start)

    def test(carry: T) -> Any:
        return going(carry)

    if usual_trips is not None:
        test.__name__ = _MARKS[usual_trips]
    return lax.while_loop(test, lambda carry: varied(update(carry), axes), varied(start, axes))


def usual_trips_of(test: Any) -> int | None:
    """Those of the loop that has this closed jaxpr as its test."""
    name = test.debug_info.func_name
    return _MARKS.index(name) if name in _MARKS else None


def explicit_spec(array: Array) -> Any:
    """The explicit mesh axes over which each of the array's axes is split."""
    return jax.typeof(array).sharding.spec


def is_spread(arrays: Sequence[Array]) -> bool:
    """Whether some array is split over devices. Traced on automatic axes: whether it may be."""

    def spread(array: Array) -> bool:
        if not isinstance(array, jax.core.Tracer):
            return not getattr(array, "is_fully_replicated", True)
        sharding = jax.typeof(array).sharding
        return any(sharding.spec) or any(
            sharding.mesh.shape[a] > 1 for a in sharding.mesh.auto_axes
        )

    return any(map(spread, arrays))


def counted[T](times: Any, update: Callable[[Array, T], T], start: T) -> T:
    """`update(k, value)` for k from zero. Unlike a `while_loop`, it has a reverse mode."""
    axes = varying_axes(start)

    def onward(carry: tuple[Any, T], _: None) -> tuple[tuple[Any, T], None]:
        return (carry[0] + 1, varied(update(*carry), axes)), None

    return lax.scan(onward, (np.int32(0), varied(start, axes)), length=int(times))[0][1]
