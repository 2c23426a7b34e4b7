"""When the steps that are taken without a barrier begin and end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctoa._generator.task import Task

# A polish has this many steps to reach an optimal point. On the right limits Newton's method needs
# two or three. A warm start has more, as it may first have to find those limits. One that goes
# that long with no record was a poor one.
_EARLY_STEPS, WARM_STEPS = 4, 10
# The most steps that are taken from the first optimal point on. In float64 little is left to gain.
_LATE_STEPS = {"float32": 6, "float64": 2}
# Cones have this many times as many. Their faces turn, and a first guess at one can be far off.
_WITH_CONES = 2


class Polishing(NamedTuple):
    """How far the polish has come.

    Attributes:
        on: Whether the next step belongs to it.
        left: The steps that it may still take while no point is optimal.
        late: Those that it has taken since one was.
        may_activate: Whether points are put on limits. A function may not be finite there.
    """

    on: Array
    left: Array
    late: Array
    may_activate: Array

    @classmethod
    def first(cls, is_on: Array) -> Polishing:
        left = jnp.where(is_on, WARM_STEPS, _EARLY_STEPS).astype(jnp.int32)
        return cls(is_on, left, jnp.zeros_like(left), left > 0)

    @property
    def may_begin_early(self) -> Array:
        return self.may_activate & (self.left == _EARLY_STEPS)

    def may_go_on(self, task: Task, stuck: Array) -> Array:
        """After `stuck` steps in a row that went nowhere. One is forgiven if a bound was NaN."""
        most = _LATE_STEPS[task.x0.dtype.name] * (_WITH_CONES if task.problem.cones else 1)
        return (self.late < most) & (stuck <= ~self.may_activate)

    def after(self, on: Array, solved: Array, finite: Array, troubled: Array) -> Polishing:
        """After a step that belonged to it or made a bound active, if `on`."""
        left = self.left - (on & ~solved)
        going = solved | (on & finite & ~troubled & (left >= 0))
        may_activate = self.may_activate & (finite | ~self.on)
        return Polishing(going, left, jnp.where(solved, self.late + 1, 0), may_activate)
