"""A statement with kinks, as a smooth one with further variables and constraints after its own."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctoa._backend.primitive import as_one_program
from ctoa._base.arrays import largest
from ctoa._base.devices import varied, varying_axes
from ctoa._base.program import Program
from ctoa._base.pytrees import frozen
from ctoa._graph.jaxprs import only_results
from ctoa._kinks.checking import convex_entries
from ctoa._kinks.choice import Choice, choose_forms
from ctoa._kinks.forms import Form, Known, widened
from ctoa._kinks.sizing import typical_point, unless_ordinary
from ctoa._problem.cones import Block, Cones
from ctoa._problem.derivatives import detect_mode, gradient
from ctoa._problem.jordan import Kind
from ctoa._problem.limits import Limits, join
from ctoa._problem.standard import Problem, Sizes
from ctoa._problem.statement import Statement

# For each form, the shapes of its arrays of rows.
type RowShapes = tuple[tuple[tuple[int, ...], ...], ...]


class Measured(NamedTuple):
    """The size of what goes into each kink, and the sizes of the lifted problem."""

    kinks: list[Array]
    problem: Sizes | None


class Lifting:
    """The kinks of one statement."""

    def __init__(self, statement: Statement, choice: Choice) -> None:
        self.stated, self.choice = statement, choice
        self._flat, self._kinks, self._forms, self._limits = choice

    @classmethod
    def of(cls, statement: Statement, with_cones: bool) -> Lifting | None:
        """None if there is nothing to lift."""
        choice = choose_forms(statement, with_cones)
        return choice and cls(statement, choice)

    @property
    def has_cones(self) -> bool:
        return any(form.kind for form in self._forms)

    def _values(self, x: Array, changes: Any = None) -> Known:
        statement = self.stated
        leaves = statement.layout.leaves(statement.bounds.clip(x))
        return self._flat.run(
            lax.stop_gradient([*statement.functions.captured, *leaves]), changes or {}
        )

    def _joined(self, arrays: Sequence[Any]) -> Array:
        dtype = self.stated.layout.dtype
        return jnp.concatenate([np.zeros(0, dtype), *(jnp.ravel(a).astype(dtype) for a in arrays)])

    def convex(self, x: Array | None) -> list[Any]:
        """For each form, the entries that are lifted. With no x, these are only their shapes."""
        if x is None:
            return [np.ones(form.kink.value.aval.shape, bool) for form in self._forms]
        flat, harms = self._flat, [jnp.array([1, 0]).reshape(2, *self._flat.outputs[0].aval.shape)]
        for value, limits in zip(flat.outputs[1:], self.stated.entrywise_limits, strict=True):
            # A lower limit of zero on a norm says nothing.
            least = 0 if flat.sign(value) > 0 else -np.inf
            harms.append(jnp.stack([limits.upper < np.inf, limits.lower > least]))
        known = self._values(x)
        found = convex_entries(flat, self._kinks, known, harms)
        by_value = {kink.value: entries for kink, entries in zip(self._kinks, found, strict=True)}
        return [by_value[f.kink.value] if f.is_checked else f.applies(known) for f in self._forms]

    def sizes(self, own: Problem, x: Array) -> Measured:
        """`own` is the statement's problem, with nothing lifted."""
        if not (self._kinks or self.has_cones):  # Derivatives tell the size of all that is smooth.
            return Measured([jnp.ones_like(x, shape=())] * len(self._forms), None)
        own, x = frozen((own, x))
        size, typical, cost = as_one_program(lambda: typical_point(own, x))
        known, units = self._values(typical), [jnp.full_like(x, size)]
        kinks = [largest(form.operands(known)).astype(x.dtype) for form in self._forms]
        kinks = [jnp.where((kink > 0) & (kink < jnp.inf), kink, size) for kink in kinks]
        for form, kink in zip(self._forms, kinks, strict=True):
            units += [jnp.full(shape, unless_ordinary(kink)) for shape in form.shapes]
        return Measured(kinks, Sizes(self._joined(units), cost))

    def extended(self, x: Array) -> Array:
        """x, and the variables that stand in for the kinks there."""
        known = self._values(x)
        own = self._joined([part for form in self._forms for part in form.start(known)])
        return jnp.concatenate([x, jnp.where(jnp.isfinite(own), own, 0)])

    def multipliers(
        self, x: Array, multipliers: Array, convex: list[Array], sizes: list[Array]
    ) -> tuple[Array, Array]:
        """Estimates of the further constraints' multipliers, and of the further bounds'."""
        return self.share_slopes(*self.compute_slopes(x, multipliers), convex, sizes)

    def compute_slopes(self, x: Array, multipliers: Array) -> tuple[Known, list[Array]]:
        """Every value at x, and the Lagrangian's derivative in each form's kink."""

        def lagrangian(known: Known) -> Array:
            results = self._joined([known[value] for value in self._flat.outputs])
            return results[0] + jnp.sum(multipliers * results[1:])

        known = self._values(x)
        return known, self._differentiate(lagrangian, x, known)

    def propagate_slopes(self, x: Array, known: Known, slopes: list[Array]) -> list[Array]:
        """These slopes in the kinks, plus what they pass on to the kinks in their operands."""

        def weigh_kinks(known: Known) -> Array:
            pairs = zip(self._forms, slopes, strict=True)
            return jnp.sum(self._joined([s * known[f.kink.value] for f, s in pairs]))

        return self._differentiate(weigh_kinks, x, known) if slopes[1:] else slopes

    def _differentiate(self, fn: Callable[[Known], Array], x: Array, known: Known) -> list[Array]:
        """The derivative, in each form's kink, of a function of the values `known` at x."""
        values = [form.kink.value for form in self._forms]

        def evaluate(shifts: list[Array]) -> tuple[Array, None]:
            pairs = zip(values, shifts, strict=True)
            changes = {v: lambda k, v=v, by=by: k[v] + by for v, by in pairs}
            return fn(self._values(x, changes)), None

        mode = detect_mode(self.stated.functions.closed)
        return gradient(evaluate, mode)([jnp.zeros_like(known[value]) for value in values])[0]

    def share_slopes(
        self, known: Known, slopes: list[Array], convex: list[Array], sizes: list[Array]
    ) -> tuple[Array, Array]:
        """The multipliers of the further constraints and bounds that balance these `slopes`."""
        rows: list[Any] = []
        bounds: list[Any] = []
        for form, slope, entries, size in zip(self._forms, slopes, convex, sizes, strict=True):
            unit = unless_ordinary(size).astype(slope.dtype)
            of_bounds, of_rows = form.multipliers(known, slope, entries, unit)
            rows += [unit * row for row in of_rows]
            bounds += of_bounds
        return self._joined(rows), self._joined(bounds)

    def build_statement(
        self, convex: list[Any], sizes: list[Any] | None = None
    ) -> tuple[Statement, RowShapes]:
        statement, layout, forms = self.stated, self.stated.layout, self._forms
        captured, count = statement.functions.captured, len(layout.shapes)
        sizes = sizes or [np.ones((), layout.dtype)] * len(forms)
        row_shapes: dict[Form, tuple[tuple[int, ...], ...]] = {}

        def evaluate(*arrays: Array) -> tuple[Array, list[Array], None]:
            supply = iter(arrays)
            data, masks, scales, leaves = (
                [next(supply) for _ in range(k)]
                for k in (len(captured), len(forms), len(forms), count)
            )
            rows: dict[Form, list[Array]] = {}

            def stand_in(
                form: Form, own: list[Array], entries: Array, size: Array, known: Known
            ) -> Array:
                size, *typed = (part.astype(form.kink.value.aval.dtype) for part in (size, *own))
                value, own_rows = form.lifted(known, typed, entries, size)
                rows[form] = [row / size for row in own_rows]
                return value

            changes = {
                form.kink.value: functools.partial(
                    stand_in, form, [next(supply) for _ in form.shapes], entries, size
                )
                for form, entries, size in zip(forms, masks, scales, strict=True)
            }
            known = self._flat.run([*data, *leaves], changes)
            cost, *constraints = (known[value] for value in self._flat.outputs)
            row_shapes.update({form: tuple(row.shape for row in rows[form]) for form in forms})
            return cost, [*constraints, *(row for form in forms for row in rows[form])], None

        shapes = tuple(shape for form in forms for shape in form.shapes)
        wider = dataclasses.replace(
            layout,
            shapes=layout.shapes + shapes,
            dtypes=layout.dtypes + (layout.dtype,) * len(shapes),
        )
        leaves = [
            jnp.zeros(shape, dtype) for shape, dtype in zip(wider.shapes, wider.dtypes, strict=True)
        ]
        leaves = varied(leaves, varying_axes(statement.functions.closed.in_avals[-count:]))
        data = *captured, *convex, *map(unless_ordinary, sizes)
        program = Program.of(evaluate, *data, *leaves, data=len(data))
        closed = only_results(program.closed, range(len(program.closed.out_avals)), False)
        bounds = [
            limits
            for pair in zip(forms, convex, sizes, strict=True)
            for limits in _bounds(*pair, layout.dtype)
        ]
        joined = join([statement.bounds, *bounds], layout.dtype)
        owners = [form for form in forms for _ in row_shapes[form]]
        limits = *self._limits, *(_row_limits(form, layout.dtype) for form in owners)
        start = sum(map(math.prod, statement.shapes))
        counts = [aval.size for aval in closed.out_avals[1 + len(self._limits) :]]
        cones = _cones(start, [form.kind for form in owners], counts)
        program = dataclasses.replace(program, closed=closed)
        lifted = Statement(program, None, wider, joined, limits, cones=cones)
        return lifted, tuple(row_shapes.values())


def _bounds(form: Form, convex: Any, size: Any, dtype: np.dtype) -> list[Limits]:
    """An entry that is not lifted has no use for its variables, which are held at zero."""

    def limits(shape: tuple[int, ...], sides: tuple[Any, Any]) -> Limits:
        is_used = widened(convex, np.empty(shape, bool)) if form.is_checked else True
        is_used = jnp.broadcast_to(is_used, shape)
        lower, upper = (jnp.where(is_used, side, 0).astype(dtype) for side in sides)
        present = [not (isinstance(side, float) and np.isinf(side)) for side in sides]
        return Limits(lower, upper, present[0], present[1], form.is_checked)

    return list(map(limits, form.shapes, form.ranges(size), strict=True))


def _row_limits(form: Form, dtype: np.dtype) -> Limits:
    lower, upper = (0, 0) if form.equal else (-np.inf if form.kind else 0, np.inf)
    is_inequality = not (form.equal or form.kind)
    return Limits(np.array(lower, dtype), np.array(upper, dtype), is_inequality, False, form.equal)


def _cones(start: int, kinds: list[Kind | None], sizes: list[int]) -> Cones:
    """From those of some arrays of rows, of which the ones with no kind come first."""
    counts = collections.Counter[Kind]()
    for kind, size in zip(kinds, sizes, strict=True):
        if kind is None:
            start += size
        else:
            counts[kind] += size // kind.size
    return Cones(start, tuple(itertools.starmap(Block, counts.items()))) if counts else Cones()
