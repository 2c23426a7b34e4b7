"""What the loop asks of a search Lyapunov function."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ctoa._iterate.local import Local
from ctoa._iterate.reads import Reads
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.site import Site
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem
from ctoa.dynamics import Control, Dynamics, Point, State


class Polish:
    """How an SLF keeps what it adds to the problem from changing the answer. Most add nothing."""

    def first_units(self, problem: Problem, x: Array, units: Units) -> Units:
        """The units by which the start is moved into the domain of S."""
        return units

    def resumes(self, clock: Any, tol: Array) -> Array:
        """Whether a solve with this first clock begins with its polish."""
        return jnp.zeros_like(tol, bool)

    def is_optimal(self, slf: SLF, clock: Any, local: Local, usual: Array, tol: Array) -> Array:
        """Whether the point is on the target. `usual` says whether the KKT conditions hold."""
        return usual if slf.stop is None else slf(local.state, clock, local.problem) <= slf.stop

    def cold(self, clock: Any) -> Any:
        """The clock of a solve that has no warm start, so that nothing is compiled for one."""
        return clock

    def timed(self, clock: Any, on: Array | None) -> Any:
        """The clock for a step that is one of the polish, or is not. With None, as it is kept."""
        return clock

    def is_due(self, site: Site, control: Control, tol: Array) -> Array:
        """Whether the control would still make a difference, at a point that is optimal."""
        return jnp.array(False)

    def is_astray(self, site: Site, control: Control, length: Array) -> Array:
        """Whether a step of this length shows that the polish of a warm start cannot go on."""
        return jnp.array(False)

    def release(self, clock: Any, point: Point, problem: Problem) -> tuple[Point, Any]:
        """The next point and clock, after the polish of a warm start has failed."""
        return point, clock

    def onto_active_set(
        self, site: Site, point: Point, tol: Array, early: Array
    ) -> tuple[Point, Array]:
        """The next point, put on the limits that it is heading for, and whether any was moved.

        Before the polish has begun, that is done only if `early`, and if the end is in sight.
        """
        return point, jnp.array(False)


class SLF(eqx.Module):
    """A function S(q, t) of the lifted state that is least on the target (physics 5.1).

    Only `__call__` has to be written, and its derivatives come from autodiff. Only differences of
    S are used, so its least value need not be known. By default S does not depend on time, and
    steps are projected onto the bounds.

    Attributes:
        takes_constraints: Whether S responds to constraints other than bounds.
        vanishes: Whether S is zero on the target, which some step rules rely on.
        smooth: Whether the control changes continuously, so that there is a flow.
    """

    takes_constraints: ClassVar[bool] = True
    vanishes: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    _polish: ClassVar[Polish] = Polish()

    @property
    def reads(self) -> Reads:
        """How much of the problem it has to see."""
        return Reads.FUNCTION

    @property
    def stop(self) -> float | Array | None:
        """A value of S to stop at in place of the test by `tol`, if S bounds the KKT error."""
        return None

    def check(self, dynamics: Dynamics) -> None:
        """Raise an error that says why, if S cannot work with these dynamics."""

    def check_problem(self, problem: Problem) -> None:
        """Raise an error that says why, if S does not fit this problem."""

    @abc.abstractmethod
    def __call__(self, state: State, clock: Any, problem: Problem) -> Array:
        """S at a state. `clock` is the SLF's time: a pytree of arrays, or None."""

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, Any]:
        """The first point and the first clock, before any function has been evaluated there.

        `units` are all unknown, unless the solve has stalled and is beginning afresh.
        """
        return self.confine(point, problem), None

    def fallback(self, clock: Any, problem: Problem) -> Any:
        """Another first clock for a last attempt from `x0`, or None if none is worth trying."""
        return None

    def remember(self, clock: Any) -> dict[str, Array]:
        """The numbers of a last clock that a warm start should get, in the user's units."""
        return {}

    def resume(
        self,
        point: Point,
        bound_multipliers: Array,
        memory: dict[str, Array],
        problem: Problem,
        units: Units,
    ) -> tuple[Point, Any]:
        """Like `start`, from an earlier solution. `memory` may come from another SLF."""
        return self.start(point, problem, units)

    def advance(
        self, clock: Any, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, Any]:
        """Move time on, before a step. `stuck` says that S, as it is, leads nowhere."""
        return local.state, clock

    def at_time(self, clock: Any, local: Local, time: Array) -> Any:
        """The clock along a flow, from the one that `advance` gave at its start."""
        return clock

    def weigh(self, site: Site, control: Control) -> Site:
        """The site at which the step is chosen, for an S that adapts to the control."""
        return site

    def excuses(self, site: Site, state: State) -> Array:
        """Whether `Backtracking` may accept this trial state although S has not fallen."""
        return jnp.array(False)

    def follow(self, site: Site, control: Control) -> Any:
        """The clock after a step along the control."""
        return site.clock

    def longest_step(self, site: Site, control: Control) -> Array:
        """How long the control can be held before the state leaves the domain of S."""
        return jnp.full_like(site.value, jnp.inf)

    def admit(self, site: Site, move: Control) -> Control:
        """A nearby move that stays in the domain of S."""
        x, bounds = site.state.x, site.local.problem.bounds
        if not bounds.any_limit:
            return move
        moved = x + move.x
        inside = bounds.clip(moved)
        # Twice the overshoot's rounding, so that the step lands on the bound and not just short.
        overshoot = 1 + 2 * site.local.eps
        return dataclasses.replace(
            move, x=jnp.where(inside == moved, move.x, (inside - x) * overshoot)
        )

    def confine(self, point: Point, problem: Problem) -> Point:
        """Put a point into the domain of S, before the problem's functions see it."""
        return dataclasses.replace(point, x=problem.bounds.clip(point.x))

    def settle(self, state: State, clock: Any, problem: Problem) -> State:
        """Lower S at a trial state by whatever needs no new evaluation."""
        return state


def require_dynamics(slf: SLF, dynamics: Dynamics, kind: type[Dynamics], reason: str) -> None:
    """Refuse dynamics that have other coordinates than those of `kind`."""
    if dynamics.further_coordinates != kind().further_coordinates:
        raise ValueError(
            f"The SLF {type(slf).__name__} {reason}, so it cannot work with `dynamics` "
            f"{type(dynamics).__name__}. Use ctoa.dynamics.{kind.__name__}()."
        )


class FromFunction(SLF):
    """A plain function of the lifted state, as an SLF."""

    fn: Callable[[State], Array]

    def __call__(self, state: State, clock: Any, problem: Problem) -> Array:
        value = jnp.asarray(self.fn(state))
        if value.shape != ():
            raise ValueError(f"`slf` must return a scalar, but returned shape {value.shape}.")
        return value.astype(state.x.dtype)


def polish_of(slf: SLF) -> Polish:
    return slf._polish
