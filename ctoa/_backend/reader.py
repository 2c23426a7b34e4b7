"""Reads a jaxpr into a graph: calls are inlined, repeats are dropped, and loops are tidied.

It acts on the forms that are listed here, in `folding` and in `substitutes`. Any other equation is
run as it was traced, with its settings, its context and all that is inside it.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ctoa._backend import folding, kernels, laziness, substitutes
from ctoa._base.pytrees import SELDOM
from ctoa._graph.graph import FREE, Graph, Operation, Value, renamed
from ctoa._graph.jaxprs import (
    bind,
    bodies,
    body_of_call,
    context_but_mesh,
    interpret,
    on_one_device,
    present_context,
    scan_counts,
)
from ctoa._graph.primitives import CALLS, MARKS

# Nothing is differentiated or sharded any more, so these do nothing.
_IDENTITIES = MARKS | {"stop_gradient"}
# Without a key, this gives other numbers each time.
_NEVER_REPEATS = frozenset({"rng_uniform"})
# The name of a call whose loop is sure to run. Another's body may not be fit to run at all.
SURE_LOOP = "ctoa_loop_that_runs"


def read(program: Any) -> Graph:
    """The graph of a closed jaxpr."""
    return Reader().graph(program, ())


def trace_function(fn: Callable[..., Any], values: Sequence[Value]) -> Any:
    avals = [value.aval for value in values]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    return jax.make_jaxpr(fn)(*shapes)


class _Findings:
    """What the readers of a program and of its loops need to work out only once."""

    def __init__(self) -> None:
        self.usual_context = present_context()
        self.is_usual: dict[Any, bool] = {self.usual_context: True}
        self.substitutes: dict[Hashable, Any] = {}


class Reader:
    """For a CPU. That for an accelerator has its own `substitute`, `finished` and `kept`."""

    def __init__(self, findings: _Findings | None = None) -> None:
        self.operations: list[Operation] = []
        self._findings = findings or _Findings()
        self._hoisting = False  # Whether a loop leaves its unchanging work outside.
        self._unrepeatable = 0  # How many operations so far must run each time that they are met.
        self._seen: dict[Hashable, Sequence[Value]] = {}
        self._constants: dict[Hashable, Value] = {}

    def graph(self, program: Any, given: Sequence[Value]) -> Graph:
        """What is known of the `given` first inputs is folded in."""
        inputs = [Value(var.aval) for var in program.invars]
        filled = [
            own if outer.known is None else self.constant(own.aval, outer.known)
            for own, outer in zip(inputs, given, strict=False)
        ]
        outputs = self.inline(program, [*filled, *inputs[len(filled) :]])
        return Graph.between(inputs, self.operations, outputs)

    def _body(self, program: Any, given: Sequence[Value]) -> Graph:
        reader = type(self)(self._findings)
        graph = reader.graph(program, given)
        self._unrepeatable += reader._unrepeatable
        return graph

    def inline(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        def apply(equation: Any, operands: tuple[Value, ...]) -> Sequence[Value]:
            return list(map(self._unless_empty, self._once(equation, operands)))

        return interpret(program, list(map(self._unless_empty, inputs)), apply, self.constant)

    def _unless_empty(self, value: Value) -> Value:
        """An empty array is a constant, so that nothing is computed for it."""
        aval = value.aval
        if isinstance(aval, jax.core.ShapedArray) and isinstance(aval.dtype, np.dtype):
            return value if aval.size else self.constant(aval, np.zeros(aval.shape, aval.dtype))
        return value

    def constant(self, aval: Any, entries: Any) -> Value:
        """Equal small arrays are one value. One that a number fills is not stored."""
        if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
            return Value(aval, entries)
        array = np.asarray(entries, aval.dtype)
        if array.ndim and not folding.is_worth_knowing(aval):
            return Value(aval, array)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._constants:
            entry = folding.common_entry(array) if array.ndim else None
            value = self._constants[key] = Value(aval, array if entry is None else None, array)
            if entry is not None:
                fill = functools.partial(_filled, entry, array.shape)
                self.operations.append(Operation("broadcast_in_dim", fill, (), (value,), True))
        return self._constants[key]

    def _understands(self, equation: Any) -> bool:
        """Whether it has the usual context, and nothing in it or below it is in a fixed order."""
        is_usual = self._findings.is_usual
        if equation.ctx not in is_usual:
            with context_but_mesh(equation):
                is_usual[equation.ctx] = present_context() == self._findings.usual_context
        return is_usual[equation.ctx] and not any(map(_has_effects, bodies(equation)))

    def _once(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        name, settings = equation.primitive.name, equation.params
        if name in _NEVER_REPEATS or not self._understands(equation):
            self._unrepeatable += 1
            return self._record(equation, as_traced(equation), inputs, False)
        if name == "name" and settings["name"] == SELDOM:
            return self._marked(*inputs)
        if name in _IDENTITIES:
            return inputs
        if name in CALLS:
            key: Hashable = body_of_call(settings), inputs
        else:
            key = equation.primitive, inputs, tuple(settings.items())
        if not _is_hashable(key):
            return self._translate(equation, inputs)
        if (results := self._seen.get(key)) is None:
            before, results = self._unrepeatable, self._translate(equation, inputs)
            if self._unrepeatable == before:
                self._seen[key] = results
        return results

    def _called(self, program: Any, inputs: Sequence[Value], hoisting: bool) -> Sequence[Value]:
        outer, self._hoisting = self._hoisting, hoisting
        results = self.inline(program, inputs)
        self._hoisting = outer
        return results

    def _marked(self, condition: Value) -> Sequence[Value]:
        if condition.known is not None or condition.aval.shape:  # The latter is from a `vmap`.
            return [condition]
        if (key := (SELDOM, condition)) not in self._seen:
            marks = self._seen[key] = (Value(condition.aval),)
            self.operations.append(Operation(SELDOM, lambda a: [a], (condition,), marks, True))
        return self._seen[key]

    def _record(
        self,
        equation: Any,
        apply: Callable[..., Any],
        inputs: tuple[Value, ...],
        small: bool,
        weight: float = 0,
        known: Sequence[np.ndarray] | None = None,
    ) -> tuple[Value, ...]:
        pairs = itertools.zip_longest(equation.outvars, known or ())
        outputs = tuple(Value(var.aval, None, array) for var, array in pairs)
        weight += kernels.weight([value.aval for value in (*inputs, *outputs)])
        name = equation.primitive.name
        self.operations.append(Operation(name, apply, inputs, outputs, small, weight))
        return outputs

    def _translate(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        name, settings = equation.primitive.name, on_one_device(equation.params)
        if name in CALLS:
            return self._called(body_of_call(settings), inputs, settings.get("name") == SURE_LOOP)
        if not equation.outvars:  # Such as the rows of an empty array.
            return ()
        if name in kernels.ADMITTED and (folded := self._folded(equation, settings, inputs)):
            return folded
        return self._substituted(equation, inputs) or self.kept(equation, inputs)

    def substitute(self, name: str, settings: dict[str, Any], avals: list[Any]) -> Any:
        """A better way to compute a primitive, or None."""
        return substitutes.find(name, settings, avals)

    def finished(self, body: Graph, in_a_kernel: bool) -> Graph:
        """The body of a loop or a branch, as it is to run."""
        return self.group(laziness.with_branches(body, self.group), in_a_kernel)

    def find_stored(self, name: str, settings: dict[str, Any], result: Any) -> Any:
        """A way to compute a primitive that XLA does not fuse into its readers, or None."""
        return kernels.stored(name, settings, result)

    def group(self, body: Graph, in_a_kernel: bool) -> Graph:
        return body if in_a_kernel else kernels.grouped(body)

    def _as_jaxpr(self, body: Graph, in_a_kernel: bool) -> Any:
        return trace_function(self.finished(body, in_a_kernel).run, body.inputs)

    def _substituted(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value] | None:
        name, settings, avals = form_of(equation)
        substitute = self.substitute(name, settings, avals)
        if substitute is None:
            return None
        key = name, tuple(settings.items()), tuple(value.aval for value in inputs)
        traces = self._findings.substitutes
        if key not in traces:
            traces[key] = trace_function(substitute, inputs)
        return self._called(traces[key], inputs, False)

    def kept(self, equation: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        """The results of an equation that is neither folded nor substituted."""
        name, settings, avals = form_of(equation)
        if name == "while":
            if self._never_runs(equation, inputs):
                return inputs[-len(equation.outvars) :]
            apply, inputs, inner = self._loop(equation, inputs)
        elif name == "cond" or (name == "scan" and settings["length"]):
            apply, inner = self._with_bodies(equation, inputs)
        else:
            apply = functools.partial(bind, equation.primitive, settings)
            small = kernels.admits(name, settings, avals)
            apply = (small and self.find_stored(name, settings, avals[-1])) or apply
            return self._record(equation, apply, inputs, small)
        small = kernels.fit_in_one(inner) and kernels.has_plain_types(avals)
        if name == "while" and len(equation.outvars) == 1:
            small = small and avals[-1].size < kernels.LONE_RESULT
        return self._record(equation, apply, inputs, small, sum(body.weight for body in inner))

    def _folded(
        self, equation: Any, settings: dict[str, Any], inputs: tuple[Value, ...]
    ) -> Sequence[Value] | None:
        arrays = folding.results(equation, settings, inputs)
        if arrays is None:
            same = folding.same_operand(equation, inputs)
            return None if same is None else [same]
        if equation.primitive.name in FREE and folding.common_entry(arrays[0]) is None:
            apply = functools.partial(bind, equation.primitive, settings)
            return self._record(equation, apply, inputs, True, known=arrays)
        return [self.constant(v.aval, a) for v, a in zip(equation.outvars, arrays, strict=True)]

    def _never_runs(self, equation: Any, inputs: tuple[Value, ...]) -> bool:
        given = *inputs[: equation.params["cond_nconsts"]], *inputs[-len(equation.outvars) :]
        (going,) = self._body(equation.params["cond_jaxpr"], given).outputs
        return going.known is not None and not going.known.any()

    def _parts_of_loop(self, equation: Any, inputs: tuple[Value, ...]) -> tuple[Any, ...]:
        """Its test and its body, each with the values that stay the same, and its start."""
        settings = equation.params
        first, second = settings["cond_nconsts"], settings["body_nconsts"]
        of_test, of_body, start = inputs[:first], inputs[first:][:second], inputs[first + second :]
        test = self._body(settings["cond_jaxpr"], of_test)
        body = self._body(settings["body_jaxpr"], of_body)
        if self._hoisting:
            ahead, body = body.split(body.inputs[second:])
            of_body = self._splice(ahead, of_body)
        return (test, of_test), (body, of_body), start

    def _loop(
        self, equation: Any, inputs: tuple[Value, ...]
    ) -> tuple[Callable[..., Any], tuple[Value, ...], list[Graph]]:
        (test, of_test), (body, of_body), start = self._parts_of_loop(equation, inputs)
        settings, small = equation.params, kernels.fit_in_one([test, body])

        def apply(*arrays: Array) -> Sequence[Array]:
            traced = [self._as_jaxpr(graph, small) for graph in (test, body)]
            new = {"cond_jaxpr": traced[0], "body_jaxpr": traced[1]}
            return bind(
                equation.primitive, settings | new | {"body_nconsts": len(of_body)}, *arrays
            )

        return apply, (*of_test, *of_body, *start), [test, body]

    def _with_bodies(
        self, equation: Any, inputs: Sequence[Value]
    ) -> tuple[Callable[..., Any], list[Graph]]:
        """A `scan` or a `cond`, with a graph in place of each jaxpr."""
        is_scan = equation.primitive.name == "scan"
        if is_scan:
            graphs = [self._body(equation.params["jaxpr"], inputs[: scan_counts(equation)[0]])]
        else:
            graphs = [self._body(branch, inputs[1:]) for branch in equation.params["branches"]]
        small = kernels.fit_in_one(graphs)

        def apply(*arrays: Array) -> Sequence[Array]:
            traced = tuple(self._as_jaxpr(body, small) for body in graphs)
            new = {"jaxpr": traced[0]} if is_scan else {"branches": traced}
            return bind(equation.primitive, equation.params | new, *arrays)

        return apply, graphs

    def _splice(self, graph: Graph, inputs: Sequence[Value]) -> tuple[Value, ...]:
        names = dict(zip(graph.inputs, inputs, strict=True))
        self.operations += [
            op._replace(inputs=renamed(op.inputs, names)) for op in graph.operations
        ]
        return renamed(graph.outputs, names)


def _filled(entry: np.ndarray, shape: tuple[int, ...]) -> list[Array]:
    return [lax.broadcast(entry, shape)]


def _is_hashable(key: Any) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


def _has_effects(program: Any) -> bool:
    return any(equation.effects for equation in program.eqns)


def form_of(equation: Any) -> tuple[str, dict[str, Any], list[Any]]:
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    return equation.primitive.name, on_one_device(equation.params), avals


def as_traced(equation: Any) -> Callable[..., Sequence[Array]]:
    def apply(*arrays: Array) -> Sequence[Array]:
        with context_but_mesh(equation):
            return bind(equation.primitive, on_one_device(equation.params), *arrays)

    return apply
