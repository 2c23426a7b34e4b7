"""The SLF of block coordinate descent."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._base.pytrees import is_traced
from ctoa._problem.standard import Problem
from ctoa.slfs._nonsmooth import Maximum, Ties


class BlockMax(Maximum):
    """S = maxᵢ gᵢᵀQᵢgᵢ / 2, where gᵢ is the gradient within block i (coordinate 37).

    Attributes:
        blocks: For each block, its indices into the flattened variables. Together they must hold
            each variable once. By default each leaf of the pytree `x0` is a block.
        weights: For each block, a positive definite matrix Qᵢ, a positive number, or None for 1.
    """

    blocks: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)
    weights: tuple[Any, ...] | None

    def __init__(
        self,
        blocks: Sequence[Sequence[int]] | None = None,
        weights: Sequence[Any] | None = None,
        *,
        ties: Ties = "unbiased",
    ) -> None:
        self.blocks = None if blocks is None else tuple(map(_read_block, blocks))
        self.weights = None if weights is None else tuple(map(_read_weight, weights))
        self.ties = ties

    def _indices(self, problem: Problem) -> list[np.ndarray]:
        if self.blocks is None:
            ends = np.cumsum([math.prod(shape) for shape in problem.leaf_shapes])
            return np.split(np.arange(problem.size), ends[:-1])
        return [np.array(block) for block in self.blocks]

    def check_problem(self, problem: Problem) -> None:
        blocks = self._indices(problem)
        if not np.array_equal(np.sort(np.concatenate([[], *blocks])), np.arange(problem.size)):
            raise ValueError(
                f"`blocks` must hold each of the indices 0 to {problem.size - 1} exactly once."
            )
        if self.weights is None:
            return
        shapes, sizes = [np.shape(w) for w in self.weights], [block.size for block in blocks]
        fitting = (shape in ((), (size, size)) for shape, size in zip(shapes, sizes, strict=True))
        if len(shapes) != len(sizes) or not all(fitting):
            raise ValueError(
                f"`weights` has shapes {shapes} for blocks of sizes {sizes}. Give each block a "
                "square matrix of its size, a number, or None."
            )

    def _pieces(self, gradient: Array, problem: Problem) -> Array:
        blocks = self._indices(problem)
        ordered = gradient if self.blocks is None else gradient[np.concatenate(blocks)]
        parts = lax.split(ordered, [block.size for block in blocks])

        def piece(part: Array, weight: Any) -> Array:
            return jnp.sum(part * jnp.dot(jnp.asarray(weight, part.dtype), part)) / 2

        return jnp.stack(list(map(piece, parts, self.weights or [1] * len(parts), strict=True)))


def _read_block(block: Any) -> tuple[int, ...]:
    indices = np.asarray(block)
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(f"`blocks` must be lists of indices, such as [[0, 1], [2]]; got {block!r}.")
    return tuple(indices.tolist())


def _read_weight(weight: Any) -> Any:
    if weight is None or is_traced(weight):
        return 1.0 if weight is None else weight
    weight = np.asarray(weight, float)
    matrix = np.atleast_2d(weight)
    square = matrix.shape == (len(matrix),) * 2 and np.isfinite(matrix).all()
    if not square or np.linalg.eigvalsh(matrix + matrix.T)[0] <= 0:
        raise ValueError(
            "Each of `weights` must be a positive definite matrix or a positive number."
        )
    return weight
