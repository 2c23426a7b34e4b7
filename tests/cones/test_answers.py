"""Problems with cones, against closed forms and independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm
from scipy import linalg, optimize

import ctoa
from bench import nests
from ctoa import Constraint, Status
from tests.helpers import assert_close, assert_solved, jit, squares

pytestmark = pytest.mark.slow

R = np.random.default_rng(0)
SQUARE, WIDE = R.normal(size=(4, 4)), R.normal(size=(3, 4))
SQUARE += SQUARE.T
ICE_CREAM = Constraint(lambda x: norm(x[1:]) - x[0], upper=0)


def with_rate(solve, at, way):
    """The solution, and how its x moves."""
    run = jit(
        lambda p: jax.jvp(
            lambda p: ((s := solve(p)).x, s), (p,), (jnp.asarray(way, p.dtype),), has_aux=True
        )
    )
    _, rate, solution = run(at)
    return solution, rate


def differences(exact, at, way, h=1e-6):
    return (exact(at + h * way) - exact(at - h * way)) / (2 * h)


def nearest(p, constraint=ICE_CREAM, **options):
    return ctoa.minimize(
        lambda x: squares(x, p) / 2, jnp.zeros_like(p), constraints=constraint, **options
    )


def on_the_cone(p):
    length = norm(p[1:])
    side = (p[0] + length) / 2 * jnp.append(1, p[1:] / length)
    return jnp.where(length <= p[0], p, jnp.where(length <= -p[0], 0, side))


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
def test_points_inside_a_cone_beside_it_and_behind_its_tip(x64, tol):
    points = np.random.default_rng(1).normal(size=(60, 4)) * [3, 1, 1, 1]
    slopes = jax.vmap(jax.jacfwd(on_the_cone))(points)
    with jax.enable_x64(x64):
        solve = jax.jacrev(lambda p: ((s := nearest(p)).x, s), has_aux=True)
        found, solution = jax.device_get(jit(jax.vmap(solve))(points))
    assert solution.success.all() and solution.steps.mean() < 12
    assert_close(solution.x, jax.vmap(on_the_cone)(points), tol)
    assert_close(found, slopes, 10 * tol)


def test_second_derivatives_know_that_the_frame_turns():
    def bend(fn):
        return jax.jacfwd(jax.jacrev(fn))

    point = np.array([0.5, 1, -2, 0.3])
    assert_close(jit(bend(lambda p: nearest(p).x))(point), bend(on_the_cone)(point))


def clipped(matrix, lower, upper):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.clip(values, lower, upper) @ vectors.T


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
@pytest.mark.parametrize("upper", [np.inf, 1.0])
def test_limits_on_all_eigenvalues(upper, x64, tol):
    way = np.add.outer(*[np.array([1, -2, 0.5, 3])] * 2) ** 2 / 10
    with jax.enable_x64(x64):
        solution, rate = jax.device_get(
            with_rate(lambda p: nearest(p, Constraint(eigvalsh, 0.5, upper)), SQUARE, way)
        )
    assert_solved(solution, clipped(SQUARE, 0.5, upper), tol)
    assert_close(rate, differences(lambda p: clipped(p, 0.5, upper), SQUARE, way), 10 * tol)
    values = np.linalg.eigvalsh(SQUARE)
    forces = [np.minimum(values - 0.5, 0).sum(), 0, 0, np.maximum(values - upper, 0).sum()]
    assert_close(solution.multipliers[0], forces, 10 * tol)


def test_the_second_derivative_of_the_distance_to_the_semidefinite_cone():
    way = np.diag([1.0, 2, -1, 0.5]) + 0.3

    def bend(t):
        return jax.grad(
            jax.grad(lambda t: nearest(SQUARE + t * way, Constraint(eigvalsh, lower=0)).x[0, 1])
        )(t)

    ahead, here, behind = (clipped(SQUARE + t * way, 0, np.inf)[0, 1] for t in (1e-4, 0, -1e-4))
    assert_close(jit(bend)(0.0), (ahead - 2 * here + behind) / 1e-8, 1e-5)


def shrunk(matrix, by):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - by, 0) @ right


def test_the_nuclear_norm_with_a_traced_weight():
    def solve(weight):
        def answer(weight):
            solution = ctoa.minimize(
                lambda x: squares(x, WIDE) / 2 + weight * norm(x, "nuc"), 0 * WIDE
            )
            return solution.x, solution

        return jax.jacfwd(answer, has_aux=True)(weight)

    weights = np.array([0.2, 1.2, 2.0, 9.0])
    rates, solution = jit(jax.vmap(solve))(weights)
    assert solution.success.all()
    assert_close(solution.x, [shrunk(WIDE, w) for w in weights])
    assert_close(rates, [differences(lambda w: shrunk(WIDE, w), w, 1) for w in weights], 1e-5)


def test_a_limit_on_the_spectral_norm():
    solution, rate = with_rate(
        lambda most: nearest(WIDE, Constraint(lambda x: norm(x, 2), upper=most)), 1.0, 1.0
    )
    assert_solved(solution, WIDE - shrunk(WIDE, 1.0))
    assert_close(rate, differences(lambda most: WIDE - shrunk(WIDE, most), 1.0, 1), 1e-5)


@pytest.mark.parametrize(
    "worst",
    [lambda u: jax.lax.top_k(u, 5)[0].mean(), lambda u: -jnp.sort(-u)[:5].sum() / 5],
    ids=["top_k", "sort"],
)
def test_the_mean_of_the_worst_losses(worst):
    losses = np.random.default_rng(2).normal(size=(40, 6))

    def least(losses):
        solution = ctoa.minimize(
            lambda w: worst(losses @ w),
            np.zeros(6),
            bounds=(0, None),
            constraints=Constraint(jnp.sum, 1, 1),
        )
        return solution.fun, solution

    slope, solution = jit(jax.grad(least, has_aux=True))(losses)
    peer = optimize.linprog(
        np.r_[np.zeros(6), 1, np.full(40, 0.2)],
        *(np.c_[losses, -np.ones(40), -np.eye(40)], np.zeros(40)),
        *([np.r_[np.ones(6), np.zeros(41)]], [1]),
        [(0, None)] * 6 + [(None, None)] + [(0, None)] * 40,
    )
    assert_solved(solution, peer.x[:6])
    assert_close(slope, -np.outer(peer.ineqlin.marginals, peer.x[:6]))


def test_total_variation_with_a_sparse_factor():
    side, weight = 16, 0.3
    image = np.kron(np.eye(2), np.ones((8, 8))) + 0.2 * np.random.default_rng(3).normal(
        size=(side, side)
    )

    def slopes(x):
        return (x[1:] - x[:-1])[:, :-1], (x[:, 1:] - x[:, :-1])[:-1]

    solution = jit(
        lambda: ctoa.minimize(
            lambda x: squares(x, image) / 2 + weight * jnp.hypot(*slopes(x)).sum(), image
        )
    )()

    def primal(dual):
        return image - jax.linear_transpose(slopes, image)(tuple(dual))[0]

    def ascend(k, pair):  # The dual, by the fast gradient projection of Beck and Teboulle (2009).
        ahead = pair[0] + k / (k + 3) * (pair[0] - pair[1])
        ahead += jnp.stack(slopes(primal(ahead))) / 8
        return ahead / jnp.maximum(norm(ahead, axis=0) / weight, 1)[None], pair[0]

    dual = jax.lax.fori_loop(0, 30_000, ascend, (jnp.zeros((2, side - 1, side - 1)),) * 2)[0]
    assert_solved(solution, primal(dual), 1e-4)
    assert solution.steps < 30 and solution.stats["algebra"] == "structured"


@pytest.mark.parametrize("algebra", ["structured", "matrix_free"])
def test_every_algebra_turns_its_rows(algebra):
    points = np.random.default_rng(4).normal(size=(30, 3))

    def solve(points):
        # The second limit is slack, and has wide rows. With the sine it is no quadratic program.
        limits = [
            Constraint(lambda x: norm(x[:, 1:], axis=1) - x[:, 0], upper=0),
            Constraint(lambda x: norm(x.mean(0)), upper=5),
        ]
        solver = ctoa.methods.interior_point(algebra=algebra)
        return ctoa.minimize(
            lambda x: squares(x, points) + 0 * jnp.sin(x[0, 0]),
            0 * points,
            solver,
            constraints=limits,
        )

    solution, rate = with_rate(solve, points, points[::-1])
    x, expected = jax.jvp(jax.vmap(on_the_cone), (points,), (points[::-1],))
    assert_solved(solution, x)
    assert_close(rate, expected, 1e-4)


def test_a_warm_start_keeps_the_multipliers_at_a_tip_and_where_eigenvalues_meet():
    solve = jit(lambda p, warm: nearest(p, Constraint(eigvalsh, lower=2), warm_start=warm))
    cold = jit(lambda p: nearest(p, Constraint(eigvalsh, lower=2)))(SQUARE)
    assert solve(SQUARE, cold).steps == 0
    near, far = solve(SQUARE + 0.01, cold), solve(-3 * SQUARE, cold)
    assert_solved(near, clipped(SQUARE + 0.01, 2, np.inf))
    assert_solved(far, clipped(-3 * SQUARE, 2, np.inf))
    assert near.steps <= 4 and far.steps <= 2 * cold.steps
    assert_solved(solve(SQUARE, cold.replace(x=cold.x)), cold.x)


def test_a_solution_keeps_its_structure_under_any_adjoint():
    point = np.array([0.5, 1, -2])
    cold = nearest(point)
    warm = jax.eval_shape(lambda: nearest(point, warm_start=cold, adjoint="unrolled", max_steps=5))
    assert jax.tree.map(np.shape, warm) == jax.tree.map(np.shape, cold)


def test_smoothing_gives_the_slope_of_the_central_path():
    # With t ≥ ‖x‖ and the barrier -μ log(t² - ‖x‖²), t = μ + √(μ² + ‖x‖²) and x + x / t = p.
    def centre(p, weight=0.05):
        size = optimize.brentq(
            lambda r: r + r / (weight + np.hypot(weight, r)) - np.linalg.norm(p), 0, 9, xtol=1e-15
        )
        return p * size / np.linalg.norm(p)

    point, way = np.array([0.3, -0.4]), np.array([1, 0.5])
    solution, rate = with_rate(
        lambda p: ctoa.minimize(lambda x: squares(x, p) / 2 + norm(x), 0 * p, smoothing=0.05),
        point,
        way,
    )
    assert_solved(solution, 0, 1e-9)
    assert_close(rate, differences(centre, point, way))


def test_a_conic_program_with_no_point_or_no_end():
    def solve(slope, most):
        limits = [ICE_CREAM, Constraint(lambda x: x[0] + x[1] / 2, upper=most)]
        return ctoa.minimize(lambda x: x[0] + slope * x[2], np.zeros(3), constraints=limits)

    solution = jit(jax.vmap(solve))(np.array([0.5, 2, 0.5]), np.array([-1, np.inf, 1]))
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.UNBOUNDED, Status.SUCCESS]
    assert solution.steps.max() < 60


def test_a_block_is_swung_by_a_hand_that_may_not_slip():
    """A pendulum's base is pushed through a contact with friction. Its dynamics are nonlinear."""
    stages, dt, grip = 12, 0.15, 0.4

    def rolled(xp, force):
        angle = rate = place = speed = 0.0
        for side, along, down in force:
            rate += dt * (-3 * xp.sin(angle) + side * xp.cos(angle) + along * xp.sin(angle))
            speed += dt * (
                along - 0.3 * speed * xp.sqrt(1 + speed**2) - 0.1 * down * xp.tanh(speed)
            )
            angle, place = angle + dt * rate, place + dt * speed
        return xp.stack([angle - 0.5, place - 0.6])

    def cost(force):
        return force[:, 2].sum() + 0.05 * (force**2).sum()

    limits = [
        Constraint(lambda f: rolled(jnp, f), 0, 0),
        Constraint(lambda f: grip * f[:, 2] - norm(f[:, :2], axis=1), lower=0),
    ]
    solution = jit(lambda: ctoa.minimize(cost, np.zeros((stages, 3)), constraints=limits))()

    def forces(polar):  # In these variables the cones are bounds.
        size, turn, spare = polar.reshape(3, -1)
        return np.c_[size * np.cos(turn), size * np.sin(turn), size / grip + spare]

    peer = optimize.minimize(
        lambda v: cost(forces(v)),
        np.repeat([0.5, 0.7, 0], stages),
        method="SLSQP",
        bounds=[(0, None)] * stages + [(0, np.pi / 2)] * stages + [(0, None)] * stages,
        constraints={"type": "eq", "fun": lambda v: rolled(np, forces(v))},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert peer.success and np.sum(forces(peer.x)[:, 2] < 1e-9) >= 2
    assert_solved(solution, forces(peer.x), 1e-4)
    assert_close(solution.fun, peer.fun)
    assert solution.steps < 40


def test_a_gain_under_a_bilinear_matrix_inequality():
    """The least tr P with (A - BK)ᵀP + P(A - BK) + I + KᵀK ⪯ 0 is that of Riccati's equation."""
    a, b = np.array([[0, 1, 0], [2, -0.5, 1], [0, 0.3, -1]]), np.array([[0], [0.5], [1]])

    poor = np.array([[6.0, 4, 1]])
    proof = linalg.solve_continuous_lyapunov((a - b @ poor).T, -np.eye(3) - poor.T @ poor)
    start = {"p": 2 * proof, "gain": poor}

    def solve(a):
        def falls(v):
            closed, p = a - b @ v["gain"], (v["p"] + v["p"].T) / 2
            return eigvalsh(closed.T @ p + p @ closed + jnp.eye(3) + v["gain"].T @ v["gain"])

        limits = [Constraint(falls, upper=0), Constraint(lambda v: eigvalsh(v["p"]), lower=0)]
        solution = ctoa.minimize(lambda v: jnp.trace(v["p"]), start, constraints=limits)
        return solution.x["gain"], solution

    def gain(a):
        return b.T @ linalg.solve_continuous_are(a, b, np.eye(3), np.eye(1))

    found, rate, solution = jit(lambda a: jax.jvp(solve, (a,), (jnp.eye(3),), has_aux=True))(a)
    assert solution.success and solution.steps < 60
    assert_close(found, gain(a))
    assert_close(rate, differences(gain, a, np.eye(3)), 1e-4)


def test_a_limit_on_a_running_sum_is_solved_with_states():
    hours = 400
    price = (
        1 + 0.5 * np.sin(np.arange(hours) / 4) + 0.1 * np.random.default_rng(5).normal(size=hours)
    )

    def least(full):
        level = Constraint(lambda u: 5 + jnp.cumsum(0.95 * u[0] - u[1] / 0.95), 0, full)
        solution = ctoa.minimize(
            lambda u: price @ (u[0] - u[1]), np.zeros((2, hours)), bounds=(0, 2), constraints=level
        )
        return solution.fun, solution

    slope, solution = jit(jax.grad(least, has_aux=True))(10.0)
    rows = np.hstack([0.95 * np.tri(hours), -np.tri(hours) / 0.95])
    peer = optimize.linprog(
        np.r_[price, -price], np.r_[rows, -rows], np.full(2 * hours, 5), bounds=(0, 2)
    )
    assert_solved(solution, peer.x.reshape(2, -1), 1e-5)
    assert_close(slope, peer.ineqlin.marginals[:hours].sum())
    assert solution.stats["algebra"] == "structured" and solution.multipliers[0].shape == (hours,)


@pytest.mark.parametrize(("seed", "bits"), [(0, 64), (1, 32), (5, 32)])
def test_random_nests(seed, bits):
    r = np.random.default_rng(seed)
    found = nests.verdicts(nests.Program.random(r, nests.conic_nest), r, 30, bits)
    assert not [verdict for verdict in found if "wrong" in verdict]
    assert found.count("right") >= 20


def test_a_tie_is_no_success_once_a_lower_point_beside_it_is_known():
    r = np.random.default_rng(21001)
    found = nests.verdicts(nests.Program.random(r, nests.conic_nest), r, 250, 32)
    assert "wrong x" not in found and found.count("right") >= 200


def test_an_accelerators_code_solves_both_kinds_of_cone(monkeypatch):
    def least(p):
        solution = ctoa.minimize(
            lambda x: squares(x, p) / 2 + norm(x[0]) + norm(x[1:], "nuc"), 0 * p
        )
        return solution.fun, solution

    monkeypatch.setenv("CTOA_AS_ACCELERATOR", "1")
    points = np.array([WIDE, WIDE / 3, 2 * WIDE])
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        slopes, solution = jax.device_get(jit(jax.vmap(jax.grad(least, has_aux=True)))(points))
    x = np.array([np.r_[shrunk(p[:1], 1), shrunk(p[1:], 1)] for p in points])
    assert solution.success.all()
    assert_close([solution.x, slopes], [x, points - x], 1e-3)


def test_paths_that_start_through_obstacles_get_clear_within_their_speed():
    """A barrier that cannot rise again jams on the cones, and leaves 2 in 5 between obstacles."""
    line, r = np.linspace([0, 0], [10, 0], 22), np.random.default_rng(1)
    discs = np.stack([r.uniform(2, 8, (32, 3)), r.normal(0, 0.6, (32, 3))], -1)

    def steps(x, order=1):
        return jnp.diff(jnp.vstack([line[:1], x, line[-1:]]), order, axis=0)

    def plan(centres):
        clear = Constraint(lambda x: norm(x[:, None] - centres[None], axis=-1), lower=0.9)
        slow = Constraint(lambda x: norm(steps(x), axis=1), upper=0.6)
        return ctoa.minimize(
            lambda x: jnp.sum(steps(x, 2) ** 2), line[1:-1], constraints=[clear, slow]
        )

    solution = jax.device_get(jit(jax.vmap(plan))(discs))
    x, discs = solution.x[solution.success], discs[solution.success]
    assert len(x) >= 28
    assert np.linalg.norm(x[:, :, None] - discs[:, None], axis=-1).min() > 0.9 - 1e-6
    assert np.linalg.norm(np.diff(x, axis=1), axis=-1).max() < 0.6 + 1e-6


def test_the_barrier_does_not_circle_where_a_cone_leaves_little_room():
    moments = np.random.default_rng(5).normal(size=(3, 20))
    limits = [Constraint(jnp.sum, 1, 1), Constraint(lambda x: norm(moments @ x - 0.4), upper=0.2)]
    solution = jit(
        lambda: ctoa.minimize(
            lambda x: x @ jnp.log(x), np.full(20, 0.05), bounds=(0, None), constraints=limits
        )
    )()

    def dual(y):
        return np.logaddexp.reduce(y @ moments) - 0.4 * y.sum() + 0.2 * np.linalg.norm(y)

    assert solution.success and solution.steps < 30
    assert_close(solution.fun, -optimize.minimize(dual, np.ones(3)).fun)
