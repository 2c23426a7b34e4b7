"""Checks on arguments."""

import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np


def require_positive(**values: Any) -> None:
    """Each value must be one positive number. A traced one is taken on trust."""
    for name, value in values.items():
        if not eqx.is_array_like(value) or np.shape(value) != ():
            raise TypeError(f"`{name}` must be one positive number; got {value!r}.")
        if not isinstance(value, jax.core.Tracer) and not 0 < float(value) < np.inf:
            raise ValueError(f"`{name}` must be positive and finite; got {value}.")


def require_at_least_zero(**values: Any) -> None:
    """Each value must be one finite number that is not negative. A traced one is taken on trust."""
    for name, value in values.items():
        if not eqx.is_array_like(value) or np.shape(value) != ():
            raise TypeError(f"`{name}` must be one number, 0 or more; got {value!r}.")
        if not isinstance(value, jax.core.Tracer) and not 0 <= float(value) < np.inf:
            raise ValueError(f"`{name}` must be finite, and 0 or more; got {value}.")


def require_share(**values: Any) -> None:
    """Each value must be one number in [0, 1). A traced one is taken on trust."""
    for name, value in values.items():
        if not eqx.is_array_like(value) or np.shape(value) != ():
            raise TypeError(f"`{name}` must be one number in [0, 1); got {value!r}.")
        if not isinstance(value, jax.core.Tracer) and not 0 <= float(value) < 1:
            raise ValueError(f"`{name}` must be at least 0 and below 1; got {value}.")


def require_count(least: int, **values: Any) -> None:
    """Each value must be a plain integer, and at least `least`."""
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise TypeError(f"`{name}` must be a Python int; got {value!r}.")
        if value < least:
            raise ValueError(f"`{name}` must be at least {least}; got {value}.")


def require_kind(kind: type, example: str, **values: Any) -> None:
    """Each value must be an instance of `kind`, such as `example`."""
    for name, value in values.items():
        if not isinstance(value, kind):
            raise TypeError(
                f"`{name}` must be a {kind.__name__}, such as {example}; got {value!r}."
            )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn of the user's own line, however deep inside ctoa the matter is found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("ctoa.", "scipy.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)
