"""The kind of device that a solve is traced for. Every choice that depends on it asks here.

JAX tells the platform only when it lowers a program. Until then JAX's default device is presumed,
and a solve that is lowered for the other kind is traced again, inside `tracing_for`.
"""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

import jax

_known = ContextVar[bool | None]("is_for_accelerator", default=None)


def as_accelerator() -> bool:
    """Whether a CPU is to take an accelerator's choices, so that they can be executed on one."""
    return os.environ.get("CTOA_AS_ACCELERATOR") == "1"


def for_accelerator() -> bool:
    if (known := _known.get()) is not None:
        return known
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return as_accelerator() or getattr(device, "platform", device) != "cpu"


@contextlib.contextmanager
def tracing_for(accelerator: bool) -> Iterator[None]:
    outer = _known.set(accelerator)
    try:
        yield
    finally:
        _known.reset(outer)
