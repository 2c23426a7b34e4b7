"""Gives a function that has one kind of first derivative the other, and second ones as well.

Its Jacobian is formed in the mode that works. That is a matrix, which any mode can go through.
Second derivatives are central differences of first ones.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ctoa._base.arrays import largest, matvec
from ctoa._base.precision import EpsTo, epsilon
from ctoa._problem.abilities import Lack

Function = Callable[..., Array]
Places = tuple[int, ...]

# The error of a central difference and that of its rounding are equal at a step of this share.
_STEP = EpsTo(1 / 3)
# A number that is smaller than this may just be passing through zero, and takes this size's step.
_LEAST_SIZE = 0.1


class Completed:
    """`fn(x, *data)`, a vector, as a function of (x, lower, upper, *data) with all derivatives.

    The differences stay between `lower` and `upper`.
    """

    def __init__(self, fn: Function, lack: Lack, name: str) -> None:
        self._fn, self._lack, self._name = fn, lack, name
        self._first = functools.cache(self._with_jacobian)
        self._expansion = functools.cache(self._differentiable)
        self._call: Any = jax.custom_jvp(lambda x, _, __, *data: fn(x, *data))
        self._call.defjvp(self._first_rule, symbolic_zeros=True)

    def __call__(self, x: Array, lower: Array, upper: Array, *data: Any) -> Array:
        return self._call(x, lax.stop_gradient(lower), lax.stop_gradient(upper), *data)

    def _first_rule(self, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        places = _moving(tangents)
        values, rows = self._expansion(places)(*primals)
        return values, matvec(rows, _flat(tangents, primals, places)[0]).astype(values.dtype)

    def _of_vector(self, places: Places, primals: Sequence[Any]) -> tuple[Function, Array]:
        """The function of the arguments at these places as one vector, and that vector."""
        vector, unravel = _flat(primals, primals, places)

        def call(vector: Array) -> Array:
            moved = dict(zip(places, unravel(vector), strict=True))
            x, _, _, *data = (moved.get(k, primal) for k, primal in enumerate(primals))
            return self._fn(x, *data)

        return call, vector

    def _with_jacobian(self, places: Places) -> Callable[..., tuple[Array, Array]]:
        def each(product: Callable[[Array], Any], like: Array) -> Any:
            seeds = jnp.eye(like.size, dtype=like.dtype)
            if like.size == 1:
                return jax.tree.map(lambda part: part[None], product(seeds[0]))
            return jax.vmap(product)(seeds) if self._lack.batches else lax.map(product, seeds)

        def expand(*primals: Any) -> tuple[Array, Array]:
            call, vector = self._of_vector(places, primals)
            if self._lack.in_reverse:
                values, pull_back = jax.vjp(call, vector)
                return values, each(lambda seed: pull_back(seed)[0], values)
            values, columns = each(lambda seed: jax.jvp(call, (vector,), (seed,)), vector)
            return values[0], columns.T.astype(vector.dtype)

        return jax.jit(expand if self._lack.batches else sequential_vmap(expand))

    def _differentiable(self, places: Places) -> Any:
        def second_rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
            every = tuple(sorted({*places, *_moving(tangents)}))
            change, unravel = _flat(tangents, primals, every)
            values, rows = self._expansion(places)(*primals)
            frozen = [self._no_further(primal) for primal in primals]
            slopes = rows if every == places else self._first(every)(*frozen)[1]
            bends = self._hessians_times(every, frozen, jnp.broadcast_to(change, slopes.shape))

            def wanted(row: Array) -> Array:
                parts = dict(zip(every, unravel(row), strict=True))
                return ravel_pytree([parts[k] for k in places])[0]

            rates = matvec(slopes, change).astype(values.dtype), jax.vmap(wanted)(bends)
            return (values, rows), rates

        expansion: Any = jax.custom_jvp(self._first(places))
        expansion.defjvp(second_rule, symbolic_zeros=True)
        return expansion

    def _hessians_times(self, places: Places, primals: Sequence[Any], directions: Array) -> Array:
        """Each output's Hessian times its own direction."""
        vector, unravel = _flat(primals, primals, places)
        lower, upper = (jnp.full_like(vector, side) for side in (-jnp.inf, jnp.inf))
        if places[0] == 0:
            lower, upper = (
                a.at[: b.size].set(b) for a, b in ((lower, primals[1]), (upper, primals[2]))
            )
        sizes = jnp.minimum(jnp.maximum(jnp.abs(vector), _LEAST_SIZE), upper - lower)

        def slopes_at(vector: Array) -> Array:
            moved = dict(zip(places, unravel(vector), strict=True))
            return self._first(places)(*(moved.get(k, a) for k, a in enumerate(primals)))[1]

        def difference(job: tuple[Array, Array]) -> Array:
            output, direction = job[0], jnp.where(sizes > 0, job[1], 0)
            speed = largest(direction / jnp.where(sizes > 0, sizes, 1))
            time = _STEP(epsilon(vector)) / jnp.where(speed > 0, speed, 1)
            move = time * direction
            centre = jnp.clip(vector, lower + jnp.abs(move), upper - jnp.abs(move))
            ends = jnp.clip(jnp.stack([centre + move, centre - move]), lower, upper)
            ahead, behind = lax.map(slopes_at, ends)[:, output]
            return (ahead - behind) / (2 * time)

        def solve(_: object, directions: Array) -> Array:
            return lax.map(difference, (jnp.arange(len(directions)), directions))

        # A difference is not linear in its direction, so it cannot be transposed. The solver of a
        # symmetric linear solve is taken to be its own transpose, as a Hessian is.
        return lax.custom_linear_solve(lambda v: v, directions, solve, symmetric=True)

    def _no_further(self, primal: Any) -> Any:
        def refuse(*_: Any) -> Any:
            raise TypeError(
                f"{self._name} has first derivatives only, and this needs its third. Take one "
                "derivative of the solve and no more, or give the function a rule that can be "
                "differentiated again."
            )

        guard: Any = jax.custom_jvp(lambda value: value)
        guard.defjvp(refuse)
        return guard(primal)


def _moving(tangents: Sequence[Any]) -> Places:
    return tuple(
        k
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)
    )


def _flat(arrays: Sequence[Any], primals: Sequence[Any], places: Places) -> tuple[Array, Any]:
    def filled(k: int) -> Array:
        return jnp.zeros_like(primals[k]) if isinstance(arrays[k], SymbolicZero) else arrays[k]

    return ravel_pytree([jnp.asarray(filled(k), primals[k].dtype) for k in places])
