"""The standard problem, which is all that the loop and its parts see."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._base.arrays import over_all
from ctoa._base.devices import varied, varying_axes
from ctoa._problem.cones import Cones
from ctoa._problem.derivatives import Mode, gradient
from ctoa._problem.limits import Limits

Goal = Literal["minimum", "fit", "root"]


class Sizes(NamedTuple):
    """Those of each variable and of the cost, where the values show them to be tiny. Else 1."""

    variables: Array | float
    cost: Array | float


class Problem(eqx.Module):
    """Minimize f(x) over a real vector x within `bounds`, with g(x) within `limits` (4.1).

    `leaf_shapes` holds the shapes of the user's arrays, which lie one after another in x. If
    the `goal` is a fit or a root, the cost is a sum of squares, and aux is a pair with its
    `Squares` first. `is_quadratic` is set if the trace shows f to be quadratic and g linear.
    A problem has `sizes` if it has lifted kinks, whose derivatives tell nothing of their scale.
    Its last rows may lie in `cones`. It `has_plateaus` if it may be constant in a variable over a
    whole interval, as with `round` or `where`.
    """

    evaluate: Callable[[Array], tuple[Array, Array, Any]]
    bounds: Limits
    limits: Limits
    mode: Mode = eqx.field(static=True)
    leaf_shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    goal: Goal = eqx.field(default="minimum", static=True)
    is_quadratic: bool = eqx.field(default=False, static=True)
    sizes: Sizes | None = None
    cones: Cones = eqx.field(default=Cones(), static=True)
    has_plateaus: bool = eqx.field(default=False, static=True)

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self.bounds.lower.size

    @property
    def constraint_count(self) -> int:
        """The length of g, m."""
        return self.limits.lower.size

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and g. Where aux can be left out it is, as it may lack derivatives that they have."""
        return getattr(self.evaluate, "without_aux", self.evaluate)(x)[:2]

    def excess(self, rows: Array) -> Array:
        """g less the nearest values that are allowed."""
        excess, cones = self.limits.excess(rows), self.cones
        return cones.placed(excess, cones.excess(cones.among(rows))) if cones else excess

    def traced(self, x: Any) -> Any:
        """The jaxpr of `values`."""
        return jax.make_jaxpr(lambda x: self.values(x))(x)  # JAX would hash a bound method.

    def lift(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient, g and f: the integrals of motion (physics 5.14)."""

        def lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
            cost, constraints = self.values(x)
            return cost + jnp.sum(multipliers * constraints), (constraints, cost)

        slope, (constraints, cost) = gradient(lagrangian, self.mode)(x)
        return slope, constraints, cost

    def has_nan_limits(self) -> Array:
        sides = jax.tree.leaves((self.bounds, self.limits))
        return over_all(jnp.any, list(map(jnp.isnan, sides)))


class Residual(Problem):
    """A fit with its residuals as its constraints, so that an algebra finds their Jacobian."""

    @classmethod
    def of(cls, fit: Problem) -> Residual:
        x = jax.ShapeDtypeStruct((fit.size,), fit.bounds.lower.dtype)
        squares = jax.eval_shape(lambda x: fit.evaluate(varied(x, varying_axes(fit)))[2][0], x)
        none = np.full(squares.residuals.shape, np.inf, x.dtype)
        rows = Limits(-none, none, False, False, False)
        return cls(_ResidualRows(fit.evaluate), fit.bounds, rows, fit.mode, fit.leaf_shapes)

    def lift(self, x: Array, multipliers: Array) -> tuple[Array, Array, Any]:
        cost, residuals, squares = self.evaluate(x)
        return jnp.zeros_like(x), residuals, (cost, squares)


class _ResidualRows(eqx.Module):
    evaluate: Callable[[Array], tuple[Array, Array, Any]]

    def __call__(self, x: Array) -> tuple[Array, Array, Any]:
        cost, _, (squares, _) = self.evaluate(x)
        squares = jax.tree.map(lambda part: part.astype(x.dtype), squares)
        return cost, squares.residuals, squares
