"""The lifted state of Ross (physics, Theorem 4.1), and the control that steers it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import over_all


class Coordinates(eqx.Module):
    """What a point and a change of it have in common. The last three are None unless in use."""

    x: Array
    multipliers: Array
    slack: Array
    cost_multiplier: Any = eqx.field(default=None, kw_only=True)
    velocity: Any = eqx.field(default=None, kw_only=True)
    multiplier_velocity: Any = eqx.field(default=None, kw_only=True)


def coordinates(source: Coordinates) -> dict[str, Any]:
    return {field.name: getattr(source, field.name) for field in dataclasses.fields(Coordinates)}


class Point(Coordinates):
    """The coordinates that are steered. The rest of the state follows from them.

    Attributes:
        x: The variables as one vector (q1).
        multipliers: One for each constraint (q2).
        slack: A stand-in for each constraint's value, for an SLF that asks for them. Else empty.
        cost_multiplier: The weight of the cost in the Lagrangian (q0), under `FritzJohn` dynamics.
        velocity: The rate of change of x, under `Velocity` dynamics.
        multiplier_velocity: That of the multipliers, if those dynamics give them one.
    """

    def moved(self, change: Control) -> Point:
        """The point with a change added to each coordinate."""
        return Point(**jax.tree.map(jnp.add, coordinates(self), coordinates(change)))


class State(Point):
    """A point, lifted by the values of the problem's functions there.

    Attributes:
        gradient: The gradient of the Lagrangian q0 f + y·g. The papers' q3 is its negative.
        constraints: g(x) (q4).
        violation: How far each entry of g(x) is above its upper limit, or below its lower one.
        cost: f(x) (q5).
    """

    gradient: Array
    constraints: Array
    violation: Array
    cost: Array

    @property
    def point(self) -> Point:
        """The steered coordinates alone."""
        return Point(**coordinates(self))


class Control(Coordinates):
    """A control, a change of the coordinates, or a linear function of either."""

    @classmethod
    def position(cls, point: Coordinates) -> Control:
        """The coordinates for which a control has an entry: all but the velocities."""
        return cls(point.x, point.multipliers, point.slack, cost_multiplier=point.cost_multiplier)

    @classmethod
    def zero(cls, point: Point) -> Control:
        """The control that does nothing."""
        return jax.tree.map(jnp.zeros_like, cls.position(point))

    def __add__(self, other: Control) -> Control:
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: Array | float) -> Control:
        return jax.tree.map(lambda part: part * factor, self)

    def dot(self, other: Control) -> Array:
        return over_all(jnp.sum, _rows(jax.tree.map(jnp.multiply, self, other)))

    @property
    def flat(self) -> Array:
        """All entries as one vector: x's, then the multipliers', the slacks' and q0's."""
        return jnp.concatenate(_rows(self))

    def from_flat(self, vector: Array) -> Control:
        """A control of this shape, with the entries of the vector."""
        leaves, structure = jax.tree.flatten(self)
        pieces = jax.lax.split(vector, [leaf.size for leaf in leaves])
        return jax.tree.unflatten(
            structure, map(jnp.reshape, pieces, map(jnp.shape, leaves), strict=True)
        )


def _rows(control: Control) -> list[Array]:
    return [leaf.ravel() for leaf in jax.tree.leaves(control)]
