"""Lets `jax.export` serialize a function that takes or returns a `Solution`."""

import dataclasses
from typing import Any

import jax
from jax import export

from ctoa._base.pytrees import Label
from ctoa._result.solution import Solution
from ctoa._result.trace import Trace


def register() -> None:
    export.register_pytree_node_serialization(
        Label,
        serialized_name="ctoa.Label",
        serialize_auxdata=str.encode,
        deserialize_auxdata=lambda data: Label(data.decode()),
    )
    # No field is static, so every solution has the same data in its node.
    fields: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    structure: Any = jax.tree.structure(Solution(**fields))
    export.register_pytree_node_serialization(
        Solution,
        serialized_name="ctoa.Solution",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: structure.node_data()[1],
    )
    export.register_namedtuple_serialization(Trace, serialized_name="ctoa.Trace")
