"""Steers the multipliers of a training run: Arrow, Hurwicz and Uzawa's method, with damping.

Each side of each limit has a multiplier, and the generator's parts climb the Lagrangian in them
(physics, section 6). The law is proportional and integral, as in νPI (Sohrabi et al., 2024). Here
an error counts in its own usual size, and a multiplier moves in proportion to itself. So the gains
have no units, and no row needs a gradient of its own.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.pytrees import choose
from ctoa._generator.solver import Solver
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa._optax import by_leaf
from ctoa._problem.limits import Limits
from ctoa.controls import Levelled, Steering
from ctoa.dynamics import Control, Point
from ctoa.slfs import Cost
from ctoa.steps import Jump, StepRule

Memory = dict[str, Array]
Leaves = Sequence[Array]

# An error of the usual size changes a multiplier by the first share at each step, and adds the
# second to it while it lasts. The second damps the circling of the plain method.
_INTEGRAL, _PROPORTIONAL = 0.02, 0.5
# A multiplier sets out from this share of one that would balance the loss. So a model has some
# hundred steps to learn before its limits close in.
_FIRST_SHARE = 0.01
# A limit on weights that the loss does not feel is still weighed against this share of its slope.
_LEAST_OVERLAP = 0.01
# The constraints never pull more than this many times as hard as the loss usually does. At an
# answer the two are equal but for noise, so more is the sign of a limit that cannot be met.
_MOST_PULL = 30
# The usual sizes follow their latest values by this share in logarithms, of at most this ratio.
_FOLLOWING, _MOST_NEWS = 0.02, 10


class _Damped(StepRule):
    """Remembers the integral of the control, and leads it by the control itself."""

    least: Array

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def start(self, point: Point) -> Array:
        return jnp.zeros_like(point.x)

    def length(self, site: Site, control: Control, memory: Array) -> tuple[Array, Any]:
        return memory + self.least, memory

    def jump(self, site: Site, steering: Steering, memory: Array) -> Jump:
        length, _ = self.length(site, steering.control, memory)
        # Where a constraint has no slope, nothing else would stop its multiplier short of infinity.
        most = np.sqrt(jnp.finfo(memory.dtype).max)
        integral = jnp.clip(memory + _INTEGRAL * length * steering.control.x, 0, most)
        led = jnp.clip(integral + _PROPORTIONAL * length * steering.control.x, 0, most)
        return Jump(dataclasses.replace(site.state.point, x=led), integral, jnp.int32(0), length)


def _parts(least: Array) -> tuple[Solver, Limits]:
    return Solver(Cost(), Levelled(), _Damped(least)), by_leaf.no_bounds(least.dtype)


def start(values: Array) -> Memory:
    """`unit` is a multiplier that would balance the loss, times the usual size of its error.

    `pull` is the usual length of the loss's gradient. Each is zero until it has been seen.
    """
    sides, zero = jnp.zeros_like(values, shape=(2, values.size)), jnp.zeros_like(values, shape=())
    solver, free = _parts(sides)
    return by_leaf.start(solver, sides, free) | {"unit": zero, "pull": zero}


def update(
    memory: Memory, values: Array, limits: Limits, gradients: Leaves, pull_back: Callable
) -> tuple[Array, list[Array], Memory]:
    """The multipliers, their pull on each leaf, and the next memory.

    `pull_back` maps multipliers to their pull, and is called once. If anything is not finite, there
    is no pull and the memory stays.
    """
    errors = jnp.stack([values - limits.upper, limits.lower - values])
    errors = jnp.where(jnp.isinf(jnp.stack([limits.upper, limits.lower])), 0, errors)
    unit, usual = memory["unit"], memory["pull"]
    own = {name: array for name, array in memory.items() if name not in ("unit", "pull")}
    sizes = jnp.where(own["control_mean_x"] == 0, jnp.abs(errors), own["control_mean_x"])
    least = _FIRST_SHARE * jnp.where(unit > 0, unit, 1) / jnp.where(sizes > 0, sizes, np.inf)
    solver, free = _parts(least)
    size = sum(gradient.size for gradient in gradients)
    # The state has no count, so an error's usual size forgets as in a long run from the start.
    count, origin = jnp.int32(np.iinfo(np.int32).max), jnp.zeros_like(errors)
    sides, own = by_leaf.update(solver, origin, -errors, own, count, free, None, size)
    pulls = pull_back(sides[0] - sides[1])

    def product(some: Leaves, others: Leaves) -> Array:
        pairs = zip(some, others, strict=True)
        terms = (jnp.abs(a).astype(unit.dtype) * jnp.abs(b).astype(unit.dtype) for a, b in pairs)
        return sum(map(jnp.sum, terms), jnp.zeros_like(unit))

    strength, slope = (jnp.sqrt(product(leaves, leaves)) for leaves in (pulls, gradients))
    usual, is_felt = _followed(usual, slope), (strength > 0) & (slope > 0)
    divisor = jnp.where(is_felt, strength, 1)
    balance = (product(pulls, gradients) / divisor + _LEAST_OVERLAP * slope) / divisor
    weighed = sides * own["control_mean_x"]
    seen = jnp.where(is_felt, balance * jnp.sqrt(jnp.sum((weighed[0] - weighed[1]) ** 2)), 0)
    # The first pull had no unit yet, and gets it now.
    scale = jnp.where(unit > 0, jnp.minimum(_MOST_PULL * usual / divisor, 1), seen)
    scale = jnp.where(is_felt, scale, 1)

    onward = own | {"step": scale * own["step"], "unit": _followed(unit, seen), "pull": usual}
    is_finite = jnp.isfinite(jnp.sum(errors) + scale * strength + slope + seen)
    pulls = [jnp.where(is_finite, scale * pull, 0).astype(pull.dtype) for pull in pulls]
    multipliers = jnp.where(is_finite, scale * (sides[0] - sides[1]), 0)
    return multipliers, pulls, choose(is_finite, onward, memory)


def estimates(memory: Memory) -> Array:
    """The multipliers without what the latest errors add, which is mostly noise."""
    return memory["step"][0] - memory["step"][1]


def _followed(usual: Array, latest: Array) -> Array:
    news = jnp.clip(latest / jnp.where(usual > 0, usual, 1), 1 / _MOST_NEWS, _MOST_NEWS)
    return jnp.where(usual > 0, usual * jnp.where(latest > 0, news, 1) ** _FOLLOWING, latest)
