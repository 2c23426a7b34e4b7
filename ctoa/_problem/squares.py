"""A cost that is a sum of squares, or of robust losses, with its residuals kept in view."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.checks import require_positive
from ctoa._base.configuration import standard_promotion
from ctoa._base.pytrees import record, static
from ctoa._problem.foreign import foreign_as_data
from ctoa._problem.functions import call_named

Loss = Callable[[Array], Any]


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(jnp.where(z <= 1, 1, z))
    return jnp.where(z <= 1, z, 2 * root - 1), 1 / root, jnp.where(z <= 1, 0, -0.5 / root**3)


# ρ of a squared residual, and its two derivatives.
_LOSSES: dict[str, Loss] = {
    "huber": _huber,
    "soft_l1": lambda z: (2 * z / (jnp.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (jnp.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


def _applied(loss: str | Loss, z: Array) -> tuple[Array, Array, Array]:
    if isinstance(loss, str):
        return _LOSSES[loss](z)
    try:
        rho, slope, bend = loss(z)
    except (IndexError, TypeError, ValueError) as error:
        raise TypeError(
            "`loss` must take the squared residuals, and return ρ and its two derivatives. Use "
            "jax.numpy in place of numpy, and jnp.where in place of `if` or of assigning to "
            f"entries. It failed with: {error}"
        ) from error
    return rho, slope, bend


class Squares(NamedTuple):
    """The residuals, and the first and second derivative of the cost in each."""

    residuals: Array
    pulls: Array
    stiffness: Array


@record
class SumOfLosses:
    """The cost of a fit, as a function that returns its `Squares` and the user's aux as its aux."""

    residuals: Callable[..., Any]
    f_scale: Any
    loss: str | Loss = static()
    has_aux: bool = static()
    name: str = static()

    @classmethod
    def checked(
        cls, residuals: Any, loss: Any, f_scale: Any, has_aux: bool, name: str
    ) -> SumOfLosses:
        if not callable(residuals):
            raise TypeError(f"{name} must be a function of x; got {residuals!r}.")
        if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *_LOSSES))):
            names = ", ".join(f'"{name}"' for name in ("linear", *_LOSSES))
            raise ValueError(f"`loss` must be one of {names}, or a function; got {loss!r}.")
        require_positive(f_scale=f_scale)
        return cls(residuals, f_scale, loss, bool(has_aux), name)

    def __call__(self, x: Any, *args: Any) -> tuple[Array, tuple[Squares, Any]]:
        result, aux = call_named(self.residuals, x, args, self.name), None
        if self.has_aux:
            if not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(
                    f"With `has_aux=True`, {self.name} must return a pair (residuals, aux)."
                )
            result, aux = result
        with standard_promotion():
            values = self._as_vector(result)
            if self.loss == "linear":
                return jnp.sum(values * values) / 2, (
                    Squares(values, values, jnp.ones_like(values)),
                    aux,
                )
            scale = jnp.asarray(self.f_scale, values.dtype)
            z = (values / scale) ** 2
            rho, slope, bend = _applied(self.loss, z)
            weights = slope * values, slope + 2 * bend * z
            return scale**2 * jnp.sum(rho) / 2, (Squares(values, *weights), aux)

    def _as_vector(self, result: Any) -> Array:
        leaves, parts = jax.tree.leaves(foreign_as_data(result)), []
        if not all(map(eqx.is_array_like, leaves)) or not any(map(jnp.size, leaves)):
            raise TypeError(
                f"{self.name} must return an array, or a pytree of arrays, that is not empty."
            )
        for leaf in map(jnp.ravel, map(jnp.asarray, leaves)):
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        values = jnp.concatenate(parts)
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
