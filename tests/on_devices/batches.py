"""A batch with one shared start, split over devices, has the answers that it has on one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ctoa
from tests.helpers import assert_close, jit, squares

LENGTHS = np.resize([0.3, 0.8, 1.5, 4], (32, 1))
POINTS = np.float32(LENGTHS * np.c_[np.cos(np.arange(32)), np.sin(np.arange(32))])
PROJECTIONS = POINTS / np.maximum(LENGTHS, 1)


def project(point, solver=None):
    disc = [ctoa.Constraint(squares, upper=1)] * (solver is None or solver.slf.takes_constraints)
    cost = lambda x: squares(x, point)  # noqa: E731
    return ctoa.minimize(cost, np.zeros(2), solver, bounds=(-9, 9), constraints=disc).x


def gap_to_a_budget(point):
    """It has a sparse factor. Only the last limit binds, so each entry falls by their mean."""
    wanted = point[0] * np.linspace(0, 2, 100, dtype="f")
    spent = ctoa.Constraint(jnp.cumsum, upper=0)
    return ctoa.minimize(lambda x: squares(x, wanted), np.zeros(100), constraints=spent).fun


def main():
    points, lengths, expected, batch = POINTS, LENGTHS, PROJECTIONS, jax.vmap(project)
    alone = jit(batch)(points)

    for kind, mapped in [(AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Auto, True)]:
        mesh = jax.make_mesh((8,), ("batch",), (kind,))
        split = jax.device_put(points, NamedSharding(mesh, P("batch")))
        with jax.set_mesh(mesh):
            solve = (
                jax.shard_map(batch, in_specs=P("batch"), out_specs=P("batch")) if mapped else batch
            )
            compiled = jit(solve).lower(split).compile()
            found = compiled(split)
        assert_close(found, expected, 2e-3)
        assert_close(found, alone, 1e-5)
        assert found.sharding.is_equivalent_to(split.sharding, 2)
        # Only where the compiler does the sharding must the devices agree on when to stop.
        assert ("all-reduce" in compiled.as_text()) == (kind == AxisType.Auto and not mapped)

    with jax.set_mesh(jax.make_mesh((8,), ("batch",))):
        nested = jax.device_put(points.reshape(8, 4, 2), P("batch"))
        assert jax.typeof(jax.eval_shape(jax.vmap(batch), nested)).sharding.spec[0] == "batch"

    with jax.set_mesh(mesh):
        slopes = jit(jax.grad(lambda points: jnp.sum(solve(points)[:, 0])))(split)
        outside = (np.array([1, 0]) - expected * expected[:, :1]) / lengths
        assert_close(slopes, np.where(lengths > 1, outside, [1, 0]), 1e-2)
        for name in ctoa.methods.__all__:
            recipe = jax.vmap(lambda p, name=name: project(p, getattr(ctoa.methods, name)()))
            mapped = jax.shard_map(recipe, in_specs=P("batch"), out_specs=P("batch"))
            assert jax.eval_shape(mapped, split).shape == points.shape, name

        rates = jax.vmap(jax.grad(gap_to_a_budget))
        rates = jit(jax.shard_map(rates, in_specs=P("batch"), out_specs=P("batch")))(split)
        assert_close(np.asarray(rates)[:, 0] / 200, np.maximum(points[:, 0], 0), 1e-2)

        def lifted(p):
            def cost(x):
                kinks = jnp.linalg.norm(x) + abs(x).sum() + jax.lax.top_k(x, 1)[0].sum()
                return jnp.sum((x - p) ** 2) + kinks + jnp.linalg.eigvalsh(jnp.diag(x))[-1]

            return ctoa.minimize(cost, jnp.zeros(2)).x

        mapped = jax.shard_map(jax.vmap(lifted), in_specs=P("batch"), out_specs=P("batch"))
        assert jax.eval_shape(mapped, split).shape == points.shape


if __name__ == "__main__":
    main()
