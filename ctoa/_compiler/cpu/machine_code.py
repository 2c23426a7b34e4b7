"""Compiles LLVM IR to object code, caches that beside JAX's own cache, and links it."""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    optimization_level: int = 1


@functools.cache
def _detect_host() -> Target:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    features = llvm.get_host_cpu_features().flatten()
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def get_host() -> Target:
    """Like XLA, it follows `jax_disable_most_optimizations`."""
    is_optimized = not jax.config.values["jax_disable_most_optimizations"]
    return _detect_host()._replace(optimization_level=int(is_optimized))


def compute_digest(source: str) -> bytes:
    """It identifies the object code that the host gets for `source`."""
    return hashlib.sha256(f"{llvm.llvm_version_info}{get_host()}{source}".encode()).digest()


def compile_object(source: str, target: Target) -> bytes:
    """The source is optimized already, so the passes only put local variables in registers."""
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu,
        target.features,
        opt=target.optimization_level,
        reloc="pic",
        codemodel="small",
        jit=True,
    )
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return machine.emit_object(module)


def load_object(source: str) -> bytes:
    """The host's object code, from `JAX_COMPILATION_CACHE_DIR` if that is local and has it."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    if not (directory and jax.config.values["jax_enable_compilation_cache"]) or "://" in directory:
        return compile_object(source, get_host())
    path = Path(directory, "ctoa", f"{compute_digest(source).hex()}.o")
    if path.exists():
        return path.read_bytes()
    code = compile_object(source, get_host())
    with contextlib.suppress(OSError):  # As for JAX, a cache that is read-only is no error.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(code)
        Path(file.name).replace(path)
    return code


@functools.cache
def _get_linker() -> Any:
    get_host()
    return llvm.create_lljit_compiler()


def link_source(source: str, exports: Iterable[str], imports: Mapping[str, int]) -> Any:
    """A mapping from the `exports` to their addresses. The code lives as long as it does."""
    library = llvm.JITLibraryBuilder().add_object_img(load_object(source)).add_current_process()
    for name, address in imports.items():
        library.import_symbol(name, address)
    for name in exports:
        library.export_symbol(name)
    return library.link(_get_linker(), compute_digest(source).hex())
