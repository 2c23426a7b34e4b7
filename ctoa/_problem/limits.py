"""Lower and upper limits on a vector: the bounds on x, or the limits on g(x)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.pytrees import is_traced, record, static
from ctoa._problem.foreign import as_numpy

# Code written for Ipopt or SNOPT says "no limit" with 1e19 or 1e20.
_NO_LIMIT = 1e19
# A start keeps this share of a limit's size, or of the range, away from the limit, as in Ipopt.
CLEARANCE = 1e-2
_LONG = 4096


@record
class Limits:
    """`lower <= v <= upper`, entry by entry, with infinity for no limit.

    The flags say which kinds of entry may occur. They are all that is fixed at compile time, so
    new values reuse a compilation, and the work for a kind that is absent is left out.
    """

    lower: Any
    upper: Any
    any_lower: bool = static()
    any_upper: bool = static()
    any_equal: bool = static()

    @property
    def any_limit(self) -> bool:
        return self.any_lower or self.any_upper or self.any_equal

    @property
    def equal(self) -> Array:
        """Which entries are held at one value."""
        return self.lower == self.upper if self.any_equal else jnp.zeros(self.lower.shape, bool)

    @property
    def crossed(self) -> Array:
        """Which entries have no admissible value. Only traced limits get this far."""
        return (self.lower > self.upper) | (self.lower == jnp.inf) | (self.upper == -jnp.inf)

    def opaque(self) -> Limits:
        """Long constant limits, hidden from a compiler that would be slow to compute with them."""
        return jax.lax.optimization_barrier(self) if self.lower.size >= _LONG else self

    def clip(self, values: Array) -> Array:
        return jnp.clip(values, self.lower, self.upper) if self.any_limit else values

    def clip_with_gap(self, values: Array, gap: Callable[[Array], Array]) -> Array:
        """The nearest values that are `gap(limit)` inside each finite limit."""

        def moved(limit: Array, inward: int) -> Array:
            return jnp.where(jnp.isfinite(limit), limit + inward * gap(limit), limit)

        return jnp.clip(values, moved(self.lower, 1), moved(self.upper, -1))

    def well_inside(self, values: Array, unit: Array) -> Array:
        """The nearest values that keep clear of the limits."""

        def gap(limit: Array) -> Array:
            size = jnp.maximum(unit, jnp.abs(limit))
            return CLEARANCE * jnp.minimum(size, self.upper - self.lower)

        return self.clip_with_gap(values, gap)

    def excess(self, values: Array) -> Array:
        """How far each value is above its upper limit, or (negative) below its lower one."""
        nearest = jax.lax.stop_gradient(self.clip(values))
        return jnp.where(self.equal | (nearest != values), values - nearest, 0)

    def room(self, values: Array, direction: Array) -> Array:
        """The distance from each value to the limit that `direction` points at."""
        if not self.any_limit:
            return jnp.full_like(values, jnp.inf)
        return jnp.where(direction < 0, values - self.lower, self.upper - values)


def read_side(side: Any, default: float, name: str) -> Any:
    """One side of a limit as an array, in NumPy unless it is traced."""
    if side is None:
        return np.array(default)
    if isinstance(side, list | tuple) and all(type(item) in (int, float) for item in side):
        side = np.array(side, float)
    side = as_numpy(side)
    if isinstance(side, list | tuple):
        items = [read_side(item, default, name) for item in side]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} has entries of different shapes. Pass one array.")
        return (jnp if is_traced(items) else np).array(items)
    if is_traced(side) and eqx.is_array(side):
        return side
    if not eqx.is_array_like(side) or np.iscomplexobj(side):
        raise TypeError(f"{name} must be a real number, an array of them, or None; got {side!r}.")
    values = np.asarray(side, float)
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN. Use None or infinity for no limit.")
    return values


def read_limits(lower: Any, upper: Any, dtype: np.dtype, name: str) -> Limits:
    """Check two results of `read_side` against each other, and note their pattern."""
    try:
        is_alike = lower.shape == upper.shape
        shape = lower.shape if is_alike else np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"{name}: lower has shape {lower.shape} and upper has shape {upper.shape}. Give them "
            "one shape, or make one a scalar."
        ) from None

    def normalized(side: Any, sign: float) -> Any:
        xp = jnp if is_traced(side) else np
        side = side if xp is np else jnp.asarray(side, dtype)
        side = xp.where(sign * side >= _NO_LIMIT, sign * np.inf, side).astype(dtype)
        return side if side.shape == shape else xp.broadcast_to(side, shape)

    lower, upper = normalized(lower, -1.0), normalized(upper, 1.0)
    if is_traced((lower, upper)):
        has_lower, has_upper = (is_traced(s) or bool(np.isfinite(s).any()) for s in (lower, upper))
        return Limits(lower, upper, has_lower, has_upper, has_lower and has_upper)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        entry = np.flatnonzero(empty)[0]
        raise ValueError(
            f"{name}: no number lies between lower = {lower.flat[entry]} and upper = "
            f"{upper.flat[entry]} (entry {entry}). Lower comes first, and must not exceed upper."
        )
    equal = lower == upper
    has_lower, has_upper = (bool((np.isfinite(s) & ~equal).any()) for s in (lower, upper))
    return Limits(lower, upper, has_lower, has_upper, bool(equal.any()))


def spread(pieces: Sequence[Limits], shapes: Sequence[tuple[int, ...]]) -> list[Limits]:
    """Each constraint's limits, in the shape that it returns."""

    def filled(index: int, side: Array) -> Array:
        xp = np if isinstance(side, np.ndarray) else jnp
        try:
            return xp.broadcast_to(side.reshape(()) if side.size == 1 else side, shapes[index])
        except ValueError:
            raise ValueError(
                f"`constraints[{index}]` returns shape {shapes[index]}, but its limits have shape "
                f"{side.shape}. Give them that shape, or make them scalars."
            ) from None

    return [jax.tree.map(functools.partial(filled, k), own) for k, own in enumerate(pieces)]


def join(pieces: Sequence[Limits], dtype: Any) -> Limits:
    """The limits on the concatenation of several vectors."""
    pieces = [piece for piece in pieces if piece.lower.size]
    xp = np if all(isinstance(side, np.ndarray) for side in jax.tree.leaves(pieces)) else jnp
    none = np.zeros(0, dtype)
    return Limits(
        xp.concatenate([none, *(piece.lower.ravel() for piece in pieces)]),
        xp.concatenate([none, *(piece.upper.ravel() for piece in pieces)]),
        any(piece.any_lower for piece in pieces),
        any(piece.any_upper for piece in pieces),
        any(piece.any_equal for piece in pieces),
    )
