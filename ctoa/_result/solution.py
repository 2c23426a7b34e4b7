"""`Solution`: the result of a solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctoa._result import messages, notes, storage, summary
from ctoa._result.status import Status
from ctoa._result.trace import Trace


class Solution(eqx.Module):
    """The result of `minimize`. It is a pytree; under `vmap` each array gains the batch axis.

    The Lagrangian is f + y·g + z·x, so a multiplier is <= 0 at a lower limit and >= 0 at an upper
    one. It is the rate at which the least cost falls as that limit rises.

    Attributes:
        x: The answer, with the structure of `x0`. After a failure, the best point found.
        fun: The cost at `x`.
        status: Why the solve ended, as an integer array to compare with `ctoa.Status`.
        steps: How many steps were taken.
        multipliers: y, with one array for each constraint, in the shape that it returns.
        bound_multipliers: z, with the structure of `x`.
        cost_multiplier: The weight of the cost in the Lagrangian. It is 1, or 0 at a Fritz John
            point, which only `ctoa.dynamics.FritzJohn` looks for.
        optimality: The error in stationarity and complementarity that rounding cannot explain.
        infeasibility: The largest violation of a constraint or a bound.
        aux: The second result of `fun` at `x` if `has_aux` is set, else None.
        stats: `algebra`, how linear systems were solved: "dense", "structured", "matrix_free"
            or "none"; `curvature`, where that came from: "hessian", "gradients", "differences" of
            them, or "gauss_newton"; `trials`, the number of points that the step rule evaluated;
            `worst_constraint`, the index of the constraint that is violated most, or -1;
            `worst_entry`, the position of that violation in the flattened constraint; and
            `name_0` and so on, for each constraint that has a name.
        clock: What the SLF keeps of its clock, for a warm start.
        trace: With `record=True`, a `ctoa.Trace` of the iterates. Else None.
    """

    x: Any
    fun: Array
    status: Array
    steps: Array
    multipliers: tuple[Array, ...]
    bound_multipliers: Any
    cost_multiplier: Array
    optimality: Array
    infeasibility: Array
    aux: Any
    stats: dict[str, Any]
    clock: dict[str, Array]
    trace: Trace | None
    _notes: notes.Notes | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def success(self) -> Array:
        """Whether the status is `SUCCESS`."""
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or for a batch an array of strings."""
        if not self._is_concrete:
            return "The outcome is not known while the solve is being traced."
        found = messages.messages(self)
        return found if found.ndim else found.item()

    def shifted(
        self, by: int | Array = 1, *, keep: Callable[[Solution], Any] | None = None
    ) -> Solution:
        """A warm start for the same plan, `by` stages later.

        Each array of `x` and of both kinds of multiplier moves along its first axis, and repeats
        its last entry. Scalars stay. All other fields still describe the solve that was run.

        Args:
            by: The number of stages. It may be traced.
            keep: Picks the parts that have no stages, as in `lambda s: (s.x["gain"],
                s.multipliers[1])`. A variable's bound multipliers stay with it.
        """
        return dataclasses.replace(self, **notes.shifted(self, by, keep))

    def replace(
        self, *, x: Any = None, multipliers: Any = None, bound_multipliers: Any = None
    ) -> Solution:
        """A warm start with these in place of its own, which may be for another horizon.

        If `x` has new shapes, its bound multipliers are zero unless they are given too.
        """

        def as_arrays(tree: Any) -> Any:
            def is_list(node: Any) -> bool:
                return isinstance(node, list) and all(isinstance(a, int | float) for a in node)

            def convert(leaf: Any) -> Any:
                is_plain = is_list(leaf) or isinstance(leaf, int | float)
                return jnp.asarray(leaf, self.fun.dtype) if is_plain else leaf

            return jax.tree.map(convert, tree, is_leaf=is_list)

        def resized(old: Array, new: Array) -> Array:
            return old if old.shape == new.shape else jnp.zeros(new.shape, old.dtype)

        if multipliers is not None and not isinstance(multipliers, list | tuple):
            raise TypeError("`multipliers` must be a tuple, with one array for each constraint.")
        x = self.x if x is None else x if isinstance(x, eqx.Module) else as_arrays(x)
        if bound_multipliers is None:
            try:
                own = notes.variables(x, self.bound_multipliers)
                bound_multipliers = jax.tree.map(resized, self.bound_multipliers, own)
            except ValueError, AttributeError:
                raise ValueError(
                    "`x` must have the structure of this solution's. If it has another, pass "
                    "`bound_multipliers` too."
                ) from None
        fields = {
            "x": x,
            "multipliers": as_arrays(
                tuple(self.multipliers if multipliers is None else multipliers)
            ),
            "bound_multipliers": as_arrays(bound_multipliers),
        }
        kept = self._notes and notes.unmarked(self._notes, fields)
        return dataclasses.replace(self, **fields, _notes=kept)

    def save(self, file: storage.File) -> None:
        """Write the solution to a path or a binary file, for every later release to load."""
        storage.write(self, file)

    @classmethod
    def load(cls, file: storage.File, like: Solution | None = None) -> Solution:
        """Read what `save` wrote.

        Args:
            file: A path or a binary file.
            like: A solution, or its shapes, whose `x` and `aux` have the right structure. It is
                needed only if one of them is a pytree and not a single array.
        """
        return cls(**storage.migrated(storage.read(file, like)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(storage.migrated(state))

    @property
    def _is_concrete(self) -> bool:
        return eqx.is_array(self.status) and not isinstance(self.status, jax.core.Tracer)

    def __repr__(self) -> str:
        return summary.as_text(self) if self._is_concrete else super().__repr__()

    def _repr_html_(self) -> str | None:
        return summary.as_html(self) if self._is_concrete else None
