"""The problem at one point, whatever the method: its lifted state, derivatives and sizes."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._algebra.base import Algebra, Derivatives, Lifted
from ctoa._base.arrays import irregular
from ctoa._iterate.units import Units, revise
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Point, State
from ctoa.dynamics._state import coordinates

# A sum counts as exact to this many roundings of its terms.
ROUNDINGS = 4


def lifted_state(problem: Problem, point: Point, lifted: tuple[Array, Array, Array]) -> State:
    gradient, constraints, cost = lifted
    return State(
        **coordinates(point),
        gradient=gradient,
        constraints=constraints,
        violation=problem.excess(constraints),
        cost=cost,
    )


def normalized(point: Point) -> Point:
    """The same point with a cost multiplier of 1, which is how the problem's functions see it."""
    if point.cost_multiplier is None:
        return point
    multipliers = point.multipliers / point.cost_multiplier
    return dataclasses.replace(point, multipliers=multipliers, cost_multiplier=None)


def weighted_state(state: State, weight: Array | None) -> State:
    if weight is None:
        return state
    scaled = {"multipliers": weight * state.multipliers, "gradient": weight * state.gradient}
    return dataclasses.replace(state, cost_multiplier=weight, **scaled)


@dataclass(frozen=True)
class Local:
    """The problem at one point.

    Attributes:
        problem: The standard problem.
        state: The lifted state.
        derivatives: The Lagrangian's Hessian and the constraints' Jacobian.
        cost_gradient: The gradient of the cost alone.
        units: The problem's natural sizes.
        curvatures: The size of each row of the Hessian.
        row_norms: The size of each row of the Jacobian.
        rounding: The rounding error to expect in each coordinate of the state.
        noise: That which has been measured in the cost, or None where none ever is.
        doubt: How far the cost may rise in a step along which its slope says that it falls.
        cost_terms: How much of the cost all of x accounts for, whatever the variables' units.
        stray: The part of the cones' multipliers that has the wrong sign.
    """

    problem: Problem
    state: State
    derivatives: Derivatives
    cost_gradient: Array
    units: Units
    curvatures: Array
    row_norms: Array
    rounding: State
    noise: Array | None = None
    doubt: Array | float = 0.0
    cost_terms: Array | float = 0.0
    stray: Array | float = 0.0

    @classmethod
    def at(cls, problem: Problem, algebra: Algebra, point: Point, units: Units) -> Local:
        """The problem at the point, with its cost multiplier taken to 1."""
        point = normalized(point)
        return cls.of(problem, point, units, *algebra.expand(problem, point.x, point.multipliers))

    @classmethod
    def of(
        cls, problem: Problem, point: Point, units: Units, lifted: Lifted, derivatives: Derivatives
    ) -> Local:
        state = lifted_state(problem, point, lifted)
        cost_gradient = state.gradient - derivatives.transpose_times(state.multipliers)
        gradient_terms, linear_terms = derivatives.magnitudes(state.x, state.multipliers)
        gradient_terms += jnp.abs(cost_gradient)
        cones = problem.cones
        constraint_terms = cones.pooled(linear_terms + jnp.abs(state.constraints))
        units, curvatures, rows, cost_terms = revise(
            units, problem, state, cost_gradient, derivatives, gradient_terms, linear_terms
        )

        terms = State(
            **jax.tree.map(jnp.abs, coordinates(state)),
            gradient=gradient_terms,
            constraints=constraint_terms,
            violation=constraint_terms,
            cost=jnp.abs(state.cost) + jnp.sum(jnp.abs(cost_gradient * state.x)),
        )
        precision = ROUNDINGS * float(jnp.finfo(point.x.dtype).eps)
        rounding = jax.tree.map(lambda term: precision * term, lax.stop_gradient(terms))
        sizes = units, curvatures, rows, rounding
        stray = -cones.excess(-cones.among(state.multipliers)) if cones else 0.0
        return cls(
            problem, state, derivatives, cost_gradient, *sizes, cost_terms=cost_terms, stray=stray
        )

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.state.x.dtype).eps)

    @property
    def row_sizes(self) -> Array:
        """The largest entry in each row of J, or 1. Unlike the units, it is constant if J is."""
        free = jnp.where(self.problem.bounds.equal, 0, jnp.ones_like(self.state.x))
        sizes = lax.stop_gradient(self.problem.cones.pooled(self.derivatives.row_norms(free)[1]))
        return jnp.where(sizes > 0, sizes, 1)

    @property
    def on_plateau(self) -> Array:
        """The variables in which no function has a first or a second derivative."""
        columns = self.derivatives.transpose_times(irregular(self.state.multipliers))
        return (self.state.gradient == 0) & (columns == 0) & (self.curvatures == 0)

    @property
    def binding(self) -> Array:
        """The constraints whose violation changes as they do."""
        return self.problem.limits.equal | (self.state.violation != 0)

    def weighted(self, cost_multiplier: Array | None) -> Local:
        """The same, with the Lagrangian scaled to a cost multiplier. The derivatives are not."""
        state, rounding = (weighted_state(q, cost_multiplier) for q in (self.state, self.rounding))
        if cost_multiplier is not None:
            rounding = dataclasses.replace(rounding, cost_multiplier=self.eps * cost_multiplier)
        return dataclasses.replace(self, state=state, rounding=rounding)

    def lift(self, rates: Control) -> State:
        """The rate of change of the whole state, from those of the steered coordinates (4.2)."""
        derivatives, weight = self.derivatives, self.state.cost_multiplier
        constraints = derivatives.jacobian_times(rates.x)
        gradient = derivatives.hessian_times(rates.x)
        if weight is not None:
            gradient = weight * gradient + rates.cost_multiplier * self.cost_gradient
        return State(
            **coordinates(rates),
            gradient=gradient + derivatives.transpose_times(rates.multipliers),
            constraints=constraints,
            violation=jnp.where(self.binding, constraints, 0),
            cost=jnp.sum(self.cost_gradient * rates.x),
        )
