"""The SLF at the current iterate. The loop builds it anew each step, for the parts."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import over_all
from ctoa._base.precision import EpsTo
from ctoa._iterate.local import ROUNDINGS, Local, lifted_state, normalized, weighted_state
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Dynamics, Point, State

# The multipliers are divided by the cost's, which therefore stays above this.
_LEAST_COST_MULTIPLIER = EpsTo(0.75)


class Landscape(Protocol):
    """What a site and a step rule ask of S. `ctoa.slfs.SLF` says what each method does."""

    def __call__(self, state: State, clock: Any, problem: Problem) -> Array: ...
    def confine(self, point: Point, problem: Problem) -> Point: ...
    def settle(self, state: State, clock: Any, problem: Problem) -> State: ...
    def admit(self, site: Site, move: Control) -> Control: ...
    def longest_step(self, site: Site, control: Control) -> Array: ...
    def excuses(self, site: Site, state: State) -> Array: ...
    def weigh(self, site: Site, control: Control) -> Site: ...


@dataclass(frozen=True)
class Site:
    """An SLF at one point, along given dynamics: all that a control law and a step rule see.

    Attributes:
        local: The problem at this point.
        slf: The search Lyapunov function S.
        clock: The SLF's time.
        dynamics: The dynamics F.
        value: S here.
        partials: ∂S/∂q, by coordinate of the lifted state.
        slope: The part of the Lie derivative that the control causes is `slope.dot(control)`.
            The entry of a variable that a bound holds back is zero.
        drift: The Lie derivative under no control, or None if the dynamics have no drift.
        optimal: Whether the first-order conditions hold to the tolerance.
        resting: Whether the solve ends here unless negative curvature shows a way on.
        stuck: Whether the last step went nowhere, or ran away while infeasible.
        active: Whether a step is wanted at all. An inner loop must not run otherwise.
        unrolled: Whether the step will be differentiated. An inner `while_loop` cannot be, so it
            should only make its choice, which is then replayed outside it.
        minimize: `ctoa.minimize`, unless the part is shown only one leaf's gradient.
        reuses: Whether a jump should end on a whole `State`, which the next step then need not
            evaluate. Only built-in parts are asked for that.
    """

    local: Local
    slf: Landscape
    clock: Any
    dynamics: Dynamics
    value: Array
    partials: State
    slope: Control
    drift: Array | None
    optimal: Array
    resting: Array
    stuck: Array
    active: Array
    unrolled: bool
    minimize: Any
    reuses: bool = False

    @classmethod
    def at(
        cls,
        local: Local,
        slf: Landscape,
        clock: Any,
        dynamics: Dynamics,
        *,
        optimal: Array,
        resting: Array,
        stuck: Array,
        active: Array,
        unrolled: bool = False,
        minimize: Any = None,
        reuses: bool = False,
    ) -> Site:
        state, problem = local.state, local.problem
        value, rate = jax.linearize(lambda q: slf(q, clock, problem), state)
        one, like = jnp.ones_like(value), Control.zero(state)
        (partials,) = jax.linear_transpose(rate, state)(one)
        # Transposing the two maps as one skips each coordinate that S ignores, so an SLF of the
        # cost alone never pays for a product with the Hessian.
        (slope,) = jax.linear_transpose(lambda u: rate(local.lift(dynamics.rates(state, u))), like)(
            one
        )
        held = problem.bounds.room(state.x, -slope.x) <= 0
        slope = dataclasses.replace(slope, x=jnp.where(held, 0, slope.x))
        drift = dynamics.drift(state)
        return cls(
            local,
            slf,
            clock,
            dynamics,
            value,
            partials,
            slope,
            None if drift is None else rate(local.lift(drift)),
            optimal,
            resting,
            stuck,
            active,
            unrolled,
            minimize,
            reuses,
        )

    def seen_by(self, slf: Landscape, clock: Any) -> Site:
        """The same place, under another SLF or at another time."""
        flags = ("optimal", "resting", "stuck", "active", "unrolled", "minimize", "reuses")
        kept = {name: getattr(self, name) for name in flags}
        return Site.at(self.local, slf, clock, self.dynamics, **kept)

    @property
    def state(self) -> State:
        return self.local.state

    @property
    def noise(self) -> Array:
        """The rounding error to expect in S."""
        errors = jax.tree.map(
            lambda a, b: jnp.abs(a * b).ravel(), self.partials, self.local.rounding
        )
        own = ROUNDINGS * self.local.eps * jnp.abs(self.value)
        return own + over_all(jnp.sum, jax.tree.leaves(errors))

    def lie_derivative(self, control: Control) -> Array:
        """The rate of change of S under the control."""
        steered = self.slope.dot(control)
        return steered if self.drift is None else steered + self.drift

    def move(self, control: Control, time: Array | float) -> Control:
        """The change of the steered coordinates when the control is held for that time."""
        return self.dynamics.move(self.state.point, control, time)

    def reach(self, move: Control) -> Point:
        """The point after a move, kept within the domain of S."""
        point = self.state.point.moved(move)
        if point.cost_multiplier is not None:
            weight = jnp.maximum(point.cost_multiplier, _LEAST_COST_MULTIPLIER(self.local.eps))
            point = dataclasses.replace(point, cost_multiplier=weight)
        return self.slf.confine(point, self.local.problem)

    def trial(self, move: Control) -> tuple[State, Array]:
        """The state after a move, and S there (physics 5.17)."""
        problem, reached = self.local.problem, self.reach(move)
        point = normalized(reached)
        state = lifted_state(problem, point, problem.lift(point.x, point.multipliers))
        state = self.slf.settle(weighted_state(state, reached.cost_multiplier), self.clock, problem)
        return state, self.slf(state, self.clock, problem)
