"""Rewrites the mutable arrays of `jax.new_ref` as plain values.

JAX has no Hessian through them, and whatever prunes a program would drop their writes.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.program import Program
from ctoa._graph.jaxprs import (
    bind,
    body_of_call,
    holds,
    interpret,
    scan_counts,
)
from ctoa._graph.primitives import PLAIN_CALLS


@dataclasses.dataclass(eq=False)
class _Cell:
    value: Array
    is_external: bool = False


def without_references(program: Program) -> Program:
    """One that computes the same. A reference that was made outside it is read now."""
    closed = program.closed
    if not (closed.effects and holds(closed, {"empty_ref", "get", "new_ref", "swap", "addupdate"})):
        return program
    given = [*closed.consts, *program.captured]
    values = [a[...] if isinstance(a, jax.Ref) else a for a in given]
    opened, count = closed.with_consts([]), len(closed.consts)

    def evaluate(*arrays: Array) -> list[Array]:
        pairs = itertools.zip_longest([*values[:count], *arrays], given)
        return _run(opened, *(_Cell(a, True) if isinstance(b, jax.Ref) else a for a, b in pairs))

    variables = closed.in_avals[len(program.captured) :]
    plain = Program.of(evaluate, *values[count:], *variables, data=len(program.captured))
    return dataclasses.replace(plain, structure=program.structure)


def _run(program: Any, *inputs: Any) -> list[Any]:
    def apply(equation: Any, operands: tuple[Any, ...]) -> Any:
        with equation.ctx.manager:
            return _apply(equation, list(operands))

    return interpret(program, inputs, apply)


def _apply(equation: Any, operands: list[Any]) -> Any:
    name, settings = equation.primitive.name, equation.params
    has_cells = any(isinstance(operand, _Cell) for operand in operands)
    if name == "new_ref":
        return [_Cell(jnp.asarray(*operands))]
    if name == "empty_ref":
        return [_Cell(jnp.zeros(var.aval.shape, var.aval.dtype)) for var in equation.outvars]
    if has_cells and name in ("freeze", "free_ref"):
        return [operands[0].value for _ in equation.outvars]
    if has_cells and name in ("get", "swap", "addupdate"):
        return _access(name, settings["tree"], *operands)
    if has_cells or equation.effects:
        if name in PLAIN_CALLS:
            return _run(body_of_call(settings), *operands)
        if name in ("cond", "scan", "while"):
            return _with_cells_carried(equation, operands)
    if has_cells:
        raise TypeError(f"`{name}` is applied to a jax.new_ref. Use a plain array there.")
    return bind(equation.primitive, settings, *operands)


def _access(name: str, tree: Any, cell: _Cell, *operands: Array) -> list[Array]:
    if cell.is_external and name != "get":
        raise TypeError(
            "`fun` or a constraint writes to a jax.new_ref that was made outside it. They must be "
            "pure, so make that reference inside the function, or return its value in aux."
        )
    old, transforms = cell.value.ravel(), jax.tree.unflatten(tree, operands[name != "get" :])

    def locate(**options: Any) -> Array:
        places = jnp.arange(old.size).reshape(cell.value.shape)
        return functools.reduce(functools.partial(_transform, **options), transforms, places)

    if name != "get":
        targets = old.at[locate(mode="fill", fill_value=old.size)]
        write = targets.set if name == "swap" else targets.add
        cell.value = write(operands[0], mode="drop").reshape(cell.value.shape)
    return [] if name == "addupdate" else [old[locate(mode="clip")]]


def _transform(places: Array, transform: Any, **options: Any) -> Array:
    """As in JAX, a contiguous window that overruns is moved inside. `options` are for a gather."""
    if not hasattr(transform, "indices"):
        raise TypeError("Only indexing a jax.new_ref is supported. Reshape its value instead.")
    indices = list(transform.indices)
    strides = [getattr(index, "stride", None) for index in indices]
    pairs = list(zip(indices, strides, strict=True))
    if all(stride == 1 if stride else np.ndim(index) == 0 for index, stride in pairs):
        starts = [jnp.asarray(index.start if stride else index, int) for index, stride in pairs]
        sizes = [index.size if stride else 1 for index, stride in pairs]
        dropped = [axis for axis, stride in enumerate(strides) if not stride]
        return lax.squeeze(lax.dynamic_slice(places, starts, sizes), dropped)
    for axis, (index, stride) in enumerate(pairs):
        if stride:
            along = (*[slice(None)] * axis, index.start + stride * jnp.arange(index.size))
            places, indices[axis] = places.at[along].get(**options), slice(None)
    return places.at[tuple(indices)].get(**options)


def _with_cells_carried(equation: Any, operands: list[Any]) -> list[Array]:
    name, settings = equation.primitive.name, equation.params
    cells = list(dict.fromkeys(operand for operand in operands if isinstance(operand, _Cell)))

    def fill(values: list[Array]) -> None:
        for cell, value in zip(cells, values, strict=True):
            cell.value = value

    def carrying(body: Any, fixed: list[Any]) -> Callable[..., Any]:
        def run(state: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
            fill(state[0])
            results = _run(body, *fixed, *state[1])
            return [cell.value for cell in cells], results

        return run

    values = [cell.value for cell in cells]
    if name == "cond":
        branches = [carrying(branch, operands[1:]) for branch in settings["branches"]]
        values, results = lax.switch(operands[0], branches, (values, []))
    elif name == "while":
        first, second = settings["cond_nconsts"], len(operands) - len(equation.outvars)
        test = carrying(settings["cond_jaxpr"], operands[:first])
        body = carrying(settings["body_jaxpr"], operands[first:second])
        values, results = lax.while_loop(lambda s: test(s)[1][0], body, (values, operands[second:]))
    else:
        fixed, carried = scan_counts(equation)
        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]

        def advance(state: Any, row: list[Array]) -> tuple[Any, list[Array]]:
            values, own = carrying(settings["jaxpr"], operands[:fixed])((state[0], state[1] + row))
            return (values, own[:carried]), own[carried:]

        options = {option: settings[option] for option in ("length", "reverse", "unroll")}
        (values, results), stacked = lax.scan(advance, (values, start), rows, **options)
        results += stacked
    fill(values)
    return results
