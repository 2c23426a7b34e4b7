"""Asks each of the user's functions only for the derivatives that it has."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.flatten_util import ravel_pytree

from ctoa._graph.jaxprs import only_results
from ctoa._problem.abilities import first_derivatives, has_order, may_lack
from ctoa._problem.derivatives import Mode, detect_mode
from ctoa._problem.differences import Completed
from ctoa._problem.limits import Limits
from ctoa._problem.standard import Problem
from ctoa._problem.statement import Flattened, as_standard


class _Piece(NamedTuple):
    """The cost, one constraint, or aux.

    Attributes:
        program: From the data and the variables to its own results.
        completed: Its floating results as one vector, unless it has the derivatives itself.
        is_constant: Whether it counts as having no rate of change.
    """

    program: Any
    completed: Completed | None = None
    is_constant: bool = False


class Piecewise(eqx.Module):
    """Like `Flattened`, with each function evaluated by itself.

    Attributes:
        pieces: The cost, the constraints and aux.
        bounds: Those that differences must keep to.
    """

    whole: Flattened
    bounds: Limits
    pieces: tuple[_Piece, ...] = eqx.field(static=True)

    @property
    def lacking(self) -> list[bool]:
        """For the cost and each constraint, whether its second derivatives are differences."""
        return [piece.completed is not None for piece in self.pieces[:-1]]

    def __call__(self, x: Array) -> tuple[Array, Array, Any]:
        leaves = [leaf for piece in self.pieces for leaf in self._results(piece, x)]
        return as_standard(jax.tree.unflatten(self.whole.functions.structure, leaves), x)

    def without_aux(self, x: Array, exact_only: bool = False) -> tuple[Array, Array]:
        """With `exact_only`, a function that lacks second derivatives counts as zero."""

        def value(piece: _Piece) -> Array:
            if exact_only and piece.completed is not None:
                return jnp.zeros(piece.program.out_avals[0].shape, x.dtype)
            return self._results(piece, x)[0]

        cost, *constraints = map(value, self.pieces[:-1])
        return as_standard((cost, constraints, None), x)[:2]

    def _results(self, piece: _Piece, x: Array) -> list[Array]:
        data, layout = self.whole.functions.captured, self.whole.layout
        if piece.completed is None and not piece.is_constant:
            return _run(piece.program, layout, x, *data)
        still = _run(piece.program, layout, *lax.stop_gradient((x, *data)))
        if piece.completed is None:
            return still
        floats, others = eqx.partition(still, _is_float)
        vector = piece.completed(x, self.bounds.lower, self.bounds.upper, *data)
        return eqx.combine(ravel_pytree(floats)[1](vector), others)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _run(program: Any, layout: Any, x: Array, *data: Any) -> list[Array]:
    return core.jaxpr_as_fun(program)(*data, *layout.leaves(x))


def _as_vector(program: Any, layout: Any, x: Array, *data: Any) -> Array:
    return ravel_pytree(list(filter(_is_float, _run(program, layout, x, *data))))[0]


def completed(problem: Problem, order: int, gradients_only: bool = False) -> Problem:
    """The problem, with derivatives up to this order in one mode.

    With `gradients_only`, no function is asked for a second derivative, even if it has one.
    """
    whole = problem.evaluate
    if isinstance(whole, Piecewise):
        gradients_only, whole = gradients_only or all(whole.lacking), whole.whole
    if not isinstance(whole, Flattened):
        return problem
    closed = whole.functions.closed
    if not (gradients_only or may_lack(closed) or problem.mode == "reverse"):
        return problem

    results = jax.tree.unflatten(whole.functions.structure, closed.out_avals)
    count = 1 + len(results[1])
    groups = [*([k] for k in range(count)), range(count, len(closed.out_avals))]
    names = ["`fun`", *(f"`constraints[{k}]`" for k in range(count - 1)), "aux"]
    programs = [only_results(closed, group, k == 0) for k, group in enumerate(groups)]
    modes = [detect_mode(program) for program in programs]
    x = jax.ShapeDtypeStruct((problem.size,), whole.layout.dtype)

    def examined(program: Any, mode: Mode, name: str) -> _Piece:
        vector: Callable[..., Array] = functools.partial(_as_vector, program, whole.layout)
        outputs = sum(aval.size for aval in program.out_avals if _is_float(aval))

        def of_x(x: Array) -> Array:
            return vector(x, *lax.stop_gradient(whole.functions.captured))

        # One sweep cannot serve a function with only forward mode and one with only reverse mode.
        is_barred = (gradients_only and name != "aux") or (mode == "forward" and "reverse" in modes)
        if not outputs:
            return _Piece(program, is_constant=True)
        if not is_barred and (not may_lack(program) or has_order(of_x, x, program, order)):
            return _Piece(program)
        lack = first_derivatives(of_x, x, outputs)
        if lack.has_none and name != "aux":
            raise TypeError(
                f"{name} has no derivative in either mode. If it calls out of JAX, as through "
                "jax.pure_callback, give that call its derivative with jax.custom_vjp or "
                "jax.custom_jvp."
            )
        return _Piece(program, None if lack.has_none else Completed(vector, lack, name), True)

    pieces = tuple(map(examined, programs, modes, names, strict=True))
    if not any(p.is_constant and any(map(_is_float, p.program.out_avals)) for p in pieces):
        return dataclasses.replace(problem, evaluate=whole, mode=detect_mode(closed))
    left = {mode for mode, piece in zip(modes, pieces, strict=True) if not piece.is_constant}
    mode: Mode = "reverse" if "reverse" in left else "forward" if "forward" in left else "both"
    return dataclasses.replace(
        problem, evaluate=Piecewise(whole, problem.bounds, pieces), mode=mode
    )


def whole_of(problem: Problem) -> Any:
    """Its functions as they were before they were completed."""
    return getattr(problem.evaluate, "whole", problem.evaluate)


def with_data(problem: Problem, source: Problem) -> Problem:
    """The problem with the arrays of another, from which it was completed."""
    functions = whole_of(source)
    if isinstance(problem.evaluate, Piecewise):
        functions = dataclasses.replace(problem.evaluate, whole=functions)
    return dataclasses.replace(source, evaluate=functions, mode=problem.mode)
