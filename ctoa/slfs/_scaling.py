"""The geometry of a barrier on cones: the scaling of Nesterov and Todd (1997).

It maps the slacks s and their multipliers z to one diagonal point λ. There a cone is handled as a
bound is, with the Jordan product in place of the plain one.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ctoa._base.pytrees import choose, record, seldom
from ctoa._problem.cones import Cones, Frame


@record
class Scaling:
    """That at one point.

    Attributes:
        slack: The frame of s.
        mutual: Within that, the frame of λ.
        principal: The frame in which the barrier's curvature is diagonal.
        stiffness: That diagonal, which for a bound is z/d.
    """

    slack: Frame
    mutual: Frame
    principal: Frame
    stiffness: Array

    @property
    def cones(self) -> Cones:
        return self.slack.cones

    @property
    def point(self) -> Array:
        """λ."""
        return jnp.where(self.cones.diagonal, self.mutual.values[0], 0)

    @property
    def inverse(self) -> Array:
        """s⁻¹, which is the slope of log det s."""
        return self.slack.composed(1 / self.slack.values[0])

    def scaled(self, change: Array) -> Array:
        """A change of s, as one of λ."""
        inner = self.slack.turn(change) / _geometric(self.slack)
        return self.mutual.turn(inner) * _geometric(self.mutual)

    def unscaled(self, change: Array) -> Array:
        """A change of λ, as one of z."""
        inner = self.mutual.turn(change * _geometric(self.mutual), back=True)
        return self.slack.turn(inner / _geometric(self.slack), back=True)

    def quotient(self, products: Array) -> Array:
        """What gives these products with λ."""
        return 2 * products / (self.mutual.values[0] + self.mutual.values[1])

    def speed(self, change: Array) -> Array:
        """The inverse of the time at which this change takes λ to the boundary, or 0 for never."""
        return jnp.max(-self.cones.eigenvalues(change / _geometric(self.mutual)), initial=0)


def _geometric(frame: Frame) -> Array:
    return jnp.sqrt(frame.values[0]) * jnp.sqrt(frame.values[1])


def centred(frame: Frame, compliance: Array, weight: Array | float) -> tuple[Array, Array]:
    """The eigenvalues of the s and z with the products `weight` and the difference s - c z.

    `frame` is that of this difference. With no weight, s is its projection on the cones.
    """
    size = jnp.abs(frame.values)
    large = (size + jnp.sqrt(size * size + 4 * (compliance * weight)[None])) / 2
    small = (compliance * weight)[None] / jnp.where(large > 0, large, 1)
    inside, outside = choose(frame.values > 0, (large, small), (small, large))
    return inside, outside / compliance[None]


def _least(frame: Frame) -> Array:
    """The least eigenvalue that rounding leaves room for."""
    info, sizes = jnp.finfo(frame.values.dtype), jnp.abs(frame.values[0])
    return float(info.eps) * frame.cones.spread(sizes, jnp.max) + float(info.tiny) ** 0.5


def _positive(frame: Frame) -> Frame:
    return dataclasses.replace(frame, values=jnp.maximum(frame.values, _least(frame)[None]))


def scaling_at(
    cones: Cones,
    slack: Array,
    multipliers: Array,
    difference: Array,
    compliance: Array,
    weight: Array,
) -> tuple[Array, Array, Scaling]:
    """s, z and their scaling.

    If there is no z yet, or no weight, both are `centred` about the `difference`. With no weight,
    the step is then Newton's for the projection, whose slope lies between the eigenvalues' signs.
    """
    is_bare = seldom(weight == 0)
    is_new = is_bare | jnp.all(multipliers == 0)
    frame = cones.frame(jnp.where(is_new, difference, slack))
    inside, outside = centred(frame, compliance, weight)
    values = jnp.maximum(jnp.where(is_new, inside, frame.values), _least(frame)[None])
    slack = jnp.where(is_new, 0, slack) + frame.composed(
        values[0] - jnp.where(is_new, 0, frame.values[0])
    )
    multipliers = choose(seldom(is_new), frame.composed(outside[0]), multipliers)
    own = dataclasses.replace(frame, values=values)

    squares = _positive(cones.frame(own.turn(multipliers) * _geometric(own)))
    mutual = dataclasses.replace(squares, values=jnp.sqrt(squares.values))
    root = own.turn(mutual.composed(mutual.values[0]) / _geometric(own), back=True)
    principal = _positive(cones.frame(root))
    usual = principal, principal.values[0] * principal.values[1]
    bare = own, (outside[0] + outside[1]) / (values[0] + values[1])
    return slack, multipliers, Scaling(own, mutual, *choose(is_bare, bare, usual))
