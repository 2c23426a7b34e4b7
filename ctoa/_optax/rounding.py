"""Updates that survive being added to parameters of their own precision."""

import jax.numpy as jnp
from jax import Array, lax


def is_narrow(leaf: Array) -> bool:
    return jnp.finfo(leaf.dtype).bits < 32


def rounded(values: Array, dtype: jnp.dtype) -> Array:
    """The values as a narrower type would hold them. A compiler may skip a plain cast and back."""
    info = jnp.finfo(dtype)
    exponent_bits = jnp.finfo(values.dtype).nexp
    return lax.reduce_precision(values, exponent_bits, int(info.nmant))


def within(leaf: Array, update: Array, lower: Array, upper: Array) -> Array:
    """The update, shortened where rounding would carry a parameter past its bound."""
    eps = float(jnp.finfo(leaf.dtype).eps)
    start = leaf.astype(update.dtype)
    end = rounded(start + rounded(update, leaf.dtype), leaf.dtype)
    margin = eps * jnp.maximum(jnp.abs(start), jnp.abs(end))
    return update + jnp.where(end < lower, margin, jnp.where(end > upper, -margin, 0))
