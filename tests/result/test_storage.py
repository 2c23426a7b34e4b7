"""Files and pickles of a solution, and those that an earlier release wrote."""

import dataclasses
import io
import pickle
import pickletools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Solution
from tests.helpers import DATA, assert_close, hs71, jit, squares

FORMAT_1 = DATA / "hs71_format_1.npz"
cold = jit(hs71)
warm = jit(lambda limits, earlier: hs71(limits, warm_start=earlier))
LIMITS = np.array([25.0, 40.0])


def test_a_solution_survives_a_file_and_a_pickle(tmp_path):
    solution = cold(LIMITS)
    solution.save(tmp_path / "solution")
    assert eqx.tree_equal(Solution.load(tmp_path / "solution"), solution)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(solution)), solution)


def test_a_saved_pytree_needs_its_structure():
    def solve():
        def cost(v):
            return squares(v["a"], 1) + squares(v["b"], 2), ("label", v["a"])

        return ctoa.minimize(cost, {"a": np.zeros(2), "b": 0.0}, has_aux=True)

    solution, file = solve(), io.BytesIO()
    solution.save(file)
    loaded = Solution.load(io.BytesIO(file.getvalue()), like=eqx.filter_eval_shape(solve))
    assert eqx.tree_equal(loaded, solution)
    with pytest.raises(ValueError, match="Pass `like`"):
        Solution.load(io.BytesIO(file.getvalue()))


def test_a_file_of_format_1_still_opens_and_warms():
    saved = Solution.load(FORMAT_1)
    assert_close(saved.fun, 17.0140173)
    assert_close(saved.multipliers, [-0.5522937, 0.1614686])
    assert (warm(LIMITS, saved).success, warm(LIMITS, saved).steps) == (True, 0)


def test_a_foreign_or_newer_file_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(2))
    np.savez(tmp_path / "newer.npz", **{**np.load(io.BytesIO(FORMAT_1.read_bytes())), "format": 2})
    with pytest.raises(ValueError, match="not a solution"):
        Solution.load(tmp_path / "other.npz")
    with pytest.raises(ValueError, match="newer ctoa"):
        Solution.load(tmp_path / "newer.npz")


def test_a_pickle_of_format_1_opens_whole_and_warms():
    """It holds `hs71(record=True, max_steps=12)`."""
    saved = pickle.loads((DATA / "hs71_format_1.pickle").read_bytes())
    assert (type(saved), type(saved.trace), saved.stats["algebra"]) == (
        Solution,
        ctoa.Trace,
        "dense",
    )
    assert_close(saved.fun, 17.0140173)
    assert_close(saved.trace.x[saved.steps], saved.x, 0)
    resumed = hs71(warm_start=saved)
    assert (resumed.success, resumed.steps) == (True, 0)


@pytest.mark.parametrize("name", ["hs71_04bff42.npz", "hs71_format_1.pickle"])
def test_a_solution_of_format_1_is_the_first_carry_of_a_scan(name):
    path = DATA / name
    saved = ctoa.Solution.load(path) if name.endswith("npz") else pickle.loads(path.read_bytes())
    options = {} if saved.trace is None else {"record": True, "max_steps": len(saved.trace.x) - 1}

    def again(earlier, product):
        return hs71((product, 40.0), warm_start=earlier, **options), None

    last = jax.lax.scan(again, saved, jnp.array([25.5, 25.0]))[0]
    assert last.success and last.stats["curvature"] == "hessian"
    assert_close(last.fun, 17.0140173)


@pytest.mark.slow
def test_solutions_with_kinks_of_the_second_release_open_whole_and_are_carried_on():
    """The file holds the answer for the goals (7, 0.5, -9), and the pickle three steps to it."""

    def shrink(earlier, goals):
        def cost(x):
            return squares(x, goals) + 2 * jnp.abs(x).sum()

        disc = ctoa.Constraint(squares, upper=25)
        return ctoa.minimize(cost, jnp.zeros(3), constraints=disc, warm_start=earlier), None

    saved = Solution.load(DATA / "kinks_895afa8.npz")
    pickled = pickle.loads((DATA / "kinks_895afa8.pickle").read_bytes())
    assert (saved.success, pickled.status, pickled.steps) == (True, ctoa.Status.MAX_STEPS, 3)
    assert_close([*saved.x, *saved.multipliers], [3, 0, -4, 1])
    onward = jit(lambda first: jax.lax.scan(shrink, first, np.array([[7, 1, -8], [2, 0, -3]]))[0])
    for first in (saved, pickled.shifted()):
        assert_close(onward(first).x, [1, 0, -2])


def test_new_pickles_hold_public_names_alone():
    solution = pickle.loads((DATA / "hs71_format_1.pickle").read_bytes())
    stored = solution, ctoa.as_optax().init(np.ones(2)), ctoa.Status.SUCCESS
    names = [name for _, name, _ in pickletools.genops(pickle.dumps(stored))]
    assert {name for name in names if isinstance(name, str) and name.startswith("ctoa")} == {"ctoa"}


def test_a_save_that_fails_half_way_leaves_the_older_file_whole(tmp_path, monkeypatch):
    solution, path = Solution.load(FORMAT_1), tmp_path / "plan"
    solution.save(path)

    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        solution.save(path)
    assert eqx.tree_equal(Solution.load(path), solution) and list(tmp_path.iterdir()) == [path]


def test_a_save_keeps_a_link_and_the_permissions(tmp_path):
    (tmp_path / "plan").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "plan")
    Solution.load(FORMAT_1).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and Solution.load(tmp_path / "plan").success
    assert (tmp_path / "plan").stat().st_mode & 0o777 == 0o600


def half_written():
    file, entries = io.BytesIO(), dict(np.load(io.BytesIO(FORMAT_1.read_bytes())))
    np.savez(file, **{name: entries[name] for name in ("format", "x", "fun", "status")})
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [b"", b"x = 1\n", FORMAT_1.read_bytes()[:999], pickle.dumps([1]), half_written()],
    ids=["empty", "text", "cut", "pickle", "half"],
)
def test_a_file_that_is_no_solution_is_named(content, tmp_path):
    (tmp_path / "plan").write_bytes(content)
    with pytest.raises(ValueError, match="plan' is no saved solution"):
        Solution.load(tmp_path / "plan")


def test_digits_are_not_lost_in_silence():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float64.*digits are lost"):
        assert Solution.load(FORMAT_1).x.dtype == np.float32


def test_bfloat16_and_random_keys_come_back(tmp_path):
    aux = {"half": jnp.array([1.5, -2], jnp.bfloat16), "key": jax.random.key(7)}
    solution = dataclasses.replace(Solution.load(FORMAT_1), aux=aux)
    solution.save(tmp_path / "plan")
    assert eqx.tree_equal(Solution.load(tmp_path / "plan", like=solution), solution)


def test_a_like_of_other_shapes_gets_a_warning(tmp_path):
    solution = dataclasses.replace(Solution.load(FORMAT_1), aux={"a": jnp.ones(2)})
    solution.save(tmp_path / "plan")
    other = dataclasses.replace(solution, aux={"a": jnp.ones(3)})
    with pytest.warns(UserWarning, match=r"like.aux\['a'\]` has shape \(3,\)"):
        assert Solution.load(tmp_path / "plan", like=other).aux["a"].shape == (2,)
