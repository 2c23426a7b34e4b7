"""Reads `warm_start`, and puts it into the standard problem's terms."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ctoa._base.pytrees import choose
from ctoa._generator.report import Frame
from ctoa._generator.task import Warm
from ctoa._kinks.lifting import Lifting
from ctoa._problem.statement import Statement
from ctoa._problem.variables import read_start
from ctoa._result import notes
from ctoa._result.solution import Solution
from ctoa._result.status import Status


def read_warm(solution: Solution, frame: Frame, x0: Array) -> Warm:
    layout = frame.layout
    earlier, variables = read_start(solution.x)
    shapes = tuple(jnp.shape(y) for y in solution.multipliers)
    stated = layout.shapes, layout.structure, frame.shapes
    if (earlier.shapes, earlier.structure, shapes) != stated:
        raise ValueError(
            f"`warm_start` has variables of shapes {earlier.shapes} and constraints of shapes "
            f"{shapes}; this problem has {layout.shapes} and {frame.shapes}. Pass a solution of a "
            "problem with the same structure, or adapt it with its `replace`. A batch of them "
            "goes through jax.vmap."
        )
    x, multipliers = layout.flatten(variables), _joined(solution.multipliers, x0)
    if solution._notes is not None and notes.fit(solution._notes, solution):
        last = layout.flatten(read_start(solution._notes["x"])[1])
        onward = last, _joined(solution._notes["multipliers"], x0)
        x, multipliers = choose(_is_continued(solution), onward, (x, multipliers))
    of_bounds = layout.flatten(read_start(solution.bound_multipliers)[1])
    clock = {name: jnp.asarray(value, x0.dtype) for name, value in solution.clock.items()}
    trusted = solution.success | (solution.status == int(Status.MAX_STEPS))
    trusted &= jnp.isfinite(_joined([x, multipliers, of_bounds, *clock.values()], x0)).all()
    usable = jnp.isfinite(x).all() & (solution.status != int(Status.UNBOUNDED))
    usable &= solution.status != int(Status.NOT_FINITE)
    return Warm(jnp.where(usable, x, x0), multipliers, of_bounds, clock, trusted)


def _joined(arrays: list[Array] | tuple[Array, ...], like: Array) -> Array:
    return jnp.concatenate([like[:0], *(jnp.ravel(a).astype(like.dtype) for a in arrays)])


def _is_continued(solution: Solution) -> Array:
    """Whether the solve goes on from the last iterate, and not from the best one."""
    return (solution.status == int(Status.MAX_STEPS)) & _is_unchanged(solution)


def _is_unchanged(solution: Solution) -> Array:
    assert solution._notes is not None
    return notes.is_marked(solution._notes, notes.variables(solution.x, solution.bound_multipliers))


def keeping_kinks(frame: Frame, lifted: Statement) -> Frame:
    """The frame of a solution that keeps its lifted kinks."""
    shapes = lifted.layout.shapes[len(frame.layout.shapes) :], lifted.shapes[len(frame.shapes) :]
    return dataclasses.replace(frame, lifted=shapes)


def as_carried(frame: Frame, earlier: Solution | None) -> Frame:
    """A loop's carry must keep its shapes, although its kinks may have been lifted in another way.

    One that an earlier release stored has none.
    """
    if earlier is None:
        return frame
    shapes = tuple(array.shape for array in earlier._notes["lifted"]) if earlier._notes else ()
    if shapes == frame.lifted[0] + frame.lifted[1]:
        return frame
    return dataclasses.replace(frame, lifted=((), ()), unknown=shapes)


def lifted_warm(
    warm: Warm,
    earlier: Solution,
    frame: Frame,
    lifting: Lifting,
    convex: list[Array],
    sizes: list[Array],
) -> Warm:
    """With the variables and the multipliers of the kinks: as they were left, or else from x."""
    n, (variables, rows) = warm.x.size, frame.lifted
    multipliers, bounds = lifting.multipliers(warm.x, warm.multipliers, convex, sizes)
    own = lifting.extended(warm.x)[n:], multipliers
    kept = earlier._notes["lifted"] if earlier._notes else ()
    if kept and tuple(array.shape for array in kept) == variables + rows:
        kept = _joined(kept[: len(variables)], warm.x), _joined(kept[len(variables) :], warm.x)
        # At a tip, or where eigenvalues meet, x does not tell the multipliers.
        is_kept = _is_unchanged(earlier) if lifting.has_cones else _is_continued(earlier)
        own = choose(is_kept & warm.trusted, kept, own)
    return warm._replace(
        x=jnp.concatenate([warm.x, own[0]]),
        multipliers=jnp.concatenate([warm.multipliers, own[1]]),
        bound_multipliers=jnp.concatenate([warm.bound_multipliers, bounds]),
        trusted=warm.trusted & jnp.isfinite(own[1]).all(),
    )
