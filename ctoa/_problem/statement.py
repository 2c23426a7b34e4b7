"""A problem as the user stated it, and its translation into the standard one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.devices import varied, varying_axes
from ctoa._base.program import Program
from ctoa._base.pytrees import record, static
from ctoa._problem.cones import Cones
from ctoa._problem.degree import is_quadratic
from ctoa._problem.derivatives import detect_mode
from ctoa._problem.limits import Limits, join, spread
from ctoa._problem.rolling import rolled
from ctoa._problem.standard import Goal, Problem
from ctoa._problem.variables import Layout


class Flattened(eqx.Module):
    """The user's functions, from one vector to the cost, one vector of constraints, and aux."""

    functions: Program
    layout: Layout

    @classmethod
    def of(cls, functions: Program, layout: Layout) -> Flattened:
        layout = dataclasses.replace(layout, frozen=None)
        is_even = set(layout.dtypes) == {layout.dtype}
        if not (shorter := is_even and rolled(functions)):
            return cls(functions, layout)
        shapes, dtype = ((sum(layout.sizes),),), layout.dtype
        return cls(shorter, Layout(None, jax.tree.structure(0), shapes, (dtype,), dtype))

    def __call__(self, x: Array) -> tuple[Array, Array, Any]:
        return as_standard(self.functions(*self.layout.leaves(x)), x)


def as_standard(results: tuple[Any, Any, Any], x: Array) -> tuple[Array, Array, Any]:
    """The cost as a scalar and the constraints as one vector, both of x's type, and aux."""
    cost, values, aux = results
    rows = [jnp.asarray(value, x.dtype).ravel() for value in values]
    flat = jnp.asarray(cost, x.dtype).reshape(()), jnp.concatenate([jnp.zeros(0, x.dtype), *rows])
    return *varied(flat, varying_axes(x)), aux


@record
class Statement:
    """The checked arguments of `minimize` that say what is to be solved.

    Attributes:
        functions: From the variables to the cost, a list of the constraints, and aux's arrays.
        aux_rest: All of aux but its arrays.
    """

    functions: Program
    aux_rest: Any
    layout: Layout
    bounds: Limits
    limits: tuple[Limits, ...]
    goal: Goal = static(default="minimum")
    cones: Cones = static(default=Cones())

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Those of the constraints."""
        results = jax.tree.unflatten(self.functions.structure, self.functions.closed.out_avals)
        return tuple(value.shape for value in results[1])

    @property
    def entrywise_limits(self) -> list[Limits]:
        """Each constraint's, in its shape."""
        return spread(self.limits, self.shapes)

    def standardize(self) -> Problem:
        layout = self.layout
        variables = len(self.functions.closed.in_avals) - len(self.functions.captured)
        pairs = zip(layout.shapes, layout.is_complex, strict=True)
        return Problem(
            Flattened.of(self.functions, layout),
            self.bounds.opaque(),
            join(self.entrywise_limits, layout.dtype).opaque(),
            detect_mode(self.functions.closed),
            tuple((2, *shape) if doubled else shape for shape, doubled in pairs),
            self.goal,
            is_quadratic(self.functions.closed, variables, len(self.limits)),
            cones=self.cones,
        )
