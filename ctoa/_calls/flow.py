"""`flow`: the continuous trajectory behind a method."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctoa._backend.cache import call_compiled
from ctoa._base.pytrees import choose, is_traced
from ctoa._calls.arguments import Call, read_call
from ctoa._calls.minimize import minimize
from ctoa._generator.course import first_course
from ctoa._generator.solver import Solver
from ctoa._iterate.local import Local
from ctoa._iterate.residuals import measure
from ctoa._iterate.site import Site
from ctoa.controls._base import steer_by
from ctoa.dynamics import Control, Point, State

_MAX_STEPS = 20_000
# The errors of single steps add up, so each gets this share of the tolerance.
_LOCAL_ERROR = 0.1


class Flow(NamedTuple):
    """A method's hidden algorithm primitive (physics, Definition 4.1), with a row for each time.

    Attributes:
        ts: The times.
        x: The variables, with the structure of `x0`.
        fun: The cost at `x`.
        multipliers: One array for each constraint.
        slf: The value of the SLF.
        state: The whole lifted state, each coordinate as its own differential equation (4.2)
            carried it. That it stays the lift of x and the multipliers is the content of (5.14).
        success: Whether the integration reached the last time. Rows that it did not reach are NaN.
    """

    ts: Array
    x: Any
    fun: Array
    multipliers: tuple[Array, ...]
    slf: Array
    state: State
    success: Array


def flow(
    fun: Callable[..., Any],
    x0: Any,
    solver: Solver,
    *,
    ts: Any,
    args: tuple[Any, ...] = (),
    constraints: Any = (),
    tol: float | Array | None = None,
) -> Flow:
    """Integrate the dynamics under the method's control, with no step rule. It needs diffrax.

    Once the flow is on the target to within `tol`, and at rest, it stays there.

    Args:
        fun: As for `ctoa.minimize`, like `x0`, `args` and `constraints`.
        solver: A method whose control is a continuous function of the state.
        ts: Increasing times. The flow is at `x0`, with no velocity, at the first of them.
        tol: The accuracy of the integration. The default is 1e-8 in float64 and 1e-4 in float32.
    """
    _diffrax()
    call = read_call(fun, x0, solver, args, None, constraints, tol, 0, False, None, False)
    if not (call.solver.slf.smooth and call.solver.control.smooth):
        raise ValueError(
            "`solver` has no flow, because its control jumps or depends on earlier steps. Use a "
            "smooth method, such as ctoa.methods.newton(), or minimize with `record=True`."
        )
    ts = jnp.asarray(ts, call.tol.dtype) if is_traced(ts) else np.asarray(ts, call.tol.dtype)
    if ts.ndim != 1 or ts.size < 2 or not (is_traced(ts) or (np.diff(ts) > 0).all()):
        raise ValueError("`ts` must be two or more increasing times, such as jnp.linspace(0, 5).")
    return call_compiled(_integrate, call, ts)


def _diffrax() -> ModuleType:
    try:
        import diffrax
    except ImportError as error:
        raise ImportError("ctoa.flow needs the flow extra: pip install diffrax") from error
    return diffrax


def _integrate(call: Call, ts: Array) -> Flow:
    task, frame = call.prepare(minimize, unrolled=True)
    solver, tol, no = task.solver, task.tol, jnp.array(False)
    course = first_course(task)
    first = Local.at(task.problem, task.algebra, course.point, course.units)
    weighted = first.weighted(course.point.cost_multiplier)
    start, clock = solver.slf.advance(course.clock, weighted, measure(first, tol), tol, no)

    def site_at(time: Array, point: Point) -> Site:
        local = Local.at(task.problem, task.algebra, point, first.units)
        optimal = measure(local, tol).optimal
        local = local.weighted(point.cost_multiplier)
        now = solver.slf.at_time(clock, local, time)
        flags: dict[str, Any] = {
            "optimal": optimal,
            "resting": no,
            "stuck": no,
            "active": ~no,
            "unrolled": True,
            "minimize": minimize,
        }
        return Site.at(local, solver.slf, now, solver.dynamics, **flags)

    def field(time: Array, state: State, _: None) -> State:
        site = site_at(time, state.point)
        control = steer_by(solver.control, site, course.control_memory).control
        rates, drift = solver.dynamics.rates(state, control), solver.dynamics.drift(state)
        # A control of constant length would chatter about the target for ever.
        arrived = site.optimal
        if drift is not None:
            rates, arrived = rates + drift, arrived & jnp.all(jnp.abs(drift.flat) <= tol)
        still: Control = jax.tree.map(jnp.zeros_like, rates)
        # The violation has kinks, and follows from the constraints.
        lifted = site.local.lift(choose(arrived, still, rates))
        return dataclasses.replace(lifted, violation=jnp.zeros_like(lifted.violation))

    diffrax = _diffrax()
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        None,
        start,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=_LOCAL_ERROR * tol, atol=_LOCAL_ERROR * tol),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    states = jax.tree.map(lambda rows: jnp.where(jnp.isinf(rows), jnp.nan, rows), path.ys)

    def describe(time: Array, state: State) -> Flow:
        site = site_at(time, state.point)
        state = dataclasses.replace(state, violation=task.problem.limits.excess(state.constraints))
        x, multipliers = frame.layout.split(state.x), frame.per_constraint(state.multipliers)
        return Flow(time, x, site.state.cost, multipliers, site.value, state, ~no)

    rows = jax.vmap(describe)(ts, states)
    return rows._replace(success=path.result == diffrax.RESULTS.successful)
