"""Lowers a jaxpr to the loop IR, by one rule for each primitive."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ctoa._compiler.arrays import Array, Emitter, Type
from ctoa._compiler.ir import Buffer, Function, Space, UnsupportedError
from ctoa._graph.decompositions import find_decomposition
from ctoa._graph.jaxprs import get_name
from ctoa._graph.primitives import names

# An array is stored once its element takes more operations than the first of these, or than the
# second if several equations read it.
_MAX_FUSED_COST, _MAX_SHARED_COST = 48, 2
_DTYPES = frozenset(
    map(np.dtype, names("bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64"))
)
# Hints that change no value on one CPU.
_IGNORED_PARAMETERS = names(
    "indices_are_sorted is_stable out_sharding sharding unique_indices unroll weak_type"
)


class Rule(NamedTuple):
    """`lower` takes the scope, the result's type or a list of those, operands and parameters."""

    lower: Callable[..., Any]
    parameters: frozenset[str] | None


type Rules = Mapping[str, Rule]


class Registry(dict[str, Rule]):
    """Rules by the name of their primitive."""

    def register[Lower: Callable[..., Any]](self, primitives: str) -> Callable[[Lower], Lower]:
        """A rule is used only if it names each parameter that is not None, or takes them all."""

        def add(lower: Lower) -> Lower:
            signature = inspect.getfullargspec(lower)
            rule = Rule(lower, None if signature.varkw else frozenset(signature.kwonlyargs))
            self.update(dict.fromkeys(primitives.split(), rule))
            return lower

        return add


def get_type(aval: Any) -> Type:
    if not isinstance(aval, jax.core.ShapedArray) or aval.dtype not in _DTYPES:
        raise UnsupportedError(f"it has a value of the type {aval}")
    if not all(isinstance(size, int) for size in aval.shape):
        raise UnsupportedError(f"it has a value of the symbolic shape {aval.shape}")
    return Type(aval.shape, aval.dtype)


class Scope:
    """The lowering of one jaxpr.

    Attributes:
        equation: The one that is being lowered.
    """

    def __init__(self, emitter: Emitter, rules: Rules, donated: Collection[Buffer] = ()) -> None:
        self.emitter, self._rules, self._donated = emitter, rules, set(donated)
        self.equation: Any = None
        self._arrays: dict[core.Var, Array] = {}
        self._borrowed: set[Buffer] = set()

    def lower_body(
        self, program: Any, inputs: Sequence[Array], donated: Collection[Buffer] = ()
    ) -> list[Array]:
        """The results of another jaxpr, which may overwrite the `donated` buffers."""
        return Scope(self.emitter, self._rules, donated).lower(program, inputs)

    def lower(self, program: Any, inputs: Sequence[Array]) -> list[Array]:
        self._borrowed = {buffer for array in inputs for buffer in array.sources} - self._donated
        atoms = [*(atom for equation in program.eqns for atom in equation.invars), *program.outvars]
        use_counts = Counter(atom for atom in atoms if isinstance(atom, core.Var))
        constants = list(map(self._wrap_constant, program.constvars, program.consts, strict=True))
        pairs = zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True)
        self._arrays = {var: array for var, array in pairs if use_counts[var]}

        def read(atom: Any) -> Array:
            if isinstance(atom, core.Literal):
                return self._wrap_constant(atom, atom.val)
            use_counts[atom] -= 1
            return self._arrays[atom] if use_counts[atom] else self._arrays.pop(atom)

        for equation in program.eqns:
            results = self._lower_equation(equation, list(map(read, equation.invars)))
            for var, array in zip(equation.outvars, results, strict=True):
                if use_counts[var]:
                    max_cost = _MAX_SHARED_COST if use_counts[var] > 1 else _MAX_FUSED_COST
                    is_stored = array.cost > max_cost
                    self._arrays[var] = self.emitter.materialize(array) if is_stored else array
        return list(map(read, program.outvars))

    def claim_buffer(self, array: Array, *others: Array) -> tuple[Buffer, list[Array]]:
        """A buffer of an operand's elements that may be overwritten, and the other operands.

        It is the operand's own if that saves copying. Whatever still reads it is then stored first.
        """
        buffer, emitter = array.buffer, self.emitter
        readers = {var: a for var, a in self._arrays.items() if buffer in a.sources}
        copied_size = sum(a.size for a in (*readers.values(), *others) if buffer in a.sources)
        is_own = buffer in array.sources and buffer not in self._borrowed
        if buffer is None or not is_own or copied_size >= array.size:
            return emitter.copy_to_buffer(array), list(others)
        self._arrays.update({var: emitter.materialize(a) for var, a in readers.items()})
        return buffer, [emitter.materialize(a) if buffer in a.sources else a for a in others]

    def _wrap_constant(self, atom: Any, value: Any) -> Array:
        return self.emitter.wrap_constant(np.asarray(value, get_type(atom.aval).dtype))

    def _lower_equation(self, equation: Any, operands: list[Array]) -> list[Array]:
        name, types = get_name(equation), [get_type(var.aval) for var in equation.outvars]
        if equation.effects:
            raise UnsupportedError(f"its primitive `{name}` has a side effect")
        if not any(math.prod(result.shape) for result in types):
            return [self.emitter.wrap_elements(result, []) for result in types]
        if (rule := self._rules.get(name)) is None:
            if (decomposition := find_decomposition(equation)) is None:
                raise UnsupportedError(f"there is no rule for its primitive `{name}`")
            return self.lower_body(decomposition, operands)
        parameters = {
            key: value
            for key, value in equation.params.items()
            if value is not None and key not in _IGNORED_PARAMETERS
        }
        if rule.parameters is not None and (unknown := parameters.keys() - rule.parameters):
            raise UnsupportedError(f"the rule for `{name}` lacks the parameters {sorted(unknown)}")
        self.equation = equation
        if equation.primitive.multiple_results:
            return rule.lower(self, types, *operands, **parameters)
        return [rule.lower(self, types[0], *operands, **parameters)]


def lower_program(program: Any, rules: Rules, max_unrolled: int) -> Function:
    """A function that reads the inputs of a closed jaxpr from buffers, and stores its results."""
    emitter = Emitter(max_unrolled)

    def make_buffers(avals: Sequence[Any], space: Space) -> list[Buffer]:
        types = enumerate(map(get_type, avals))
        return [Buffer(dtype, math.prod(shape), space, k) for k, (shape, dtype) in types]

    inputs = make_buffers(program.in_avals, Space.INPUT)
    outputs = make_buffers(program.out_avals, Space.OUTPUT)
    arrays = [
        emitter.wrap_buffer(a.shape, b) for a, b in zip(program.in_avals, inputs, strict=True)
    ]
    for buffer, result in zip(outputs, Scope(emitter, rules).lower(program, arrays), strict=True):
        emitter.write(buffer, result)
    return Function(emitter.body, inputs, outputs, bytes(emitter.constants))
