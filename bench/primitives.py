"""Checks each of ctoa's own rules for a JAX primitive against JAX, on random uses of it.

python -m bench.primitives [--count 3] [--seed 0] [--checks values ...] [--only gather ...]
"""

import argparse
import ast
import functools
import gc
import itertools
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import ctoa
from bench.equations import GENERATORS, Draw
from ctoa._backend import substitutes
from ctoa._backend.cache import compiler_options
from ctoa._backend.primitive import as_one_program
from ctoa._compiler.cpu.runtime import CPU_RULES, Kernel
from ctoa._compiler.ir import UnsupportedError
from ctoa._elements.derivatives import Elements
from ctoa._elements.reading import Piece
from ctoa._graph.flat import Flat
from ctoa._graph.in_numpy import by_numpy
from ctoa._graph.jaxprs import equations
from ctoa._problem.degree import _degrees
from ctoa._sparsity.detection import detect

# A rule declines the forms that it does not know. This many are drawn to find one that it takes.
_TRIES = 25
# These have settings that say which entry goes where, and are drawn this many times as often.
_INTRICATE = """
    broadcast_in_dim conv_general_dilated dot_general dynamic_slice dynamic_update_slice gather mul
    pad reshape scan scatter scatter-add select_n slice triangular_solve
"""
INTRICATE, _MORE_OFTEN = frozenset(_INTRICATE.split()), 10


class Case(NamedTuple):
    """A function whose program holds the primitive of this name."""

    name: str
    use: Callable[..., Any]
    operands: Sequence[np.ndarray]
    draw: Draw

    def __call__(self, *operands: Any) -> list[Any]:
        return jax.tree.leaves(self.use(*operands))

    def program(self) -> Any:
        return jax.make_jaxpr(lambda *operands: self(*operands))(*self.operands)

    def compiled(self) -> Callable[..., list[np.ndarray]]:
        fn = _jit(lambda *operands: self(*operands))
        return lambda *operands: list(map(np.asarray, fn(*operands)))

    def some(self, kinds: str) -> list[int]:
        """The places of some operands of these kinds, and of at least one if there is any."""
        able = [k for k, a in enumerate(self.operands) if a.dtype.kind in kinds and a.size]
        return [k for k in able if self.draw.chance(0.7)] or able[:1]

    def given(self, places: Sequence[int], arrays: Sequence[Any]) -> list[Any]:
        """The operands, with these in their places."""
        changed = dict(zip(places, arrays, strict=True))
        return [changed.get(k, operand) for k, operand in enumerate(self.operands)]


def _jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(fn, compiler_options=compiler_options())


def _assert_same(found: Sequence[Any], expected: Sequence[Any]) -> None:
    for ours, theirs in zip(found, expected, strict=True):
        if theirs.dtype.kind in "fc":
            # Sums may be taken in another order.
            tol = 1000 * np.finfo(theirs.dtype).eps
            np.testing.assert_allclose(ours, theirs, tol, tol, strict=True)
        else:
            np.testing.assert_array_equal(ours, theirs, strict=True)


def _alone(case: Case) -> Any:
    """The equation, if the program does nothing but apply it to the operands."""
    jaxpr = case.program()
    is_alone = len(jaxpr.eqns) == 1 and set(map(id, jaxpr.eqns[0].invars)) == set(
        map(id, jaxpr.invars)
    )
    return (
        (jaxpr.eqns[0], dict(zip(jaxpr.invars, case.operands, strict=True))) if is_alone else None
    )


def values(case: Case) -> bool:
    """NumPy gives XLA's results."""
    if (alone := _alone(case)) is None:
        return False
    equation, known = alone
    found = by_numpy(equation, equation.params, [np.asarray(known[v]) for v in equation.invars])
    if found is not None:
        expected = case.compiled()(*case.operands)
        _assert_same(found, expected)
        for ours, theirs in zip(found, expected, strict=True):
            # XLA may or may not start a sum from a positive zero.
            if theirs.dtype.kind == "f" and case.name != "reduce_sum":
                assert np.all(np.signbit(ours) == np.signbit(theirs), where=theirs == 0), (
                    "Signed zero."
                )
    return found is not None


def rewrite(case: Case) -> bool:
    """A program that is rewritten for XLA gives them too, whichever operands are constants."""
    places = [k for k in range(len(case.operands)) if case.draw.chance(0.6)]
    fn = _jit(lambda *arrays: as_one_program(lambda: case(*case.given(places, arrays)), True))
    _assert_same(fn(*(case.operands[k] for k in places)), case.compiled()(*case.operands))
    return True


def native(case: Case) -> bool:
    """So does the native compiler, unrolled or in loops, with every memory access checked."""
    indices = [k for k in range(len(case.operands)) if case.draw.chance(0.8)]
    operands = [case.operands[k] for k in indices]
    program = jax.make_jaxpr(lambda *arrays: case(*case.given(indices, arrays)))(*operands)
    try:
        kernels = [Kernel.build(program, [False] * len(indices), True, size) for size in (1, 8)]
    except UnsupportedError:
        return False
    found = jax.jit(lambda *arrays: [kernel.call(arrays, None) for kernel in kernels])(*operands)
    expected = case.compiled()(*case.operands)
    for results in found:
        _assert_same(list(map(np.asarray, results)), expected)
    return True


def substitute(case: Case) -> bool:
    """So does it where the primitive has a substitute."""

    def is_replaced(equation: Any) -> bool:
        avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        return substitutes.find(equation.primitive.name, equation.params, avals) is not None

    return any(map(is_replaced, equations(case.program()))) and rewrite(case)


def pattern(case: Case) -> bool:
    """A pattern holds each entry of the Jacobian that is not zero."""
    moving = case.some("fc")
    if not moving or case.name == "custom_vjp_call":  # That has no forward mode.
        return False
    masked = [a * (case.draw.rng.random(a.shape) < 0.6) for a in case.operands]
    sparse = [k for k in case.some("f") if k not in moving and case.name in ("mul", "dot_general")]
    case = case._replace(operands=case.given(sparse, [masked[k] for k in sparse]))
    traced = [k for k in range(len(case.operands)) if k in moving or case.draw.chance(0.25)]
    ends = np.cumsum([case.operands[k].size for k in moving])

    def slope(v: Any, *data: Any) -> list[Any]:
        known = case._replace(operands=case.given(traced, data))
        at = [known.operands[k] for k in moving]
        parts = zip(jnp.split(v, ends[:-1]), at, strict=True)
        change = [part.reshape(a.shape).astype(a.dtype) for part, a in parts]
        rates = jax.jvp(lambda *a: case(*known.given(moving, a)), at, change)[1]
        return [rate.ravel() for rate in rates if rate.dtype != jax.dtypes.float0]

    like = np.zeros(ends[-1]), *(case.operands[k] for k in traced)
    try:
        patterns = detect(slope, like, 10**6).patterns
    except NotImplementedError:  # JAX has no derivative of it.
        return False
    columns = _jit(jax.vmap(slope, [0, *[None] * len(traced)]))(np.eye(ends[-1]), *like[1:])
    for found, seen in zip(patterns, columns, strict=True):
        assert found.toarray()[np.abs(np.asarray(seen).T) > 0].all(), "An entry is missing."
    return bool(patterns)


def formulas(case: Case) -> bool:
    """A program that is read as formulas has JAX's values, and its first and second derivatives."""
    moving = [k for k in case.some("fb") if case.operands[k].dtype in (float, bool)]
    if not moving:
        return False
    traced = [k for k in range(len(case.operands)) if k not in moving and case.draw.chance(0.25)]
    at = [case.operands[k] for k in moving]
    x = np.concatenate([np.ravel(a - 0.5 if a.dtype == bool else a) for a in at])
    data, ends = [case.operands[k] for k in traced], np.cumsum([a.size for a in at])

    def program(data: Any, x: Any) -> tuple[Any, Any]:
        parts = zip(jnp.split(x, ends[:-1]), at, strict=True)
        own = [(part > 0 if a.dtype == bool else part).reshape(a.shape) for part, a in parts]
        results = case(*case.given([*moving, *traced], [*own, *data]))
        rows = jnp.concatenate([jnp.real(result).astype(float).ravel() for result in results])
        return jnp.sum(jnp.sin(rows)), rows

    closed = jax.make_jaxpr(program)(data, x)
    n, m = x.size, closed.out_avals[1].size
    if not m or (elements := Elements.of(closed, {})) is None:
        return False
    y = case.draw.rng.normal(size=m)

    def in_full(entries: Any, height: int) -> tuple[list[Piece], int]:
        return [Piece(term, n * rows + columns) for term, rows, columns in entries], height * n

    def by_jax(data: Any, x: Any) -> list[Any]:
        def lagrangian(x: Any) -> Any:
            cost, rows = program(data, x)
            return cost + y @ rows

        # JAX's reverse mode forgets that a broadcast can transpose.
        slope, jacobian = jax.jacfwd(lagrangian), jax.jacfwd(lambda x: program(data, x)[1])
        return [*program(data, x), slope(x), jacobian(x), jax.jacfwd(slope)(x)]

    vectors = (elements.gradient, n), in_full(elements.jacobian, m), in_full(elements.hessian, n)
    evaluation = elements.evaluation(*elements.value_vectors, *vectors)
    found = _jit(lambda data, x: evaluation(elements.data(*data), x, y))(data, x)
    for ours, theirs in zip(found, map(np.ravel, _jit(by_jax)(data, x)), strict=True):
        # Formulas skip what is multiplied by zero, and so may have a number where JAX has none.
        known = np.isfinite(theirs)
        tol = 1e-9 * (1 + np.abs(theirs[known]).max(initial=0))
        np.testing.assert_allclose(np.asarray(ours)[known], theirs[known], 0, tol)
    return True


def degree(case: Case) -> bool:
    """Along a polynomial path, a result of degree d has no differences of order d + 1."""
    claimed = [0] * len(case.operands)
    for k in case.some("fc"):
        claimed[k] = case.draw.one_of(1, 1, 2)
    found = _degrees(case.program(), claimed)
    if not any(claimed) or not np.isfinite(found).any():
        return False
    paths = [
        [a, *(case.draw.array(a.shape, a.dtype) for _ in range(order))]
        for a, order in zip(case.operands, claimed, strict=True)
    ]
    fn, most = case.compiled(), int(max(filter(np.isfinite, found)))
    along = [
        fn(*(sum(t**k * a for k, a in enumerate(p)) if len(p) > 1 else p[0] for p in paths))
        for t in np.linspace(-1, 1, most + 2).tolist()
    ]
    for order, *results in zip(found, *along, strict=True):
        if np.isfinite(order):
            points = np.array(results, complex)
            size = np.nanmax(np.abs(points), initial=1)
            rest = np.abs(np.diff(points, int(order) + 1, axis=0))
            assert not np.any(rest > 1e-6 * 2**order * size), f"Its degree is not {order}."
    return True


def sign(case: Case) -> bool:
    """A result that is said to have a sign has no entry of the other."""
    signs = [case.draw.one_of(1, 1, -1, 0) * (a.dtype.kind in "fi") for a in case.operands]
    is_index = [a.dtype.kind != "f" and a.dtype != case.operands[0].dtype for a in case.operands]
    operands = [
        s * np.abs(a) if s and not kept else a
        for a, s, kept in zip(case.operands, signs, is_index, strict=True)
    ]
    flat = Flat(jax.make_jaxpr(lambda _: case(*operands))(0.0), 1, None)
    found = [flat.sign(value) for value in flat.outputs]
    if any(found):
        for side, result in zip(found, case.compiled()(*operands), strict=True):
            assert not side or result.dtype.kind != "c", "A complex number has no sign."
            # The sign of an infinity can be that of a zero, which XLA does not keep.
            entries = result[np.isfinite(result)].real.astype(float)
            assert not np.any(side * entries < 0), f"Its sign is not {side}."
    return any(found)


class Check(NamedTuple):
    """A comparison with JAX, which returns whether a rule acted.

    Attributes:
        files: Those of the package that hold its rules.
        options: Those of its `Draw`.
        registered: The names of further primitives that have such a rule.
    """

    compare: Callable[[Case], bool]
    files: str
    options: dict[str, Any]
    registered: Collection[str] = ()

    @property
    def names(self) -> list[str]:
        """The primitives that its files name."""
        package = Path(ctoa.__file__).parent
        paths = itertools.chain(*map(package.glob, self.files.split()))
        words = {word for path in paths for word in _words(path)}
        return sorted(_primitives() & words.union(self.registered))


_KINDS = "_graph/primitives.py"
CHECKS = {
    "values": Check(values, "_graph/in_numpy.py", {"plain": 0.2, "special": True}),
    "rewrite": Check(rewrite, f"_backend/*.py {_KINDS}", {"plain": 0.4, "special": True}),
    "substitute": Check(
        substitute, "_backend/substitutes.py", {"plain": 0.4, "special": True, "long": True}
    ),
    "native": Check(native, "", {"plain": 0.3, "special": True, "long": True}, CPU_RULES),
    "pattern": Check(pattern, f"_sparsity/*.py {_KINDS}", {"plain": 0.9}),
    "formulas": Check(formulas, f"_elements/*.py _graph/flat.py {_KINDS}", {"plain": 0.6}),
    "degree": Check(degree, f"_problem/degree.py {_KINDS}", {"plain": 0.9}),
    "sign": Check(sign, f"_graph/flat.py {_KINDS}", {"plain": 0.5}),
}


@functools.cache
def _primitives() -> frozenset[str]:
    """JAX keeps no list of them."""
    return frozenset(p.name for p in gc.get_objects() if issubclass(type(p), core.Primitive))


def _words(path: Path) -> Iterator[str]:
    """Those in the strings of its code, other than docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        ):
            yield from node.value.split()


def drawn(name: str, rng: np.random.Generator, **options: Any) -> Case:
    draw = Draw(rng, **options)
    use, *operands = GENERATORS[name](draw)
    return Case(name, use, list(map(np.asarray, operands)), draw)


def run(check: Check, name: str, count: int, seed: int = 0) -> tuple[int, list[str]]:
    """On how many uses of the primitive a rule acted, up to `count`, and what went wrong."""
    acted, faults = 0, []
    for attempt in itertools.count():
        if acted == count or attempt == _TRIES * (acted + 1):
            break
        rng = np.random.default_rng([seed, zlib.crc32(name.encode()), attempt])
        case = drawn(name, rng, **check.options)
        try:
            acted += check.compare(case)
        except Exception as error:
            acted += 1
            faults.append(f"{name}, draw {attempt}: {error!r:.400}\n{case.program()}")
    return acted, faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--only", nargs="+", choices=GENERATORS, default=list(GENERATORS))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    total = 0
    for title in args.checks:
        results = []
        for name in sorted(set(CHECKS[title].names) & set(args.only)):
            count = args.count * (_MORE_OFTEN if name in INTRICATE else 1)
            results.append(run(CHECKS[title], name, count, args.seed))
            jax.clear_caches()
            if faults := results[-1][1]:
                print(f"{title}: {len(faults)} wrong. The first is {faults[0]}", flush=True)
        counts, wrong = [acted for acted, _ in results], sum(len(f) for _, f in results)
        print(
            f"{title:10} {np.count_nonzero(counts):3} primitives, {sum(counts):5} uses, "
            f"{wrong} wrong",
            flush=True,
        )
        total += wrong
    raise SystemExit(bool(total))


if __name__ == "__main__":
    main()
