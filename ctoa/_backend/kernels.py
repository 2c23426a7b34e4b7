"""Compiles runs of small operations into single kernels.

XLA's CPU runtime launches a kernel for each fusion, and compiles each on its own. A step of a
small problem has hundreds, and launching them takes longer than their arithmetic. XLA compiles a
tiny loop as one function instead, when its call has the attributes below. We set them ourselves.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ctoa._graph.graph import Graph, Operation, Value, free_values

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

# From this many entries on, XLA hands a reduction to a library, which one kernel cannot call. It
# does the same with a product of matrices that have a side of `_LIBRARY_SIDE`.
LARGE, _LIBRARY_SIDE = 4096, 8
# From this many on, any operation is worth a launch of its own, which may use several cores.
SHARED_OUT = 2**16
# XLA may share out less. Inside a kernel that does no harm, unless it is the only result of a call
# or of a loop. Those stay below this for a concatenation, and below that for any other work.
_LONGEST_JOIN, LONE_RESULT = 2**14, 256
# A loop that reads a concatenation in place has a branch in it, and so cannot be vectorized. One
# that is longer than this is therefore stored.
_SHORT_JOIN = 32

# The time to compile a kernel grows faster than its length. Arrays from `_LONG` entries on make far
# more code, and enough work to pay for a few launches. So a kernel that would pass the first
# weight is cut into pieces of the second.
_LONG, _LONG_WEIGHT = 100, 8
_HEAVIEST, _PIECE = 6000, 2000

_NAMES = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp concatenate convert_element_type cos cosh cummax cummin cumprod cumsum digamma div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor fma fmuladd
    gather ge gt integer_pow iota is_finite le lgamma log log1p log2 logistic lt max min mul ne neg
    not one_minus_square or pad platform_index polynomial pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt select_n sign sin sinh slice split
    sqrt square squeeze stack sub tan tanh tile transpose unstack xor
"""
ADMITTED = frozenset(_NAMES.split())
_DTYPES = frozenset(
    map(np.dtype, ["bool", "int32", "int64", "uint16", "uint32", "float32", "float64"])
)


def has_plain_types(arrays: Sequence[Any]) -> bool:
    return all(getattr(array, "dtype", None) in _DTYPES for array in arrays)


def admits(name: str, settings: dict[str, Any], avals: Sequence[Any]) -> bool:
    """Whether a primitive with these operands and results can be part of one kernel."""
    # These cost what they read or write, whatever the size of the array that it is in.
    touched = avals[1:] if name in ("dynamic_slice", "gather") else avals
    touched = avals[1:2] if name == "dynamic_update_slice" else touched
    limit = LARGE if name.startswith(("reduce_", "arg", "cum")) else SHARED_OUT
    limit = _LONGEST_JOIN if name == "concatenate" else limit
    is_known = name in ADMITTED or (name == "reduce" and _is_of_a_pair(settings))
    if not is_known or not has_plain_types(avals) or any(a.size >= limit for a in touched):
        return False
    if name != "dot_general":
        return True
    (contracted, _), (stacked, _) = settings["dimension_numbers"]
    left, right, result = avals
    depth = math.prod(left.shape[axis] for axis in contracted)
    count = math.prod(left.shape[axis] for axis in stacked)
    rows, columns = (side.size // max(depth * count, 1) for side in (left, right))
    if min(rows, columns) == 1 and max(rows, columns) > 1 and count == 1 and result.ndim == 1:
        return True
    is_plain = min(rows, columns) == 1 or max(rows, depth, columns) < _LIBRARY_SIDE
    return is_plain and result.size * depth < LARGE


def weight(avals: Sequence[Any]) -> float:
    """That of an operation with these operands and results."""
    return _LONG_WEIGHT if avals and getattr(avals[-1], "size", 0) >= _LONG else 1


def fit_in_one(graphs: Sequence[Graph]) -> bool:
    return all(graph.small for graph in graphs) and sum(g.weight for g in graphs) <= _HEAVIEST


def _pieces(backwards: list[Operation]) -> list[list[Operation]]:
    """A run of operations, cut into parts of about one weight if it is too heavy."""
    total = sum(operation.weight for operation in backwards)
    pieces: dict[int, list[Operation]] = {}
    count, so_far = 1 if total <= _HEAVIEST else math.ceil(total / _PIECE), 0.0
    for operation in backwards:
        pieces.setdefault(int(count * so_far / total), []).append(operation)
        so_far += operation.weight
    return list(pieces.values())


def _is_of_a_pair(settings: dict[str, Any]) -> bool:
    """Whether a general reduction has two operands, and combines them by one plain operation."""
    names = [equation.primitive.name for equation in settings["jaxpr"].eqns]
    return len(settings["jaxpr"].out_avals) == 2 and len(names) == 1 and names[0] in ADMITTED


def as_one_kernel(fn: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Compile a function of admitted primitives alone as one kernel."""

    def call(*arrays: Array) -> list[Array]:
        filled = [array for array in arrays if array.size != 0]
        if not (filled and has_plain_types(filled)):
            return fn(*arrays)

        # The extra result marks the call, and keeps any other from being its only one.
        def kernel(*filled: Array) -> list[Array]:
            given = iter(filled)
            operands = (next(given) if a.size != 0 else jnp.zeros_like(a) for a in arrays)
            return [jnp.zeros((), bool), *fn(*operands)]

        marker, *results = jax.jit(kernel)(*filled)
        set_xla_metadata(marker, **_ONE_KERNEL)
        return results

    return call


_concatenate = jax.jit(lax.concatenate, static_argnums=1)
_hand_on = jax.jit(lax.optimization_barrier)


def stored(name: str, settings: dict[str, Any], result: Any) -> Callable[..., Any] | None:
    """The primitive in a form that is not worked out again in each loop that reads it, if it pays.

    XLA takes a sine for cheap, and would call the library's for each entry of a Hessian. It drops a
    barrier before it fuses, but not the call around it.
    """
    if name == "concatenate" and result.size > _SHORT_JOIN:
        return lambda *parts: _unfused(_concatenate(parts, settings["dimension"]))
    if name in ("cos", "sin", "tan") and result.size < LARGE:
        return lambda angle: _unfused(_hand_on(getattr(lax, name)(angle, **settings)))
    return None


def _unfused(result: Array) -> list[Array]:
    return [set_xla_metadata(result, inlineable="false")]


def grouped(graph: Graph) -> Graph:
    """The same graph, with its small operations gathered into as few kernels as its order allows.

    Stages count back from the end, and are in turn small and not. Each operation joins the last
    stage that it can, so that it is next to its readers and can be fused with them.
    """
    stages: dict[int, list[Operation]] = {}
    first_read: dict[Value, int] = dict.fromkeys(graph.outputs, -1)
    for operation in reversed(graph.operations):
        stage = max(0, *(first_read.get(value, 0) for value in operation.outputs))
        stage += (stage % 2 == 0) != operation.small
        stages.setdefault(stage, []).append(operation)
        first_read.update({v: max(first_read.get(v, 0), stage) for v in operation.inputs})

    operations: list[Operation] = []
    needed = set(graph.outputs)
    for stage, members in ((k, piece) for k in sorted(stages) for piece in _pieces(stages[k])):
        run = members[::-1]
        inputs = free_values(run)
        outputs = tuple(v for operation in run for v in operation.outputs if v in needed)
        if stage % 2 == 0 and (len(run) > 2 or any(op.name in ("while", "scan") for op in run)):
            kernel = as_one_kernel(Graph(inputs, tuple(run), outputs).run)
            run = [Operation("kernel", kernel, inputs, outputs, False)]
        operations[:0] = run
        needed.update(inputs)
    return graph._replace(operations=tuple(operations))
