"""Tells a quadratic program from its trace, by following degrees of polynomials through it."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ctoa._graph.jaxprs import body_of_call, get_name, interpret, scan_counts
from ctoa._graph.primitives import GATHERING, MARKS, PLAIN_CALLS, names

# An index or a choice that depends on x is no polynomial, so these need no rule of their own.
_LINEAR = (GATHERING - {"convert_element_type"}) | MARKS
_LINEAR |= names("complex conj fft imag ldexp neg optimization_barrier real reduce_window_sum sub")
_PRODUCTS = frozenset({"bcoo_dot_general", "conv_general_dilated", "dot_general", "mul"})


def find_degrees(program: Any, variables: int) -> list[float]:
    """Those of its results in x, which is its last `variables` arguments.

    That of a result which is not known to be a polynomial is infinite.
    """
    return _degrees(program, [0] * (len(program.in_avals) - variables) + [1] * variables)


def is_quadratic(program: Any, variables: int, constraints: int) -> bool:
    """Whether its first result is at most quadratic, and the next `constraints` are linear."""
    cost, *others = find_degrees(program, variables)
    return cost <= 2 and all(degree <= 1 for degree in others[:constraints])


def _degrees(program: Any, inputs: Sequence[float]) -> list[float]:
    return interpret(program, inputs, _through, lambda *_: 0)


def _through(equation: Any, degrees: Sequence[float]) -> list[float]:
    name = equation.primitive.name
    if not any(degrees):
        return [0] * len(equation.outvars)
    if name in PLAIN_CALLS:
        return _degrees(body_of_call(equation.params), degrees)
    if name == "cond" and not degrees[0]:
        branches = [_degrees(branch, degrees[1:]) for branch in equation.params["branches"]]
        return list(map(max, zip(*branches, strict=True)))
    if name == "scan":
        return _through_scan(equation, degrees)
    return [_degree(equation, degrees)] * len(equation.outvars)


def _degree(equation: Any, degrees: Sequence[float]) -> float:
    name, settings = get_name(equation), equation.params
    if name in ("fma", "fmuladd"):
        return max(degrees[0] + degrees[1], degrees[2])
    if name == "polynomial":
        return max(degrees[1], *(k * degrees[0] + d for k, d in enumerate(degrees[2:], 1)))
    is_cast = name == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.inexact)
    if name in _LINEAR or is_cast or (name == "scatter" and settings["update_jaxpr"] is None):
        return max(degrees)
    if name in _PRODUCTS:
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    power = {"square": 2, "integer_pow": settings.get("y")}.get(name)
    if name == "pow" and isinstance(equation.invars[1], core.Literal):
        power = 2 if np.all(equation.invars[1].val == 2) else None
    return degrees[0] * power if power and power > 0 else math.inf


def _through_scan(equation: Any, degrees: Sequence[float]) -> list[float]:
    fixed, carried = scan_counts(equation)
    while True:
        results = _degrees(equation.params["jaxpr"], degrees)
        before = degrees[fixed : fixed + carried]
        after = [d if d <= 2 else math.inf for d in map(max, before, results, strict=False)]
        if after == before:
            return [*after, *results[carried:]]
        degrees = [*degrees[:fixed], *after, *degrees[fixed + carried :]]
