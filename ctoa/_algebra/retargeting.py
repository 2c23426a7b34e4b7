"""Turns an algebra that was chosen for one kind of device into its like for the other."""

from ctoa._algebra import structure
from ctoa._algebra.augmented import AugmentedAlgebra
from ctoa._algebra.base import Algebra
from ctoa._algebra.choice import _COLOURS, _SPARSE_WORK, _STORAGE
from ctoa._algebra.fitting import FitAlgebra
from ctoa._algebra.large import LargeAlgebra


def retargeted(algebra: Algebra) -> Algebra:
    """With the same name, which a `Solution` has in its structure. One with no like is kept."""
    if isinstance(algebra, FitAlgebra):
        return FitAlgebra(retargeted(algebra.rows))
    if isinstance(algebra, LargeAlgebra) and algebra.assembly is not None:
        compression = algebra.compression
    elif isinstance(algebra, AugmentedAlgebra) and (hessian := algebra.compression.hessian):
        patterns = hessian.pattern, algebra.jacobian.pattern
        compression = structure.compress(*patterns, algebra.jacobian.shape, max(_COLOURS))
        if compression.hessian is None:
            return algebra
    else:
        return algebra
    assembly = structure.assemble(compression, _SPARSE_WORK, _STORAGE)
    if assembly is None:
        return algebra
    return LargeAlgebra(algebra.name, compression, assembly, curvature=algebra.curvature)
