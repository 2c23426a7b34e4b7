"""The linearized KKT equations for one set of binding limits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._adjoint.refinement import Refinement, refine, refine_in_attempts
from ctoa._algebra.base import Derivatives, Saddle, Solvable
from ctoa._backend.primitive import as_one_program
from ctoa._base.arrays import Map, largest
from ctoa._base.devices import counted
from ctoa._base.precision import HALF_PRECISION, NEARLY_ROUNDING, epsilon
from ctoa._base.program import Program
from ctoa._base.pytrees import change_if, record, static
from ctoa._problem.cones import Cones

# Variables with no curvature take their scale from their rows, in this many rounds.
_BALANCINGS = 3
# A direction is multiplied by these, so that it rounds in three ways. Its curvature is real if the
# three results agree to this share.
_STRETCHES, _AGREEING = (0.71, 1.0, 1.37), 0.05


@record
class Equations:
    """[[H, Jᵀ], [J, -C]] v = right. C is zero but for the last rows, the residuals of a fit.

    Attributes:
        scales: What brings the matrix to sizes near 1. It is zero for an unknown that is left out.
        inverse: Nearly that of the scaled matrix.
        size: The number of variables.
    """

    scales: Array
    inverse: Program
    size: int = static()
    reveals_rank: bool = static()

    @classmethod
    def of(
        cls,
        matrices: Solvable,
        free: Array,
        binding: Array,
        stiffness: Array,
        lengths: Array,
        cones: Cones,
    ) -> Equations:
        """C is 1 / `stiffness`, and `lengths` are the variables' units.

        Its first entries are those of the `cones`, and may be zero or infinite.
        """
        whole = jnp.concatenate([jnp.where(binding, jnp.inf, 0).astype(lengths.dtype), stiffness])
        return cls._factored(
            matrices,
            _scaled(matrices, free, None, whole, binding.size + cones.size, lengths, cones),
        )

    @classmethod
    def of_barrier(
        cls,
        matrices: Any,
        free: Array,
        diagonal_terms: Array,
        stiffness: Array,
        lengths: Array,
        cones: Cones,
    ) -> Equations:
        """With `diagonal_terms` added to H, and a `stiffness` for each row. It may be inf."""
        saddle = _scaled(matrices, free, diagonal_terms, stiffness, stiffness.size, lengths, cones)
        return cls._factored(matrices, saddle)

    @classmethod
    def _factored(cls, matrices: Solvable, saddle: Saddle) -> Equations:
        n = saddle.columns.size
        scales = jnp.concatenate([saddle.columns, saddle.rows])
        invert = matrices.invert_saddle(saddle)

        def inverse(right: Array) -> Array:
            both = jnp.concatenate(invert(*jnp.split(right, [n])))
            return jnp.where(scales != 0, both, 0)

        return cls(scales, Program.of(inverse, scales), n, matrices.reveals_rank)

    def scaled(self, right: Array) -> Array:
        return jnp.where(self.scales != 0, self.scales * right, 0)

    def _matrix(
        self, derivatives: Derivatives, stiffness: Array, diagonal_terms: Array | None = None
    ) -> Map:
        def times(both: Array) -> Array:
            x, y = jnp.split(jnp.where(self.scales != 0, both, 0), [self.size])
            dual = derivatives.hessian_times(x) + derivatives.transpose_times(y)
            dual = dual if diagonal_terms is None else dual + diagonal_terms * x
            give = y * jnp.pad(1 / stiffness, (y.size - stiffness.size, 0))
            image = jnp.concatenate([dual, derivatives.jacobian_times(x) - give])
            return jnp.where(self.scales != 0, image, both)

        return times

    def _in_scale(self, times: Map) -> Map:
        return lambda both: self.scales * times(self.scales * both)

    def estimate(
        self, matrices: Derivatives, stiffness: Array, scaled_right: Array, goal: float
    ) -> Refinement:
        """A solution of the scaled equations to this relative error, as far as they have one."""
        times = self._in_scale(self._matrix(matrices, stiffness))
        return refine(times, self.inverse, scaled_right, goal, self.reveals_rank)

    def solve(
        self,
        products: Derivatives,
        witness: Derivatives,
        stiffness: Array,
        doubt: Array,
        right: Array,
        is_checked: bool,
        diagonal_terms: Array | None = None,
    ) -> Array:
        """The least solution, to any order of derivative. If checked and not confirmed, it is NaN.

        A term along a flat direction moves nothing. `products` are differentiated, and the
        residuals come from the `witness`. `doubt` is the curvature that each variable may show only
        because the answer is inexact.
        """
        goal, is_x = NEARLY_ROUNDING(epsilon(right)), jnp.arange(right.size) < self.size
        doubt = self.scales**2 * jnp.pad(doubt, (0, right.size - self.size))

        def checked(vector: Array) -> Array:
            times, scaled_right = (
                self._in_scale(self._matrix(witness, stiffness, diagonal_terms)),
                self.scaled(vector),
            )
            if self.reveals_rank:
                found = refine(times, self.inverse, scaled_right, goal, True)
            else:
                found = refine_in_attempts(times, self.inverse, scaled_right, goal, is_x)
            if not is_checked:
                return jnp.nan_to_num(self.scales * found.solution, posinf=0, neginf=0)
            left = jnp.where(is_x, found.residual, 0)
            error = goal * (largest(found.solution) + largest(scaled_right))

            def hides_curvature(_: Array, needed: Array) -> Array:
                way, blur = jnp.where(needed, left, 0), error
                if self.reveals_rank:  # A further pass takes the right side's rounding out.
                    rest = self.inverse(way)
                    way = jnp.where(is_x, way - times(rest), 0)
                    blur = goal * (largest(way) + largest(rest))
                return (largest(way) > largest(left) / 2) & _is_curved(times, way, blur, doubt)

            is_left = largest(left) > error
            is_hidden = change_if(is_left, hides_curvature, is_left & False)
            return jnp.where(found.is_confirmed & ~is_hidden, self.scales * found.solution, jnp.nan)

        times, right = (
            self._matrix(products, stiffness, diagonal_terms),
            jnp.where(self.scales != 0, right, 0),
        )
        solution = lax.custom_linear_solve(
            times, right, lambda _, vector: as_one_program(lambda: checked(vector)), symmetric=True
        )
        return jnp.where(self.scales != 0, solution, 0)


def _is_curved(times: Map, way: Array, error: Array, doubt: Array) -> Array:
    """Whether a direction that was taken for flat has a curvature that stiffer terms were hiding.

    `error` bounds that of each of its entries.
    """
    stretches = jnp.array(_STRETCHES, way.dtype)
    bends = jax.vmap(lambda by: jnp.sum(way * times(by * way)) / by)(stretches)
    least = jnp.sum(jnp.where(way != 0, error**2 + doubt * way**2, 0))
    is_clear = largest(way) > error / _AGREEING
    return is_clear & (bends.min() > least) & (bends.min() > (1 - _AGREEING) * bends.max())


def _scaled(
    matrices: Solvable,
    free: Array,
    diagonal_terms: Array | None,
    stiffness: Array,
    kept_rows: int,
    lengths: Array,
    cones: Cones,
) -> Saddle:
    """A variable is scaled by its own curvature, and a row by its entries, so that units cancel."""
    hard = jnp.isinf(stiffness)
    soft = jnp.where(hard, 0, jnp.abs(stiffness))
    # A frame leaves rounding where a cone's row has no slope, and that must not pass for a scale.
    curvatures = matrices.own_curvatures() + matrices.column_squares(cones.pooled(soft))
    curvatures = curvatures if diagonal_terms is None else curvatures + diagonal_terms
    is_flat = free & (curvatures == 0)

    def of_rows(columns: Array) -> Array:
        norms = cones.pooled(matrices.row_norms(columns)[1])
        return jnp.where(hard & (norms > 0), 1 / norms, 0)

    # A row's slope in the curved variables can vanish at the answer. Its rounding is no scale.
    curved, flat = (
        matrices.row_norms(jnp.where(part, lengths, 0))[1] for part in (free & ~is_flat, is_flat)
    )
    is_faint = curved < HALF_PRECISION(epsilon(lengths)) * flat

    def balance(done: Array, columns: Array) -> Array:
        squares = matrices.column_squares(
            jnp.where(is_faint & (done == 0), 0, of_rows(columns)) ** 2
        )
        return jnp.where(is_flat, jnp.where(squares > 0, lax.rsqrt(squares), lengths), columns)

    columns = jnp.where(free & ~is_flat, lax.rsqrt(curvatures), 0)
    columns = counted(_BALANCINGS, balance, columns)
    signs = jnp.where(hard, 0, jnp.sign(stiffness))
    return Saddle(
        columns, of_rows(columns) + jnp.sqrt(soft), signs, kept_rows, diagonal_terms, cones
    )
