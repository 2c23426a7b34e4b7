"""The settings of JAX under which a solve is traced. None of them outlasts a call."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[str]:
    """Accelerators multiply float32 with ten bits or fewer, unless told otherwise.

    No tolerance can be met with those. A precision that the user chose stands.
    """
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    with jax.default_matmul_precision(precision):
        yield precision


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """ctoa's own code counts with truth values, however strict the user's is."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    with full_precision(), standard_promotion():
        yield


_nothing = jax.jit(lambda: False)


def is_staging() -> bool:
    """Whether an enclosing `jit`, or the like, will compile whatever is computed now."""
    return isinstance(_nothing(), jax.core.Tracer)
