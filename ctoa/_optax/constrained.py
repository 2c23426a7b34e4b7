"""`with_constraints`."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
lazy import optax  # It takes longer to import than all of ctoa.

from ctoa._base.arrays import in_shapes
from ctoa._base.configuration import standard_promotion
from ctoa._optax import pricing
from ctoa._optax.view import View, is_placeholder
from ctoa._problem.constraint import listed, read_constraints
from ctoa._problem.limits import Limits, join, spread

PyTree = Any
Shapes = list[tuple[int, ...]]

# The violations are those of the constraints' means over about this many updates.
_WINDOW = 100


class ConstrainedState(NamedTuple):
    """The state of `with_constraints`. Users keep it in checkpoints, so it is a format.

    Attributes:
        multipliers: For each constraint, an array of its shape. An entry is positive where the
            upper limit presses, and negative where the lower one does.
        violations: Likewise, how far its mean over the last hundred updates or so is above its
            upper limit, or (negative) below its lower one.
        pricing: What the law for the multipliers remembers.
        inner_state: The state of the optimizer that is wrapped.
    """

    multipliers: tuple[Array, ...]
    violations: tuple[Array, ...]
    pricing: dict[str, Array]
    inner_state: Any


def with_constraints(
    optimizer: optax.GradientTransformation, constraints: Any, *, example_args: Sequence[Any] = ()
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer that also meets constraints, on average over minibatches.

    Call `update(grads, state, params, constraint_args=(batch,))` with the gradient of the loss
    alone. It evaluates the constraints once, and takes one backward pass for all of them. The
    multipliers set their own rates.

    Args:
        optimizer: Any optax optimizer. It is given the gradient of the Lagrangian.
        constraints: A `ctoa.Constraint` or a list of them. Each function takes
            `(params, *constraint_args)`.
        example_args: A tuple like the `constraint_args` of each update. Only its shapes are read.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose state is a `ctoa.ConstrainedState`.
    """
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "`optimizer` must be an optax optimizer, such as optax.adam(1e-3) or ctoa.as_optax(); "
            f"got {optimizer!r}."
        )
    if not listed(constraints):
        raise ValueError("`constraints` is empty. Pass a ctoa.Constraint, or a list of them.")
    _require_tuple(example_args, "example_args")
    functions, _ = read_constraints(constraints, np.dtype(np.float32))
    inner = optax.with_extra_args_support(optimizer)
    wrapper = _Wrapper(inner, tuple(listed(constraints)), functions, tuple(example_args))
    return optax.GradientTransformationExtraArgs(wrapper.init, wrapper.update)


def _require_tuple(args: Any, name: str) -> None:
    if type(args) not in (tuple, list):
        raise TypeError(
            f"`{name}` must be a tuple of what the constraints take after the parameters; got a "
            f"{type(args).__name__}. For one argument, write {name}=(batch,)."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Wrapper:
    inner: Any
    constraints: tuple[Any, ...]
    functions: tuple[Callable[..., Any], ...]
    example_args: tuple[Any, ...]

    def _evaluate(self, params: PyTree, args: Sequence[Any], name: str) -> list[Array]:
        return [_called(fn, k, params, args, name) for k, fn in enumerate(self.functions)]

    def _limits(self, shapes: Shapes, dtype: Any) -> Limits:
        return join(spread(read_constraints(self.constraints, dtype)[1], shapes), dtype)

    def init(self, params: PyTree) -> ConstrainedState:
        inner, narrowest = self.inner.init(params), np.dtype(np.float32)
        shapes: Shapes
        if is_placeholder(params):  # `optax.tree_map_params` asks which parts are like parameters.
            shapes, dtype = [(1,)] * len(self.constraints), narrowest
        else:
            found = eqx.filter_eval_shape(self._evaluate, params, self.example_args, "example_args")
            shapes = [value.shape for value in found]
            dtype = functools.reduce(jnp.promote_types, (a.dtype for a in found), narrowest)
            self._limits(shapes, dtype)
        zeros = [jnp.zeros(sum(map(math.prod, shapes)), dtype) for _ in range(3)]
        with standard_promotion():
            memory = pricing.start(zeros[0]) | {"means": zeros[0], "seen": jnp.zeros((), dtype)}
        # No array appears twice, so that the state can be donated.
        memory = jax.tree.map(jnp.copy, memory)
        return ConstrainedState(
            in_shapes(zeros[1], shapes), in_shapes(zeros[2], shapes), memory, inner
        )

    def update(
        self,
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        *,
        constraint_args: Sequence[Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        args = self._checked(state, params, constraint_args)
        memory, shapes = dict(state.pricing), [np.shape(a) for a in state.multipliers]
        means, seen = memory.pop("means"), memory.pop("seen")

        def joined(params: PyTree) -> Array:
            values = self._evaluate(params, args, "constraint_args")
            _require_shapes([value.shape for value in values], shapes)
            return jnp.concatenate([value.astype(means.dtype).ravel() for value in values])

        view = View(params, updates)
        values, pull_back = jax.vjp(view.cost(joined, {}), view.leaves)
        with standard_promotion():
            limits = self._limits(shapes, means.dtype)
            multipliers, pulls, memory = pricing.update(
                memory, values, limits, view.gradients, lambda y: pull_back(y)[0]
            )
            is_finite = jnp.isfinite(values).all()
            seen = jnp.minimum(seen + is_finite, _WINDOW)
            means = jnp.where(is_finite, means + (values - means) / seen, means)

            def pulled(grads: PyTree) -> PyTree:
                pairs = zip(view.trained(grads), pulls, strict=True)
                return view.like_gradients([a + b.conj().astype(a.dtype) for a, b in pairs])

            updates = pulled(updates)
            if callable(extra.get("value_fn")):
                extra = extra | _of_the_lagrangian(extra, joined, values, multipliers, pulled)
        updates, inner = self.inner.update(updates, state.inner_state, params, **extra)
        shown = (
            in_shapes(pricing.estimates(memory), shapes),
            in_shapes(limits.excess(means), shapes),
        )
        return updates, ConstrainedState(*shown, memory | {"means": means, "seen": seen}, inner)

    def _checked(self, state: Any, params: PyTree, args: Sequence[Any] | None) -> Sequence[Any]:
        if params is None:
            raise ValueError(
                "ctoa.with_constraints needs `params`. Call update(grads, state, params)."
            )
        if len(getattr(state, "multipliers", ())) != len(self.constraints):
            raise ValueError(
                "`state` was made for another optimizer, or for other constraints. Make it with "
                "this optimizer's init(params)."
            )
        if args is None and self.example_args:
            raise TypeError(
                "`constraint_args` is missing. Call update(grads, state, params, "
                "constraint_args=(...)), with a tuple like `example_args`."
            )
        args = () if args is None else args
        _require_tuple(args, "constraint_args")
        return args


def _called(fn: Callable, index: int, params: PyTree, args: Sequence[Any], name: str) -> Array:
    try:
        inspect.signature(fn, follow_wrapped=False).bind(params, *args)
    except ValueError:  # It shows no signature.
        pass
    except TypeError as error:
        raise TypeError(
            f"`constraints[{index}]` cannot be called with the parameters and the {len(args)} "
            f"entries of `{name}`: {error}. Give `{name}` one entry for each further argument."
        ) from None
    result = fn(params, *args)
    if isinstance(result, list | tuple) and all(map(eqx.is_array_like, result)):
        result = jnp.array(result) if len(set(map(np.shape, result))) == 1 else result
    is_array = eqx.is_array_like(result) and np.size(result) > 0
    if not (is_array and jnp.issubdtype(jnp.result_type(result), np.floating)):
        raise TypeError(
            f"`constraints[{index}]` must return one array of real numbers that is not empty, and "
            f"is differentiable in the parameters; got {result!r}."
        )
    return jnp.asarray(result)


def _require_shapes(found: Shapes, wanted: Shapes) -> None:
    for index, (shape, before) in enumerate(zip(found, wanted, strict=True)):
        if shape != before:
            raise ValueError(
                f"`constraints[{index}]` returns shape {shape} for these `constraint_args`, and "
                f"{before} for `example_args`. Each entry has a multiplier, so the shape must "
                "stay. Average over the batch inside the function."
            )


def _of_the_lagrangian(
    extra: dict[str, Any], constraints: Callable, values: Array, y: Array, pulled: Callable
) -> dict[str, Any]:
    """What a line search is told must fit the gradient. The term that is added is zero here."""

    @functools.wraps(extra["value_fn"])
    def value_fn(params: PyTree, *args: Any, **keywords: Any) -> Array:
        loss = extra["value_fn"](params, *args, **keywords)
        return loss + jnp.sum(y * (constraints(params) - values)).astype(loss.dtype)

    has_gradient = extra.get("grad") is not None
    return {"value_fn": value_fn} | ({"grad": pulled(extra["grad"])} if has_gradient else {})
