"""Products and reductions of dense arrays."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]
PairMap = Callable[[Array, Array], tuple[Array, Array]]

# Up to this many entries, a product is faster as a sum that is fused with its neighbours.
_TINY = 400
# From this many entries on, copying vectors costs more than a further kernel does.
_LONG = 1024


def matvec(matrix: Array, vector: Array) -> Array:
    if matrix.size > _TINY:
        return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)
    return jnp.sum(matrix * vector[None, :], axis=1)


def vecmat(vector: Array, matrix: Array) -> Array:
    if matrix.size > _TINY:
        return jnp.matmul(vector, matrix, precision=lax.Precision.HIGHEST)
    return jnp.sum(vector[:, None] * matrix, axis=0)


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """matrixᵀ diag(weights) matrix."""
    return jnp.matmul(matrix.T, weights[:, None] * matrix, precision=lax.Precision.HIGHEST)


def without(matrix: Array, dropped: Array) -> Array:
    """The matrix with zeros in some rows and their columns."""
    return jnp.where(dropped[:, None] | dropped[None, :], 0, matrix)


def over_all(reduce: Callable[[Array], Array], vectors: Sequence[Array]) -> Array:
    """A reduction of several vectors at once. Long ones are not joined, and so stay sharded."""
    if any(vector.size >= _LONG for vector in vectors):
        vectors = [reduce(vector)[None] for vector in vectors if vector.size]
    return reduce(jnp.concatenate(vectors))


def in_shapes(vector: Array, shapes: Sequence[tuple[int, ...]]) -> tuple[Array, ...]:
    """The arrays of these shapes that lie one after another in the vector."""
    pieces = lax.split(vector, [math.prod(shape) for shape in shapes]) if shapes else []
    return tuple(map(jnp.reshape, pieces, shapes, strict=True))


def irregular(like: Array) -> Array:
    """Fixed weights in [-1, 1] that no symmetry of a problem is likely to share or cancel."""
    return jnp.cos(1 + 2.4 * jnp.arange(like.size, dtype=like.dtype))


def scrambled(like: Array, count: int) -> Array:
    """Rows of fixed numbers in (-1, 1) that pass for random. No smooth mode is blind to them."""
    bits = jnp.arange(like.size, dtype=jnp.uint32)[None, :] * jnp.uint32(count)
    bits += jnp.arange(1, count + 1, dtype=jnp.uint32)[:, None]
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return jnp.zeros_like(like)[None, :] + ((bits >> 12).astype(like.dtype) + 0.5) / 2**19 - 1


@jax.jit
def largest(values: Array) -> Array:
    """The largest magnitude, which is zero if there are no values."""
    return jnp.max(jnp.abs(values), initial=0)
