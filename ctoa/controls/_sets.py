"""Control sets for the minimum principle (P)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctoa._base.arrays import in_shapes
from ctoa._base.checks import require_kind, require_positive
from ctoa._base.leaves import as_matrix
from ctoa._factors.spectral import normalized, orthogonalized
from ctoa._iterate.reads import Reads
from ctoa._iterate.site import Site
from ctoa.controls._base import Steerer, Steering, descend
from ctoa.metrics import Identity, Metric


class ControlSet(Steerer):
    """A compact set of controls. Its `steer` gives the member of least `site.lie_derivative`."""


class Ellipsoid(ControlSet):
    """The controls with uᵀWu <= radius² (physics 6.7).

    Attributes:
        metric: W.
        radius: The length of a control on the boundary.
    """

    metric: Metric = Identity()
    radius: float | Array = 1.0

    def __check_init__(self) -> None:
        require_kind(Metric, "ctoa.metrics.Identity()", metric=self.metric)
        require_positive(radius=self.radius)

    def steer(self, site: Site, memory: Any) -> Steering:
        return descend(self.metric, site, memory, lambda power: self.radius / jnp.sqrt(power))


class _Polytope(ControlSet):
    radius: float | Array = 1.0

    def __check_init__(self) -> None:
        require_positive(radius=self.radius)

    @property
    def smooth(self) -> bool:
        return False

    @abc.abstractmethod
    def _corner(self, slope: Array) -> Array:
        """The member of the unit set that reaches furthest along the slope."""

    def steer(self, site: Site, memory: Any) -> Steering:
        slope = site.slope.flat
        radius = jnp.asarray(self.radius, slope.dtype)
        return Steering(site.slope.from_flat(-radius * self._corner(slope)))


class Box(_Polytope):
    """The controls with ‖u‖∞ <= radius. The steepest of them follows the signs of the slope."""

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def _corner(self, slope: Array) -> Array:
        return jnp.sign(slope)


class L1Ball(_Polytope):
    """The controls with ‖u‖₁ <= radius. The steepest of them moves one coordinate alone."""

    def _corner(self, slope: Array) -> Array:
        return jnp.where(jnp.arange(slope.size) == jnp.argmax(jnp.abs(slope)), jnp.sign(slope), 0)


class SpectralBall(ControlSet):
    """The controls in which each array of the variables has at most a given spectral norm.

    The steepest of them is the slope with all of its singular values made equal, which is done
    approximately, as in the Muon optimizer. For a vector it is the slope itself, and an array of
    more axes is folded into the squarest matrix. Each norm is such that entries are of size 1.
    """

    @property
    def reads(self) -> Reads:
        return Reads.LEAF

    def steer(self, site: Site, memory: Any) -> Steering:
        def steepest(slope: Array) -> Array:
            return -(max(as_matrix(slope.shape)) ** 0.5) * orthogonalized(slope)

        shapes, slope = site.local.problem.leaf_shapes, site.slope.x
        if shapes == (slope.shape,):
            x = steepest(slope)
        else:
            pieces = in_shapes(slope, shapes)
            x = jnp.concatenate([steepest(piece).ravel() for piece in pieces])
        others = jax.tree.map(lambda part: -normalized(part), site.slope)
        return Steering(dataclasses.replace(others, x=x))


class ConvexSet(ControlSet):
    """Any compact convex set with the origin inside it (physics 7.2, at the end).

    Attributes:
        minimizer: Maps a vector b to the member u of the set with the least b·u. Both have an entry
            for each flattened variable, and then for each constraint.
    """

    minimizer: Callable[[Array], Array]

    def __check_init__(self) -> None:
        if not callable(self.minimizer):
            raise TypeError(f"`minimizer` must be a function of a vector; got {self.minimizer!r}.")

    def steer(self, site: Site, memory: Any) -> Steering:
        slope = site.slope.flat
        control = jnp.asarray(self.minimizer(slope), slope.dtype)
        if control.shape != slope.shape:
            raise ValueError(
                f"`minimizer` returned shape {control.shape} for a slope of shape {slope.shape}. "
                "Return a vector of the same length."
            )
        return Steering(site.slope.from_flat(control))
