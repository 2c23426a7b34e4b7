"""Pictures of solves. They need matplotlib, which the `plot` extra installs.

Each function takes one result, a list of them, or a dict from labels to results.
"""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ctoa._calls.flow import Flow
from ctoa._problem.bounds import read_bounds
from ctoa._problem.constraint import read_constraints
from ctoa._problem.limits import Limits
from ctoa._problem.variables import read_start
from ctoa._result.solution import Solution
from ctoa._result.status import Status
from ctoa._result.trace import Trace

__all__ = ["compare", "convergence", "paths"]

_GRID = 301
_SHADE = "0.86"


def convergence(solutions: Solution | Sequence[Solution] | Mapping[str, Solution]) -> Figure:
    """The SLF, the cost and the violation, step by step. It needs `record=True`.

    The SLF is shown above its own lowest value, and the cost as its distance from the lowest cost
    at which any of the solves ended. The violation is left out if there are no constraints. A
    triangle on the floor of a panel marks a zero.
    """
    named = _named(solutions, Solution)
    traces = {label: _steps_taken(solution) for label, solution in named.items()}
    solved = [s for s in named.values() if s.success] or list(named.values())
    least = min(float(solution.fun) for solution in solved)
    panels: dict[str, Callable[[Trace], Any]] = {
        "S - min S": lambda trace: trace.slf - np.fmin.reduce(trace.slf),
        "|cost - final cost|": lambda trace: abs(trace.fun - least),
    }
    if any(solution.multipliers for solution in named.values()):
        panels["violation"] = lambda trace: trace.infeasibility

    figure, axes = _row(len(panels), sharex=True)
    for ax, (title, read) in zip(axes, panels.items(), strict=True):
        columns = {label: np.asarray(read(trace)) for label, trace in traces.items()}
        logarithmic = any((column > 0).any() for column in columns.values())
        for label, column in columns.items():
            shown = np.where(column > 0, column, np.nan) if logarithmic else column
            (line,) = ax.plot(shown, marker="." if column.size <= 100 else "", label=label)
            if logarithmic and (zeros := np.flatnonzero(column == 0)).size:
                on_the_floor = {"transform": ax.get_xaxis_transform(), "clip_on": False}
                ax.scatter(zeros, 0 * zeros, 15, color=line.get_color(), marker="v", **on_the_floor)
                ax.update_datalim([(zeros[-1], 1)], updatey=False)
        ax.set(title=title, xlabel="step", yscale="log" if logarithmic else "linear")
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
        ax.grid(alpha=0.3)
    _legend(axes[0])
    return figure


def paths(
    fun: Callable[..., Any],
    solutions: Solution | Flow | Sequence[Solution | Flow] | Mapping[str, Solution | Flow],
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    window: tuple[float, float, float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Iterates and flows over the contours of a cost of two variables.

    What is infeasible is shaded, and the limits are black lines. A star marks each answer.

    Args:
        fun: As for `ctoa.minimize`, like `args`, `bounds` and `constraints`.
        solutions: Results of `ctoa.minimize`, best with `record=True`, or of `ctoa.flow`.
        window: (left, right, bottom, top). By default it holds all the paths.
        ax: Where to draw. By default, in a new figure.
    """
    named = _named(solutions, Solution | Flow)
    tracks = {label: _track(result) for label, result in named.items()}
    first = next(iter(named.values()))
    like = jax.tree.map(lambda rows: rows[0], first.x) if isinstance(first, Flow) else first.x
    layout, args = read_start(like)[0], args if isinstance(args, tuple) else (args,)
    left, right, bottom, top = window or _window(np.concatenate(list(tracks.values())))
    grid = np.meshgrid(np.linspace(left, right, _GRID), np.linspace(bottom, top, _GRID))
    points = np.stack(grid, axis=-1).reshape(-1, 2).astype(layout.dtype)

    def over_grid(fn: Callable[..., Any]) -> np.ndarray:
        return np.asarray(jax.vmap(lambda x: jnp.asarray(fn(layout.unflatten(x), *args)))(points))

    ax = ax or _pyplot().subplots(figsize=(5.5, 4.5), layout="constrained")[1]
    costs = np.ma.masked_invalid(over_grid(fun).reshape(_GRID, _GRID))
    if costs.count() and costs.min() < costs.max():
        # Levels by quantile stay spread out over a cost that spans many orders of magnitude.
        levels = np.unique(np.quantile(costs.compressed(), np.linspace(0, 1, 18)[1:-1] ** 2))
        ax.contour(*grid, costs, levels, colors="0.6", linewidths=0.6, linestyles="solid")
    functions, limits = read_constraints(constraints, layout.dtype)
    limited = [(points, read_bounds(bounds, layout))]
    _draw_limits(ax, grid, limited + list(zip(map(over_grid, functions), limits, strict=True)))

    for label, track in tracks.items():
        result = named[label]
        dotted = isinstance(result, Solution) and len(track) <= 200
        (line,) = ax.plot(*track.T, marker="." if dotted else "", linewidth=1.3, label=label)
        if isinstance(result, Solution):
            answer = ravel_pytree(read_start(result.x)[1])[0]
            ax.plot(*answer, "*" if result.success else "X", color=line.get_color(), markersize=11)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    _legend(ax)
    return ax


def compare(solutions: Sequence[Solution] | Mapping[str, Solution]) -> Figure:
    """How each solve ended: its steps, its cost and its residuals. A failure is red, and named."""
    named = _named(solutions, Solution)
    fields = ["steps", "fun", "optimality"]
    fields += ["infeasibility"] * any(solution.multipliers for solution in named.values())
    figure, axes = _row(len(fields), height=1 + 0.35 * len(named), sharey=True)
    colours = ["C0" if solution.success else "C3" for solution in named.values()]
    for ax, field in zip(axes, fields, strict=True):
        values = np.array([getattr(solution, field) for solution in named.values()], float)
        sizes = values if field in ("steps", "fun") else _digits(values)
        bars = ax.barh(range(len(named)), np.where(np.isfinite(sizes), sizes, 0), color=colours)
        style = {"steps": ".0f", "fun": ".5g"}.get(field, ".0e")
        ax.bar_label(bars, [format(value, style) for value in values], padding=3)
        ax.set(title=field, xticks=[], xmargin=0.45)
    labels = [
        label if solution.success else f"{label} ({Status(int(solution.status)).name})"
        for label, solution in named.items()
    ]
    axes[0].set_yticks(range(len(named)), labels)
    axes[0].invert_yaxis()
    return figure


def _digits(residuals: np.ndarray) -> np.ndarray:
    """Orders of magnitude above the rounding of float64."""
    return np.log10(np.maximum(residuals, 1e-16)) + 16


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("ctoa.plot needs the plot extra: pip install matplotlib") from error
    return pyplot


def _row(count: int, height: float = 3, **options: Any) -> tuple[Any, Any]:
    size = 3.4 * count, height
    return _pyplot().subplots(1, count, figsize=size, layout="constrained", **options)


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")


def _named(results: Any, kind: Any) -> dict[str, Any]:
    if isinstance(results, Solution | Flow):
        results = {"": results}
    elif isinstance(results, Sequence):
        results = {str(index): result for index, result in enumerate(results)}
    is_fit = isinstance(results, Mapping) and all(isinstance(r, kind) for r in results.values())
    if not is_fit or not results:
        raise TypeError("`solutions` must be a result of ctoa.minimize, or a list or dict of them.")
    if any(np.ndim(result.success) for result in results.values()):
        raise ValueError(
            "`solutions` holds a batch. Pick a member by jax.tree.map(lambda a: a[k], solution)."
        )
    return {str(label): result for label, result in results.items()}


def _steps_taken(solution: Solution) -> Trace:
    if solution.trace is None:
        raise ValueError("`solutions` has no trace. Solve with `record=True`.")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(solution.steps) + 1], solution.trace)


def _track(result: Solution | Flow) -> np.ndarray:
    """One row for each point on the way."""
    if isinstance(result, Solution) and result.trace is None:
        leaves = [np.asarray(leaf)[None] for leaf in read_start(result.x)[1]]
    else:
        leaves = jax.tree.leaves(result.x if isinstance(result, Flow) else _steps_taken(result).x)
    track = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves])
    if track.shape[1] != 2 or np.iscomplexobj(track):
        raise ValueError(f"`solutions` must have two real variables; it has {track.shape[1]}.")
    return track


def _window(points: np.ndarray) -> tuple[float, float, float, float]:
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    margin = np.maximum(0.2 * (high - low), 0.1 * np.max(high - low)) if (high > low).any() else 1
    (left, bottom), (right, top) = low - margin, high + margin
    return left, right, bottom, top


def _draw_limits(
    ax: Axes, grid: Sequence[np.ndarray], limited: list[tuple[np.ndarray, Limits]]
) -> None:
    """`limited` holds values over the grid, each with its limits."""
    worst = np.full(grid[0].shape, -np.inf)
    for values, limits in limited:
        lower, upper = (np.broadcast_to(a, values.shape[1:]) for a in (limits.lower, limits.upper))
        columns = values.reshape(*worst.shape, -1).transpose(2, 0, 1)
        for column, low, high in zip(columns, lower.ravel(), upper.ravel(), strict=True):
            for limit in {low, high}:
                if np.fmin.reduce(column, None) < limit < np.fmax.reduce(column, None):
                    ax.contour(*grid, column, [limit], colors="k", linewidths=1, linestyles="solid")
            if low < high:  # An equality would shade everything.
                worst = np.fmax(worst, np.fmax(low - column, column - high))
    if worst.max() > 0:
        ax.contourf(*grid, np.clip(worst, -1e30, 1e30), [0, np.inf], colors=_SHADE, zorder=0)
