"""Exact and approximate inverses of the sparse part of a condensed matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Condensed
from ctoa._algebra.matrices import Entries
from ctoa._algebra.structure import Assembly, Coarsening
from ctoa._backend.primitive import as_one_step
from ctoa._base.arrays import Map, matvec, vecmat
from ctoa._base.indexing import add_at, take
from ctoa._base.precision import FAINT_SHIFT, EpsTo, epsilon
from ctoa._factors import cholesky, frontal
from ctoa._factors.shifts import Search, first_shift
from ctoa._factors.sparse import SparseCholesky

# Woodbury's formula subtracts nearly equal numbers. No row may be so stiff that nothing is left.
_LEAST_SOFTNESS = EpsTo(0.75)


def factored(
    assembly: Assembly,
    hessian: Entries | None,
    jacobian: Entries,
    matrix: Condensed,
    search: Search,
) -> tuple[Map, Array]:
    """The inverse by a sparse factor, and the shift that it took."""
    method, from_hessian, pairs, gram = assembly
    entries = jnp.zeros_like(matrix.diagonal, shape=method.rows.shape)
    if hessian is not None:
        entries = take(jnp.append(hessian.values, 0), from_hessian)
    if matrix.weights.size:
        rows = jacobian.values * take(jnp.sqrt(matrix.weights), jacobian.sparsity.rows)
        firsts, seconds = (gram.laid_out(places, rows.size) for places in pairs)
        rows, tables = jnp.append(rows, 0), zip(firsts, seconds, strict=True)
        entries += gram.total([take(rows, a) * take(rows, b) for a, b in tables])
    return shifted_inverse(method, entries, matrix, search)


def shifted_inverse(
    method: SparseCholesky, entries: Array, matrix: Condensed, search: Search
) -> tuple[Map, Array]:
    """The inverse for the first shift that has a factor, and that shift.

    The entries stand for all of the matrix but its diagonal, and still hold its dropped variables.
    """
    if matrix.dropped is not None:
        gone = take(matrix.dropped, method.rows) | take(matrix.dropped, method.columns)
        entries = jnp.where(gone, 0, entries)

    def shifted(entries: Array, diagonal: Array, shift_scale: Array) -> tuple[Any, Array]:
        # Under `jit` it is traced once, for its shapes and for itself.
        factor = jax.jit(lambda *arrays: method.factor(*arrays))
        shapes = jax.eval_shape(factor, entries, diagonal)[0]
        blank = jax.tree.map(lambda a: jnp.zeros_like(entries, shape=a.shape), shapes)
        return first_shift(
            lambda shift, _: factor(entries, diagonal + shift * shift_scale), blank, search
        )

    frozen = lax.stop_gradient((entries, matrix.diagonal, matrix.shift_scale))
    factor, shift = as_one_step(shifted, *frozen)
    return lambda vector: as_one_step(method.solve, factor, vector), shift


def coarse_correction(
    coarsening: Coarsening, hessian: Entries, own: Array, matrix: Condensed
) -> Map:
    """The part of the inverse that moves whole aggregates, which no diagonal can see.

    With it, the iterations for a diffusion do not grow with its grid (Nicolaides, 1987).
    """
    aggregates, schedule, sources, targets = coarsening
    # A variable that a barrier holds would pin its whole aggregate, and so it stays behind.
    shares = jnp.where(own > 0, own / (own + matrix.diagonal), 0)
    rows, columns = hessian.sparsity.rows[sources], hessian.sparsity.columns[sources]
    values = take(hessian.values, sources) * take(shares, rows) * take(shares, columns)
    entries = add_at(jnp.zeros_like(own, shape=schedule.rows.shape), targets, values)

    def summed(vector: Array) -> Array:
        return add_at(jnp.zeros_like(own, shape=schedule.slots.shape), aggregates, vector)

    floor = FAINT_SHIFT(epsilon(own)) * (own + matrix.shift_scale)
    diagonal = summed(shares * shares * matrix.diagonal + floor)
    panels, failed = frontal.factor(schedule, *lax.stop_gradient((entries, diagonal)))

    def correct(vector: Array) -> Array:
        coarse = frontal.solve(schedule, panels, summed(shares * vector))
        return shares * take(jnp.where(failed, 0, coarse), aggregates)

    return correct


def with_low_rank(invert: Map, rows: Array) -> Map:
    """From the inverse of A, that of A + rowsᵀ rows, by the formula of Woodbury."""
    rows = lax.stop_gradient(rows)
    responses = jax.vmap(invert)(rows)
    coupling = jnp.matmul(rows, responses.T, precision=lax.Precision.HIGHEST)
    softness = 1 + _LEAST_SOFTNESS(epsilon(rows)) * jnp.diagonal(coupling)
    lower = lax.linalg.cholesky(coupling + jnp.diag(softness))

    def solve(vector: Array) -> Array:
        free = invert(vector)
        return free - vecmat(cholesky.solve(lower, matvec(rows, free)), responses)

    return solve
