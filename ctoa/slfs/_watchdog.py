"""Newton's steps for the problem itself, for as long as they make progress.

A soft penalty lets the iterates fall to a cheap point that ignores a chain of constraints, and a
stiff one refuses every long step along curved ones. So the penalty is made stiff, and the test of a
step is relaxed: it need only lower the violation or the cost with its barrier, as in a filter
(Fletcher and Leyffer, 2002). That could circle for ever, so a watchdog counts the steps since the
KKT error last set a record (Chamberlain et al., 1982). After too many, S itself has to fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The relaxed steps that may pass with no record. A power grid from a flat start needs about eight.
# Those of a quadratic program are short for longer, and cannot lead astray.
_CREDIT, _QUADRATIC_CREDIT = 12, 48
# The violation may grow to this many times that of the start, or of a unit.
_MOST_GROWTH = 100


class Watchdog(NamedTuple):
    """Its part of the clock.

    Attributes:
        credit: The relaxed steps that are left.
        full: What a record brings that back to. It is zero once the solve has been restarted.
        most_violation: The most that a relaxed step may reach.
    """

    credit: Array
    full: Array
    most_violation: Array

    @classmethod
    def first(cls, wanted: Array, zero: Array, is_quadratic: bool) -> Watchdog:
        credit = jnp.where(wanted, _QUADRATIC_CREDIT if is_quadratic else _CREDIT, zero)
        return cls(credit, credit, zero)

    @property
    def is_relaxed(self) -> Array:
        return self.credit > 0

    def charged(
        self, is_record: Array, troubled: Array, violation: Array, may_grow: bool = True
    ) -> Watchdog:
        """The account at a new point. Along cones, a violation that has grown is slow to undo."""
        credit = jnp.where(is_record, self.full, self.credit - 1)
        most = (_MOST_GROWTH if may_grow else 1) * jnp.maximum(violation, 1)
        most = jnp.where(self.most_violation > 0, self.most_violation, most)
        return Watchdog(jnp.where(troubled, 0, credit), self.full, most)

    def accepts(self, before: tuple[Array, Array], after: tuple[Array, Array]) -> Array:
        """Whether a trial will do. Each pair is a violation and a cost."""
        gains = (after[0] < before[0]) | (after[1] < before[1])
        return self.is_relaxed & gains & (after[0] <= self.most_violation)
