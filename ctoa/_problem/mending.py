"""Mends the things in a user's program that JAX would otherwise get wrong in a solve.

A product that was traced earlier, or in a custom rule that is traced later, misses the precision
that is set while the functions are traced. And JAX's reverse mode forgets that a broadcast with
unsorted dimensions transposes. The slope of a `max` goes to the operands that equal it, and so to
none if XLA computes them a second time and rounds them in another way.
"""

import collections
import functools
import operator
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core, linear_util

_PRODUCTS = frozenset({"conv_general_dilated", "dot_general", "ragged_dot_general"})
_EXTREMES = frozenset({"max", "min", "reduce_max", "reduce_min"})


class Mends(NamedTuple):
    """What is wanted.

    Attributes:
        precision: That of each product that has none.
        extremes: Whether each `max` and `min` is made to keep its slope. That hides it from lifting
            and costs time, and so is left for the kinks that stay.
    """

    precision: str
    extremes: bool = False


# What became of each jaxpr, or None if nothing. JAX's caches, and ours, know the body of a jitted
# function by its identity.
_mended: dict[Mends, weakref.WeakKeyDictionary[Any, Any]] = collections.defaultdict(
    weakref.WeakKeyDictionary
)


def mended(program: Any, mends: Mends) -> Any:
    """The same jaxpr, mended at any depth."""
    known = _mended[mends]
    if program not in known:
        equations = [new for old in program.eqns for new in _equations(old, mends)]
        is_same = all(map(operator.is_, equations, program.eqns, strict=True))
        known[program] = None if is_same else program.replace(eqns=equations)
    return known[program] or program


def _equations(equation: Any, mends: Mends) -> list[Any]:
    name, settings = equation.primitive.name, equation.params
    if name == "broadcast_in_dim":
        axes = tuple(settings["broadcast_dimensions"])
        return [equation] if axes == tuple(sorted(axes)) else _transposed_first(equation, axes)
    if name in _EXTREMES and mends.extremes:
        return [_with_sure_slope(equation)]
    if name in _PRODUCTS and settings["precision"] is None:
        changes = {"precision": _as_setting(mends.precision)}
    else:
        changes = {k: new for k, v in settings.items() if (new := _inside(v, mends)) is not v}
    return [equation.replace(params=settings | changes) if changes else equation]


def _inside(value: Any, mends: Mends) -> Any:
    """A setting, with the jaxprs in it mended, and those that its rules will trace."""
    if isinstance(value, tuple):
        parts = [_inside(part, mends) for part in value]
        is_same = all(map(operator.is_, parts, value, strict=True))
        return value if is_same else getattr(value, "_make", tuple)(parts)
    if isinstance(value, linear_util.WrappedFun):

        def rule(*arguments: Any) -> Any:
            with jax.default_matmul_precision(mends.precision):
                return _inside(value.call_wrapped(*arguments), mends)

        return linear_util.wrap_init(rule, debug_info=value.debug_info)
    return mended(value, mends) if isinstance(value, core.Jaxpr) else value


def _as_setting(precision: str) -> Any:
    vector = jax.ShapeDtypeStruct((1,), np.float32)
    with jax.default_matmul_precision(precision):
        return jax.make_jaxpr(lambda a: lax.dot(a, a))(vector).eqns[0].params["precision"]


def _transposed_first(broadcast: Any, axes: tuple[int, ...]) -> list[Any]:
    order = {"permutation": tuple(np.argsort(axes).tolist())}
    turned = [core.Var(lax.transpose_p.abstract_eval(broadcast.invars[0].aval, **order)[0])]
    settings = broadcast.params | {"broadcast_dimensions": tuple(sorted(axes))}
    return [
        broadcast.replace(primitive=lax.transpose_p, params=order, outvars=turned),
        broadcast.replace(invars=turned, params=settings),
    ]


def _with_sure_slope(extreme: Any) -> Any:
    aval, name = extreme.outvars[0].aval, extreme.primitive.name
    operands, axes = [value.aval for value in extreme.invars], extreme.params.get("axes")
    is_here = aval.sharding.mesh == jax.sharding.get_abstract_mesh()
    if not (is_here and jnp.issubdtype(aval.dtype, np.floating) and operands[0].size):
        return extreme
    form = _of_two if axes is None else functools.partial(_over_axes, axes)
    (call,) = jax.make_jaxpr(jax.jit(functools.partial(form, name.endswith("max"))))(*operands).eqns
    return call.replace(invars=extreme.invars, outvars=extreme.outvars)


def _of_two(is_max: bool, a: Array, b: Array) -> Array:
    """An operand that beats the other is selected. Ties and NaN are left to the primitive."""
    beats, extreme = (lax.gt, lax.max) if is_max else (lax.lt, lax.min)
    return jnp.where(beats(a, b), a, jnp.where(beats(b, a), b, extreme(a, b)))


def _over_axes(axes: tuple[int, ...], is_max: bool, array: Array) -> Array:
    """The mean of the entries that tie. Its index makes sure that there is one."""
    kept = [size for axis, size in enumerate(array.shape) if axis not in axes]
    rows = jnp.moveaxis(array, axes, range(-len(axes), 0)).reshape(*kept, -1)
    keys = lax.stop_gradient(rows if is_max else -rows)
    places = lax.broadcasted_iota(np.int32, rows.shape, len(kept))
    first = lax.argmax(keys, len(kept), np.int32)[..., None]
    ties = (places == first) | (keys == keys.max(-1, keepdims=True))
    return jnp.mean(rows, -1, where=ties)
