"""Tells a user's part that behaves as a built-in one from a part of their own."""

import dataclasses
import functools
import inspect
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def kind_of(part: Any) -> type:
    """The built-in class that it derives from, if it overrides none of that. Else its own class.

    Fields and constructors only set gains, and so do not count.
    """
    return _kind(type(part))  # type: ignore[arg-type]


@functools.lru_cache
def _kind(own: type) -> type:
    parent = next((c for c in own.__mro__ if c.__module__.partition(".")[0] == _PACKAGE), own)
    if not dataclasses.is_dataclass(parent):
        return own
    # Each abstract class has an `_abc_impl` of its own.
    ignored = {"_abc_impl", *(field.name for field in dataclasses.fields(parent))}
    names = [n for n in dir(parent) if n == "__call__" or not (n.startswith("__") or n in ignored)]
    is_same = all(
        inspect.getattr_static(own, n) is inspect.getattr_static(parent, n) for n in names
    )
    return parent if is_same else own
