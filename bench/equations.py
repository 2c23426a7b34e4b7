"""Random uses of JAX's primitives, over all the settings that each accepts.

A generator takes a `Draw`, and returns a function that applies its primitive, and the operands.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse
from jax.extend.core import primitives

Shape = tuple[int, ...]
Use = tuple[Any, ...]

_TYPES = {
    "f": ("float64", "float32"),
    "i": ("int32", "int64", "int8"),
    "u": ("uint32", "uint8"),
    "b": ("bool",),
    "c": ("complex128",),
}
_ANY, _NUMBERS = "fiubc", "fiuc"
_SPECIAL = 0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan
_MODES = "clip", "fill", "promise_in_bounds"


class Draw:
    """A source of settings and operands.

    Attributes:
        plain: The share of the types that are float64.
        special: Whether an array may hold NaN, infinities and signed zeros, or only one number.
        long: Whether an axis may be so long that a substitute takes over.
    """

    def __init__(
        self, rng: np.random.Generator, plain: float, special: bool = False, long: bool = False
    ) -> None:
        self.rng, self.plain, self.special, self.long = rng, plain, special, long

    def chance(self, share: float = 0.5) -> bool:
        return bool(self.rng.random() < share)

    def number(self, least: int, most: int) -> int:
        return int(self.rng.integers(least, most + 1))

    def one_of(self, *options: Any) -> Any:
        return options[self.number(0, len(options) - 1)]

    def axes(self, rank: int, count: int | None = None) -> Shape:
        """Some of them, in any order."""
        count = self.number(0, rank) if count is None else count
        return tuple(self.rng.permutation(rank)[:count].tolist())

    def shape(self, least_rank: int = 0, most_rank: int = 3, least: int = 0) -> Shape:
        """Often with equal sides, where no shape tells that axes were swapped."""
        rank = max(self.number(least_rank, most_rank) for _ in range(2))
        if self.chance(0.4):
            return (self.number(2, 3),) * rank
        return tuple(least if self.chance(0.04) else self.number(1, 4) for _ in range(rank))

    def dtype(self, kinds: str = _ANY) -> np.dtype:
        if "f" in kinds and self.chance(self.plain):
            return np.dtype(float)
        return np.dtype(self.one_of(*_TYPES[self.one_of(*kinds)]))

    def array(self, shape: Sequence[int], dtype: Any, span: tuple[float, float] = (-2, 2)) -> Any:
        kind = np.dtype(dtype).kind
        if kind in "iub":
            values = self.rng.integers(-100 * (kind == "i"), 2 if kind == "b" else 100, shape)
        else:
            values = self.rng.uniform(*span, shape)
        if kind == "c":
            values = values + 1j * self.rng.uniform(*span, shape)
        elif self.special and self.chance():
            odd = _SPECIAL if kind == "f" else (0, 1)
            is_full = self.chance()
            chosen = self.rng.choice(odd, () if is_full else shape)
            values = np.where(is_full | (self.rng.random(shape) < 0.4), chosen, values)
        return np.asarray(values).astype(dtype)

    def any_array(self, kinds: str = _ANY, least_rank: int = 0, least: int = 0) -> Any:
        return self.array(self.shape(least_rank, least=least), self.dtype(kinds))

    def places(self, shape: Sequence[int], most: Any, inside: bool = False) -> Any:
        """Indices up to `most`, and unless they must be inside, a little out on both sides."""
        dtype, over = self.dtype("iu"), 0 if inside else 2
        least = -over * (dtype.kind == "i")
        return np.asarray(self.rng.integers(least, np.add(most, 1 + over), shape)).astype(dtype)


def _with(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def _entrywise(
    fn: Callable[..., Any], count: int, kinds: str, span: tuple[float, float] = (-2, 2)
) -> Callable[[Draw], Use]:
    def use(d: Draw) -> Use:
        shape, dtype = d.shape(), d.dtype(kinds)
        squashed = tuple(d.one_of(1, size) for size in shape)
        shapes = [shape, *(d.one_of(shape, shape, (), squashed) for _ in range(count - 1))]
        return fn, *(d.array(shapes[k], dtype, span) for k in d.axes(count, count))

    return use


def _mul(d: Draw) -> Use:
    _, left, right = _entrywise(lax.mul, 2, _NUMBERS)(d)
    wide = d.one_of(None, np.dtype(f"{left.dtype.kind}{max(8, left.dtype.itemsize)}"))
    if left.shape == right.shape and d.chance(0.2):
        return lambda a: lax.mul(a, a), left
    return partial(lax.mul, out_dtype=wide), left, right


def _pow(d: Draw) -> Use:
    base = d.array(d.shape(), d.dtype("fc"), d.one_of((0.1, 2), (-2, 2)))
    if d.chance():
        return lax.pow, base, d.array(base.shape, d.one_of(base.dtype, base.dtype, np.int32))
    exponent = d.one_of(2, 2, 0.5, 3, 4, 0, -2, 1j if base.dtype.kind == "c" else 1)
    return lambda a: lax.pow(a, base.dtype.type(exponent)), base


def _convert(d: Draw) -> Use:
    new = d.dtype()
    array = d.any_array(_ANY if new.kind == "c" else "fiub")
    return partial(lax.convert_element_type, new_dtype=new), array


def _clamp(d: Draw) -> Use:
    a = d.any_array("fi")
    # JAX fails on the derivative in a scalar limit, so those are for the checks of values alone.
    lower, upper = (d.array(() if d.special and d.chance() else a.shape, a.dtype) for _ in range(2))
    return lax.clamp, lower, a, upper


def _select(d: Draw) -> Use:
    shape, dtype = d.shape(), d.dtype()
    own = d.one_of(shape, shape, ())
    if d.chance():
        count, which = d.one_of(1, 2, 2), d.array(own, bool)
    else:
        count = d.number(1, 4)
        which = d.places(own, count - 1)
    return lax.select_n, which, *(d.array(shape, dtype) for _ in range(count))


def _broadcast(d: Draw) -> Use:
    shape = d.shape()
    axes = d.axes(len(shape), d.one_of(None, len(shape)))
    array = d.array([1 if d.chance(0.15) else shape[axis] for axis in axes], d.dtype())
    return partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=axes), array


def _reshape(d: Draw) -> Use:
    a = d.any_array()
    sizes = d.one_of((a.size,), (1, *a.shape[::-1]), a.shape)
    order = d.one_of(None, d.axes(a.ndim, a.ndim))
    return partial(lax.reshape, new_sizes=sizes, dimensions=order), a


def _slice(d: Draw) -> Use:
    a = d.any_array()
    starts = [d.one_of(0, d.number(0, size // 2)) for size in a.shape]
    ends = [d.one_of(size, d.number(size // 2, size)) for size in a.shape]
    strides = d.one_of(None, [d.number(1, 3) for _ in a.shape])
    return lambda a: lax.slice(a, starts, ends, strides), a


def _pad(d: Draw) -> Use:
    a, widths = d.any_array(), []
    for size in a.shape:
        between, before = d.number(0, 2), d.number(-2, 2)
        length = before + size + between * max(size - 1, 0)
        widths.append((before, max(d.number(-2, 2), -length), between))
    return partial(lax.pad, padding_config=widths), a, d.array((), a.dtype)


def _concatenate(d: Draw) -> Use:
    a = d.any_array(least_rank=1)
    axis = d.number(0, a.ndim - 1)
    more = [d.array(_with(a.shape, axis, d.number(0, 3)), a.dtype) for _ in range(d.number(1, 2))]
    return lambda *parts: lax.concatenate(parts[::-1], axis), a, *more


def _split(d: Draw) -> Use:
    a = d.any_array(least_rank=1)
    axis = d.number(0, a.ndim - 1)
    sizes = d.rng.multinomial(a.shape[axis], [1 / 3] * 3).tolist()
    return partial(lax.split, sizes=sizes, axis=axis), a


def _squeeze(d: Draw) -> Use:
    a = d.any_array()
    axes = d.axes(a.ndim + 2, 2)
    return partial(lax.squeeze, dimensions=axes), np.expand_dims(a, axes)


def _stack(d: Draw) -> Use:
    a = d.any_array()
    axis, more = d.number(0, a.ndim), [d.array(a.shape, a.dtype) for _ in range(d.number(0, 2))]
    return lambda *parts: jnp.stack(parts, axis), a, *more


def _of_one(
    fn: Callable[..., Any], settings: Callable[[Draw, int], Any], kinds: str = _ANY, rank: int = 0
) -> Callable[[Draw], Use]:
    """A primitive of one array, whose further arguments depend on that array's rank."""

    def use(d: Draw) -> Use:
        a = d.any_array(kinds, rank, least=1)
        further = settings(d, a.ndim)
        return lambda a: fn(a, *further), a

    return use


def _along(fn: Callable[..., Any], kinds: str, running: bool = False) -> Callable[[Draw], Use]:
    def use(d: Draw) -> Use:
        shape = d.shape(1)
        if d.long:
            axis = d.one_of(len(shape) - 1, d.number(0, len(shape) - 1))
            shape = _with(shape, axis, d.one_of(17, 33, 70, 70 if running else 4096))
        further = (d.number(0, len(shape) - 1), d.chance()) if running else (d.axes(len(shape)),)
        return lambda a: fn(a, *further), d.array(shape, d.dtype(kinds))

    return use


def _window(d: Draw, updating: bool) -> Use:
    a = d.any_array()
    sizes = [d.number(min(size, 1), size) for size in a.shape]
    starts = d.places((a.ndim,), np.array(a.shape, int) - np.array(sizes, int))
    # The functions of `lax` would count a negative index from the end.
    if updating:
        return lax.dynamic_update_slice_p.bind, a, d.array(sizes, a.dtype), *starts
    return partial(lax.dynamic_slice_p.bind, slice_sizes=tuple(sizes)), a, *starts


def _indexing(d: Draw, shape: Shape, mode: str, apart: bool) -> tuple[Any, Shape, Any, Shape]:
    """The numbers of a gather's axes, its window, its indices and the shape of its result.

    With `apart`, no two windows overlap.
    """
    rank = len(shape)
    paired = sorted(d.axes(rank, d.one_of(0, 0, d.number(0, rank - 1))))
    others = [axis for axis in range(rank) if axis not in paired]
    indexed = tuple(others[k] for k in d.axes(len(others), d.number(1, len(others))))
    collapsed = tuple(axis for axis in others if d.chance())
    offsets = [axis for axis in others if axis not in collapsed]
    window = tuple(d.number(1, size) if axis in offsets else 1 for axis, size in enumerate(shape))

    sizes = [shape[axis] for axis in paired] + list(d.shape(0, 2, 1))
    order = d.axes(len(sizes), len(sizes))
    batch = [sizes[k] for k in order]
    partners = tuple(order.index(k) for k in range(len(paired)))
    most = [shape[axis] - window[axis] for axis in indexed]
    inside = mode == "promise_in_bounds" or d.chance(0.3)
    indices = d.places((*batch, len(indexed)), most, inside)

    placed = tuple(sorted(d.axes(len(batch) + len(offsets), len(offsets))))
    supplies = iter(batch), (window[axis] for axis in offsets)
    result = tuple(next(supplies[axis in placed]) for axis in range(len(batch) + len(offsets)))
    numbers = placed, collapsed, indexed, tuple(paired), partners
    if apart:
        layout = lax.GatherDimensionNumbers(*numbers)
        labels = np.arange(math.prod(shape)).reshape(shape)
        is_clash = math.prod(result) > labels.size
        if not is_clash:
            hit = np.ravel(lax.gather(labels, indices, layout, window, mode=mode))
            is_clash = np.unique(hit[hit >= 0]).size < np.sum(hit >= 0)
        if is_clash:
            return _indexing(d, shape, mode, apart)
    return numbers, window, indices, result


def _gather(d: Draw) -> Use:
    a, mode = d.any_array(least_rank=1, least=1), d.one_of(*_MODES)
    numbers, window, indices, _ = _indexing(d, a.shape, mode, False)
    layout, fill = lax.GatherDimensionNumbers(*numbers), d.array((), a.dtype).item()
    options = {"mode": mode, "fill_value": d.one_of(None, fill, fill)}
    return lambda a, at: lax.gather(a, at, layout, window, **options), a, indices


def _scatter(d: Draw, fn: Callable[..., Any], kinds: str = _NUMBERS) -> Use:
    a, mode = d.any_array(kinds, 1, least=1), d.one_of(*_MODES)
    # Which of two updates of one entry is kept is not defined.
    numbers, _, indices, shape = _indexing(d, a.shape, mode, fn is lax.scatter)
    options = {"dimension_numbers": lax.ScatterDimensionNumbers(*numbers), "mode": mode}
    if fn is lax.scatter and a.dtype.kind == "f" and d.chance(0.15):
        return (
            lambda a, at: lax.scatter_apply(a, at, jnp.sin, update_shape=shape, **options),
            a,
            indices,
        )
    return partial(fn, **options), a, indices, d.array(shape, a.dtype)


def _dot(d: Draw) -> Use:
    stacked, left, right, contracted = (d.shape(0, most) for most in (d.number(0, 1), 2, 2, 2))
    if d.long:
        left = (*left[:1], d.number(8, 12))
    dtype, arrays, places = d.dtype(), [], []
    for free in (left, right):
        sizes = (*contracted, *stacked, *free)
        order = d.axes(len(sizes), len(sizes))
        arrays.append(d.array([sizes[k] for k in order], dtype))
        places.append([order.index(k) for k in range(len(contracted) + len(stacked))])
    count = len(contracted)
    numbers = tuple(p[:count] for p in places), tuple(p[count:] for p in places)
    wide = {"f": float, "i": np.int64}.get(dtype.kind)
    options = d.one_of(None, "highest"), d.one_of(None, wide)
    return lambda a, b: lax.dot_general(a, b, numbers, *options), *arrays


def _convolve(d: Draw) -> Use:
    rank, dtype = d.number(1, 2), d.dtype("f")
    features, batches = d.one_of((1, 1), (1, 1), (2, 1), (1, 2))
    inputs, outputs, count = (d.number(1, 2) for _ in range(3))
    image = count * batches, inputs * features, *(d.number(3, 5) for _ in range(rank))
    kernel = outputs * features * batches, inputs, *(d.number(1, 3) for _ in range(rank))
    layout = lax.ConvDimensionNumbers(*(d.axes(rank + 2, rank + 2) for _ in range(3)))
    strides, *dilations = ([d.number(1, 2) for _ in range(rank)] for _ in range(3))
    padding = [(d.number(-1, 2), d.number(-1, 2)) for _ in range(rank)]
    settings = strides, padding, *dilations, layout, features, batches
    pairs = zip((image, kernel), layout, strict=False)
    arrays = [d.array(np.take(sizes, np.argsort(axes)), dtype) for sizes, axes in pairs]
    # XLA may or may not multiply a kernel by the padding, so a NaN there has no defined effect.
    arrays[1] = np.nan_to_num(arrays[1], posinf=1, neginf=-1)
    return lambda a, b: lax.conv_general_dilated(a, b, *settings), *arrays


def _square_matrices(d: Draw) -> Any:
    """With heavy diagonals, and not symmetric, so that it matters which half is read."""
    n, dtype = d.number(1, 5), d.dtype("fc")
    shape = (*d.one_of((), (), (2,)), n, n)
    return Draw(d.rng, d.plain).array(shape, dtype) + 3 * n * np.eye(n, dtype=dtype)


def _cholesky(d: Draw) -> Use:
    a = _square_matrices(d)
    fn = partial(lax.linalg.cholesky, symmetrize_input=d.chance())
    return fn, (-a if d.chance(0.2) else a)


def _triangular_solve(d: Draw) -> Use:
    a = _square_matrices(d)
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    flags = {name: d.chance() for name in names}
    sides = (a.shape[-1], d.one_of(1, 1, 3))[:: 1 if flags["left_side"] else -1]
    b = Draw(d.rng, d.plain).array((*a.shape[:-2], *sides), a.dtype)
    return partial(lax.linalg.triangular_solve, **flags), a, b


def _draw_matrices(d: Draw) -> Any:
    shape = (*d.one_of((), (), (2,)), d.number(1, 5), d.number(1, 5))
    return Draw(d.rng, d.plain).array(shape, d.dtype("f"))


def _eigh(d: Draw) -> Use:
    def decompose(a: Any, lower: bool) -> Any:
        vectors, values = lax.linalg.eigh(a, lower=lower, symmetrize_input=False)
        return values, vectors * values[..., None, :] @ vectors.mT

    return partial(decompose, lower=d.chance()), _square_matrices(d).real


def _svd(d: Draw) -> Use:
    return partial(lax.linalg.svd, full_matrices=d.chance(), compute_uv=d.chance()), _draw_matrices(
        d
    )


def _sort(d: Draw) -> Use:
    shape, count = d.shape(1), d.number(1, 3)
    options = {"dimension": d.number(0, len(shape) - 1), "num_keys": d.number(1, count)}
    return lambda *arrays: lax.sort(arrays, **options), *(
        d.array(shape, d.dtype("fiub")) for _ in range(count)
    )


def _top_k(d: Draw) -> Use:
    a = d.any_array("fi", 1, 1)
    axis = d.number(0, a.ndim - 1)
    return partial(lax.top_k, k=d.number(0, a.shape[axis]), axis=axis), a


def _bitcast(d: Draw) -> Use:
    a = d.any_array("fiu")
    return partial(lax.bitcast_convert_type, new_dtype=np.dtype(f"i{a.itemsize}")), a


def _linear_solve(d: Draw) -> Use:
    n = d.number(1, 4)
    return jnp.linalg.solve, d.rng.uniform(-1, 1, (n, n)) + n * np.eye(n), d.rng.normal(size=n)


def _sparse_product(d: Draw, compressed: bool) -> Use:
    shape, count = (d.number(1, 4), d.number(1, 4)), d.number(1, 6)
    layout = {} if compressed else d.one_of({}, {}, {"n_batch": 1}, {"n_dense": 1})
    matrix = d.rng.normal(size=shape) * (d.rng.random(shape) < 0.5)
    axis = int("n_dense" not in layout) if compressed or layout else d.number(0, 1)
    other = d.one_of((shape[axis],), (shape[axis], 2), (2, shape[axis]))
    numbers = ((axis,), (other.index(shape[axis]),)), ((), ())
    kind = sparse.BCSR if compressed else sparse.BCOO
    product = sparse.bcsr_dot_general if compressed else sparse.bcoo_dot_general
    # More entries than it has are padding, which lies outside the matrix.
    made = kind.fromdense(matrix, nse=count, **layout)
    data, *structure = map(np.asarray, jax.tree.leaves(made))

    def fn(data: Any, b: Any, *structure: Any) -> Any:
        return product(kind((data, *structure), shape=shape), b, dimension_numbers=numbers)

    return fn, data, d.rng.normal(size=other), *structure


def _body(d: Draw) -> Callable[[Any, Any], Any]:
    return d.one_of(
        lambda a, b: (a + b[::-1], 2 * a),
        lambda a, b: (a * b, b),
        lambda a, b: (jnp.roll(a, 1), a - b),
        lambda a, b: (b, jnp.sin(a)),
    )


def _vectors(d: Draw, count: int) -> list[Any]:
    size = d.number(1, 3)
    return [d.array((size,), float) for _ in range(count)]


def _call(wrap: Callable[..., Any]) -> Callable[[Draw], Use]:
    return lambda d: (wrap(_body(d)), *_vectors(d, 2))


def _closed_call(fn: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arrays: Any) -> Any:
        primitive, settings = primitives.closed_call_p, {"call_jaxpr": jax.make_jaxpr(fn)(*arrays)}
        return primitive.bind(*arrays, **primitive.get_bind_params(settings))

    return call


def _custom_jvp(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Its rule is not its body's, and it has the name of the one function whose rule is known."""

    @jax.custom_jvp
    def relu(a: Any, b: Any) -> Any:
        return jnp.maximum(fn(a, b)[0], 0)

    relu.defjvp(lambda at, change: (relu(*at), at[0] * change[0][::-1] + change[1]))
    return relu


def _custom_vjp(fn: Callable[..., Any]) -> Callable[..., Any]:
    whole = jax.custom_vjp(fn)
    whole.defvjp(lambda *at: (fn(*at), at), lambda at, weights: (at[0] * weights[0], weights[1]))
    return whole


def _scan(d: Draw) -> Use:
    body, (a, b, fixed) = _body(d), _vectors(d, 3)
    rows = d.array((d.number(0, 4), a.size), float)
    options = {"reverse": d.chance(), "unroll": d.number(1, 2)}

    def fn(a: Any, b: Any, fixed: Any, rows: Any) -> Any:
        def step(carry: Any, row: Any) -> Any:
            onward, shown = body(carry[0], row + fixed)
            return (carry[1], onward), shown

        return lax.scan(step, (a, b), rows, **options)

    return fn, a, b, fixed, rows


def _while(d: Draw) -> Use:
    body = _body(d)

    def fn(count: Any, a: Any, b: Any) -> Any:
        return lax.while_loop(
            lambda c: c[0] < count, lambda c: (c[0] + 1, body(c[1], b)[0]), (0, a)
        )

    return fn, np.asarray(d.number(0, 3)), *_vectors(d, 2)


def _cond(d: Draw) -> Use:
    bodies = [_body(d) for _ in range(d.number(2, 3))]
    return lambda k, a, b: lax.switch(k, bodies, a, b), d.places((), 2), *_vectors(d, 2)


def _reduce(d: Draw) -> Use:
    a = d.any_array("f", 1)
    axes = d.axes(a.ndim)
    return lambda a: lax.reduce(
        (a, a), (0.0, 1.0), lambda p, q: (p[0] + q[0], p[1] * q[1]), axes
    ), a.astype(float)


def _window_sum(d: Draw) -> Use:
    a = d.any_array("f", 1, least=1)
    window, strides = ([d.number(1, 2) for _ in a.shape] for _ in range(2))
    return lambda a: lax.reduce_window(a, 0.0, lax.add, window, strides, "SAME"), a


def _iota(d: Draw) -> Use:
    shape = d.shape(1)
    return (partial(lax.broadcasted_iota, d.dtype(_NUMBERS), shape, d.number(0, len(shape) - 1)),)


def _on_a_device(d: Draw) -> Use:
    return partial(lax.with_sharding_constraint, shardings=jnp.zeros(()).sharding), d.any_array()


def _named(names: str, count: int, kinds: str, span: tuple[float, float] = (-2, 2)) -> Any:
    return {name: _entrywise(getattr(lax, name), count, kinds, span) for name in names.split()}


GENERATORS: dict[str, Callable[[Draw], Use]] = {
    **_named("asinh atan cbrt ceil cosh erf erfc exp2 expm1 floor is_finite logistic", 1, "f"),
    **_named("atanpi cospi exp2m1 round sinh sinpi tanh", 1, "f"),
    **_named("acospi asinpi log2 log2p1 tanpi", 1, "f", (0.1, 0.4)),
    **_named("fma fmuladd", 3, "f"),
    **_named("acos asin atanh digamma lgamma log log1p rsqrt tan", 1, "f", (0.1, 0.9)),
    **_named("acosh", 1, "f", (1.1, 3)),
    **_named("cos exp sin", 1, "fc"),
    **_named("sqrt", 1, "fc", (0.1, 2)),
    **_named("abs sign", 1, "fic"),
    **_named("neg square", 1, _NUMBERS),
    **_named("conj imag real", 1, "c"),
    **_named("stop_gradient", 1, "f"),
    **_named("add sub", 2, _NUMBERS),
    **_named("div rem", 2, "fiu"),
    **_named("atan2 complex", 2, "f"),
    **_named("eq ge gt le lt max min ne", 2, "fiub"),
    **{n: _entrywise(getattr(lax, f"bitwise_{n}"), 2, "bbiu") for n in ("and", "or", "xor")},
    **{f"reduce_{n}": _along(getattr(lax, f"reduce_{n}"), "bbiu") for n in ("and", "or")},
    **{f"reduce_{n}": _along(getattr(lax, f"reduce_{n}"), "fiu") for n in ("max", "min")},
    **{f"reduce_{n}": _along(getattr(lax, f"reduce_{n}"), _NUMBERS) for n in ("prod", "sum")},
    **{n: _along(getattr(lax, n), "fi", True) for n in ("cummax", "cummin", "cumprod", "cumsum")},
    **{
        name: _of_one(getattr(lax, name), lambda d, n: (d.number(0, n - 1), np.int32), "fi", 1)
        for name in ("argmax", "argmin")
    },
    "add_any": lambda d: (primitives.add_jaxvals_p.bind, *_vectors(d, 2)),
    "bitcast_convert_type": _bitcast,
    "eigh": _eigh,
    "empty": lambda d: (partial(lambda shape: lax.empty(shape, int) * 0, d.shape()),),
    "lu": lambda d: (lax.linalg.lu, _draw_matrices(d)),
    "lu_pivots_to_permutation": lambda d: (
        partial(lax.linalg.lu_pivots_to_permutation, permutation_size=5),
        d.places((*d.shape(0, 1, 1), d.number(1, 5)), 4, inside=True).astype(np.int32),
    ),
    "qr": lambda d: (partial(lax.linalg.qr, full_matrices=d.chance()), _draw_matrices(d)),
    "reduce_xor": _along(lax.reduce_xor, "biu"),
    **_named("nextafter", 2, "f"),
    **_named("shift_left shift_right_arithmetic shift_right_logical", 2, "iu"),
    **{
        f"scatter-{n}": partial(_scatter, fn=getattr(lax, f"scatter_{n}"), kinds="fiu")
        for n in ("max", "min", "mul")
    },
    "sort": _sort,
    "svd": _svd,
    "top_k": _top_k,
    "bcoo_dot_general": partial(_sparse_product, compressed=False),
    "bcsr_dot_general": partial(_sparse_product, compressed=True),
    "broadcast_in_dim": _broadcast,
    "call_hi_primitive": _entrywise(lambda a: jnp.ldexp(a, 3), 1, "f"),
    "cholesky": _cholesky,
    "clamp": _clamp,
    "closed_call": _call(_closed_call),
    "concatenate": _concatenate,
    "cond": _cond,
    "conv_general_dilated": _convolve,
    "convert_element_type": _convert,
    "copy": _entrywise(jnp.copy, 1, _ANY),
    "custom_jvp_call": _call(_custom_jvp),
    "custom_linear_solve": _linear_solve,
    "custom_vjp_call": _call(_custom_vjp),
    "device_put": lambda d: (lambda *arrays: jax.device_put(arrays), d.any_array(), d.any_array()),
    "dot_general": _dot,
    "dynamic_slice": partial(_window, updating=False),
    "dynamic_update_slice": partial(_window, updating=True),
    "fft": _of_one(jnp.fft.fft, lambda d, n: (None, d.number(0, n - 1)), "f", 1),
    "gather": _gather,
    "integer_pow": _of_one(lax.integer_pow, lambda d, _: [d.number(-3, 5)], "fc"),
    "iota": _iota,
    "jit": _call(jax.jit),
    "mul": _mul,
    "name": _entrywise(partial(checkpoint_name, name="kept"), 1, _ANY),
    "not": _entrywise(lax.bitwise_not, 1, "bbiu"),
    "one_minus_square": _entrywise(lax.one_minus_square, 1, "f"),
    "optimization_barrier": lambda d: (lambda *a: lax.optimization_barrier(a), *_vectors(d, 2)),
    "pad": _pad,
    "platform_index": lambda d: (
        partial(lax.platform_dependent, cpu=_body(d), default=_body(d)),
        *_vectors(d, 2),
    ),
    "polynomial": lambda d: _entrywise(lambda x, *c: lax.polynomial(x, c), d.number(3, 5), "f")(d),
    "pow": _pow,
    "reduce": _reduce,
    "reduce_precision": _of_one(lax.reduce_precision, lambda d, _: (8, d.number(7, 23)), "f"),
    "reduce_window_sum": _window_sum,
    "remat2": _call(jax.checkpoint),
    "reshape": _reshape,
    "rev": _of_one(lax.rev, lambda d, n: [d.axes(n)]),
    "scan": _scan,
    "scatter": partial(_scatter, fn=lax.scatter, kinds=_ANY),
    "scatter-add": partial(_scatter, fn=lax.scatter_add),
    "scatter-sub": partial(_scatter, fn=lax.scatter_sub),
    "select_n": _select,
    "sharding_constraint": _on_a_device,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _of_one(lax.tile, lambda d, n: [[d.number(1, 2) for _ in range(n)]]),
    "transpose": _of_one(lax.transpose, lambda d, n: [d.axes(n, n)]),
    "triangular_solve": _triangular_solve,
    "unstack": _of_one(
        lambda a, k: jnp.unstack(a, axis=k), lambda d, n: [d.number(0, n - 1)], rank=1
    ),
    "while": _while,
}
