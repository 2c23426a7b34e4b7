"""Reads again the NumPy arrays that a function closes over, where JAX has an outdated copy.

JAX converts a 64-bit NumPy array to 32 bits once, and reuses that copy for as long as any jitted
function holds it. A trace has the copy alone, so the array is looked for among the objects that the
function refers to.
"""

import collections
import gc
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# The search is breadth-first, and visits at most this many objects.
_MAX_OBJECTS = 2000
# These lead to a whole library, or hold no NumPy array of the user's.
_OPAQUE = types.ModuleType, types.CodeType, types.BuiltinFunctionType, jax.Array, str, int, float
_LIBRARIES = "jax", "numpy", "scipy", "builtins"


def refresh_constants(program: Any, roots: Any) -> Any:
    """The jaxpr, with the present values of the arrays that can be reached from `roots`."""
    copies = {id(c): c for c in program.consts if isinstance(c, np.ndarray) and c.size}
    shapes, fresh = {copy.shape for copy in copies.values()}, {}
    for array in _find_arrays(roots) if copies else ():
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if array.shape in shapes and dtype != array.dtype:
            for copy in jax.make_jaxpr(lambda array=array: array)().consts:
                fresh[id(copy)] = array.astype(dtype)
    if fresh.keys().isdisjoint(copies):
        return program
    return program.with_consts([fresh.get(id(c), c) for c in program.consts])


def _find_arrays(roots: Any) -> Iterator[np.ndarray]:
    waiting, seen = collections.deque([roots]), {id(roots)}
    while waiting:
        item = waiting.popleft()
        if isinstance(item, np.ndarray):
            if item.dtype.kind in "fiuc":
                yield item
            continue
        for child in _get_children(item):
            if (
                len(seen) < _MAX_OBJECTS
                and id(child) not in seen
                and not isinstance(child, _OPAQUE)
            ):
                seen.add(id(child))
                waiting.append(child)


def _get_children(item: Any) -> list[Any]:
    is_code = isinstance(item, types.FunctionType | type)
    if is_code and str(item.__module__).partition(".")[0] in _LIBRARIES:
        return []
    if not isinstance(item, types.FunctionType):
        return gc.get_referents(item)
    names, scope = set(_list_names(item.__code__)), item.__globals__
    used = [scope[name] for name in names if name in scope]
    modules = [vars(value) for value in used if isinstance(value, types.ModuleType)]
    used += [module[name] for module in modules for name in names if name in module]
    return [item.__closure__, item.__defaults__, item.__kwdefaults__, *used]


def _list_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _list_names(constant)
