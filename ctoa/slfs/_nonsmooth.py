"""SLFs that are maxima of smooth functions of the gradient, and what they do at a tie."""

import abc
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctoa._base.devices import while_loop
from ctoa._base.precision import HALF_PRECISION
from ctoa._base.pytrees import choose
from ctoa._iterate.local import ROUNDINGS, Local
from ctoa._iterate.reads import Reads
from ctoa._iterate.residuals import Residuals
from ctoa._iterate.units import Units
from ctoa._problem.standard import Problem
from ctoa.dynamics import Dynamics, Point, Position, State
from ctoa.slfs._base import SLF, require_dynamics

Ties = Literal["unbiased", "worst", "best"]
_MAX_SWEEPS = 200
_MAX_ENUMERATED = 8


class Nonsmooth(SLF):
    """A function of the gradient with kinks. Its clock picks the subgradient ζ at a kink.

    With the Hessian as the metric, ζ drains S at a rate proportional to sqrt(ζᵀHζ).

    Attributes:
        ties: "unbiased" weighs the tied pieces equally (coordinate 32). "worst" takes the
            subgradient with the slowest rate, whose control drains every tied piece (physics 7.2).
            "best" takes the one with the fastest (7.4).
    """

    ties: Ties = eqx.field(default="unbiased", static=True, kw_only=True)
    takes_constraints: ClassVar[bool] = False
    smooth: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.ties not in ("unbiased", "worst", "best"):
            raise ValueError(f'`ties` must be "unbiased", "worst" or "best"; got {self.ties!r}.')

    @abc.abstractmethod
    def _of(self, gradient: Array, choice: Array, problem: Problem) -> Array:
        """S, written so that its derivative at a kink is the subgradient that `choice` names."""

    @abc.abstractmethod
    def _unbiased(self, gradient: Array, problem: Problem) -> Array:
        """The choice in the middle of the subdifferential."""

    @abc.abstractmethod
    def _corner(self, gradient: Array, direction: Array, problem: Problem) -> Array:
        """The choice whose subgradient reaches furthest in a direction."""

    @abc.abstractmethod
    def _is_tied(self, gradient: Array, problem: Problem) -> Array: ...

    @abc.abstractmethod
    def _fastest(self, gradient: Array, choice: Array, local: Local) -> Array:
        """The corner with the greatest ζᵀHζ."""

    def check(self, dynamics: Dynamics) -> None:
        require_dynamics(self, dynamics, Position, "depends on the gradient alone")

    def __call__(self, state: State, clock: Array, problem: Problem) -> Array:
        return self._of(free_gradient(state, problem), clock, problem)

    def start(self, point: Point, problem: Problem, units: Units) -> tuple[Point, Array]:
        return self.confine(point, problem), self._unbiased(point.x, problem)

    def advance(
        self, clock: Array, local: Local, residuals: Residuals, tol: Array, stuck: Array
    ) -> tuple[State, Array]:
        gradient = lax.stop_gradient(free_gradient(local.state, local.problem))
        choice = self._unbiased(gradient, local.problem)
        if self.ties == "worst":
            choice = self._slowest(gradient, choice, local)
        elif self.ties == "best":
            choice = self._fastest(gradient, choice, local)
        return local.state, choice

    def _subgradient(self, gradient: Array, choice: Array, local: Local) -> tuple[Array, Array]:
        """ζ and Hζ."""
        zeta = jax.grad(self._of)(gradient, choice, local.problem)
        zeta = jnp.where(gradient == local.state.gradient, zeta, 0)  # A bound holds the others.
        return lax.stop_gradient((zeta, local.derivatives.hessian_times(zeta)))

    def _slowest(self, gradient: Array, choice: Array, local: Local) -> Array:
        """Minimize ζᵀHζ over the subdifferential, by the method of Frank and Wolfe."""

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            choice, sweeps, _ = carry
            zeta, pull = self._subgradient(gradient, choice, local)
            corner = self._corner(gradient, -pull, local.problem)
            other, other_pull = self._subgradient(gradient, corner, local)
            gap = jnp.sum((zeta - other) * pull)
            curvature = jnp.sum((zeta - other) * (pull - other_pull))
            improves = gap > HALF_PRECISION(local.eps) * jnp.abs(jnp.sum(zeta * pull))
            share = jnp.where(improves, gap / jnp.maximum(curvature, gap), 0)
            return choice + share * (corner - choice), sweeps + 1, improves & (sweeps < _MAX_SWEEPS)

        start = choice, jnp.zeros_like(choice, jnp.int32, shape=())
        tied = self._is_tied(gradient, local.problem)
        return while_loop(lambda carry: carry[2], sweep, (*start, tied))[0]


class L1Norm(Nonsmooth):
    """S = ‖∇f‖₁, whose subgradient is the sign of the gradient (physics 7.3).

    An entry that is zero is a tie between its two signs. The "best" rule tries every pattern of
    signs for up to eight such entries, and leaves any further ones unbiased.
    """

    @property
    def reads(self) -> Reads:
        return Reads.LEAF if self.ties == "unbiased" else Reads.FUNCTION

    def _of(self, gradient: Array, choice: Array, problem: Problem) -> Array:
        return jnp.sum(jnp.where(gradient == 0, choice, jnp.sign(gradient)) * gradient)

    def _unbiased(self, gradient: Array, problem: Problem) -> Array:
        return jnp.zeros_like(gradient)

    def _corner(self, gradient: Array, direction: Array, problem: Problem) -> Array:
        return jnp.where(gradient == 0, jnp.where(direction < 0, -1, 1), 0).astype(gradient.dtype)

    def _is_tied(self, gradient: Array, problem: Problem) -> Array:
        return jnp.any(gradient == 0)

    def _fastest(self, gradient: Array, choice: Array, local: Local) -> Array:
        tied = local.state.gradient == 0
        place = jnp.cumsum(tied, dtype=jnp.int32) - 1
        tied &= place < _MAX_ENUMERATED

        def rate_next(pattern: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            signs = jnp.where(tied, 2 * ((pattern >> place) & 1) - 1, 0).astype(choice.dtype)
            zeta, pull = self._subgradient(gradient, signs, local)
            rate = jnp.sum(zeta * pull)
            return choose(rate > best[0], (rate, signs), best)

        patterns = jnp.where(jnp.any(tied), 1 << jnp.sum(tied, dtype=jnp.int32), 0)
        start = jnp.full_like(choice, -jnp.inf, shape=()), choice
        return lax.fori_loop(0, patterns, rate_next, start)[1]


class Maximum(Nonsmooth):
    """The largest of several pieces. A choice is a weight for each."""

    @abc.abstractmethod
    def _pieces(self, gradient: Array, problem: Problem) -> Array: ...

    @property
    def reads(self) -> Reads:
        return Reads.GRADIENT if self.ties == "unbiased" else Reads.FUNCTION

    def _leaders(self, gradient: Array, problem: Problem) -> Array:
        pieces = self._pieces(gradient, problem)
        return pieces >= (1 - ROUNDINGS * float(jnp.finfo(pieces.dtype).eps)) * jnp.max(pieces)

    def _of(self, gradient: Array, choice: Array, problem: Problem) -> Array:
        leaders = self._leaders(gradient, problem)
        weights = jnp.where(leaders, choice, 0)
        weights = jnp.where(jnp.any(weights > 0), weights, leaders)
        return jnp.sum(weights * self._pieces(gradient, problem)) / jnp.sum(weights)

    def _unbiased(self, gradient: Array, problem: Problem) -> Array:
        weights = self._leaders(gradient, problem).astype(gradient.dtype)
        return weights / jnp.maximum(jnp.sum(weights), 1)

    def _corner(self, gradient: Array, direction: Array, problem: Problem) -> Array:
        reach = jax.jvp(lambda g: self._pieces(g, problem), (gradient,), (direction,))[1]
        furthest = jnp.argmax(jnp.where(self._leaders(gradient, problem), reach, -jnp.inf))
        return jax.nn.one_hot(furthest, reach.size, dtype=gradient.dtype)

    def _is_tied(self, gradient: Array, problem: Problem) -> Array:
        return jnp.sum(self._leaders(gradient, problem)) > 1

    def _fastest(self, gradient: Array, choice: Array, local: Local) -> Array:
        """Try each tied piece."""

        def rate_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            untried, rates = carry
            this = jnp.arange(untried.size) == jnp.argmax(untried)
            zeta, pull = self._subgradient(gradient, this.astype(gradient.dtype), local)
            return untried & ~this, jnp.where(this, jnp.sum(zeta * pull), rates)

        leaders = choice > 0
        untried = leaders & self._is_tied(gradient, local.problem)
        start = untried, jnp.where(leaders, choice, -jnp.inf)
        rates = while_loop(lambda carry: jnp.any(carry[0]), rate_next, start)[1]
        return jax.nn.one_hot(jnp.argmax(rates), rates.size, dtype=gradient.dtype)


class MaxSquare(Maximum):
    """S = maxᵢ (∂ᵢf)² / 2 (coordinate 26), which picks the coordinate of Gauss and Southwell."""

    def _pieces(self, gradient: Array, problem: Problem) -> Array:
        return gradient**2 / 2


class MaxNorm(Maximum):
    """S = ‖∇f‖∞ (coordinate 40): the same coordinate, with the sign of its slope."""

    def _pieces(self, gradient: Array, problem: Problem) -> Array:
        return jnp.sign(gradient) * gradient


def free_gradient(state: State, problem: Problem) -> Array:
    """The gradient, without the entries that a bound holds back."""
    held = problem.bounds.room(state.x, -state.gradient) <= 0
    return jnp.where(held, 0, state.gradient) if problem.bounds.any_limit else state.gradient
