"""The variables of a large problem stay split over the devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy.optimize import brentq

import ctoa
from tests.helpers import assert_close, jit

SHAPE = (512, 8)
READINGS = np.float32(np.random.default_rng(0).normal(0.5, 0.5, SHAPE))


def nearest(x0, readings, **options):
    def cost(x):
        return jnp.sum((x - readings) ** 2) + jnp.sum(jnp.sum(x - readings.clip(0, 1), axis=0) ** 4)

    return ctoa.minimize(cost, x0, bounds=(0, 1), **options)


def largest_exchange(compiled):
    """The most entries in an array that the devices exchange."""
    lines = re.findall(r"= (.*?) (?:all-\S+|collective-permute)\(", compiled.as_text())
    shapes = [shape for line in lines for shape in re.findall(r"\[([\d,]+)\]", line)]
    return max(np.prod(list(map(int, shape.split(",")))) for shape in shapes)


def main():
    for kind in (AxisType.Auto, AxisType.Explicit):
        sharding = NamedSharding(jax.make_mesh((8,), ("rows",), (kind,)), P("rows"))
        x0, readings = jax.device_put((np.full(SHAPE, 0.5, "f"), READINGS), sharding)
        with jax.set_mesh(sharding.mesh):
            compiled = jit(nearest).lower(x0, readings).compile()
        solution = compiled(x0, readings)
        assert solution.success and solution.stats["algebra"] == "matrix_free"
        assert_close(solution.x, READINGS.clip(0, 1), 2e-3)
        assert solution.x.sharding.is_equivalent_to(sharding, 2)
        assert solution.bound_multipliers.sharding.is_equivalent_to(sharding, 2)
        assert largest_exchange(compiled) < 100, largest_exchange(compiled)
        eagerly_with_a_constraint_and_the_other_axis_split(kind)


def eagerly_with_a_constraint_and_the_other_axis_split(kind):
    sharding = NamedSharding(jax.make_mesh((8,), ("columns",), (kind,)), P(None, "columns"))
    x0, readings = jax.device_put((np.full(SHAPE, 0.5, "f"), READINGS), sharding)
    mean = ctoa.Constraint(lambda x, _: jnp.mean(x), 0.4, 0.4)
    solution = ctoa.minimize(
        lambda x, p: jnp.sum((x - p) ** 2), x0, args=(readings,), bounds=(0, 1), constraints=mean
    )
    level = brentq(lambda t: (READINGS - t).clip(0, 1).mean() - 0.4, -1, 1)
    assert solution.success and solution.x.sharding.is_equivalent_to(sharding, 2), solution
    assert_close(solution.x, (READINGS - level).clip(0, 1), 2e-3)


if __name__ == "__main__":
    main()
