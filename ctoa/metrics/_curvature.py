"""What the metrics that are built on the Hessian share."""

from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._algebra.base import Condensed, Inverted, RightSide, Solvable
from ctoa._algebra.dense import Dense
from ctoa._base.arrays import largest
from ctoa._base.precision import EpsTo
from ctoa._base.pytrees import seldom
from ctoa._factors.shifts import DECAY, Search
from ctoa._iterate.site import Site
from ctoa.dynamics import Dynamics, Point
from ctoa.metrics._base import Metric
from ctoa.slfs import SLF

AlgebraName = Literal["auto", "dense", "structured", "matrix_free"]
# The share of the curvature that an inexact point explains: a little above the usual tolerance.
_ALLOWANCE = EpsTo(0.45)
# A shifted step this short, in the variables' units, is lost in their rounding.
_NO_STEP = EpsTo(0.75)
# The way off a saddle is this share of x long: clear of the flat, and still near.
_ESCAPE = 0.1


class CurvatureMetric(Metric):
    """A symmetric matrix, shifted to be positive definite. It remembers its last shift."""

    @property
    def solves_by(self) -> str:
        return "dense"

    def check(self, slf: SLF, dynamics: Dynamics) -> None:
        if "cost_multiplier" in dynamics.further_coordinates:
            raise ValueError(
                f"The {type(self).__name__} metric knows no cost multiplier. With these "
                "`dynamics`, use the SquaredKKT or Identity metric."
            )

    def start(self, point: Point) -> Any:
        return jnp.zeros_like(point.x, shape=())


class ScalableMetric(CurvatureMetric):
    """One that works with any linear algebra."""

    algebra: AlgebraName = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        if self.algebra not in ("auto", "dense", "structured", "matrix_free"):
            raise ValueError(
                '`algebra` must be "auto", "dense", "structured" or "matrix_free"; got '
                f"{self.algebra!r}."
            )

    @property
    def solves_by(self) -> str:
        return self.algebra


class Curvature(NamedTuple):
    """A matrix, inverted and examined.

    Attributes:
        memory: The shift to remember.
        saddle: Whether the site is a saddle or a maximum.
        way_down: A change of x that leads down from it.
    """

    inverted: Inverted
    memory: Array
    saddle: Array
    way_down: Array


def solvable(site: Site) -> Solvable:
    return cast(Solvable, site.local.derivatives)


def matrices(site: Site) -> Dense:
    return cast(Dense, site.local.derivatives)


def shift_scales(site: Site) -> Array:
    """What a unit of shift adds to each entry of the diagonal."""
    units = site.local.units
    return units.cost / units.variables / units.variables


def into_bounds(site: Site, way_down: Array) -> Array:
    """On a bound the slope cannot tell the two signs of a way down apart, but the room can."""
    x, bounds = site.state.x, site.local.problem.bounds
    if not bounds.any_limit:
        return way_down
    forth, back = (bounds.clip(x + sign * way_down) - x for sign in (1, -1))
    return jnp.where(jnp.sum(forth**2) >= jnp.sum(back**2), forth, back)


def examine(
    site: Site,
    derivatives: Solvable,
    diagonal: Array,
    rhs: RightSide,
    last_shift: Array,
    *,
    dropped: Array | None = None,
    weights: Array | None = None,
) -> Curvature:
    """Solve with H + Jᵀ diag(weights) J + diag(diagonal), shifted as far as it has to be.

    Where the solve is about to end, the shift counts in allowances for the curvature that an
    inexact point and rounding can explain, and more than one marks a saddle. A matrix that needs
    none gets none, as it would damp the last steps along all that is soft.
    """
    local, lengths, shift_scale = site.local, site.local.units.variables, shift_scales(site)
    share = _ALLOWANCE(local.eps)
    floor = share * local.units.flatness / local.units.cost
    allowance = share * local.curvatures / lengths + floor * shift_scale
    # Cutting an absurd step short also cuts the sound part of it. Damping leaves that part whole.
    size = jnp.maximum(lengths, jnp.abs(site.state.x))
    damping = jnp.where(seldom(site.stuck), jnp.abs(site.state.gradient) / size, 0)
    diagonal += jnp.where(site.resting, 0, damping)
    shift_scale = jnp.where(seldom(site.resting), allowance, shift_scale)
    # With no slope to follow, a shifted step goes nowhere even if the solve is far from its end.
    level = largest(site.slope.x * lengths) / local.units.cost / _NO_STEP(local.eps)
    search = Search(
        last_shift=jnp.where(site.resting, DECAY, last_shift),
        active=site.active,
        replay=site.unrolled,
        probing=site.resting,
        telling=jnp.where(site.resting, 2, level),
    )
    matrix = Condensed(dropped, diagonal[:0] if weights is None else weights, diagonal, shift_scale)
    result = derivatives.invert(matrix, search, rhs)
    way_down = _ESCAPE * result.lowest_mode / largest(result.lowest_mode / size)
    saddle = search.finds_saddle(result.shift)
    # Callers multiply a shift by `shift_scales`, so they get one that is no smaller anywhere.
    shift = result.shift * jnp.where(
        site.resting, saddle * largest(allowance / shift_scales(site)), 1
    )
    memory = jnp.where(shift > 0, shift, last_shift)
    return Curvature(result._replace(shift=shift), memory, saddle, way_down)
