"""Why a solve ended, in words that name the variables and the constraints at fault."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ctoa._result.notes import variables
from ctoa._result.status import Status

# `Solution` prints itself through this module, which therefore cannot name it.
Solution = Any

_MESSAGES = {
    Status.SUCCESS: "The point is feasible and stationary to the tolerance.",
    Status.MAX_STEPS: (
        "The step limit was reached, and this is the best point so far. Raise `max_steps`, or "
        "pass this solution as `warm_start` to go on."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: the limits contradict each other, or no small move lowers "
        "the violation, or for a root the residuals. Check the equations and the limits, or try "
        "another start."
    ),
    Status.UNBOUNDED: (
        "The cost falls without end over feasible points. Look for a missing bound or a wrong sign."
    ),
    Status.STALLED: (
        "The steps stopped making progress, and this is the best point found. The problem may be "
        "degenerate here, or its gradient wrong: try a looser `tol`, float64, or another start. Or "
        "it may sit on a kink, such as abs, max or relu, that is not used convexly or lies inside "
        "a loop, and so is not lifted: smooth that one."
    ),
    Status.NOT_FINITE: (
        "{} is NaN or infinite. Check the data, start inside the functions' domain, or state that "
        "domain with `bounds`."
    ),
}
_FRITZ_JOHN = (
    "This is a Fritz John point: it is feasible, and the constraints' gradients are dependent, so "
    "the cost has no weight. It may or may not be a minimum. Look for a degenerate constraint."
)
# The key in `Solution.stats` of a constraint's name, by its index.
NAME = "name_{}"
# A list has this many rows and this many bounds at most, each from this share of the largest on.
_MOST_ROWS, _MOST_BOUNDS, _TELLING = 6, 2, 1e-2


class _Entries(NamedTuple):
    """Named arrays as one vector."""

    names: list[str]
    arrays: list[np.ndarray]

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(np.abs(array).ravel() for array in self.arrays)])

    def name(self, place: int) -> str:
        for name, array in zip(self.names, self.arrays, strict=True):
            if place < array.size:
                index = np.unravel_index(place, array.shape)
                return f"{name}[{', '.join(map(str, index))}]" if index else name
            place -= array.size
        return self.names[-1]  # The imaginary parts of a complex variable come last.

    def largest(self, count: int, least: float = 0, first: int = -1) -> str:
        values = self.values
        order = np.argsort(-values, kind="stable")
        order = order[values[order] > max(least, _TELLING * values.max(initial=0))]
        order = order if first < 0 else np.r_[first, order[order != first]]
        more = f" and {len(order) - count} more" if len(order) > count else ""
        return ", ".join(self.name(place) for place in order[:count]) + more


def messages(solution: Solution) -> np.ndarray:
    status = np.asarray(solution.status)
    found = np.full(status.shape, _MESSAGES[Status.SUCCESS], object)
    if failures := list(map(tuple, np.argwhere(status != Status.SUCCESS).tolist())):
        solution = jax.device_get(solution)
    for member in failures:
        found[member] = " ".join(_sentences(solution, member))
    return found


def _sentences(solution: Solution, member: tuple[int, ...]) -> Iterator[str]:
    def by_path(tree: Any) -> _Entries:
        paths, leaves = zip(*jax.tree.leaves_with_path(tree), strict=True)
        names = [f"x{jax.tree_util.keystr(path)}" for path in paths]
        return _Entries(names, [np.asarray(leaf)[member] for leaf in leaves])

    def number(array: Any) -> Any:
        return np.asarray(array)[member]

    status, stats = Status(number(solution.status)), solution.stats
    if number(solution.cost_multiplier) == 0:
        yield _FRITZ_JOHN
        return
    x = by_path(variables(solution.x, solution.bound_multipliers))
    count = len(solution.multipliers)
    names = [stats.get(NAME.format(k), f"constraints[{k}]") for k in range(count)]
    rows = _Entries(names, list(map(number, solution.multipliers)))
    worst, entry = number(stats["worst_constraint"]), number(stats["worst_entry"])
    worst = None if worst < 0 else rows.name(sum(a.size for a in rows.arrays[:worst]) + entry)
    violation, notes = number(solution.infeasibility), solution._notes
    suspect, crossed = (-1 if notes is None else number(notes[k]) for k in ("suspect", "crossed"))

    if crossed >= 0:
        place = crossed - rows.values.size
        where = f"limit of {rows.name(crossed)}" if place < 0 else f"bound of {x.name(place)}"
        if status == Status.NOT_FINITE:
            yield f"A {where} is NaN. Check the data."
        else:
            yield f"No point is feasible: the lower {where} is above the upper one."
    elif status == Status.NOT_FINITE:
        culprit = "A derivative here, or a value at the points beyond,"
        if not np.isfinite(x.values).all():
            culprit = f"The start of {x.name(int(np.isfinite(x.values).argmin()))}"
        elif not np.isfinite(number(solution.fun)):
            culprit = "The cost"
        elif not np.isfinite(violation) and worst is not None:
            culprit = f"The value of {worst}"
        yield _MESSAGES[status].format(culprit)
    elif status == Status.UNBOUNDED:
        yield f"{_MESSAGES[status]} These run away: {x.largest(_MOST_ROWS)}."
    else:
        yield _MESSAGES[status]
        if status == Status.INFEASIBLE and worst is not None and rows.values.any():
            least = _TELLING * rows.values.max()
            bounds = by_path(solution.bound_multipliers).largest(_MOST_BOUNDS, least)
            bounds = bounds and f"; with the bounds on {bounds}"
            yield f"In conflict: {rows.largest(_MOST_ROWS, first=suspect)}{bounds}."
        if worst is not None:
            yield f"{worst} is off by {violation:.3g}."
