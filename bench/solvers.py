"""The solvers of the CUTEst sweep. Each takes a problem and returns a solve with no arguments.

One that cannot take the problem's bounds or constraints returns None.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ctoa
from bench.cutest import Problem
from bench.gradients_only import reverse_mode_only

MAX_STEPS = 3000
Solve = Callable[[], tuple[Any, Any, Any, Any]]  # -> x, claims success, steps, claims unbounded


def find(name: str) -> Callable[[Problem], Solve | None]:
    """A peer below, or a recipe of ctoa.methods. "ctoa" is the default recipe."""
    peers = {"ipopt": ipopt, "slsqp": slsqp, "optimistix_bfgs": bfgs, "optax_lbfgs": optax_lbfgs}
    if name in peers:
        return peers[name]
    if name == "gradients_only":
        return gradients_only
    return functools.partial(
        recipe, getattr(ctoa.methods, name.replace("ctoa", "interior_point"))()
    )


def recipe(solver: ctoa.Solver, p: Problem) -> Solve | None:
    if p.cl.size and not solver.slf.takes_constraints:
        return None

    def solve(x0: jax.Array) -> tuple[Any, Any, Any, Any]:
        bounds = (p.xl, p.xu) if p.bounded else None
        constraints = [ctoa.Constraint(p.c, p.cl, p.cu)] if p.cl.size else ()
        s = ctoa.minimize(
            p.f, x0, solver, bounds=bounds, constraints=constraints, max_steps=MAX_STEPS
        )
        return s.x, s.success, s.steps, s.status == ctoa.Status.UNBOUNDED

    return _ahead_of_time(solve, p)


def gradients_only(p: Problem) -> Solve | None:
    """The default recipe, on functions that have a gradient and no more."""
    sealed = dataclasses.replace(p, f=reverse_mode_only(p.f), c=reverse_mode_only(p.c))
    return recipe(ctoa.methods.interior_point(), sealed)


def ipopt(p: Problem) -> Solve:
    """The Ipopt in CasADi's wheel, with dense derivatives from JAX."""
    import casadi

    class Callback(casadi.Callback):
        def __init__(self, name: str, inputs: list, outputs: list, evaluate: Callable) -> None:
            super().__init__()
            self.inputs, self.outputs, self.evaluate = inputs, outputs, evaluate
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, index: int) -> Any:
            return self.inputs[index]

        def get_sparsity_out(self, index: int) -> Any:
            return self.outputs[index]

        def eval(self, arguments: list) -> list:
            return self.evaluate(*(argument.full().ravel() for argument in arguments))

    n, m = p.x0.size, p.cl.size
    values, slopes = _remembering(p.values), _remembering(p.slopes)
    p.values(p.x0), p.slopes(p.x0), p.hessian(p.x0, 1.0, np.zeros(m))
    dense, upper, triangle = casadi.Sparsity.dense, casadi.Sparsity.upper(n), np.tril_indices(n)
    point, scalar, rows = [dense(n, 1), dense(0, 1)], dense(1, 1), dense(m, 1)

    def evaluate_hessian(x: np.ndarray, _: Any, weight: np.ndarray, y: np.ndarray) -> list:
        return [casadi.DM(upper, p.hessian(x, float(weight[0]), y)[triangle])]

    functions = Callback("nlp", point, [scalar, rows], lambda x, _: list(values(x)))
    derivatives = {
        name: Callback(name, point, outputs, lambda x, _, k=k: [values(x)[k], slopes(x)[k]])
        for k, (name, outputs) in enumerate(
            [("grad_f", [scalar, dense(n, 1)]), ("jac_g", [rows, dense(m, n)])]
        )
    } | {"hess_lag": Callback("hess_lag", [*point, scalar, rows], [upper], evaluate_hessian)}
    x, parameters = casadi.MX.sym("x", n), casadi.MX.sym("p", 0)
    cost, constraints = functions(x, parameters)
    options = {
        "print_time": False, "calc_lam_p": False, "no_nlp_grad": True, "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": MAX_STEPS, "max_cpu_time": 20.0,
                  "check_derivatives_for_naninf": "yes"},
    }  # fmt: skip
    problem = {"x": x, "p": parameters, "f": cost, "g": constraints}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, derivatives | options)

    # CasADi holds no reference to a Python callback, so the default argument keeps them alive.
    def solve(_callbacks: Any = (functions, derivatives)) -> tuple[Any, Any, Any, Any]:
        found = solver(x0=p.x0, lbx=p.xl, ubx=p.xu, lbg=p.cl, ubg=p.cu)
        stats = solver.stats()
        return found["x"].full().ravel(), stats["success"], stats["iter_count"], False

    return solve


def slsqp(p: Problem) -> Solve:
    from scipy.optimize import Bounds, minimize

    values, slopes = _remembering(p.values), _remembering(p.slopes)
    p.values(p.x0), p.slopes(p.x0)
    constraints = [
        {
            "type": kind,
            "fun": lambda x, r=rows: values(x)[1][r],
            "jac": lambda x, r=rows: slopes(x)[1][r],
        }
        for kind, rows in (("eq", p.cl == p.cu), ("ineq", p.cl != p.cu))
        if rows.any()
    ]

    def solve() -> tuple[Any, Any, Any, Any]:
        r = minimize(
            lambda x: float(values(x)[0]), p.x0, jac=lambda x: slopes(x)[0].copy(), method="SLSQP",
            bounds=Bounds(p.xl, p.xu), constraints=constraints,
            options={"maxiter": MAX_STEPS, "ftol": 1e-10},
        )  # fmt: skip
        return r.x, r.success, r.get("nit", 0), False

    return solve


def bfgs(p: Problem) -> Solve | None:
    import optimistix as optx

    def solve(x0: jax.Array) -> tuple[Any, Any, Any, Any]:
        solver = optx.BFGS(rtol=1e-10, atol=1e-10)
        s = optx.minimise(lambda x, _: p.f(x), solver, x0, max_steps=10 * MAX_STEPS, throw=False)
        return s.value, s.result == optx.RESULTS.successful, s.stats["num_steps"], False

    return None if p.bounded or p.cl.size else _ahead_of_time(solve, p)


def optax_lbfgs(p: Problem) -> Solve | None:
    import optax

    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(p.f)

    def step(carry: tuple) -> tuple:
        x, state, k, _ = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=p.f)
        return x + updates, state, k + 1, jnp.abs(optax.tree.get(state, "grad")).max()

    def solve(x0: jax.Array) -> tuple[Any, Any, Any, Any]:
        start = x0, opt.init(x0), 0, jnp.inf
        x, _, k, error = jax.lax.while_loop(
            lambda c: (c[3] > 1e-8) & (c[2] < MAX_STEPS), step, start
        )
        return x, error <= 1e-8, k, False

    return None if p.bounded or p.cl.size else _ahead_of_time(solve, p)


def _ahead_of_time(solve: Callable, p: Problem) -> Solve:
    x0 = jnp.asarray(p.x0)
    compiled = jax.jit(solve).lower(x0).compile()
    return lambda: jax.block_until_ready(compiled(x0))


def _remembering(fn: Callable) -> Callable:
    last = [None, None]

    def call(x: np.ndarray) -> Any:
        if x.tobytes() != last[0]:
            last[:] = x.tobytes(), fn(x)
        return last[1]

    return call
