"""`as_optax`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
lazy import optax  # It takes longer to import than all of ctoa.

from ctoa._base.checks import require_kind
from ctoa._base.configuration import standard_promotion
from ctoa._base.pytrees import is_traced
from ctoa._base.subclasses import kind_of
from ctoa._generator.solver import Solver
from ctoa._iterate.reads import Reads
from ctoa._optax import by_leaf, jointly
from ctoa._optax.jointly import Evaluated
from ctoa._optax.view import View, is_placeholder, real_parts
from ctoa.controls import Levelled
from ctoa.slfs import Cost
from ctoa.steps import Averaged

PyTree = Any

# The names by which `optax.value_and_grad_from_state` looks into a state.
_KEPT = "value", "grad"


class OptaxState(NamedTuple):
    """The state of `as_optax`. Users keep it in checkpoints, so its names and shapes are a format.

    Attributes:
        count: The number of updates so far.
        by_leaf: For a solver that works leaf by leaf, a pytree like the parameters for each name.
        joint: For any other solver, one array for each name. With `keep_gradient`, it also holds
            `value`, which is infinite unless it is known, and `grad`.
    """

    count: Array  # type: ignore[assignment]  # optax's name for it hides `tuple.count`.
    by_leaf: dict[str, PyTree]
    joint: dict[str, Array]


def as_optax(
    solver: Solver | None = None,
    learning_rate: float | Array | Callable[[Array], Any] | None = None,
    *,
    bounds: Any = None,
    keep_gradient: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """A solver as an optax optimizer, which takes one step for each `update(grads, state, params)`.

    Args:
        solver: The method. The default is for noisy gradients and needs no tuning. A method that
            searches or uses curvature also needs `value_fn=` in each update, as `optax.lbfgs` does.
        learning_rate: A number or an optax schedule. For the default it fixes the radius: the
            typical change of a parameter in one step of the fast point. For another solver it
            multiplies the update.
        bounds: `(lower, upper)`, as for `ctoa.minimize`.
        keep_gradient: Whether the state holds the cost and its gradient at the new parameters, for
            `optax.value_and_grad_from_state`. `lbfgs` then takes about one gradient for each step.

    Returns:
        An `optax.GradientTransformationExtraArgs`.
    """
    if solver is None:
        solver = Solver(Cost(), Levelled(), Averaged())
    if eqx.is_array_like(solver):
        raise TypeError(
            f"`solver` must be a method; got the number {solver}. Leave it out, as the default "
            f"needs no rate, or write ctoa.as_optax(learning_rate={solver})."
        )
    require_kind(Solver, "ctoa.methods.lbfgs(), with its parentheses", solver=solver)
    if learning_rate is not None and not callable(learning_rate):
        _check_rate(learning_rate)
    bridge = _Bridge(solver, learning_rate, bounds, bool(keep_gradient))
    return optax.GradientTransformationExtraArgs(bridge.init, bridge.update)


def _check_rate(rate: Any) -> None:
    if not eqx.is_array_like(rate) or np.shape(rate) != ():
        raise TypeError(f"`learning_rate` must be a number or an optax schedule; got {rate!r}.")
    if not is_traced(rate) and not 0 <= float(rate) < np.inf:
        raise ValueError(f"`learning_rate` must be finite and not negative; got {rate}.")


@dataclasses.dataclass(frozen=True, eq=False)
class _Bridge:
    solver: Solver
    learning_rate: Any
    bounds: Any
    keeps_gradient: bool
    # The names in the last state that `init` made, and whether each is shaped like the parameters.
    names: dict[str, bool] = dataclasses.field(default_factory=dict)

    @property
    def reads(self) -> Reads:
        return max(self.solver.slf.reads, self.solver.control.reads, self.solver.step.reads)

    @standard_promotion()
    def init(self, params: PyTree) -> OptaxState:
        if is_placeholder(params):
            return self._outline(params)
        state = self._first_state(View(params))
        if self.keeps_gradient:
            state = _with_gradient(state, View(params, params), None)
        self.names.clear()
        self.names.update(_like_the_parameters(state, View(params)))
        return state

    def _first_state(self, view: View) -> OptaxState:
        count = jnp.zeros((), jnp.int32)
        if not view.leaves:
            return OptaxState(count, {}, {})
        self._check_reads(view)
        if self.reads > Reads.LEAF:
            memory = jointly.start(self.solver, view.leaves, view.joint_bounds(self.bounds))
            return OptaxState(count, {}, memory)
        pairs = zip(view.leaves, view.limits(self.bounds), strict=True)
        memories = [
            [by_leaf.start(self.solver, part, limits) for part in real_parts(leaf)]
            for leaf, limits in pairs
        ]
        return OptaxState(count, view.by_name(memories), {})

    def _check_reads(self, view: View) -> None:
        """A user's part that declares too little would be shown a cost of zero."""
        parts = jax.tree.leaves(self.solver, is_leaf=_is_own_part)
        own = sorted({f"`{type(part).__name__}`" for part in parts if _is_own_part(part)})
        if self.reads == Reads.FUNCTION or not own:
            return
        first, size = view.leaves[0], sum(leaf.size for leaf in view.leaves)
        shape = first.shape if self.reads == Reads.LEAF else (size,)
        dtype = jnp.promote_types(jnp.finfo(first.dtype).dtype, np.float32)
        if by_leaf.reads_the_cost(self.solver, shape, dtype):
            raise ValueError(
                f"The update by {' and '.join(own)} depends on the cost's value, and with `reads` "
                f"at Reads.{self.reads.name} only gradients are known. Declare "
                "ctoa.Reads.FUNCTION, and call update(grads, state, params, value_fn=cost)."
            )

    def _outline(self, placeholder: Any) -> OptaxState:
        """`optax.tree_map_params` finds the parts of a state that are like the parameters so."""
        if not self.names:
            jax.eval_shape(
                dataclasses.replace(self, bounds=None).init, jnp.zeros((2, 2), "float32")
            )
        zero = jnp.zeros((), jnp.int32)
        entries = {name: placeholder if is_like else zero for name, is_like in self.names.items()}
        kept = {name: entries.pop(name) for name in _KEPT if name in entries}
        return OptaxState(
            zero, *((entries, kept) if self.reads == Reads.LEAF else ({}, entries | kept))
        )

    def update(
        self,
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, OptaxState]:
        if params is None and (self.bounds is not None or self.reads > Reads.LEAF):
            raise ValueError(
                "With `bounds`, or a `solver` that treats all parameters as one vector, "
                "ctoa.as_optax needs `params`. Call update(grads, state, params)."
            )
        if self.reads == Reads.FUNCTION and value_fn is None:
            raise TypeError(
                "This `solver` searches or uses curvature, so it needs the cost itself. Call "
                "update(grads, state, params, value=value, value_fn=cost), or use ctoa.as_optax() "
                "with no solver, which needs only gradients."
            )
        with standard_promotion():
            view = (
                View(params, updates) if params is not None else View.blind(updates, state.by_leaf)
            )
            changes, state, reached = self._update(view, state, value_fn, extra)
            return changes, _with_gradient(state, view, reached) if self.keeps_gradient else state

    def _update(
        self, view: View, state: OptaxState, value_fn: Any, extra: dict[str, Any]
    ) -> tuple[PyTree, OptaxState, Evaluated | None]:
        rate = (
            self.learning_rate(state.count) if callable(self.learning_rate) else self.learning_rate
        )
        solver, rate = self.solver, None if rate is None else jnp.asarray(rate)
        if rate is not None and isinstance(solver.step, Averaged):
            solver = eqx.tree_at(lambda s: s.step, solver, Averaged(rate))
            rate = None
        count = jnp.minimum(state.count, np.iinfo(np.int32).max - 1) + 1
        if not view.leaves:
            return view.as_updates([]), state._replace(count=count), None

        if self.reads > Reads.LEAF:
            cost = view.cost(value_fn, extra) if self.reads == Reads.FUNCTION else None
            bounds = view.joint_bounds(self.bounds)
            given = None
            if self.keeps_gradient and cost is not None and {"value", "grad"} <= set(extra):
                given = Evaluated(extra["value"], view.trained(extra["grad"]))
            joint = {name: array for name, array in state.joint.items() if name not in _KEPT}
            changes, joint, reached = jointly.update(
                solver, view.leaves, view.gradients, joint, bounds, rate, cost, state.count, given
            )
            return view.as_updates(changes), OptaxState(count, {}, joint), reached

        changes, memories, size = [], [], sum(leaf.size for leaf in view.leaves)
        rows = view.leaves, view.gradients, view.by_leaf(state.by_leaf), view.limits(self.bounds)
        for leaf, gradient, memory, limits in zip(*rows, strict=True):
            gradient = gradient.astype(jnp.promote_types(gradient.dtype, leaf.dtype))
            parts = zip(real_parts(leaf), real_parts(gradient), memory, strict=True)
            change, onward = zip(
                *(by_leaf.update(solver, *p, state.count, limits, rate, size) for p in parts),
                strict=True,
            )
            changes.append(lax.complex(*change) if len(change) == 2 else change[0])
            memories.append(onward)
        return view.as_updates(changes), OptaxState(count, view.by_name(memories), {}), None


def _is_own_part(node: Any) -> bool:
    return hasattr(node, "reads") and not kind_of(node).__module__.startswith("ctoa.")


def _with_gradient(state: OptaxState, view: View, reached: Evaluated | None) -> OptaxState:
    dtype = jnp.finfo(jnp.result_type(np.float32, *view.leaves)).dtype
    value, gradients = reached or (np.inf, list(map(jnp.zeros_like, view.leaves)))
    typed = [a.astype(b.dtype) for a, b in zip(gradients, view.leaves, strict=True)]
    kept = jnp.asarray(value, dtype), view.as_updates(typed)
    return state._replace(joint=state.joint | dict(zip(_KEPT, kept, strict=True)))


def _like_the_parameters(state: OptaxState, view: View) -> dict[str, bool]:
    shapes = [leaf.shape for leaf in view.leaves]
    by_leaf = {
        name: [array.shape for array in jax.tree.leaves(tree)] == shapes
        for name, tree in state.by_leaf.items()
    }
    return by_leaf | {name: name == "grad" for name in state.joint}
