"""Works out what can be known of a primitive before it runs.

Limits are mostly constants, and most of a problem's bounds are absent or alike. Once that is folded
in, much of a step's arithmetic drops out, and is neither lowered nor compiled.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctoa._backend import kernels
from ctoa._graph.graph import Value
from ctoa._graph.in_numpy import by_numpy

# For each operation, the operand that leaves the other as it is.
_NEUTRAL = {"add": 0, "add_any": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": 1, "or": 0}
_NEUTRAL_ON_THE_RIGHT = {"sub": 0, "div": 1}


def is_worth_knowing(aval: Any) -> bool:
    return kernels.has_plain_types([aval]) and aval.size < kernels.LARGE


def common_entry(array: np.ndarray | None) -> Any:
    """The number that fills a known array, or None."""
    if array is None or not array.size:
        return None
    first = np.asarray(array.flat[0])
    return first if array.tobytes() == first.tobytes() * array.size else None


def results(
    equation: Any, settings: dict[str, Any], inputs: Sequence[Value]
) -> list[np.ndarray] | None:
    """Its results, if all of its operands are known."""
    arrays = [value.known for value in inputs if value.known is not None]
    if len(arrays) < len(inputs) or not all(is_worth_knowing(v.aval) for v in equation.outvars):
        return None
    return by_numpy(equation, settings, arrays)


def same_operand(equation: Any, inputs: Sequence[Value]) -> Value | None:
    """The operand that its one result is sure to equal."""
    name, wanted = equation.primitive.name, equation.outvars[0].aval
    candidates: Sequence[Value] = []
    if name == "select_n" and inputs[0].aval.dtype == bool:
        which = common_entry(inputs[0].known)
        if which is not None or inputs[1] is inputs[-1]:
            candidates = [inputs[-1 if which else 1]]
    elif name in ("concatenate", "slice"):
        candidates = inputs
    elif name == "convert_element_type" and wanted.dtype == bool:
        candidates = inputs  # It may only mark a truth value as no longer weakly typed.
    elif name in _NEUTRAL or name in _NEUTRAL_ON_THE_RIGHT:
        candidates = _beside_a_neutral(name, *inputs)
    fitting = (
        v for v in candidates if (v.aval.shape, v.aval.dtype) == (wanted.shape, wanted.dtype)
    )
    return next(fitting, None)


def _beside_a_neutral(name: str, left: Value, right: Value) -> list[Value]:
    is_logical = name in ("and", "or")
    if is_logical != (left.aval.dtype == bool):
        return []
    neutral, found = (_NEUTRAL | _NEUTRAL_ON_THE_RIGHT)[name], []
    for own, other in [(right, left)] + [(left, right)] * (name in _NEUTRAL):
        entry = common_entry(own.known)
        if entry is not None and (entry == neutral or is_logical):
            found.append(other if entry == neutral else own)
    return found
