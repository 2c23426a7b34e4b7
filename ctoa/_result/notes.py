"""What a solution keeps for the next solve and for its message, besides its public fields.

The notes are a dict, so that pickles and exports need no further class:

    x, multipliers: The last iterate, which after `MAX_STEPS` need not be the best one.
    lifted: The variables of the lifted kinks there, and then the multipliers of their rows.
    mark: The `fingerprint` of the solution's x. If that has been changed, the iterate is not used.
    suspect: The row whose limit adds most to a conflict, or -1.
    crossed: The first of the rows and then the bounds whose limits cross or are NaN, or -1.
"""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.precision import HALF_PRECISION, epsilon

Notes = dict[str, Any]
# No x has this fingerprint, and unlike NaN it equals itself.
_NO_MARK = np.inf
# Multiples of the golden ratio are spread most evenly over the fractions.
_STRIDE = 0.618034


def variables(x: Any, like: Any) -> Any:
    """The leaves of x that are variables. `like` has None for the others."""
    return jax.tree.map(
        lambda kept, leaf: None if kept is None else leaf, like, x, is_leaf=lambda a: a is None
    )


def blank(fields: dict[str, Any]) -> Notes:
    """Notes that say nothing, for a solution with these fields."""
    none = np.full(np.shape(fields["status"]), -1, np.int32)
    return {
        "x": fields["bound_multipliers"],
        "multipliers": fields["multipliers"],
        "lifted": (),
        "mark": np.full(none.shape, _NO_MARK, fields["fun"].dtype),
        "suspect": none,
        "crossed": none,
    }


def fingerprint(x: Any, like: Array) -> Array:
    """A positive number that nearly any change of x alters. `like` has the batch's shape."""

    def weighed(place: int, leaf: Array) -> Array:
        # No reshape, which would gather an array that is split over devices.
        axes = tuple(range(like.ndim, leaf.ndim))
        phase: Array | int = place
        for axis in axes:
            phase = _STRIDE * (phase + lax.broadcasted_iota(like.dtype, leaf.shape, axis))
        sizes = jnp.abs(lax.stop_gradient(leaf)).astype(like.dtype)
        return jnp.sum(sizes * (1 + (phase + place * _STRIDE) % 1), axes)

    return sum(itertools.starmap(weighed, enumerate(jax.tree.leaves(x))), jnp.zeros_like(like))


def is_marked(notes: Notes, x: Any) -> Array:
    """Whether the last iterate still belongs to this x."""
    found = fingerprint(x, notes["mark"])
    return jnp.abs(found - notes["mark"]) <= HALF_PRECISION(epsilon(found)) * found


def unmarked(notes: Notes, fields: dict[str, Any]) -> Notes:
    """The notes for a solution whose fields have been replaced."""
    mark = jnp.full_like(notes["mark"], _NO_MARK)
    shapes = {"x": fields["bound_multipliers"], "multipliers": fields["multipliers"]}
    return notes | shapes | {"mark": mark}


def shifted(solution: Any, by: Any, keep: Callable[[Any], Any] | None) -> dict[str, Any]:
    """The fields that `Solution.shifted` changes."""
    if np.shape(by) != () or not jnp.issubdtype(getattr(by, "dtype", type(by)), jnp.integer):
        raise TypeError(f"`by` must be a whole number of stages; got {by!r}.")
    axis, notes = np.ndim(solution.status), solution._notes
    x = variables(solution.x, solution.bound_multipliers)
    moves = _moving(solution, keep)

    def shift(leaf: Array, is_moved: bool = True) -> Array:
        if not is_moved or leaf.ndim <= axis or not leaf.size:
            return leaf
        count = leaf.shape[axis]
        if isinstance(by, int) and 0 <= by < count:  # Slices fuse with what reads them.
            rest, last = (lax.slice_in_dim(leaf, k, count, axis=axis) for k in (by, count - 1))
            return jnp.concatenate([rest, jnp.repeat(last, by, axis)], axis)
        return jnp.take(leaf, jnp.arange(count) + by, axis, mode="clip")

    def both(x: Any, multipliers: Any) -> tuple[Any, Any]:
        return jax.tree.map(shift, (x, multipliers), moves)

    new, multipliers = both(x, solution.multipliers)
    fields = {
        "x": eqx.combine(new, solution.x),
        "multipliers": multipliers,
        "bound_multipliers": jax.tree.map(shift, solution.bound_multipliers, moves[0]),
    }
    if notes is None or not fit(notes, solution):
        return fields
    last = dict(zip(("x", "multipliers"), both(notes["x"], notes["multipliers"]), strict=True))
    mark = jnp.where(is_marked(notes, x), fingerprint(new, notes["mark"]), _NO_MARK)
    lifted = tuple(map(shift, notes["lifted"]))
    return fields | {"_notes": notes | last | {"lifted": lifted, "mark": mark}}


def fit(notes: Notes, solution: Any) -> bool:
    """Whether the last iterate has the solution's shapes. A user may have changed those."""

    def form(*trees: Any) -> tuple[Any, ...]:
        return jax.tree.structure(trees), *map(np.shape, jax.tree.leaves(trees))

    own = form(notes["x"], notes["multipliers"])
    return own == form(solution.bound_multipliers, solution.multipliers)


def _moving(solution: Any, keep: Callable[[Any], Any] | None) -> tuple[Any, Any]:
    """For each variable and each constraint, whether it is shifted."""
    markers = jax.tree.map(lambda _: object(), solution)
    kept = [] if keep is None else jax.tree.leaves(keep(markers))
    if not all(type(marker) is object for marker in kept):
        raise TypeError(
            "`keep` must pick parts of the solution that it is given, as in "
            'lambda s: (s.x["gain"], s.multipliers[1]).'
        )
    x, bounds = variables(markers.x, markers.bound_multipliers), markers.bound_multipliers
    of_x = jax.tree.map(lambda *pair: not any(marker in kept for marker in pair), x, bounds)
    return of_x, jax.tree.map(lambda marker: marker not in kept, markers.multipliers)
