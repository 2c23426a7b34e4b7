"""Derivatives of the problem, in whichever mode of differentiation its functions allow."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
from jax.extend import core
from jax.flatten_util import ravel_pytree

Mode = Literal["both", "forward", "reverse"]


def _primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        # A custom rule replaces its body, so what the body holds does not matter.
        if not equation.primitive.name.startswith("custom_"):
            for value in jax.tree.leaves(list(equation.params.values())):
                if isinstance(value, core.Jaxpr):
                    yield from _primitives(value)


def detect_mode(jaxpr: core.Jaxpr) -> Mode:
    """A `custom_vjp` has no forward mode, and a `while_loop` has no reverse mode."""
    names = set(_primitives(jaxpr))
    if any(name.startswith("custom_vjp") for name in names):
        return "reverse"
    return "forward" if "while" in names else "both"


def gradient(fn: Callable[..., Any], mode: Mode) -> Callable[..., Any]:
    """The gradient of a function that returns (scalar, aux)."""
    return (jax.jacfwd if mode == "forward" else jax.grad)(fn, has_aux=True)


def jacobian(fn: Callable[..., Any], mode: Mode) -> Callable[..., Any]:
    """The Jacobian of a function that returns (outputs, aux)."""
    return (jax.jacrev if mode == "reverse" else jax.jacfwd)(fn, has_aux=True)


def linearize(fn: Callable[..., Any], mode: Mode, *primals: Any) -> Callable[..., Any]:
    """The derivative of `fn` as a linear function of tangents, which reverse mode can transpose."""
    if mode == "both":
        return jax.linearize(fn, *primals)[1]
    if mode == "reverse":
        outputs, pull_back = jax.vjp(fn, *primals)
        push_forward = jax.linear_transpose(pull_back, outputs)
        return lambda *tangents: push_forward(tangents)[0]

    # Nothing that comes out of a `while_loop` can be transposed, unless it is a matrix.
    flat, unravel = ravel_pytree(primals)
    matrices = jax.jacfwd(lambda vector: fn(*unravel(vector)))(flat)
    return lambda *tangents: jax.tree.map(lambda m: m @ ravel_pytree(tangents)[0], matrices)
