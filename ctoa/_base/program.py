"""A function as data: its jaxpr, with the traced arrays that it closed over as leaves."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from ctoa._base.pytrees import record, static


@record
class Program:
    """A function of arrays that returns a pytree of arrays, traced once.

    Attributes:
        closed: A closed jaxpr that takes `captured`, and then the function's own arguments.
        captured: Its data, and what it closed over that `jit`, `vmap` or `grad` is tracing.
        structure: That of the result.
        constants: How many of the first of `captured` were constants of the function.
    """

    closed: Any = static()
    captured: list[Array]
    structure: Any = static()
    constants: int = static(default=0)

    @classmethod
    def of(cls, fn: Callable[..., Any], *arrays: Any, data: int = 0) -> Program:
        """The first `data` of the arrays are kept, and the program takes the others."""
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*arrays)
        values = dict(zip(closed.constvars, closed.consts, strict=True))
        traced = [var for var, value in values.items() if isinstance(value, jax.core.Tracer)]
        captured = [values.pop(var) for var in traced]
        if traced:
            inputs, constants = [*traced, *closed.invars], list(values.values())
            closed = closed.replace(constvars=list(values), consts=constants, invars=inputs)
        return cls(closed, [*captured, *arrays[:data]], jax.tree.structure(shapes))

    def __call__(self, *arrays: Array) -> Any:
        results = core.jaxpr_as_fun(self.closed)(*self.captured, *arrays)
        return jax.tree.unflatten(self.structure, results)
