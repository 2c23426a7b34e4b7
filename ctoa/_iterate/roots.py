"""Whether a point is a root, in each equation's own terms.

An equation holds if its residual is within `tol` of its terms |J||x|, which is Oettli and Prager's
backward error and has no units. J shows no terms at a multiple root or at the origin, and none that
cancel inside the function. Only there are the equations evaluated at a few points nearby.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.dense import DenseAlgebra
from ctoa._algebra.fitting import Fit, FitAlgebra, can_be_dense
from ctoa._algebra.products import NoAlgebra
from ctoa._base.arrays import irregular, largest, scrambled
from ctoa._base.devices import while_loop
from ctoa._base.precision import EpsTo
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.units import least_sizes
from ctoa._problem.derivatives import linearize

# A move by this share of a variable's unit rounds differently, and shows no curvature.
_FINE = EpsTo(0.75)
# How many such moves are tried. All may miss the tangent by little, so a miss counts this often.
_SAMPLES, _MARGIN = 3, 8
# An equation is straight along a move that changes its slope by less than this share.
_STRAIGHT = 0.01
# Variables are tried at zero once they have shrunk to each of these powers of the tolerance. One
# that is bound for zero passes them all, and leaves behind those that are merely tiny.
_VANISHING = 0.5, 1, 2, 4


class _Evidence(NamedTuple):
    """What the points nearby have shown.

    Attributes:
        noise: The rounding that was measured in each equation.
        bend: The residual that each one's curvature accounts for.
    """

    tried: Array
    noise: Array
    bend: Array
    is_root: Array


def is_root(local: Local, tol: Array, start: Array) -> Array:
    """Each residual is within the tolerance, both as it stands and beside its equation's terms."""
    x, fit = local.state.x, local.derivatives
    if not isinstance(fit, Fit):
        rows = DenseAlgebra() if can_be_dense(local.problem, fit) else NoAlgebra()
        fit = FitAlgebra(rows).expand(local.problem, x, x[:0])[1]
    x, lengths, start = lax.stop_gradient((x, local.units.variables, start))
    residuals, terms = lax.stop_gradient((fit.squares.residuals, fit.residual_terms(x)))
    errors, rounding = jnp.abs(residuals), ROUNDINGS * local.eps * terms
    allowed = rounding + tol * jnp.minimum(terms, 1)
    sizes, bounds = jnp.maximum(jnp.abs(x), lengths), local.problem.bounds
    # A function that only dies away, such as exp(x), is far from zero by its own slope.
    is_near = jnp.all(errors <= rounding + jnp.sqrt(tol) * fit.rows.row_norms(sizes)[1])

    aside = jnp.sqrt(tol) / 2 * x * irregular(x)
    # The start may tell a variable's size better than its unit does, or may lie near zero.
    given = jnp.where(start == 0, lengths, jnp.abs(start))
    origins = least_sizes(local.units, start)
    spans = [sizes, jnp.maximum(jnp.abs(x), given)] * _SAMPLES
    moves = [aside, -aside, *(_FINE(local.eps) * jnp.stack(spans) * scrambled(x, len(spans)))]
    zeroed = [jnp.where(jnp.abs(x) <= tol**power * origins, -x, 0) for power in _VANISHING]
    # Or they are told apart by the equations that already hold, and have them as their terms.
    shares = jnp.where((errors <= allowed) & (terms > 0), 1 / terms, 0)
    is_pinned = jnp.abs(x) * fit.rows.magnitudes(0 * x, shares)[0] > jnp.sqrt(tol)
    zeroed.append(jnp.where(is_pinned, 0, zeroed[0]))
    points = lax.stop_gradient(bounds.clip(x + jnp.stack(moves + zeroed)))

    def equations(x: Array) -> Array:
        return local.problem.evaluate(x)[2][0].residuals.astype(x.dtype)

    def visit(seen: _Evidence) -> _Evidence:
        point = points[seen.tried]
        move, values = point - x, equations(point)
        tangent = fit.rows.jacobian_times(move)
        turn = jnp.abs(linearize(equations, local.problem.mode, point)(move) - tangent)
        miss = jnp.abs(values - residuals - tangent)

        # Where the slopes at both ends agree and the values do not follow them, that is rounding.
        noise = miss - turn - ROUNDINGS * local.eps * fit.residual_terms(move)
        is_fine = (seen.tried >= 2) & (seen.tried < len(moves))
        is_straight = jnp.maximum(turn / _STRAIGHT, miss / 2) <= jnp.abs(tangent)
        noise = jnp.maximum(seen.noise, jnp.where(is_fine & is_straight, _MARGIN * noise, 0))
        # At a multiple root the terms are those of higher order, and both sides are further off.
        bend = jnp.fmin(seen.bend, jnp.minimum(_MARGIN * miss, jnp.abs(values)))
        bend = jnp.where(seen.tried < 2, bend, seen.bend)

        most = jnp.maximum(allowed + noise, bend)
        holds = errors <= most
        # All terms vanish together at the origin. Only there does a constant beside them show.
        is_off = jnp.abs(values) > jnp.where(holds, most, 0)
        # The terms over the residual are the root's multiplicity.
        shrunk = largest(move / origins) ** jnp.maximum(terms / errors, 1)
        is_off |= ~holds & ((shrunk > tol) | (errors > tol))
        is_exact = (seen.tried >= len(moves)) & ~is_off.any()
        is_root = (seen.tried > 0) & (holds.all() | is_exact)
        return lax.stop_gradient(_Evidence(seen.tried + 1, noise, bend, is_root))

    count, zero = jnp.zeros_like(x, jnp.int32, shape=()), jnp.zeros_like(errors)
    first = lax.stop_gradient(_Evidence(count, zero, zero + tol, jnp.all(errors <= allowed)))
    return while_loop(
        lambda seen: is_near & ~seen.is_root & (seen.tried < len(points)), visit, first
    ).is_root
