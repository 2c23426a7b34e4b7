"""Powers of a zero that comes from the data, as in (dose / c)**b at a dose of 0.

Such a power is constant, and yet JAX's slope of it is zero times infinity.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.graph import Value
from ctoa._graph.jaxprs import holds, only_results
from ctoa._problem.statement import Statement


def with_constant_zeros(statement: Statement) -> Statement:
    closed = statement.functions.closed
    if closed.effects or not holds(closed, {"pow", "sqrt"}):
        return statement
    flat = Flat(closed, len(statement.layout.shapes), len(closed.out_avals))
    changes = {
        node.outputs[0]: functools.partial(_guarded, flat, node, data)
        for node in flat.nodes
        if (data := _data_under(flat, node)) is not None
    }
    if not changes:
        return statement

    def evaluate(*arrays: Array) -> list[Array]:
        known = flat.run(arrays, changes)
        return [known[value] for value in flat.outputs]

    program = jax.make_jaxpr(evaluate)(*closed.in_avals)
    closed = only_results(program, range(len(program.out_avals)), False)
    functions = dataclasses.replace(statement.functions, closed=closed)
    return dataclasses.replace(statement, functions=functions)


def _data_under(flat: Flat, node: Node) -> Value | None:
    """The array of data that a variable scales beneath this power, if it may hold a zero."""
    if node.name not in ("pow", "sqrt") or (node.power or 0.5) % 1 == 0:
        return None
    scaling = flat.makers.get(node.inputs[0])
    if scaling is None or scaling.name not in ("mul", "div") or node.inputs[0] not in flat.moving:
        return None
    for data in scaling.inputs[: 2 if scaling.name == "mul" else 1]:
        has_none = isinstance(data.constant, np.ndarray) and data.constant.all()
        if data not in flat.moving and data.aval.shape and is_float(data) and not has_none:
            return data
    return None


def _guarded(flat: Flat, power: Node, data: Value, known: dict[Value, Any]) -> Array:
    def still(value: Value) -> Array:
        return lax.stop_gradient(known[value]) if value in flat.moving else known[value]

    (base, *exponent), is_zero = power.inputs, known[data] == 0
    scaling = flat.makers[base]
    constant = power.apply(*scaling.apply(*map(still, scaling.inputs)), *map(still, exponent))
    usual = power.apply(jnp.where(is_zero, 1, known[base]), *(known[v] for v in exponent))
    return jnp.where(is_zero, constant[0], usual[0])
