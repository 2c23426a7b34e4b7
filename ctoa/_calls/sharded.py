"""Solves one problem whose variables are split over devices, and leaves them so."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, explicit_axes, reshard, use_abstract_mesh
from jax.sharding import PartitionSpec as P

from ctoa._base.devices import explicit_spec
from ctoa._base.program import Program
from ctoa._calls.arguments import Call
from ctoa._result.solution import Solution

Solve = Callable[[Call], Solution]


def keeping_sharding(solve: Solve, call: Call) -> Solution:
    """`solve(call)`, whose x and bound multipliers are sharded as the start is."""
    if not call.spread:
        return solve(call)
    if any(any(explicit_spec(leaf)) for leaf in call.variables):
        return _on_explicit_axes(solve, call)
    solution = solve(call)

    def tied(leaf: Array, start: Array) -> Array:
        # On automatic axes only the compiler knows the start's sharding. It hands that on through
        # a selection that it cannot see to be idle.
        return jnp.where(solution.steps < 0, start.astype(leaf.dtype), leaf)

    return _like_start(solution, call, tied)


def _like_start(solution: Solution, call: Call, place: Callable[[Array, Array], Array]) -> Solution:
    layout = call.statement.layout

    def placed(tree: Any) -> Any:
        leaves = layout.structure.flatten_up_to(tree)
        return jax.tree.unflatten(layout.structure, map(place, leaves, call.variables, strict=True))

    x = eqx.combine(placed(layout.variables_of(solution.x)), layout.frozen)
    notes = solution._notes and solution._notes | {"x": placed(solution._notes["x"])}
    of_bounds = placed(solution.bound_multipliers)
    return dataclasses.replace(solution, x=x, bound_multipliers=of_bounds, _notes=notes)


def _on_explicit_axes(solve: Solve, call: Call) -> Solution:
    """The compiler lays out the solver's own arrays, and the user's functions see their types."""
    statement = call.statement
    mesh = next(jax.typeof(a).sharding.mesh for a in call.variables if any(explicit_spec(a)))
    specs = [explicit_spec(leaf) for leaf in call.variables]

    def as_stated(*leaves: Array) -> Any:
        axes = mesh.explicit_axes
        return explicit_axes(statement.functions, axes=axes, in_sharding=tuple(specs))(*leaves)

    def untyped(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: reshard(leaf, P()) if eqx.is_array(leaf) else leaf, tree)

    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        inner = untyped(eqx.tree_at(lambda c: c.statement.functions, call, None))
        restated = dataclasses.replace(
            inner.statement, functions=Program.of(as_stated, *inner.variables)
        )
        solution = solve(dataclasses.replace(inner, statement=restated))
    with use_abstract_mesh(mesh):
        placed = _like_start(solution, call, lambda a, start: reshard(a, explicit_spec(start)))
        rest = untyped(eqx.tree_at(_sharded_parts, solution, replace_fn=lambda _: ()))
    return eqx.tree_at(_sharded_parts, rest, _sharded_parts(placed))


def _sharded_parts(solution: Any) -> tuple[Any, ...]:
    return solution.x, solution.bound_multipliers, solution._notes["x"]
