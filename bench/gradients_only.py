"""Takes from a function every derivative but its gradient."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def reverse_mode_only(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """As a simulator with an adjoint is: no forward mode, and no second derivative."""

    @jax.custom_jvp
    def pull_back(x: Array, weight: Array) -> tuple[Array]:
        return jax.vjp(fn, x)[1](weight)

    @pull_back.defjvp
    def refuse(*_: Any) -> Any:
        raise TypeError("This function has no second derivative.")

    sealed = jax.custom_vjp(lambda x: fn(x))
    sealed.defvjp(lambda x: (sealed(x), x), pull_back)
    return sealed
