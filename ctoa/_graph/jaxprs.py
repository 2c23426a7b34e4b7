"""What the readers of a jaxpr share."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax import Array
from jax.experimental.hijax import HiPrim
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec

_JAX = str(Path(jax.__file__).parent / "_")[:-1]


def get_name(equation: Any) -> str:
    """That of its primitive. JAX's high-level operations, such as `ldexp`, share one primitive."""
    if equation.primitive.name == "call_hi_primitive":
        for kind in map(type, equation.params.values()):
            if issubclass(kind, HiPrim) and kind.__module__.startswith("jax."):
                return kind.__name__.lower()
    return equation.primitive.name


def body_of_call(settings: dict[str, Any]) -> Any:
    return settings.get("jaxpr") or settings["call_jaxpr"]


def is_jaxs_own(equation: Any) -> bool:
    """Whether a function with a custom rule is one of JAX's."""
    return (equation.params["call_jaxpr"].debug_info.func_filename or "").startswith(_JAX)


def get_builtin_name(equation: Any) -> str:
    """That of the function with a custom JVP that it calls. It is empty unless that is JAX's."""
    is_builtin = equation.primitive.name == "custom_jvp_call" and is_jaxs_own(equation)
    return equation.params["call_jaxpr"].debug_info.func_name if is_builtin else ""


def bodies(equation: Any) -> list[Any]:
    """The jaxprs among its settings."""
    groups = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    return [value for group in groups for value in group if isinstance(value, core.Jaxpr)]


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a `scan` are the same at every step, and how many are carried."""
    body = equation.params["jaxpr"]
    # What is scanned over, and what is stacked, has one axis more outside the body.
    whole, carried = (
        sum(atom.aval.shape == aval.shape for atom, aval in zip(atoms, avals, strict=True))
        for atoms, avals in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )
    return whole - carried, carried


def on_one_device(settings: dict[str, Any]) -> dict[str, Any]:
    """A primitive's settings, without the mesh over which its result was to be laid out."""
    return settings | {
        name: None
        for name in ("sharding", "out_sharding")
        if isinstance(settings.get(name), NamedSharding | PartitionSpec)
    }


@contextlib.contextmanager
def context_but_mesh(equation: Any) -> Iterator[None]:
    """The configuration under which it was traced, which can decide its random numbers."""
    mesh = jax.sharding.get_abstract_mesh()
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        yield


def present_context() -> Any:
    """The context that an equation would get if it were traced now."""
    return jax.make_jaxpr(functools.partial(jax.lax.iota, "int32", 1))().eqns[0].ctx


def bind(primitive: Any, settings: dict[str, Any], *arrays: Any) -> Sequence[Array]:
    results = primitive.bind(*arrays, **primitive.get_bind_params(settings))
    return results if primitive.multiple_results else [results]


def interpret[T](
    program: Any,
    inputs: Sequence[T],
    apply: Callable[[Any, tuple[T, ...]], Sequence[T]],
    constant: Callable[[Any, Any], T] = lambda _, value: value,
) -> list[T]:
    """The results of a jaxpr, where `apply` gives those of an equation from its operands.

    `constant` is given the type and the value of each constant, in the order in which they come.
    """
    pairs = zip(program.constvars, program.consts, strict=True)
    known = {var: constant(var.aval, value) for var, value in pairs}
    known.update(zip(program.invars, inputs, strict=True))

    def read(atom: Any) -> T:
        return constant(atom.aval, atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in program.eqns:
        results = apply(equation, tuple(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def equations(program: Any) -> Iterator[Any]:
    """All of its equations, and those of the bodies in it."""
    for equation in program.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)


def holds(program: Any, names: Container[str]) -> bool:
    """Whether any of these primitives is in the program, at any depth."""
    return any(equation.primitive.name in names for equation in equations(program))


def only_results(program: Any, places: Sequence[int], with_effects: bool) -> Any:
    """A closed jaxpr for some of the results, with only the equations that lead to them."""
    results = [program.outvars[place] for place in places]
    needed, kept = {atom for atom in results if isinstance(atom, core.Var)}, []
    for equation in reversed(program.eqns):
        if not needed.isdisjoint(equation.outvars) or (with_effects and equation.effects):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if isinstance(atom, core.Var))
    effects = frozenset().union(*(equation.effects for equation in kept)) and program.effects
    return program.replace(outvars=results, eqns=kept[::-1], effects=effects)
