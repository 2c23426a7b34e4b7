"""A subclass of a built-in part that overrides nothing is that part."""

import copy
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctoa
from ctoa import controls, dynamics, metrics, slfs, steps
from ctoa._base.subclasses import kind_of
from tests.helpers import squares

MODULES = controls, dynamics, metrics, slfs, steps
EXPORTS = [getattr(module, name) for module in MODULES for name in module.__all__]
PARTS = [c for c in EXPORTS if isinstance(c, type) and issubclass(c, eqx.Module)]


def subclass(parent, **members):
    return type(parent)("Own", (parent,), {"__module__": __name__, **members})


def as_subclasses(part):
    """The same solver, with a subclass in place of each part in it."""
    if not isinstance(part, eqx.Module):
        return part
    new = copy.copy(part) if isinstance(part, ctoa.Solver) else object.__new__(subclass(type(part)))
    for field in dataclasses.fields(part):
        object.__setattr__(new, field.name, as_subclasses(getattr(part, field.name)))
    return new


def test_any_part_is_known_by_its_subclass():
    for parent in (part for part in PARTS if not part.__abstractmethods__):
        assert kind_of(object.__new__(subclass(subclass(parent)))) is parent


def test_gains_and_further_members_leave_a_part_as_it_is_and_an_override_does_not():
    class Tuned(slfs.PenaltyBarrier):
        label: str = "mine"

        def __init__(self):
            self.barrier, self.width, self.label = 0.2, 0.3, "tuned"

        def describe(self):
            return self.label

    class Mixin:
        def __call__(self, *arguments):
            return super().__call__(*arguments)

    class Mixed(Mixin, slfs.Cost):
        pass

    assert kind_of(Tuned()) is slfs.PenaltyBarrier
    rough = subclass(metrics.Identity, smooth=False)
    for own in (Mixed, rough, subclass(rough)):
        assert kind_of(own()) is own


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["interior_point", "sqp", "lbfgs"])
def test_subclasses_give_the_program_of_their_parents(recipe):
    def text(solver):
        def cost(x):  # Once it is lifted, this is a quadratic program.
            return squares(x, 1) + jnp.sum(jnp.abs(x))

        return str(jax.make_jaxpr(lambda x: ctoa.minimize(cost, x, solver).x)(np.zeros(2)))

    solver = getattr(ctoa.methods, recipe)()
    own = as_subclasses(solver)
    assert type(own.slf) is not type(solver.slf)
    is_same = text(own) == text(solver)  # To show how they differ would take minutes.
    assert is_same
