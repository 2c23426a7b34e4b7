"""A solution's account of itself, as text and as a table."""

import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ctoa._result.status import Status

# `Solution` prints itself through this module, which therefore cannot name it.
Solution = Any

# As many numbers as fit on a line or two.
_MOST_SHOWN = 12


def tally_in_words(counts: np.ndarray) -> str:
    """`counts` has an entry for each status."""
    order = np.argsort(-counts, kind="stable")
    return ", ".join(f"{counts[code]} {Status(code).name}" for code in order if counts[code])


def _headline(solution: Solution) -> str:
    status = np.asarray(solution.status)
    if not status.ndim:
        steps = f"{int(solution.steps)} step" + "s" * (int(solution.steps) != 1)
        return f"Solution: {Status(int(status)).name} after {steps}"
    return (
        f"Solution, a batch of shape {status.shape}: {tally_in_words(np.bincount(status.ravel()))}"
    )


class _Shown:
    """Stands for a leaf in a printed pytree: a small array by its values, another by its type."""

    def __init__(self, leaf: Any) -> None:
        self._leaf = leaf

    def __repr__(self) -> str:
        is_small = (
            eqx.is_array(self._leaf) and self._leaf.size <= _MOST_SHOWN and self._leaf.ndim <= 1
        )
        return _values(self._leaf) if is_small else eqx.tree_pformat(self._leaf)


def _values(array: Any) -> str:
    # `str` would print every digit of a scalar, whatever the print options.
    return np.array2string(np.asarray(array), precision=6, threshold=_MOST_SHOWN)


def _brief(tree: Any) -> str:
    return _values(tree) if eqx.is_array(tree) else eqx.tree_pformat(jax.tree.map(_Shown, tree))


def _groups(solution: Solution) -> list[tuple[Status, np.ndarray, str]]:
    """For each status in a batch, its members and the index of the first."""
    status = np.asarray(solution.status)
    found = [(ending, status == ending) for ending in Status if np.any(status == ending)]
    return [(ending, mask, ", ".join(map(str, np.argwhere(mask)[0]))) for ending, mask in found]


def as_text(solution: Solution) -> str:
    if solution.status.ndim:
        failures = [group for group in _groups(solution) if group[0] != Status.SUCCESS]
        lines = [f"The first {ending.name} is at [{first}]." for ending, _, first in failures]
    else:
        lines = [
            solution.message,
            f"fun = {float(solution.fun):.8g}, optimality = {float(solution.optimality):.1e}, "
            f"infeasibility = {float(solution.infeasibility):.1e}",
            f"x = {_brief(solution.x)}",
        ]
    return "\n  ".join([_headline(solution), *lines])


def as_html(solution: Solution) -> str:
    if solution.status.ndim:
        steps, costs = np.asarray(solution.steps), np.asarray(solution.fun)
        rows = [["status", "members", "first", "median steps", "most steps", "fun"]]
        for ending, mask, first in _groups(solution):
            spread = f"{np.median(steps[mask]):g}", str(steps[mask].max())
            span = f"{costs[mask].min():.6g} to {costs[mask].max():.6g}"
            rows.append([ending.name, str(mask.sum()), f"[{first}]", *spread, span])
    else:
        rows = [
            ["message", solution.message],
            ["x", _brief(solution.x)],
            ["fun", f"{float(solution.fun):.8g}"],
            *([f"multipliers[{k}]", _brief(y)] for k, y in enumerate(solution.multipliers)),
            ["optimality", f"{float(solution.optimality):.1e}"],
            ["infeasibility", f"{float(solution.infeasibility):.1e}"],
        ]
    cell = '<td style="text-align: left; white-space: pre-wrap">{}</td>'
    body = "".join(f"<tr>{''.join(cell.format(html.escape(c)) for c in row)}</tr>" for row in rows)
    return f"<b>{_headline(solution)}</b><table>{body}</table>"
