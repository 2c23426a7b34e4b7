"""Checks the arguments of a call, and turns them into a task for the loop."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._algebra.base import Algebra
from ctoa._algebra.choice import Wish, choose_algebra, require_dense_fits
from ctoa._algebra.secant import Gradients
from ctoa._backend.folding import is_worth_knowing
from ctoa._backend.reuse import reusable
from ctoa._base.checks import require_count, require_kind, require_positive
from ctoa._base.configuration import is_staging, solver_settings
from ctoa._base.devices import explicit_spec, is_spread, varied, varying_axes
from ctoa._base.program import Program
from ctoa._base.pytrees import is_traced, record, static
from ctoa._calls.recipes import can_lift, curvature_of, takes_cones, wish_of
from ctoa._calls.warm_starts import as_carried, keeping_kinks, lifted_warm, read_warm
from ctoa._generator.report import Frame
from ctoa._generator.solver import Solver
from ctoa._generator.task import Task
from ctoa._kinks.leftover import may_tie, with_sure_slopes
from ctoa._kinks.lifting import Lifting
from ctoa._kinks.spectra import with_plain_limits
from ctoa._kinks.tightening import LiftedKinks
from ctoa._problem.bounds import needs_one_vector, read_bounds
from ctoa._problem.completion import completed
from ctoa._problem.constraint import listed, names_of, read_constraints
from ctoa._problem.foreign import is_number_list
from ctoa._problem.functions import trace_functions
from ctoa._problem.standard import Goal, Problem
from ctoa._problem.statement import Statement
from ctoa._problem.variables import read_start
from ctoa._problem.zeros import with_constant_zeros
from ctoa._result.solution import Solution
from ctoa.methods import interior_point, lbfgs

# The most numbers in a trace of the iterates: a gigabyte or two.
_TRACE_LIMIT = 2 * 10**8
# About half of the digits, which is what a cost can resolve of its minimum's place.
_USUAL_TOL = {"float64": 1e-8, "float32": 1e-4}
_DEFAULT_SOLVER = interior_point()


@record
class Call:
    """The arguments, checked, with the user's functions traced.

    Attributes:
        algebra: That of an eager call, which is chosen while its constants can still be read.
        lifts: Whether kinks are lifted.
    """

    statement: Statement
    variables: list[Array]
    solver: Solver
    tol: Array
    max_steps: Array
    warm_start: Solution | None
    recorded: int = static()
    wish: Wish = static()
    algebra: Algebra | None = static()
    lifts: bool = static()
    names: tuple[str | None, ...] = static(default=())

    @property
    def spread(self) -> bool:
        return self.wish.spread

    def known_start(self, task: Task) -> Array:
        """The task's start, in NumPy if it is a constant. The work on it is then not compiled."""
        layout = self.statement.layout
        is_own = task.x0.size == sum(layout.sizes) and is_worth_knowing(task.x0)
        if not is_own or self.spread or is_traced(self.variables):
            return task.x0
        return layout.flatten(list(map(np.asarray, self.variables)), np)

    def prepare(
        self, minimize: Callable[..., Solution], unrolled: bool = False
    ) -> tuple[Task, Frame]:
        """`minimize` is for the parts, which lie too low to import it."""
        statement, solver = self.statement, self.solver
        problem, x0 = statement.standardize(), statement.layout.flatten(self.variables)
        if problem.limits.any_limit and not solver.slf.takes_constraints:
            raise ValueError(
                "`solver` takes bounds but no `constraints`, as its SLF, "
                f"{type(solver.slf).__name__}, ignores them. Use ctoa.methods.interior_point(), "
                "the default."
            )
        frame = Frame(statement.layout, statement.shapes, statement.aux_rest, self.names)
        earlier = self.warm_start
        warm = None if earlier is None else read_warm(earlier, frame, x0)
        own, sizes, lifted, stated = None, None, None, statement
        wish, algebra = self.wish._replace(unrolled=unrolled), self.algebra
        if lifting := self.lifts and Lifting.of(statement, takes_cones(solver, self.wish)):
            own, convex = problem, lifting.convex(x0)
            kinks, sizes = lifting.sizes(own, x0)
            statement, row_shapes = lifting.build_statement(convex, kinks)
            x0, frame = lifting.extended(x0), keeping_kinks(frame, statement)
            lifted = LiftedKinks.of(lifting, convex, kinks, row_shapes)
            if earlier is not None and warm is not None:
                warm = lifted_warm(warm, earlier, frame, lifting, convex, kinks)
        frame = as_carried(frame, earlier)
        statement = with_constant_zeros(statement)
        if is_kinked := may_tie(statement):
            statement = with_sure_slopes(statement)
        if statement is not stated:
            problem = dataclasses.replace(
                statement.standardize(), sizes=sizes, has_plateaus=is_kinked
            )
        if unrolled and wish.solves_by == "gradients":  # Their derivatives are second ones anyway.
            wish, algebra = wish._replace(solves_by="none"), None
        problem = _with_derivatives(problem, wish, curvature_of(solver))
        if own is not None and is_kinked:
            own = completed(own, 1)
        algebra = algebra or choose_algebra(problem, wish, x0)
        if isinstance(algebra, Gradients) and wish.solves_by != "gradients":
            solver = lbfgs()
        solver.slf.check_problem(problem)
        tol, max_steps = jnp.asarray(self.tol), jnp.asarray(self.max_steps)
        settings = algebra, minimize, unrolled, self.recorded, own, is_kinked
        return Task(problem, solver, x0, warm, tol, max_steps, *settings, kinks=lifted), frame


def read_call(
    fun: Callable[..., Any],
    x0: Any,
    solver: Solver | None,
    args: Any,
    bounds: Any,
    constraints: Any,
    tol: float | Array | None,
    max_steps: int | Array,
    has_aux: bool,
    warm_start: Solution | None,
    record: bool,
    lift_kinks: bool = False,
    goal: Goal = "minimum",
    remembers: bool = False,
) -> Call:
    """`remembers` says whether the loop will keep what it learns from one step to the next."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function of x; got {fun!r}.")
    solver = _DEFAULT_SOLVER if solver is None else solver
    require_kind(Solver, "ctoa.methods.newton(), with its parentheses", solver=solver)
    is_linear = any(hasattr(item, "A") for item in listed(constraints))
    if is_number_list(x0, tuple) and (is_linear or needs_one_vector(bounds)):
        x0 = list(x0)
    layout, variables = read_start(x0)
    if solver.control.solves_by == "dense":
        require_dense_fits(sum(layout.sizes), 0)
    functions, limits = read_constraints(constraints, layout.dtype)

    if tol is None:
        tol = _USUAL_TOL[layout.dtype.name]
    require_positive(tol=tol)
    if not isinstance(max_steps, Array):
        max_steps = max_steps[()] if isinstance(max_steps, np.ndarray) else max_steps
        require_count(0, max_steps=max_steps)
        max_steps = min(max_steps, np.iinfo(np.int32).max)
    if record and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With `record=True`, `max_steps` sizes the trace. Make it a Python int.")
    recorded = int(max_steps) + 1 if record else 0
    if recorded * sum(layout.sizes) > _TRACE_LIMIT:
        raise ValueError(
            f"`record=True` keeps x for each of `max_steps` = {max_steps:,} steps, which is over "
            f"{_TRACE_LIMIT:,} numbers. Lower `max_steps`, or watch the solve through ctoa.step."
        )
    if warm_start is not None:
        require_kind(Solution, "the result of an earlier ctoa.minimize", warm_start=warm_start)

    args, bounds = args if isinstance(args, tuple) else (args,), read_bounds(bounds, layout)
    spread, algebra, staging = is_spread(variables), None, is_staging()
    traced = trace_functions(fun, functions, args, layout, variables, bool(has_aux), staging)
    settings = as_scalar(tol, layout.dtype), as_scalar(max_steps, np.int32)
    if staging:
        # Under `shard_map`, a gradient at a start that the devices share would be summed over them.
        axes = varying_axes(
            (traced[0].closed.out_avals, variables, bounds, limits, solver, settings, warm_start)
        )
        if any(axes - varying_axes(leaf) for leaf in variables):
            variables = varied(variables, axes)
            traced = trace_functions(fun, functions, args, layout, variables, bool(has_aux), True)
    statement = Statement(*traced, layout, bounds, limits, goal)
    lifts = bool(lift_kinks) and not spread and goal != "root" and can_lift(solver)
    statement = with_plain_limits(statement) if lifts else statement
    wish = wish_of(solver, spread, remembers, warm_start)
    if not staging:
        statement, algebra = _reusable(statement, variables, wish, solver, lifts)
    choices: tuple[Any, ...] = recorded, wish, algebra, lifts, names_of(constraints)
    return Call(statement, variables, solver, *settings, warm_start, *choices)


def _with_derivatives(problem: Problem, wish: Wish, curvature: str) -> Problem:
    order = 1 if wish.solves_by in ("gradients", "fit") else 2
    return completed(problem, order, gradients_only=curvature == "gradients")


def as_scalar(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype) if isinstance(value, Array) else np.asarray(value, dtype)


def _reusable(
    statement: Statement, variables: list[Array], wish: Wish, solver: Solver, lifts: bool
) -> tuple[Statement, Algebra | None]:
    """The statement as earlier calls may have compiled it, and the algebra that they chose."""
    curvature, with_cones = curvature_of(solver), takes_cones(solver, wish)

    def plan(functions: Program) -> tuple[Algebra | None, Collection[int]]:
        if any(any(explicit_spec(leaf)) for leaf in variables):
            # The algebra is chosen later, on automatic axes, with every index and mask in place.
            lifted = enumerate(functions.captured[: functions.constants])
            return None, [k for k, array in lifted if not eqx.is_inexact_array(array)]
        stated = dataclasses.replace(statement, functions=functions)
        with solver_settings():
            if lifting := lifts and Lifting.of(stated, with_cones):
                stated = lifting.build_statement(lifting.convex(None))[0]
            problem = _with_derivatives(with_constant_zeros(stated).standardize(), wish, curvature)
            x = jax.ShapeDtypeStruct((problem.size,), statement.layout.dtype)
            algebra = choose_algebra(problem, wish, x, functions.constants)
        return algebra if algebra.is_lasting else None, algebra.decisive

    kinds = tuple(
        (limits.any_lower, limits.any_upper, limits.any_equal, limits.lower.shape[-1:])
        for limits in statement.limits
    )
    # Only a derivative of such a solve would take second ones.
    is_first_order = wish.solves_by == "gradients" or curvature == "gradients"
    order = 1 if is_first_order and not is_traced((statement.functions, variables)) else 2
    context = wish, curvature, lifts and kinds, lifts, with_cones, order
    functions, algebra = reusable(statement.functions, context, plan, order)
    return dataclasses.replace(statement, functions=functions), algebra
