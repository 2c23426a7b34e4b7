"""Runs a solve, or a batch of them, in code that ctoa compiles itself."""

from collections.abc import Sequence
from itertools import compress
from operator import not_
from typing import Any

import jax.numpy as jnp
from jax import Array

from ctoa._backend.reader import Reader, trace_function
from ctoa._backend.switches import switches
from ctoa._compiler.cpu.runtime import Kernel
from ctoa._graph.graph import Graph, Value
from ctoa._graph.jaxprs import equations

# The largest array, and the largest result of each primitive that XLA evaluates much faster.
_MAX_SIZE = 2**20
_MAX_SIZES = dict.fromkeys(("erf", "exp", "logistic", "tanh"), 2**13)


class _NativeReader(Reader):
    """It folds constants and recovers branches, and rewrites nothing for XLA's sake."""

    def substitute(self, name: str, settings: dict[str, Any], avals: list[Any]) -> None:
        return None

    def find_stored(self, name: str, settings: dict[str, Any], result: Any) -> None:
        return None

    def group(self, body: Graph, in_a_kernel: bool) -> Graph:
        return body

    def kept(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        if equation.primitive.name == "ctoa_solve" and equation.params["size"] is None:
            return self.inline(equation.params["program"], inputs)
        return super().kept(equation, inputs)


def is_too_large(program: Any) -> bool:
    """Whether XLA's threads, or its vectorized transcendental functions, outweigh the rest."""
    return any(
        getattr(var.aval, "size", 0) > _MAX_SIZES.get(equation.primitive.name, _MAX_SIZE)
        for equation in equations(program)
        for var in equation.outvars
    )


def run(
    *operands: Array, program: Any, batched: tuple[bool, ...], size: int | None
) -> Sequence[Array]:
    """What all members share is computed once. It may raise `UnsupportedError`."""
    graph = _NativeReader().graph(program, ())
    if size is None:
        return _call_graph(graph, operands, batched, None)
    shared_part, member_part = graph.split(list(compress(graph.inputs, batched)))
    shared, own = list(compress(operands, map(not_, batched))), list(compress(operands, batched))
    common = _call_graph(shared_part, shared, [False] * len(shared), None)
    return _call_graph(
        member_part, [*common, *own], [False] * len(common) + [True] * len(own), size
    )


def _call_graph(
    graph: Graph, operands: Sequence[Array], batched: Sequence[bool], size: int | None
) -> Sequence[Array]:
    if size is None and not graph.operations:
        return list(map(jnp.asarray, graph.run(*operands)))
    program = trace_function(graph.run, graph.inputs)
    return Kernel.build(program, batched, switches().is_checked).call(operands, size)
