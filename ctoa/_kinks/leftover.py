"""The kinks that are still in a program when it is solved, and so can be at a tie."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ctoa._base.configuration import full_precision
from ctoa._graph.flat import Flat, Node
from ctoa._graph.graph import Value, leading_to
from ctoa._graph.jaxprs import bodies, equations, get_name
from ctoa._graph.primitives import names
from ctoa._kinks.finding import is_determinant
from ctoa._problem.mending import Mends, mended
from ctoa._problem.statement import Statement

# These have no derivative where two numbers tie, or are constant between their jumps.
_KINKED = names(
    """abs approx_top_k argmax argmin ceil clamp cummax cummin eig eigh floor ge gt le lt max min
    reduce_max reduce_min reduce_window_max reduce_window_min round scatter-max scatter-min
    searchsorted sign sort svd top_k"""
)


def may_tie(statement: Statement) -> bool:
    closed, variables = statement.functions.closed, len(statement.layout.shapes)
    if not any(map(_compares_floats, equations(closed))):
        return False
    flat = Flat(closed, variables, 1 + len(statement.limits), keeps_hypot=True)
    # The maximum in a stable logsumexp passes no derivative on, and so is no kink.
    nodes = leading_to(flat.outputs, [n for n in flat.nodes if n.name != "stop_gradient"])
    sloped = set(flat.inputs[-variables:])
    edges = {node.inputs[0] for node in nodes if _ends_a_domain(flat, node)}
    for node in nodes:
        if not sloped.isdisjoint(node.inputs):
            if edges.isdisjoint(node.outputs) and _is_kinked(flat, node):
                return True
            sloped.update(node.outputs)
    return False


def with_sure_slopes(statement: Statement) -> Statement:
    """The same, with no slope that a kink could lose to rounding."""
    with full_precision() as precision:
        closed = mended(statement.functions.closed, Mends(precision, extremes=True))
    return dataclasses.replace(
        statement, functions=dataclasses.replace(statement.functions, closed=closed)
    )


def _ends_a_domain(flat: Flat, node: Node) -> bool:
    """Whether it chooses between a function and infinity, as `entr` does, by a test of its own."""

    def is_infinite(value: Value) -> bool:
        maker = flat.makers.get(value)
        if maker is not None and maker.name == "broadcast_in_dim":
            return is_infinite(maker.inputs[0])
        return isinstance(value.constant, np.ndarray) and bool(np.isinf(value.constant).all())

    is_choice = node.name == "select_n" and flat.uses[node.inputs[0]] == 1
    return is_choice and any(map(is_infinite, node.inputs[1:]))


def _is_kinked(flat: Flat, node: Node) -> bool:
    if node.name in ("abs", "sign") and flat.sign(node.inputs[0]):
        return False
    if node.name == "hypot":  # Beside a constant other than zero it is smooth.
        return not any(v.constant is not None and np.all(v.constant) for v in node.inputs)
    if is_determinant(node):
        return False
    inside = (equation for body in bodies(node.equation) for equation in equations(body))
    return any(map(_compares_floats, [node.equation, *inside]))


def _compares_floats(equation: Any) -> bool:
    name = get_name(equation)
    truncates = name == "convert_element_type" and equation.params["new_dtype"].kind in "iu"
    if not (truncates or name in _KINKED):
        return False
    kind = jnp.inexact if name in ("eig", "eigh", "svd") else jnp.floating
    return jnp.issubdtype(equation.invars[0].aval.dtype, kind)
