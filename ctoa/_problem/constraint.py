"""`Constraint`, and the reading of the `constraints` argument."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import sparse

from ctoa._base.checks import warn
from ctoa._problem.limits import Limits, read_limits, read_side

# A product with this many entries costs less than a step's other work, however sparse it is.
_CHEAP_MATRIX = 4096
# SciPy's. A "jac" is accepted and not used, as derivatives come from JAX.
_DICT_KEYS = "type", "fun", "args", "jac"


class Constraint(eqx.Module):
    """The condition `lower <= fn(x, *args) <= upper`, entry by entry.

    Attributes:
        fn: A pure JAX function that returns a real array of any shape.
        lower: A scalar or an array that broadcasts to that shape. It may be traced.
        upper: Likewise. An entry with `lower == upper` is an equality.
        name: What `Solution.message` calls it. By default that is its place in `constraints`.
    """

    fn: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = math.inf
    name: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"The first argument of `Constraint` must be a function of x; got {self.fn!r}."
            )
        if not isinstance(self.name, str | None):
            raise TypeError(f"`name` of a `Constraint` must be a string; got {self.name!r}.")


class _WithOwnArgs(eqx.Module):
    """A SciPy constraint function, which never sees the objective's `args`."""

    fn: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __call__(self, x: Any, *_: Any) -> Any:
        return self.fn(x, *self.args)


class _Linear(eqx.Module):
    times: Callable[[Array], Array]
    columns: int

    def __call__(self, x: Array, *_: Any) -> Array:
        if not eqx.is_array(x) or x.size != self.columns:
            raise ValueError(
                f"A LinearConstraint in `constraints` has {self.columns} columns, so `x0` "
                "must be one array with that many entries."
            )
        return self.times(x.ravel())


def _dense_product(matrix: Any, x: Array) -> Array:
    return jnp.asarray(matrix, x.dtype) @ x


def _linear(matrix: Any) -> _Linear:
    """A large sparse matrix becomes a constant, so that its pattern is found.

    Any other stays an argument, which can change with no new compilation.
    """
    entries = sparse.coo_array(matrix)
    rows, columns = entries.shape
    if rows * columns <= _CHEAP_MATRIX or entries.nnz > rows * columns / 4:
        return _Linear(Partial(_dense_product, entries.toarray().astype(float)), columns)

    def times(x: Array) -> Array:
        return jax.ops.segment_sum(entries.data.astype(x.dtype) * x[entries.col], entries.row, rows)

    return _Linear(times, columns)


def _as_constraint(item: Any, name: str) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if isinstance(item, dict):
        if unknown := [key for key in item if key not in _DICT_KEYS]:
            raise ValueError(
                f"{name} has the unknown key {unknown[0]!r}. The keys of a constraint dict are "
                f"{', '.join(map(repr, _DICT_KEYS))}."
            )
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(f"{name} is a dict, so it needs a 'fun', and 'type' 'eq' or 'ineq'.")
        upper = 0.0 if kind == "eq" else math.inf
        return Constraint(_WithOwnArgs(item["fun"], tuple(item.get("args", ()))), 0.0, upper)
    if np.any(getattr(item, "keep_feasible", False)):
        from scipy.optimize import OptimizeWarning  # It is loaded, as the item came from there.

        warn(
            f"`keep_feasible` of {name} is ignored: the iterates keep within `bounds`, and may "
            "violate a constraint on the way. State the functions' domain with `bounds`.",
            OptimizeWarning,
        )
    if hasattr(item, "lb") and hasattr(item, "A"):
        return Constraint(_linear(item.A), item.lb, item.ub)
    if hasattr(item, "lb") and hasattr(item, "fun"):
        return Constraint(_WithOwnArgs(item.fun), np.squeeze(item.lb), np.squeeze(item.ub))
    raise TypeError(
        f"{name} is a {type(item).__name__}. Wrap a function with its limits, as in "
        "ctoa.Constraint(fn, lower=0), or pass a SciPy constraint."
    )


def listed(constraints: Any) -> Sequence[Any]:
    if constraints is None:
        return ()
    return constraints if isinstance(constraints, list | tuple) else [constraints]


def names_of(constraints: Any) -> tuple[str | None, ...]:
    return tuple(c.name if isinstance(c, Constraint) else None for c in listed(constraints))


def read_constraints(
    constraints: Any, dtype: np.dtype
) -> tuple[tuple[Callable[..., Any], ...], tuple[Limits, ...]]:
    """The functions and their limits, which are not yet broadcast to the functions' shapes."""
    functions, limits = [], []
    for index, item in enumerate(listed(constraints)):
        name = f"`constraints[{index}]`"
        constraint = _as_constraint(item, name)
        lower = read_side(constraint.lower, -math.inf, f"`lower` of {name}")
        upper = read_side(constraint.upper, math.inf, f"`upper` of {name}")
        functions.append(constraint.fn)
        limits.append(read_limits(lower, upper, dtype, name))
    return tuple(functions), tuple(limits)
