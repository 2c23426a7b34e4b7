"""Compiles a jaxpr for this CPU, and calls the code from a JAX program through XLA's FFI."""

import ctypes
import functools
import os
import threading
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ctoa._compiler import arrays
from ctoa._compiler.cpu import factorizations, lapack, products
from ctoa._compiler.cpu.machine_code import compute_digest, link_source
from ctoa._compiler.dead_code import remove_dead_code
from ctoa._compiler.lowering import Registry, Scope, lower_program
from ctoa._compiler.memory import plan_scratch
from ctoa._compiler.renderer import ENTRY_POINT, Renderer
from ctoa._compiler.rules import RULES

CPU_RULES = Registry({**RULES, **factorizations.RULES, **products.RULES})
# Arrays of up to this many elements are SSA values.
MAX_UNROLLED = 8
_FFI_TARGET = "ctoa_native"

_libraries: dict[int, Any] = {}  # By their keys. Equal programs share one.
_lock = threading.Lock()


@CPU_RULES.register("platform_index")
def _find_platform(scope: Scope, result: arrays.Type, *, platforms: Sequence[Any]) -> arrays.Array:
    index = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return scope.emitter.wrap_constant(np.array(index, result.dtype))


class Kernel(NamedTuple):
    """A program as LLVM IR, with what a call of it needs."""

    source: str
    results: Sequence[Any]
    constants: bytes
    scratch_size: int

    @classmethod
    def build(
        cls,
        program: Any,
        batched: Sequence[bool],
        is_checked: bool,
        max_unrolled: int = MAX_UNROLLED,
    ) -> Kernel:
        """The options are those of `Renderer` and `Builder`. It may raise `UnsupportedError`."""
        function = lower_program(program, CPU_RULES, max_unrolled)
        remove_dead_code(function)
        scratch_size = plan_scratch(function)
        source = Renderer(function, batched, scratch_size, is_checked).render()
        return cls(source, program.out_avals, function.constants, scratch_size)

    def call(self, operands: Sequence[Array], member_count: int | None) -> Sequence[Array]:
        """With a `member_count`, each result has a leading axis of that size."""
        rows, count = ((), 1) if member_count is None else ((member_count,), member_count)
        worker_count = min(count, os.process_cpu_count() or 1)
        shapes = [jax.ShapeDtypeStruct((*rows, *aval.shape), aval.dtype) for aval in self.results]
        shapes.append(jax.ShapeDtypeStruct((worker_count, self.scratch_size), np.uint8))
        return jax.ffi.ffi_call(_FFI_TARGET, shapes)(
            *operands,
            np.frombuffer(self.constants, np.uint8),
            key=np.int64(_register_program(self.source)),
            member_count=np.int64(count),
            worker_count=np.int64(worker_count),
        )[:-1]


def _register_program(source: str) -> int:
    """Its key, which is the same in every process."""
    key = int.from_bytes(compute_digest(source)[:8], signed=True)
    with _lock:
        if key not in _libraries:
            library = link_source(source, [ENTRY_POINT], lapack.get_addresses())
            add_program = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)
            add_program(_load_handler()["add_program"])(key, library[ENTRY_POINT])
            _libraries[key] = library
    return key


@functools.cache
def _load_handler() -> Any:
    source = resources.files().joinpath("handler.ll").read_text("utf-8")
    library = link_source(source, ["add_program", "handle_call"], {})
    capsule = jax.ffi.pycapsule(ctypes.c_void_p(library["handle_call"]))
    jax.ffi.register_ffi_target(_FFI_TARGET, capsule, platform="cpu")
    return library
