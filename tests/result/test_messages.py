"""A message names the cause of a failure."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import Constraint, Status
from tests.helpers import jit

MONTHS, PRODUCTS = 12, 3


def plan(demand, capacity, prices, most_stock=15.0):
    def delivered(v):
        return v["made"] + jnp.vstack([jnp.zeros(PRODUCTS), v["stock"][:-1]]) - v["stock"]

    return ctoa.minimize(
        lambda v: jnp.sum(prices * v["made"]) + 0.1 * jnp.sum(v["stock"]),
        {"made": jnp.zeros((MONTHS, PRODUCTS)), "stock": jnp.zeros((MONTHS, PRODUCTS))},
        bounds=(0, {"made": None, "stock": most_stock}),
        constraints=[
            Constraint(delivered, lower=demand, name="demand"),
            Constraint(lambda v: v["made"].sum(1), upper=capacity, name="capacity"),
        ],
    )


def drawn(count):
    rng, shape = np.random.default_rng(0), (count, MONTHS, PRODUCTS)
    demand, capacity = rng.uniform(15, 30, shape), rng.uniform(90, 100, shape[:2])
    return demand, capacity, rng.uniform(1, 2, shape), np.full(shape, 15.0)


@pytest.fixture(scope="module")
def plans():
    return jit(jax.vmap(plan))


def test_a_mistyped_number_is_named_among_few(plans):
    demand, *rest = drawn(200)
    assert plans(demand, *rest).success.all()
    months, products = np.random.default_rng(1).integers((MONTHS, PRODUCTS), size=(200, 2)).T
    demand[np.arange(200), months, products] *= 10
    found = plans(demand, *rest)
    assert (found.status == Status.INFEASIBLE).all()
    named = [set(re.findall(r"(?:demand|capacity|x\['\w+'\])\[.*?\]", m)) for m in found.message]
    hits = [f"demand[{m}, {p}]" in rows for m, p, rows in zip(months, products, named, strict=True)]
    assert np.mean(hits) >= 0.95 and max(map(len, named)) <= 8


def test_bad_data_is_traced_to_its_place(plans):
    demand, capacity, prices, most_stock = drawn(200)
    prices[0, 3, 1], most_stock[1, 4, 2], demand[2, 5, 0] = np.nan, -1, np.nan
    found = plans(demand, capacity, prices, most_stock).message
    assert found[0].startswith("The cost is NaN")
    assert "lower bound of x['stock'][4, 2] is above the upper" in found[1]
    assert "demand[5, 0] is NaN" in found[2]
    assert not any("is off by" in message for message in found[:3])


def test_the_variables_that_run_away_are_named():
    def cost(v):
        return (v["tame"] - 1) ** 2 + v["pair"][0] ** 2 - v["pair"][1]

    solution = ctoa.minimize(cost, {"tame": 0.0, "pair": np.zeros(2)})
    assert solution.status == Status.UNBOUNDED
    assert solution.message.endswith("These run away: x['pair'][1].")


def test_a_name_must_be_a_string():
    with pytest.raises(TypeError, match="`name`"):
        Constraint(jnp.sum, 0, name=3)
