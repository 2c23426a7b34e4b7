"""Traces the user's functions. That happens here and nowhere else, once for each call."""

import dataclasses
import gc
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.configuration import full_precision
from ctoa._base.program import Program
from ctoa._base.pytrees import split_arrays, with_arrays
from ctoa._graph.jaxprs import bodies
from ctoa._problem.foreign import as_data, copy_if_narrowed, foreign_as_data
from ctoa._problem.mending import Mends, mended
from ctoa._problem.references import without_references
from ctoa._problem.stale_constants import refresh_constants
from ctoa._problem.variables import Layout

Function = Callable[..., Any]

_OF_ONE_TYPE = frozenset({"add", "concatenate", "div", "max", "min", "mul", "select_n", "sub"})
_BOTH_FLOATS = frozenset({np.dtype(np.float32), np.dtype(np.float64)})


def trace_functions(
    fun: Function,
    constraints: Sequence[Function],
    args: tuple[Any, ...],
    layout: Layout,
    variables: Sequence[Any],
    has_aux: bool,
    staging: bool,
) -> tuple[Program, Any]:
    """A program from the variables to the cost, the constraints and aux's arrays; and aux's rest.

    Every traced array that the functions close over becomes a leaf of the program, where `vmap`
    and differentiation can reach it. `staging` says whether the call is being compiled.
    """

    def afresh_if_stale(args: tuple[Any, ...]) -> tuple[Program, Any]:
        """JAX keeps using its float32 copy of a NumPy array in 64-bit mode, until its caches go."""
        given = fun, constraints, args, layout.frozen
        traced = _trace(given, layout, variables, has_aux, staging)
        if not _mixes_types(traced[0].closed):
            return traced
        del traced
        jax.clear_caches()
        gc.collect()
        return _trace(given, layout, variables, has_aux, staging)

    args = jax.tree.map(as_data, args)
    try:
        return afresh_if_stale(args)
    except Exception:
        # A function may want a data frame's columns, or a list's items. If not, it wants an array.
        arrays = foreign_as_data(args)
        if arrays is args:
            raise
    return afresh_if_stale(arrays)


def _mixes_types(program: Any) -> bool:
    for equation in program.eqns:
        if equation.primitive.name in _OF_ONE_TYPE:
            if {atom.aval.dtype for atom in equation.invars} >= _BOTH_FLOATS:
                return True
        elif equation.primitive.multiple_results and any(map(_mixes_types, bodies(equation))):
            return True
    return False


def _trace(
    given: tuple[Any, ...], layout: Layout, variables: Sequence[Any], has_aux: bool, staging: bool
) -> tuple[Program, Any]:
    # Under an enclosing `jit`, an array that is not traced is a constant, and may shape a pattern.
    data, rest = ([], None) if staging else split_arrays(given)
    data = list(map(copy_if_narrowed, data))
    aux_rest: list[Any] = [None]

    def evaluate(*arrays: Array) -> tuple[Array, list[Array], Any]:
        fun, constraints, args, frozen = given if rest is None else with_arrays(arrays, rest)
        x = layout.joined(arrays[len(data) :], frozen)
        cost, aux = _cost(call_named(fun, x, args, "`fun`"), has_aux)
        if has_aux:
            aux, aux_rest[0] = eqx.partition(aux, eqx.is_array)
        names = [f"`constraints[{index}]`" for index in range(len(constraints))]
        pairs = zip(constraints, names, strict=True)
        return cost, [_real_array(call_named(fn, x, args, name), name) for fn, name in pairs], aux

    with full_precision() as precision:
        program = Program.of(evaluate, *data, *variables, data=len(data))
    closed = refresh_constants(program.closed, given if rest is None else rest[1])
    program = without_references(dataclasses.replace(program, closed=closed))
    closed = mended(program.closed, Mends(precision))
    return dataclasses.replace(program, closed=closed), aux_rest[0]


def _cost(result: Any, has_aux: bool) -> tuple[Array, Any]:
    is_pair, aux = isinstance(result, tuple) and len(result) == 2, None
    if has_aux:
        if not is_pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (cost, aux).")
        result, aux = result
    elif is_pair:
        raise TypeError("`fun` returned a pair. If it is (cost, aux), pass `has_aux=True`.")
    cost = _real_array(result, "`fun`")
    if cost.size != 1:
        raise ValueError(
            f"`fun` must return a scalar, but returned shape {cost.shape}. Reduce it, for "
            "example with jnp.sum."
        )
    return cost, aux


def call_named(fn: Function, variables: Any, args: tuple[Any, ...], name: str) -> Any:
    try:
        return fn(variables, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} hands a JAX value to NumPy, which cannot be compiled or differentiated. "
            "Use jax.numpy in place of numpy."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} needs the Python value of a JAX array, as `if`, `float` and `math` do. "
            "Use jnp.where and jax.numpy's functions. A number that sets a shape or a branch "
            "belongs in a closure, or in `args` as an int."
        ) from error
    except TypeError as error:
        if _accepts(fn, 1 + len(args)):
            raise
        raise TypeError(
            f"{name} cannot be called with x and the {len(args)} of `args`: {error}. "
            "`fun` and each ctoa.Constraint receive all of `args`. One that needs none can be "
            "written as lambda x, *_: ..."
        ) from None


def _accepts(fn: Callable[..., Any], count: int) -> bool:
    """Whether its signature allows this many positional arguments, or cannot be read."""
    try:
        signature = inspect.signature(fn)
    except TypeError, ValueError:
        return True
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _real_array(value: Any, name: str) -> Array:
    try:
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except TypeError, ValueError:
        raise TypeError(
            f"{name} must return an array, but returned a {type(value).__name__}. Join several "
            "arrays with jnp.hstack."
        ) from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} returned a complex value. Take its jnp.real or its jnp.abs.")
    if array.dtype == bool:
        raise TypeError(
            f"{name} returned a truth value. Return the quantity itself: `g(x) >= 0` is written "
            "ctoa.Constraint(g, lower=0)."
        )
    return array
