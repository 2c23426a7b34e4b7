"""The nearest orthogonal matrix, by matrix products alone."""

import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._base.leaves import as_matrix

# In turn, these odd quintics take singular values from [0.01, 1] into [0.72, 1.28]. Each is the
# minimax fit of 1 on the range that the one before leaves, with 1% of room for rounding. The idea
# is from the Muon optimizer (Jordan et al., 2024) and the Polar Express (Amsel et al., 2025).
_QUINTICS = (8.0172, -22.941, 16.6113), (3.6119, -2.6521, 0.5123), (2.661, -1.9451, 0.4357)


def _peak_scaled(array: Array) -> Array:
    peak = largest(array)
    return array / jnp.where(peak > 0, peak, 1)


def normalized(array: Array) -> Array:
    """The array over its Euclidean length, whatever its scale. Zero stays zero."""
    array = _peak_scaled(array)
    return array / jnp.sqrt(jnp.maximum(jnp.sum(array**2), 1))


def orthogonalized(array: Array) -> Array:
    """The array, folded into a matrix, with each singular value that is not tiny taken near 1."""
    rows, columns = as_matrix(array.shape)
    if min(rows, columns) == 1:
        return normalized(array)
    # The divisor keeps the eighth power of any singular value within range.
    matrix = _peak_scaled(array).reshape(rows, columns) / (rows * columns) ** 0.25
    for k, coefficients in enumerate(_QUINTICS):
        a, b, c = (jnp.asarray(value, matrix.dtype) for value in coefficients)
        gram = matrix @ matrix.T if rows <= columns else matrix.T @ matrix
        square = gram @ gram
        if k == 0:
            # The Schatten 8-norm is at hand, and bounds the largest singular value closely.
            eighth_powers = jnp.sum(square**2)
            shrink = jnp.where(eighth_powers > 0, eighth_powers, 1) ** -0.125
            a, b, c = a * shrink, b * shrink**3, c * shrink**5
        factor = a * jnp.eye(len(gram), dtype=gram.dtype) + b * gram + c * square
        matrix = factor @ matrix if rows <= columns else matrix @ factor
    return matrix.reshape(array.shape)
