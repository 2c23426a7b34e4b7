"""The environment variables that change how a solve is compiled. They are read when compiling."""

import os
from typing import NamedTuple

from ctoa._base.target import as_accelerator


class Switches(NamedTuple):
    """`backend` is empty unless it is forced. `is_checked` asserts each native memory access."""

    backend: str
    is_checked: bool
    as_accelerator: bool


def switches() -> Switches:
    backend = os.environ.get("CTOA_BACKEND", "")
    if backend not in ("", "native", "xla"):
        raise ValueError(f"CTOA_BACKEND must be `native` or `xla`, or unset; got {backend!r}.")
    return Switches(backend, os.environ.get("CTOA_CHECK_BOUNDS") == "1", as_accelerator())
