"""Tells whether an answer lies on a kink that was not lifted.

Such a kink holds x as a limit would, and the KKT equations know nothing of it.
"""

import jax.numpy as jnp
from jax import Array, lax

from ctoa._adjoint.active_set import ActiveSet
from ctoa._adjoint.equations import Equations
from ctoa._base.arrays import largest, matvec, scrambled
from ctoa._base.precision import HALF_PRECISION, NEARLY_ROUNDING, EpsTo, epsilon
from ctoa._problem.standard import Problem

# A slope has jumped if it changes by this share of its terms, and on each side is this many times
# what the curvature explains.
_JUMP, _BENDS = EpsTo(0.3), 10
# This fraction of Newton's step is probed. A kink at its very end lies on the limits that hold x.
_PROBED_FRACTION = 0.75


def rests_on_a_kink(
    problem: Problem,
    x: Array,
    y: Array,
    step: Array,
    lengths: Array,
    search: ActiveSet,
    equations: Equations,
) -> Array:
    """Whether a slope jumps on both sides of x, along a short move that the limits allow.

    It also counts if one jumps along `step`, which leads from x exactly onto the limits that bind.
    """
    n, eps, matrices = x.size, epsilon(x), search.matrices
    probe = jnp.where(equations.scales != 0, jnp.pad(scrambled(x, 1)[0], (0, y.size)), 0)
    response = equations.inverse(probe)[:n]
    way = equations.scales[:n] * response
    way *= HALF_PRECISION(eps) / largest(way / jnp.maximum(jnp.abs(x), lengths))
    way = jnp.where(largest(response) > _JUMP(eps), way, 0)  # At a vertex it is all rounding.
    # A small x may be in small units, or near the origin. There is a move for either case.
    shares = jnp.stack([jnp.ones_like(way[0]), jnp.minimum(largest(x / lengths), 1)])

    def after(move: Array) -> tuple[Array, Array, Array]:
        gradient, rows, _ = problem.lift(problem.bounds.clip(x + move), y)
        return gradient, rows - matrices.jacobian_times(move), search.measure_violation(rows)

    both, step = jnp.concatenate([shares, -shares]), _PROBED_FRACTION * step
    moves = jnp.concatenate([both[:, None] * way[None, :], jnp.stack([step, jnp.zeros_like(x)])])
    gradients, rows, violations = lax.map(after, moves)
    rises = (jnp.sign(both) * matvec(gradients[:4], way)).reshape(2, 2)
    bends, slopes = (
        shares[:, None] * part[None, :] for part in matrices.magnitudes(way, jnp.zeros_like(y))
    )
    # A kink's jump does not grow with the distance from the origin, so only rounding may.
    far_terms = matrices.magnitudes(jnp.maximum(jnp.abs(x) - lengths, 0), jnp.zeros_like(y))[0]
    least_jump = (
        _JUMP(eps) * jnp.maximum(search.terms[:n] - far_terms, 0) + NEARLY_ROUNDING(eps) * far_terms
    )
    is_held = rises.min(0) > _BENDS * matvec(bends, jnp.abs(way))
    is_held &= rises.sum(0) > jnp.sum(least_jump * jnp.abs(way))
    # A row can have a kink that the Lagrangian does not feel, as when its multiplier is zero.
    misses = jnp.abs(rows[:4] - rows[-1:]).reshape(2, 2, y.size).min(0)
    allowed = _JUMP(eps) * slopes + NEARLY_ROUNDING(eps) * search.terms[None, n:]
    is_kinked = (misses > allowed) & (equations.scales[None, n:] != 0)
    # One that does not bind holds x all the same if both moves violate it, as at a norm's tip.
    is_kinked |= (violations[:4] - violations[-1:]).reshape(2, 2, y.size).min(0) > allowed
    is_kinked &= slopes > 0
    explained = _BENDS * matrices.magnitudes(step, jnp.zeros_like(y))[0]
    jumps = jnp.abs(gradients[4] - gradients[-1]) > explained + least_jump
    return is_held.any() | is_kinked.any() | jnp.any(jumps & (equations.scales[:n] != 0))
