"""Finds out which derivatives a function has, by trying to trace them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._graph.jaxprs import equations, holds, is_jaxs_own
from ctoa._graph.primitives import CUSTOM_CALLS
from ctoa._problem.derivatives import Mode, detect_mode, gradient, jacobian, linearize

Vectorial = Callable[[Array], Array]

_FOREIGN = frozenset({"ffi_call", "io_callback", "pure_callback"})
_SPECTRAL = frozenset({"eig", "eigh", "svd"})


class Lack(NamedTuple):
    """How to get the first derivatives of a function that lacks others.

    Attributes:
        in_reverse: Whether by reverse mode. If not, by forward mode.
        batches: Whether `vmap` can be applied to them.
        has_none: Whether it has no derivative at all.
    """

    in_reverse: bool
    batches: bool
    has_none: bool = False


def may_lack(program: Any) -> bool:
    """Whether it calls out of JAX, or has a rule for its derivative that is not JAX's own."""

    def is_unknown(equation: Any) -> bool:
        name = equation.primitive.name
        if name not in CUSTOM_CALLS:
            return name in _FOREIGN
        return not is_jaxs_own(equation)

    return any(map(is_unknown, equations(program)))


def is_spectral(program: Any) -> bool:
    """Whether it takes eigenvalues or singular values, whose Hessian is NaN where two are equal."""
    return holds(program, _SPECTRAL)


def has_order(fn: Vectorial, x: Any, program: Any, order: int) -> bool:
    """Whether the derivatives up to this order work, in the mode that its program suggests."""
    mode: Mode = detect_mode(program)
    slope = gradient(lambda x: (jnp.sum(fn(x)), None), mode)
    if order == 2:
        return _traces(lambda x: jax.vmap(linearize(lambda x: slope(x)[0], mode, x))(x[None]), x)
    # A product with a vector transposes a reverse rule, which a loop in that rule prevents.
    others = {"both": [slope], "reverse": [lambda x: linearize(fn, mode, x)(x)], "forward": []}
    tests = [lambda x: jacobian(lambda x: (fn(x), None), mode)(x)[0], *others[mode]]
    return all(_traces(test, x) for test in tests)


def first_derivatives(fn: Vectorial, x: Any, outputs: int) -> Lack:
    """The cheaper of the modes that work."""

    def backward(x: Array) -> Array:
        return jax.grad(lambda x: jnp.sum(fn(x)))(x)

    def forward(x: Array) -> Array:
        return jax.jvp(fn, (x,), (x,))[1]

    for product in (backward, forward) if outputs <= x.size else (forward, backward):
        if _traces(lambda x, product=product: jax.vmap(product)(x[None]), x):  # type: ignore[misc]
            return Lack(product is backward, True)
        if _traces(product, x):
            return Lack(product is backward, False)
    return Lack(True, True, has_none=True)


def _traces(fn: Callable[[Array], Any], x: Any) -> bool:
    try:
        program = jax.make_jaxpr(fn)(x)
    except Exception:  # A rule may refuse in any way that it likes.
        return False
    # Forward mode through a `custom_vjp` leaves this behind, and fails only when it is compiled.
    return not holds(program, {"custom_lin"})
