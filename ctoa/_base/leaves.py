"""An array among a model's parameters, seen as a matrix."""

import math


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """The squarest matrix that a shape folds into, so that no order of axes is assumed."""
    folds = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1)]
    return min(folds, key=max)
