"""What a jaxpr computes, as a key that two traces of the same computation share.

Its constants are listed apart from the key, wherever `replay` can put others in their place.
Whatever is not understood goes into the key as it is, so a doubt costs a compilation and no more.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ctoa._backend.kernels import ADMITTED
from ctoa._graph.decompositions import is_hypot
from ctoa._graph.jaxprs import bind, interpret, scan_counts
from ctoa._graph.primitives import CUSTOM_CALLS

# The settings that hold the bodies of the primitives that `replay` can build anew.
_BODIES = {
    "jit": ("jaxpr",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
# A solve takes second derivatives, so it runs the rules of the rules too.
RULE_DEPTH = 2
_PLAIN = frozenset({int, bool, str, type(None)})


class Outline:
    """A key, whose hash is kept because a body's outline is part of many others.

    Attributes:
        constants: In the order in which `replay` takes them.
    """

    __slots__ = ("_hash", "constants", "key")

    def __init__(self, key: Hashable, constants: list[Any]) -> None:
        self.key, self.constants, self._hash = key, constants, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outline) and self._hash == other._hash and self.key == other.key

    def bare(self) -> Outline:
        """One that keeps no constant alive."""
        return Outline(self.key, [])


class _Itself:
    """Stands for an object that has no hash, and equals only the same object."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self._value is other._value


def as_bytes(array: Any) -> Hashable:
    """The value of a constant. One that cannot be read equals no other."""
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return object()
    if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


def outline(jaxpr: Any, depth: int = RULE_DEPTH) -> Outline:
    """`depth` is how far custom derivatives are traced. Beyond it they count by identity."""
    numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    key: list[Hashable] = [len(jaxpr.consts), *(var.aval for var in numbers)]
    constants = list(jaxpr.consts)

    def name_of(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            constants.append(atom.val)
            return atom.aval
        return numbers[atom]

    for equation in jaxpr.eqns:
        key += equation.primitive, equation.ctx, tuple(map(name_of, equation.invars))
        settings, name = equation.params, equation.primitive.name
        if name in _BODIES:
            for body in _outlined_bodies(equation, depth):
                key.append(body.bare())
                constants += body.constants
            key += [value for k, value in settings.items() if k not in _BODIES[name]]
            key.append(is_hypot(equation))
        elif name in ADMITTED:  # Their settings are plain values.
            key += settings.values()
        else:
            settings = _with_traced_rule(equation, depth) if name in CUSTOM_CALLS else settings
            key += [(k, _setting(value, depth)) for k, value in settings.items()]
        for var in equation.outvars:
            numbers[var] = len(numbers)
    key += map(name_of, jaxpr.outvars)
    return Outline(tuple(key), constants)


def _bodies(equation: Any) -> list[Any]:
    found = [equation.params[name] for name in _BODIES[equation.primitive.name]]
    return list(found[0]) if equation.primitive.name == "cond" else found


_of_jitted: weakref.WeakKeyDictionary[Any, Outline] = weakref.WeakKeyDictionary()


def _outlined_bodies(equation: Any, depth: int) -> list[Outline]:
    if equation.primitive.name != "jit":
        return [outline(body, depth) for body in _bodies(equation)]
    # JAX hands out the same jaxpr, rules and all, for each call of a jitted function. Most of
    # jax.numpy is jitted.
    body = equation.params["jaxpr"]
    if body not in _of_jitted:
        _of_jitted[body] = outline(body, -1)
    return [_of_jitted[body]]


def _setting(value: Any, depth: int) -> Hashable:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, core.Jaxpr):
        whole = outline(value, depth)
        return whole.bare(), *map(as_bytes, whole.constants)
    if isinstance(value, tuple | list):
        return type(value), *(_setting(item, depth) for item in value)
    if isinstance(value, np.ndarray | np.generic | Array | float | complex):
        return as_bytes(value)
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return value


def _with_traced_rule(equation: Any, depth: int) -> dict[str, Any]:
    """A rule is a Python function, and may close over data that the function itself does not."""
    settings = equation.params
    if depth < 0:
        return settings
    known = {name: settings[name] for name in ("call_jaxpr", "num_consts")}
    if depth == 0:
        return known
    avals = [atom.aval for atom in equation.invars]
    moving = [
        k >= settings["num_consts"] and jnp.issubdtype(aval.dtype, jnp.inexact)
        for k, aval in enumerate(avals)
    ]

    def derivative(*operands: Array) -> Any:
        def fn(changed: list[Array]) -> list[Array]:
            rest = iter(changed)
            filled = [next(rest) if m else a for a, m in zip(operands, moving, strict=True)]
            results = bind(equation.primitive, settings, *filled)
            return [a for a in results if jnp.issubdtype(a.dtype, jnp.inexact)]

        at = [a for a, m in zip(operands, moving, strict=True) if m]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(fn, (at,), (at,))
        results, pull_back = jax.vjp(fn, at)
        return results, pull_back(results)

    try:
        rule = jax.make_jaxpr(derivative)(*map(shape_of, avals))
    except Exception as error:  # A rule may refuse, in any way. The solve then has no use for it.
        return known | {"rule": type(error)} if depth < RULE_DEPTH else settings
    return known | {"rule": _setting(rule, depth - 1)}


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    sharding = aval.sharding if any(aval.sharding.spec) else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type)


def replay(program: Any, constants: Sequence[Any], *inputs: Any) -> list[Array]:
    """Run a jaxpr with other values for the constants that `outline` lists."""
    supply = iter(constants)

    def apply(equation: Any, operands: tuple[Any, ...]) -> Sequence[Array]:
        outlines = _outlined_bodies(equation, -1) if equation.primitive.name in _BODIES else []
        shares = [[next(supply) for _ in body.constants] for body in outlines]
        with equation.ctx.manager:
            if not any(shares) or is_hypot(equation):  # Built anew, that would not be known.
                return bind(equation.primitive, equation.params, *operands)
            pairs = zip(_bodies(equation), shares, strict=True)
            return _rebuilt(equation, [functools.partial(replay, *p) for p in pairs], [*operands])

    return interpret(program, inputs, apply, lambda *_: next(supply))


def _rebuilt(equation: Any, fns: Sequence[Callable[..., Any]], operands: list[Any]) -> Any:
    """The equation with these functions for its bodies."""
    name, settings = equation.primitive.name, equation.params
    if name == "jit":
        return jax.jit(_named(fns[0], settings["name"]))(*operands)
    if name == "remat2":
        options = {option: settings[option] for option in ("prevent_cse", "policy")}
        return jax.checkpoint(fns[0], **options)(*operands)
    if name == "cond":
        return _switch(equation, fns, operands)
    if name == "while":
        first, second = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )

        def going(carry: list[Array]) -> Array:
            return fns[0](*operands[:first], *carry)[0]

        def update(carry: list[Array]) -> list[Array]:
            # The user's own `vmap` can leave one condition for each member.
            onward, on = fns[1](*operands[first:second], *carry), going(carry)
            return (
                [_select(on, a, b) for a, b in zip(onward, carry, strict=True)]
                if on.ndim
                else onward
            )

        return lax.while_loop(lambda carry: going(carry).any(), update, operands[second:])
    fixed, carried = scan_counts(equation)

    def advance(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = fns[0](*operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    options = {option: settings[option] for option in ("length", "reverse", "unroll")}
    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, stacked = lax.scan(advance, start, rows, **options)
    return [*carry, *stacked]


def _named(fn: Callable[..., Any], name: str) -> Callable[..., Any]:
    def call(*arrays: Any) -> Any:
        return fn(*arrays)

    call.__name__ = name
    return call


def _select(on: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(on, new.shape, tuple(range(on.ndim))), new, old)


def _switch(equation: Any, fns: Sequence[Callable[..., Any]], operands: list[Any]) -> Any:
    platforms = equation.params.get("branches_platforms")
    if platforms is None:
        return lax.switch(operands[0], fns, *operands[1:])
    pairs = zip(platforms, fns, strict=True)
    choices = {name: fn for names, fn in pairs for name in names or ["default"]}
    return lax.platform_dependent(*operands[1:], **choices)
