"""Models as people bring them: with one kind of derivative, with noise, or with many weights."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ctoa
from bench.gradients_only import reverse_mode_only
from ctoa import Constraint, Status
from ctoa.methods import interior_point, lbfgs, newton, sqp
from tests.helpers import assert_close, jit, rosenbrock

pytestmark = pytest.mark.slow

RATES = np.array([[1.0, 0.4], [0.7, 0.9]])
TIMES = np.linspace(0.5, 4, 8)


@pytest.fixture(params=["float32", "float64"])
def accuracy(request):
    with jax.enable_x64(request.param == "float64"):
        yield 2e-3 if request.param == "float32" else 1e-6


def chain(rates):
    """The middle one of A → B → C, integrated with diffrax's default adjoint and adaptive steps."""

    def change(t, y, k):
        return jnp.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Heun(),
        0.0,
        4.0,
        0.1,
        jnp.array([1.0, 0.0]),
        rates,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
    ).ys[:, 1]


def exact_chain(k):
    return k[0] / (k[1] - k[0]) * (np.exp(-k[0] * TIMES) - np.exp(-k[1] * TIMES))


def test_the_rates_of_an_ode_are_found_in_a_batch(accuracy):
    def fit(readings):
        return ctoa.minimize(
            lambda k: jnp.sum((chain(k) - readings) ** 2), [0.5, 0.5], bounds=(0, 5)
        )

    found = jit(jax.vmap(fit))(np.array(list(map(exact_chain, RATES))))
    assert found.success.all() and found.stats["curvature"] == "gradients"
    assert found.stats["trials"].max() < 150
    assert_close(found.x, RATES, 3e-3)


def test_an_ode_under_a_constraint_and_its_derivative():
    readings = exact_chain(RATES[0])

    def fit(total):
        limit = Constraint(jnp.sum, upper=total)
        found = ctoa.minimize(
            lambda k: jnp.sum((chain(k) - readings) ** 2),
            [0.6, 0.2],
            bounds=(0, 5),
            constraints=limit,
        )
        return found.x[0], found

    def expected(total):
        def misfit(k):
            return np.sum((exact_chain([k, total - k]) - readings) ** 2)

        return scipy.optimize.minimize_scalar(misfit, (0.7, 0.9), tol=1e-12).x

    slope, found = jit(jax.grad(fit, has_aux=True))(1.2)
    assert found.success
    assert_close(found.x[0], expected(1.2), 1e-3)
    assert_close(slope, (expected(1.201) - expected(1.199)) / 0.002, 1e-2)


def simulator(rule, calls):
    """Σ (exp(x) - a x), least at x = log a, in NumPy and with one kind of first derivative."""

    def in_numpy(fn, like, *arrays):
        def counted(*arrays):
            calls.append(fn.__name__)
            return np.asarray(fn(*map(np.asarray, arrays)), like.dtype)

        return jax.pure_callback(counted, jax.ShapeDtypeStruct(like.shape, like.dtype), *arrays)

    def value(x, a):
        return np.sum(np.exp(x) - a * x)

    def gradient(x, a):
        return np.exp(x) - a

    def along(x, a, dx, da):
        return gradient(x, a) @ dx - x @ da

    def run(x, a):
        return in_numpy(value, x[0], x, a)

    if rule == "vjp":
        sealed = jax.custom_vjp(run)
        sealed.defvjp(
            lambda x, a: (run(x, a), (x, a)),
            lambda kept, w: (w * in_numpy(gradient, kept[0], *kept), -w * kept[0]),
        )
        return sealed
    sealed = jax.custom_jvp(run)
    if rule == "jvp":
        sealed.defjvp(lambda p, t: (run(*p), in_numpy(gradient, p[0], *p) @ t[0] - p[0] @ t[1]))
    else:
        sealed.defjvp(lambda p, t: (run(*p), in_numpy(along, p[0][0], *p, *t)))
    return sealed


WEIGHTS = np.array([[1.0, 2.0, 4.0], [0.5, 3.0, 2.0]])


@pytest.mark.parametrize("rule", ["vjp", "jvp"])
@pytest.mark.parametrize("total", [None, 0.0])
def test_a_simulator_is_called_about_once_for_each_step(rule, total, accuracy):
    calls, limit = [], () if total is None else Constraint(lambda x, _: jnp.sum(x), total, total)
    cost = simulator(rule, calls)
    found = jit(jax.vmap(lambda a: ctoa.minimize(cost, jnp.ones(3), args=(a,), constraints=limit)))(
        jnp.asarray(WEIGHTS)
    )
    assert found.success.all()
    for x, a in zip(found.x, WEIGHTS, strict=True):
        shift = (
            0
            if total is None
            else scipy.optimize.brentq(lambda y, a=a: np.prod(a - y) - 1, -9, a.min())
        )
        assert_close(x, np.log(a - shift), accuracy)
    assert calls.count("value") <= 1.3 * found.steps.sum() + 2 * 4


@pytest.mark.parametrize(("rule", "mode"), [("vjp", jax.jacfwd), ("forward only", jax.jacrev)])
def test_derivatives_through_a_simulator_are_had_by_differences(rule, mode):
    cost = simulator(rule, [])
    slopes = jit(mode(lambda a: ctoa.minimize(cost, jnp.ones(3), args=(a,)).x))(WEIGHTS[0])
    assert_close(slopes, np.diag(1 / WEIGHTS[0]), 1e-6)


def test_a_third_derivative_that_is_not_there_is_refused_by_name():
    cost = simulator("vjp", [])
    with pytest.raises(TypeError, match="`fun` has first derivatives only"):
        jax.hessian(lambda a: ctoa.minimize(cost, jnp.ones(3), args=(a,)).x[0])(WEIGHTS[0])


def test_a_function_with_no_derivative_is_refused_by_name():
    opaque = Constraint(lambda x: jax.pure_callback(np.sin, x, x), upper=0.5)
    with pytest.raises(TypeError, match=r"`constraints\[1\]` has no derivative.*custom_vjp"):
        ctoa.minimize(jnp.sum, jnp.ones(2), constraints=[Constraint(jnp.sum, lower=0), opaque])


@pytest.mark.parametrize("solver", [newton(), sqp(), interior_point(curvature="hessian")])
def test_a_part_that_asks_for_a_hessian_gets_differences_that_keep_to_the_bounds(solver):
    seen = []

    def cost(x):
        jax.debug.callback(seen.append, x)
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + x[2]

    # The start is a saddle, and only curvature shows the way off it.
    bounds = [-9, -9, 0], 9
    found = ctoa.minimize(reverse_mode_only(cost), jnp.zeros(3), solver, bounds=bounds)
    assert found.success and found.stats["curvature"] == "differences"
    assert_close(abs(found.x), [0, 1, 0])
    assert min(x[2] for x in seen) >= 0


def test_lbfgs_traces_no_second_derivative():
    asked = []

    @jax.custom_jvp
    def slope(x):
        return jax.grad(rosenbrock)(x)

    slope.defjvp(lambda p, t: asked.append(1) or jax.jvp(jax.grad(rosenbrock), p, t))
    cost = jax.custom_jvp(rosenbrock)
    cost.defjvp(lambda p, t: (rosenbrock(*p), slope(*p) @ t[0]))
    found = ctoa.minimize(cost, [-1.2, 1], lbfgs(), bounds=(-5, 5))
    assert found.success and not asked
    assert found.stats["trials"] <= 1.4 * found.steps
    assert ctoa.minimize(cost, [-1.2, 1]).stats["curvature"] == "hessian" and asked


@pytest.mark.parametrize("lacking", ["cost", "constraint", "by request"])
def test_hs71_with_a_part_that_has_no_hessian(lacking):
    def cost(x):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    cost = reverse_mode_only(cost) if lacking == "cost" else cost
    product = reverse_mode_only(jnp.prod) if lacking == "constraint" else jnp.prod
    limits = [Constraint(product, lower=25), Constraint(lambda x: x @ x, 40, 40)]
    solver = interior_point(curvature="gradients" if lacking == "by request" else "auto")
    found = ctoa.minimize(cost, [1, 5, 5, 1], solver, bounds=(1, 5), constraints=limits)
    assert found.success and found.stats["curvature"] == "gradients" and found.steps < 25
    assert_close(found.x, [1, 4.74299963, 3.82114998, 1.37940829], 1e-6)


def test_a_cost_with_only_forward_mode_and_a_constraint_with_only_reverse_mode():
    def cube(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x**0))[1]

    limit = Constraint(reverse_mode_only(jnp.sum), lower=2)
    found = ctoa.minimize(lambda x: cube(x).sum(), [3, 1], bounds=(0, None), constraints=limit)
    assert found.success
    assert_close(found.x, [1, 1])


def test_a_fit_to_a_simulator_that_cannot_be_batched():
    def decay(k):
        return jax.pure_callback(lambda k: np.exp(-float(k) * TIMES), TIMES, k)

    model = jax.custom_vjp(decay)
    model.defvjp(
        lambda k: (decay(k), k),
        lambda k, w: (
            jax.pure_callback(
                lambda k, w: -np.asarray(w) @ (TIMES * np.exp(-float(k) * TIMES)), k, k, w
            ),
        ),
    )
    found = ctoa.least_squares(lambda k: model(k) - np.exp(-0.7 * TIMES), 2.0)
    assert found.success
    assert_close(found.x, 0.7)


@pytest.mark.parametrize("spectrum", ["eigh", "svd"])
def test_a_repeated_eigenvalue_whose_hessian_is_not_finite(spectrum, accuracy):
    def cost(x, goal):
        matrix = jnp.diag(jnp.stack([x[0], x[0], x[0] + x[1]]))
        values = jnp.linalg.eigvalsh(matrix) if spectrum == "eigh" else jnp.linalg.svdvals(matrix)
        return jnp.sum(jnp.exp(values)) - goal @ x

    goals = jnp.array([[9.0, 5.0], [12.0, 4.0]])
    assert not jnp.isfinite(jax.hessian(cost)(jnp.ones(2), goals[0])).all()
    found = jit(jax.vmap(lambda goal: ctoa.minimize(cost, jnp.ones(2), args=(goal,))))(goals)
    assert found.success.all()
    first = np.log((goals[:, 0] - goals[:, 1]) / 2)
    assert_close(found.x, np.stack([first, np.log(goals[:, 1]) - first], 1), accuracy)


def likelihood(logs, readings):
    places = jnp.linspace(0, 10, readings.size)
    scale, length, noise = jnp.exp(logs)
    kernel = scale**2 * jnp.exp(-(((places[:, None] - places) / length) ** 2) / 2)
    lower = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(readings.size))
    whitened = jax.scipy.linalg.solve_triangular(lower, readings, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(lower)))


@pytest.mark.parametrize("solver", [interior_point(), lbfgs()], ids=["default", "lbfgs"])
def test_a_gaussian_process_ends_at_its_floor_in_float32(solver):
    readings = np.sin(np.linspace(0, 10, 200)) + 0.1 * np.random.default_rng(0).normal(
        size=(3, 200)
    )

    def fit(dtype):
        start = jnp.zeros(3, dtype)
        solve = jax.vmap(lambda y: ctoa.minimize(likelihood, start, solver, args=(y,)))
        return jax.device_get(jit(solve)(readings.astype(dtype)))

    precise = fit("float64")
    with jax.enable_x64(False):
        rough = fit("float32")
    assert precise.success.all() and rough.success.all()
    assert_close(rough.x, precise.x, 0.03)
    assert (rough.steps <= 2 * precise.steps).all()


@pytest.mark.parametrize("solver", [interior_point(), lbfgs()], ids=["default", "lbfgs"])
def test_a_wrong_gradient_is_no_noise(solver, accuracy):
    def solve(bias):
        def cost(x):
            return 3 + jnp.sum((x - 1) ** 2) + bias * jnp.sum(x - jax.lax.stop_gradient(x))

        return ctoa.minimize(cost, [1.0, 1.0], solver)

    found = jit(jax.vmap(solve))(jnp.array([0.05, -0.3, 2.0]))
    assert (found.status == Status.STALLED).all()
    assert_close(found.fun, 3, accuracy)


def test_a_network_is_not_given_a_dense_hessian(accuracy):
    network = eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    inputs = np.random.default_rng(0).uniform(-1, 1, (128, 2))

    def fit(frequency):
        def loss(network):
            return jnp.mean((jax.vmap(network)(inputs) - jnp.sin(frequency * inputs[:, 0])) ** 2)

        found = ctoa.minimize(loss, network, max_steps=400)
        return found.fun, found.stats

    costs, stats = jit(jax.vmap(fit))(jnp.array([2.0, 3.0]))
    assert (stats["algebra"], stats["curvature"]) == ("none", "gradients")
    assert costs.max() < 1e-4
