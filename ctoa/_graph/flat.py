"""A program as one list of operations, with what is known of each value before it runs."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._graph.decompositions import find_decomposition, get_operation_name, is_hypot
from ctoa._graph.graph import Value, leading_to
from ctoa._graph.in_numpy import evaluated
from ctoa._graph.jaxprs import bind, body_of_call, get_builtin_name, interpret
from ctoa._graph.primitives import GATHERING


class Node(NamedTuple):
    equation: Any
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]

    @property
    def name(self) -> str:
        return get_operation_name(self.equation)

    def apply(self, *arrays: Any) -> Sequence[Array]:
        with self.equation.ctx.manager:
            return bind(self.equation.primitive, self.equation.params, *arrays)

    @property
    def power(self) -> float | None:
        """The constant power to which it raises its first operand, if that is what it does."""
        if self.name == "square" or (self.name == "mul" and self.inputs[0] is self.inputs[1]):
            return 2
        if self.name == "pow":
            return float(self.inputs[1].constant) if _is_number(self.inputs[1]) else None
        return {"sqrt": 0.5, "integer_pow": self.equation.params.get("y")}.get(self.name)


def is_float(value: Value) -> bool:
    dtype = getattr(value.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating)


def _is_opened(equation: Any) -> bool:
    """A custom rule may say anything, so only that of JAX's own `relu` is set aside."""
    is_pure_call = equation.primitive.name == "jit" and not equation.effects
    return is_pure_call or get_builtin_name(equation) == "relu"


class Flat:
    """The operations that lead to the first `count` results of a closed jaxpr.

    Calls are inlined, and composite operations are decomposed. With `keeps_hypot`, JAX's function
    of that name is one operation.

    Attributes:
        moving: The values that depend on the last `variables` inputs.
        signs: 1 for a value with no negative entry, -1 for one with no positive entry, else 0.
    """

    def __init__(self, program: Any, variables: int, count: int, keeps_hypot: bool = False) -> None:
        self.inputs = [Value(aval) for aval in program.in_avals]
        everything: list[Node] = []
        self.outputs = _inline(program, self.inputs, everything, keeps_hypot)[:count]
        self.nodes = leading_to(self.outputs, everything)
        self.uses = collections.Counter(self.outputs)
        self.uses.update(value for node in self.nodes for value in set(node.inputs))
        self.makers = {value: node for node in self.nodes for value in node.outputs}
        self.moving = set(self.inputs[-variables:])
        self._signs: dict[Value, int] = {}
        for node in self.nodes:
            if not self.moving.isdisjoint(node.inputs):
                self.moving.update(node.outputs)
            self._signs.update(dict.fromkeys(node.outputs, self._sign_after(node)))

    def sign(self, value: Value) -> int:
        if isinstance(value.constant, np.ndarray) and value.constant.dtype.kind in "fiub":
            return 1 if (value.constant >= 0).all() else -1 if (value.constant <= 0).all() else 0
        return self._signs.get(value, 0)

    def _sign_after(self, node: Node) -> int:
        name, signs = node.name, list(map(self.sign, node.inputs))
        # Integers wrap round, complex numbers have no order, and a gather may fill in anything.
        if not all(map(is_float, node.outputs)):
            return 0
        if name == "gather" and signs[0] * (node.equation.params["fill_value"] or 0) < 0:
            return 0
        if name in ("abs", "exp", "exp2", "hypot", "sqrt") or (node.power or 1) % 2 == 0:
            return 1
        if name in ("mul", "div", "dot_general"):
            return signs[0] * signs[1]
        if name == "neg":
            return -signs[0]
        if name == "max" and 1 in signs:
            return 1
        if name in GATHERING and name != "convert_element_type":
            signs = [s for s, value in zip(signs, node.inputs, strict=True) if is_float(value)]
        elif name not in ("convert_element_type", "max", "min", "reduce_max", "reduce_min"):
            return 0
        return signs[0] if len(set(signs)) == 1 else 0

    def run(
        self, inputs: Sequence[Any], changes: Mapping[Value, Callable[[dict[Value, Any]], Array]]
    ) -> dict[Value, Any]:
        """Every value. Each of `changes` gets those so far, its own included, and replaces that."""
        known = _Known(zip(self.inputs, inputs, strict=True))
        for node in self.nodes:
            known.update(
                zip(node.outputs, node.apply(*(known[v] for v in node.inputs)), strict=True)
            )
            known.update({v: changes[v](known) for v in node.outputs if v in changes})
        return known

    def unmoved(self, data: Sequence[Any], wanted: Sequence[Value]) -> list[Any]:
        """Values that do not move, from the inputs that do not."""
        known = _Known(zip(self.inputs, data, strict=False))
        for node in leading_to(wanted, self.nodes):
            results = node.apply(*(known[value] for value in node.inputs))
            known.update(zip(node.outputs, results, strict=True))
        return [known[value] for value in wanted]


class _Known(dict[Value, Any]):
    def __missing__(self, value: Value) -> Any:
        return value.constant


def _inline(
    program: Any,
    inputs: Sequence[Value],
    nodes: list[Node],
    keeps_hypot: bool,
    decomposes: bool = True,
) -> list[Value]:
    def apply(equation: Any, operands: tuple[Value, ...]) -> Sequence[Value]:
        if not (keeps_hypot and is_hypot(equation)):
            if decomposes and (decomposition := find_decomposition(equation)) is not None:
                return _inline(decomposition, operands, nodes, keeps_hypot, decomposes=False)
            if _is_opened(equation):
                body = body_of_call(equation.params)
                return _inline(body, operands, nodes, keeps_hypot, decomposes)
        if equation.primitive.name == "convert_element_type" and _is_number(operands[0]):
            return [_constant(equation.outvars[0].aval, *evaluated(equation, operands[0].constant))]
        nodes.append(Node(equation, operands, tuple(Value(var.aval) for var in equation.outvars)))
        return nodes[-1].outputs

    return interpret(program, inputs, apply, _constant)


def _is_number(value: Value) -> bool:
    return (
        isinstance(value.constant, np.ndarray)
        and value.constant.shape == ()
        and value.constant.dtype.kind != "c"
    )


def _constant(aval: Any, value: Any) -> Value:
    is_plain = isinstance(aval.dtype, np.dtype) and getattr(value, "is_fully_addressable", True)
    return Value(aval, np.asarray(value).astype(aval.dtype, copy=False) if is_plain else value)
