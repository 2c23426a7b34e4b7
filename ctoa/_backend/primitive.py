"""A solve as one JAX primitive, which sees the whole batch and the platform when it is lowered.

Under a plain `vmap` every member waits for the slowest, at each step and in each inner loop. On a
CPU the members therefore run one after another, each from start to end while it is in the cache.
On an accelerator they run in step, a window of them at a time. Where the compiler shards the
program, all of them do.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from ctoa._backend import accelerator, cpu, native
from ctoa._backend.outline import shape_of
from ctoa._backend.reader import SURE_LOOP
from ctoa._backend.switches import switches
from ctoa._base.configuration import solver_settings
from ctoa._base.devices import explicit_spec, varying_axes, while_loop
from ctoa._base.program import Program
from ctoa._base.target import as_accelerator, for_accelerator, tracing_for
from ctoa._compiler.ir import UnsupportedError
from ctoa._graph.jaxprs import only_results

Batched = tuple[bool, ...]

_solve_p = core.Primitive("ctoa_solve")
_solve_p.multiple_results = True
_logger = logging.getLogger("ctoa")
_is_inside = ContextVar("is_inside_one_program", default=False)


@dataclasses.dataclass(frozen=True)
class _Other:
    """The kind of device that a program was not traced for, and how to trace it for that."""

    is_accelerator: bool
    trace: Callable[[], Any] = dataclasses.field(compare=False, repr=False)


def as_one_program[Result](fn: Callable[[], Result], is_step: bool = False) -> Result:
    """`fn()`, which may close over traced arrays and must return arrays. It has no derivative.

    If it `is_step`, it is short work within a larger program, and so is left to XLA.
    """
    if jax.config.values["jax_disable_jit"]:
        return fn()
    return _bound(_traced(fn), fn, None, is_step)


def for_its_target[Result](fn: Callable[[Any], Result], tree: Any) -> Result:
    """`fn(tree)` as one program. It is traced again if it is lowered for other hardware."""
    if jax.config.values["jax_disable_jit"]:
        return fn(tree)
    leaves, structure = jax.tree.flatten(tree)
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    places, rest = list(traced), [None if k in traced else leaf for k, leaf in enumerate(leaves)]

    def opened(*arrays: Array) -> Result:
        given = dict(zip(places, arrays, strict=True))
        return fn(jax.tree.unflatten(structure, [given.get(k, a) for k, a in enumerate(rest)]))

    program = _traced(opened, *traced.values())
    avals, is_x64 = program.closed.in_avals, jax.config.values["jax_enable_x64"]
    is_accelerator = not for_accelerator()

    @functools.cache
    def trace() -> Any:
        # JAX caches traces by function and ignores the target, so this one needs a new function.
        with tracing_for(is_accelerator), jax.enable_x64(is_x64):
            return _traced(functools.partial(opened), *map(shape_of, avals)).closed

    # A tracer in a closure, and a mesh, are gone by the time that a program is lowered.
    can_wait = len(avals) == len(places) and all(aval.sharding.mesh.empty for aval in avals)
    return _bound(program, lambda: fn(tree), _Other(is_accelerator, trace) if can_wait else None)


def _traced(fn: Callable[..., Any], *arrays: Any) -> Program:
    outer = _is_inside.set(True)
    try:
        return Program.of(fn, *arrays, data=len(arrays))
    finally:
        _is_inside.reset(outer)


def _bound[Result](
    program: Program, plainly: Callable[[], Result], other: _Other | None, is_step: bool = False
) -> Result:
    if any(equation.effects for equation in program.closed.eqns):
        _report_fallback("it has a side effect", is_step)
        return plainly()  # Traced again, each step inside it becomes a program of its own.
    if any(any(explicit_spec(operand)) for operand in program.captured):
        _report_fallback("its operands are sharded over explicit axes", is_step)
        return program()
    settings = {"batched": (False,) * len(program.captured), "size": None, "other": other}
    results = _solve_p.bind(*program.captured, program=program.closed, is_step=is_step, **settings)
    return jax.tree.unflatten(program.structure, results)


def as_one_step[Result](fn: Callable[..., Result], *arrays: Any) -> Result:
    """`fn(*arrays)` as one program, for work outside a solve. Its derivatives are those of `fn`."""
    if _is_inside.get() or jax.config.values["jax_disable_jit"]:
        return fn(*arrays)
    program = Program.of(fn, *arrays)

    def plain(captured: list[Array], leaves: list[Array]) -> Result:
        return dataclasses.replace(program, captured=captured)(*leaves)

    whole = jax.custom_jvp(lambda *both: as_one_program(lambda: plain(*both), is_step=True))
    whole.defjvp(functools.partial(jax.jvp, plain))
    return whole(program.captured, jax.tree.leaves(arrays))


def sure_loop[Result](
    going: Callable[[Result], Any], update: Callable[[Result], Result], start: Result
) -> Result:
    """A `while_loop` that runs at least once, so that its unchanging work can be done ahead."""

    def loop(start: Result) -> Result:
        return while_loop(going, update, start)

    loop.__name__ = SURE_LOOP
    return jax.jit(loop)(start)


def _in_step(
    *operands: Array, program: Any, batched: Batched, size: int | None, **_: Any
) -> list[Array]:
    run = core.jaxpr_as_fun(program)
    if size is None:
        return run(*operands)
    return jax.vmap(run, [0 if own else None for own in batched], axis_size=size)(*operands)


def _shapes(*operands: Any, program: Any, size: int | None, **_: Any) -> list[Any]:
    avals = list(program.out_avals)
    if varying_axes(program.in_avals) and not varying_axes(operands):
        avals = _unmarked(avals)  # It is inside another program, which is being rewritten.
    if size is None:
        return avals
    # A sharded batch runs inside a `shard_map` that was not there when the program was traced.
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), P())
    return [aval.update(shape=(size, *aval.shape), sharding=whole) for aval in avals]


def _unmarked(avals: Sequence[Any]) -> list[Any]:
    """Inside `shard_map`, which values vary over the devices was checked when they were traced."""
    return [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in avals]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], **settings: Any
) -> tuple[list[Array], list[int]]:
    """A further `vmap` makes a longer batch, not a batch of batches."""

    def solve(*operands: Array) -> list[Array]:
        rows = list(zip(operands, axes, settings["batched"], strict=True))
        outer = next(operand.shape[axis] for operand, axis, _ in rows if axis is not None)
        sizes = (outer,) if settings["size"] is None else (outer, settings["size"])
        results = _solve_p.bind(
            *(_merged(*row, sizes) for row in rows),
            program=settings["program"],
            batched=tuple(own or axis is not None for _, axis, own in rows),
            size=math.prod(sizes),
            other=settings["other"],
            is_step=settings["is_step"],
        )
        return [result.reshape(*sizes, *result.shape[1:]) for result in results]

    pairs = [(a, axis) for a, axis in zip(operands, axes, strict=True) if axis is not None]
    split = [(a, explicit_spec(a)[axis]) for a, axis in pairs if explicit_spec(a)[axis]]
    if split:
        # Each device runs its own share, and waits for no other.
        operand, names = split[0]
        solve = jax.shard_map(
            solve,
            mesh=jax.typeof(operand).sharding.mesh,
            in_specs=tuple(P() if axis is None else P(*[None] * axis, names) for axis in axes),
            out_specs=P(names),
            check_vma=False,
        )
    results = solve(*operands)
    return results, [0] * len(results)


def _merged(operand: Array, axis: int | None, own: bool, sizes: tuple[int, ...]) -> Array:
    """The operand with one row for each member, unless all members share it."""
    if axis is None and not own:
        return operand
    operand = operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
    if len(sizes) == 1:
        return operand
    operand = operand if own else operand[:, None]
    shape = operand.shape[2:]
    return jnp.broadcast_to(operand, (*sizes, *shape)).reshape(math.prod(sizes), *shape)


def _prune(used: list[bool], _live_inputs: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Results that nobody reads are neither stored for each member nor computed."""
    if not any(used):
        return [False] * len(equation.invars), None
    places = list(compress(range(len(used)), used))
    only = functools.partial(only_results, places=places, with_effects=True)
    settings = equation.params | {"program": only(equation.params["program"])}
    if other := settings["other"]:
        settings["other"] = _Other(other.is_accelerator, lambda: only(other.trace()))
    outvars = list(compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=settings)


@solver_settings()
def _lower(
    context: Any,
    *operands: Any,
    is_cpu: bool,
    is_step: bool,
    other: _Other | None,
    **settings: Any,
) -> Any:
    is_accelerator = as_accelerator() or not is_cpu
    if other is not None and other.is_accelerator == is_accelerator:
        settings["program"] = other.trace()
    devices = context.module_context.axis_context
    if isinstance(devices, mlir.SPMDAxisContext):
        on_its_own = set(devices.manual_axes) >= set(devices.mesh.axis_names)
    else:
        on_its_own = getattr(devices, "num_devices", 1) == 1
    plain_context = context.replace(avals_in=_unmarked(context.avals_in))
    if not is_step:
        try:
            _require_native(context, is_accelerator, on_its_own, settings["program"])
            results = mlir.lower_fun(native.run)(plain_context, *operands, **settings)
        except UnsupportedError as reason:
            _report_fallback(str(reason))
        else:
            _logger.info("The native backend compiles a solve.")
            return results
    if not on_its_own:
        return mlir.lower_fun(_in_step)(context, *operands, **settings)
    run = accelerator.run if is_accelerator else cpu.run
    return mlir.lower_fun(run)(plain_context, *operands, **settings)


def _report_fallback(reason: str, is_step: bool = False) -> None:
    if is_step:
        return
    if switches().backend == "native":
        raise ValueError(
            f"CTOA_BACKEND is `native`, but ctoa cannot compile this solve, as {reason}. Unset it "
            "to fall back on XLA."
        )
    _logger.info("XLA compiles a solve, as %s.", reason)


def _require_native(context: Any, is_accelerator: bool, on_its_own: bool, program: Any) -> None:
    """Raise `UnsupportedError` where XLA has to compile a solve, or is chosen to."""
    backend = switches().backend
    reasons = {
        "CTOA_BACKEND is `xla`": backend == "xla",
        "it is exported": context.module_context.lowering_parameters.for_export,
        "it is for an accelerator": is_accelerator,
        "it is sharded outside `shard_map`": not on_its_own,
        "XLA is faster on arrays of its size": not backend and native.is_too_large(program),
    }
    for reason, applies in reasons.items():
        if applies:
            raise UnsupportedError(reason)


_solve_p.def_impl(_in_step)
_solve_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_solve_p] = _batch
partial_eval.dce_rules[_solve_p] = _prune
mlir.register_lowering(_solve_p, functools.partial(_lower, is_cpu=False))
mlir.register_lowering(_solve_p, functools.partial(_lower, is_cpu=True), platform="cpu")
