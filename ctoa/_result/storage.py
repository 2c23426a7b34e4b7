"""The file format of a saved `Solution`.

It is a NumPy archive with no pickles. The entry `format` holds the version. Every other entry is
one array of the solution, named by its field and its place there: `x`, `x/0`, `multipliers/1`,
`stats/trials`. Arrays of `x`, `bound_multipliers`, `aux` and `trace` are numbered in pytree order.
An array of a type that NumPy cannot store, such as bfloat16 or a random key, is stored as unsigned
integers, and `types/aux/0` names its type. The solution's notes are `clock/notes/0` and so on, and
may be missing.
"""

import contextlib
import dataclasses
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ctoa._base.checks import warn
from ctoa._base.pytrees import Label
from ctoa._result import notes
from ctoa._result.trace import Trace

FORMAT = 1
File = str | os.PathLike[str] | IO[bytes]

_PYTREES = ("x", "bound_multipliers", "aux")
_DICTS = ("stats", "clock")
_REQUIRED = "fun", "status", "steps", "optimality", "infeasibility", "stats/trials"
_FOREIGN = "is no saved solution: it is not a solution that Solution.save wrote in full."
_TYPES, _KEY, _NOTES = "types/", "key:", "notes/"


def write(solution: Any, file: File) -> None:
    entries: dict[str, Any] = {"format": FORMAT}
    for field in dataclasses.fields(solution):
        value = getattr(solution, field.name)
        if field.name == "_notes":
            arrays = jax.tree.leaves(value) if value and notes.fit(value, solution) else []
            entries |= {f"clock/{_NOTES}{key}": part for key, part in enumerate(arrays)}
        elif eqx.is_array(value):
            entries[field.name] = value
        else:
            arrays = jax.tree.leaves(eqx.filter(value, eqx.is_array))
            parts = value.items() if field.name in _DICTS else enumerate(arrays)
            entries |= {f"{field.name}/{key}": part for key, part in parts}
    stored = {k: v for name, value in entries.items() for k, v in _encoded(name, value).items()}
    if isinstance(file, str | os.PathLike):
        with _replacing(file) as opened:  # Given a name, NumPy would add a suffix to it.
            np.savez(opened, **stored)
    else:
        np.savez(file, **stored)


@contextlib.contextmanager
def _replacing(file: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of this one only once it is whole."""
    path = Path(file).resolve()
    if path.exists() and not path.is_file():  # A pipe or a device has nothing to lose.
        with path.open("wb") as opened:
            yield opened
        return
    draft = path.with_name(f".ctoa-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as opened:
            yield opened
            opened.flush()
            os.fsync(opened.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _encoded(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        kind = f"{_KEY}{jax.random.key_impl(value)}"
        return {name: np.asarray(jax.random.key_data(value)), _TYPES + name: kind}
    array = np.asarray(value)
    if array.dtype == object:
        raise ValueError(f"`{name}` of the solution holds Python objects. Take it out to save.")
    if array.dtype.isbuiltin == 2:  # It is one of JAX's own.
        return {name: array.view(f"u{array.itemsize}"), _TYPES + name: array.dtype.name}
    return {name: array}


def _decoded(array: np.ndarray, kind: str) -> Any:
    if array.dtype.kind == "U":
        return Label(str(array))
    if kind.startswith(_KEY):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=kind.removeprefix(_KEY))
    if kind or array.dtype == "V2":  # Release 0.1.0 wrote bfloat16 as bare bytes.
        array = array.view(jnp.dtype(kind or "bfloat16"))
    return jnp.asarray(array)


def _entries(file: File, name: str) -> dict[str, np.ndarray]:
    with contextlib.ExitStack() as stack:
        is_path = isinstance(file, str | os.PathLike)
        opened: Any = stack.enter_context(open(file, "rb")) if is_path else file  # type: ignore[arg-type]
        try:
            with np.lib.npyio.NpzFile(opened) as archive:
                entries = dict(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError) as error:
            raise ValueError(
                f"{name} {_FOREIGN} It is no NumPy archive, or is damaged or cut short."
            ) from error
    version = np.asarray(entries.pop("format", None))
    is_versioned = version.shape == () and version.dtype.kind in "iu"
    if is_versioned and version > FORMAT:
        raise ValueError(f"{name} has format {version}, from a newer ctoa. Upgrade to read it.")
    missing = ["format"] * (not is_versioned) + [key for key in _REQUIRED if key not in entries]
    if missing:
        raise ValueError(f"{name} {_FOREIGN} It has no entry `{missing[0]}`.")
    return entries


def read(file: File, like: Any) -> dict[str, Any]:
    """The fields of the solution. `like` lends its pytrees' structures, if it is given."""
    path = os.fspath(file) if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    title = "`file`" if path is None else f"`file` {path!r}"
    entries = _entries(file, title)
    stored = {name: array for name, array in entries.items() if not name.startswith(_TYPES)}
    if narrowed := [
        n
        for n, a in stored.items()
        if a.dtype.kind in "fc" and a.dtype != jax.dtypes.canonicalize_dtype(a.dtype)
    ]:
        warn(
            f"{title} holds `{narrowed[0]}` in {stored[narrowed[0]].dtype}, and JAX computes in "
            'float32, so digits are lost. To keep them, call jax.config.update("jax_enable_x64", '
            "True) first."
        )

    fields: dict[str, Any] = {name: {} for name in (*_PYTREES, *_DICTS, "multipliers", "trace")}
    for name, array in stored.items():
        field, _, key = name.partition("/")
        value = _decoded(array, str(entries.get(_TYPES + name, "")))
        if key:
            fields[field][key] = value
        else:
            fields[field] = value
    fields["multipliers"] = tuple(_in_order(fields["multipliers"]))
    for name in _PYTREES:
        if isinstance(fields[name], dict):
            fields[name] = _as_pytree(_in_order(fields[name]), like, name)
    if like is not None:
        _compare_shapes(fields, like, title)
    _take_notes(fields)
    columns, count = _in_order(fields["trace"]), len(Trace._fields) - 1
    fields["trace"] = None
    if columns:
        structure = jax.tree.structure(fields["bound_multipliers"])
        fields["trace"] = Trace(jax.tree.unflatten(structure, columns[:-count]), *columns[-count:])
    return fields


def migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """With what earlier releases did not store. A loop's carry has to have it all."""
    stats = fields["stats"]
    if isinstance(stats, dict) and "curvature" not in stats and "algebra" in stats:
        curvature = Label("gradients" if stats["algebra"] == "none" else "hessian")
        fields = fields | {"stats": stats | {"curvature": curvature}}
    if "_notes" not in fields:
        is_whole = eqx.is_array(fields["status"]) and eqx.is_array(fields["fun"])
        fields = fields | {"_notes": notes.blank(fields) if is_whole else None}
    return fields


def _take_notes(fields: dict[str, Any]) -> None:
    """Move them from among the entries of the clock to their own field."""
    clock, names = fields["clock"], [name for name in fields["clock"] if name.startswith(_NOTES)]
    if not names:
        return
    arrays = _in_order({name.removeprefix(_NOTES): clock.pop(name) for name in names})
    like = notes.blank(fields)
    like["lifted"] = (0,) * (len(arrays) - len(jax.tree.leaves(like)))
    fields["_notes"] = jax.tree.unflatten(jax.tree.structure(like), arrays)


def _in_order(parts: dict[str, Any]) -> list[Any]:
    return [parts[str(index)] for index in range(len(parts))]


def _as_pytree(arrays: list[Any], like: Any, name: str) -> Any:
    if like is None and not arrays:
        return None

    def is_array(leaf: Any) -> bool:
        return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    places, rest = eqx.partition(getattr(like, name, None), is_array)
    leaves, structure = jax.tree.flatten(places)
    if len(leaves) != len(arrays):
        raise ValueError(
            f"The saved `{name}` is a pytree of {len(arrays)} arrays. Pass `like`: a solution "
            "with that structure, or its shapes from equinox.filter_eval_shape."
        )
    return eqx.combine(jax.tree.unflatten(structure, arrays), rest)


def _compare_shapes(fields: dict[str, Any], like: Any, title: str) -> None:
    for name in ("x", "aux"):
        wanted = jax.tree.leaves_with_path(getattr(like, name, None))
        for (path, leaf), saved in zip(wanted, jax.tree.leaves(fields[name]), strict=False):
            if hasattr(leaf, "shape") and leaf.shape != saved.shape:
                warn(
                    f"`like.{name}{jax.tree_util.keystr(path)}` has shape {leaf.shape}, and "
                    f"{title} holds shape {saved.shape} there. It may solve another problem."
                )
