"""The quadratic SLF with a velocity, with gains that its clock sets."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import largest
from ctoa._base.checks import require_positive
from ctoa._iterate.local import Local
from ctoa._iterate.reads import Reads
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.units import REACH, Units
from ctoa._problem.standard import Problem
from ctoa.dynamics import Dynamics, Point, State, Velocity
from ctoa.slfs._base import SLF, require_dynamics
from ctoa.slfs._momentum import stopped_at_bounds
from ctoa.slfs._nonsmooth import free_gradient

# A step that has been cut for a high curvature may grow again by this factor at a time.
_RECOVERY = 1.05
# The time of the first step, at which a damping of 3/t leaves no momentum (Su et al., 2016).
_FIRST_TIME = 3.0
_LEAST_DAMPING = 0.01
# In roundings: two directions that are more nearly parallel than this span no plane.
_LEAST_INDEPENDENCE = 100


class _Clock(NamedTuple):
    step: Array
    damping: Array
    time: Array
    foresight: Array  # How the gradient changes from x to where the momentum will carry it.


class TunedMomentum(SLF):
    """The SLF of `Momentum`, with c = -α and b = γ set anew at each step, and a = 2c²/b.

    `MinimumEffort(Identity())` then gives dv/dt = -α ∇f - γ v, and a step of unit time is

        v ← (1 - γ) v - α ∇f,  x ← x + v.

    Attributes:
        step: α. By default it follows the curvature along the gradient, and a velocity that leads
            uphill is dropped (O'Donoghue and Candès, 2015).
        damping: γ, as a positive number or a function of the time. By default α and γ together
            minimize the cost's quadratic model, which on a quadratic gives conjugate gradients.
        lookahead: Whether to take the gradient at x + (1 - γ) v, as Nesterov does.
    """

    step: float | Array | None = None
    damping: float | Array | Callable[[Array], Array] | None = None
    lookahead: bool = eqx.field(default=False, static=True)
    takes_constraints: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.step is not None:
            require_positive(step=self.step)
        if self.damping is None and (self.step is not None or self.lookahead):
            raise ValueError("With `step` or `lookahead`, give `damping` too, such as 0.1.")
        if self.damping is not None and not callable(self.damping):
            require_positive(damping=self.damping)

    @property
    def reads(self) -> Reads:
        return Reads.FUNCTION if self.step is None or self.lookahead else Reads.LEAF

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Velocity, "depends on the velocity")

    def __call__(self, state: State, clock: _Clock, problem: Problem) -> Array:
        pull = clock.step * (free_gradient(state, problem) + clock.foresight)
        lag = clock.damping * state.velocity + pull
        return jnp.sum(pull**2 + lag**2) / (2 * clock.damping)

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, _Clock]:
        zero = jnp.zeros_like(point.x, shape=())
        clock = _Clock(zero, zero + 1, zero + _FIRST_TIME - 1, jnp.zeros_like(point.x))
        return self.confine(point, problem), clock

    def advance(
        self, clock: _Clock, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, _Clock]:
        state = stopped_at_bounds(local.state, local.problem)
        gradient, velocity = free_gradient(state, local.problem), state.velocity
        velocity = jnp.where(stuck, 0, velocity)
        if self.damping is None:
            velocity, step, damping = _best_gains(local, gradient, velocity)
            clock = clock._replace(step=step, damping=damping)
            return dataclasses.replace(state, velocity=velocity), clock

        restart = stuck if self.step is not None else stuck | (jnp.sum(gradient * velocity) > 0)
        state = dataclasses.replace(state, velocity=jnp.where(restart, 0, velocity))
        time = jnp.where(restart, _FIRST_TIME, clock.time + 1)
        clock = clock._replace(time=time, damping=self._damping_at(time))
        if self.lookahead:
            ahead = local.problem.bounds.clip(state.x + (1 - clock.damping) * state.velocity)
            there = local.problem.lift(ahead, state.multipliers)[0]
            there = free_gradient(dataclasses.replace(state, gradient=there), local.problem)
            foresight = jnp.where(jnp.isfinite(there).all(), there - gradient, 0)
            clock, gradient = clock._replace(foresight=foresight), gradient + foresight
        if self.step is not None:
            return state, clock._replace(step=jnp.asarray(self.step, time.dtype))
        step = _cauchy_step(local, gradient)
        known = (clock.step > 0) & ~restart
        step = jnp.where(known, jnp.minimum(step, _RECOVERY * clock.step), step)
        return state, clock._replace(step=step)

    def at_time(self, clock: _Clock, local: Local, time: Array) -> _Clock:
        """Along a flow α keeps its first value, and so does a γ that the model chose."""
        if self.damping is None:
            return clock
        return clock._replace(damping=self._damping_at(jnp.maximum(time, local.eps)))

    def _damping_at(self, time: Array) -> Array:
        damping = self.damping(time) if callable(self.damping) else self.damping
        return jnp.asarray(damping, time.dtype)


def _direction(vector: Array) -> tuple[Array, Array]:
    """The vector as a direction with entries up to 1, and a size that is never zero."""
    size = largest(vector)
    size = jnp.where(size > 0, size, 1)
    return vector / size, size


def _cauchy_step(local: Local, gradient: Array, product: Array | None = None) -> Array:
    """The α that minimizes the model along the gradient. With no curvature, x at most doubles."""
    direction, size = _direction(gradient)
    product = local.derivatives.hessian_times(direction) if product is None else product
    curvature = jnp.sum(direction * product) / jnp.maximum(jnp.sum(direction**2), 1)
    reach = jnp.maximum(largest(local.state.x), largest(local.units.variables))
    curvature = jnp.where(curvature > 0, curvature, 0)
    return 1 / jnp.maximum(curvature, size / jnp.where(curvature > 0, REACH * reach, reach))


def _best_gains(local: Local, gradient: Array, velocity: Array) -> tuple[Array, Array, Array]:
    """A velocity, α and γ whose step minimizes the model over the plane of ∇f and v."""
    down, size = _direction(-gradient)
    along, speed = _direction(velocity)
    bent_down, bent_along = map(local.derivatives.hessian_times, (down, along))
    dd, da, aa = jnp.sum(down * bent_down), jnp.sum(down * bent_along), jnp.sum(along * bent_along)
    pull_down, pull_along = -jnp.sum(gradient * down), -jnp.sum(gradient * along)

    convex = (dd > 0) & (aa > 0)
    dd, aa = jnp.where(convex, dd, 1), jnp.where(convex, aa, 1)
    independence = 1 - (da / dd) * (da / aa)
    convex &= independence > _LEAST_INDEPENDENCE * local.eps
    independence = jnp.where(convex, independence, 1)
    step = (pull_down - da / aa * pull_along) / dd / independence / size
    momentum = (pull_along - da / dd * pull_down) / aa / independence / speed

    usable = convex & (step > 0) & (momentum > 0)
    step = jnp.where(usable, step, _cauchy_step(local, gradient, -bent_down))
    momentum = jnp.where(usable, momentum, 0)
    # The damping must stay positive, so a momentum above 1 is put into the velocity itself.
    boost = jnp.maximum(momentum / (1 - _LEAST_DAMPING), 1)
    return jnp.where(usable, boost * speed * along, 0), step, 1 - momentum / boost
