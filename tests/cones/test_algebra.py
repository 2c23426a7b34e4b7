"""The Jordan algebras and their scaling, against plain matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from ctoa._problem.cones import Block, Cones
from ctoa._problem.jordan import SecondOrder, Semidefinite
from ctoa.slfs._scaling import scaling_at
from tests.helpers import assert_close

CONES = Cones(0, (Block(SecondOrder(2), 2), Block(SecondOrder(5), 3), Block(Semidefinite(4), 2)))
R = np.random.default_rng(0)


def inside():
    root = R.normal(size=CONES.size)
    return CONES.product(root, root) + 0.01 * CONES.diagonal


def test_a_second_order_cone_in_three_dimensions_is_that_of_small_matrices():
    a, b = jnp.array(R.normal(size=(2, 6, 3)))
    small, cone = Semidefinite(2), SecondOrder(3)
    assert_close(cone.product(a, b), small.product(a, b), 1e-14)
    assert_close(np.sort(cone.eigenvalues(a)), np.linalg.eigvalsh(small.matrix(a)), 1e-14)


@pytest.mark.parametrize("vector", [R.normal(size=CONES.size), 0.0, 1.0 * CONES.diagonal])
def test_a_frame_is_orthogonal_and_makes_its_vector_diagonal(vector):
    vector = jnp.zeros(CONES.size) + vector
    frame = CONES.frame(vector)
    turning = frame.turn(jnp.eye(CONES.size))
    assert_close(turning @ turning.T, np.eye(CONES.size), 1e-14)
    assert_close(frame.turn(vector), CONES.diagonal * frame.values[0], 1e-14)
    assert_close(frame.composed(frame.values[0]), vector, 1e-14)


def test_the_stiffness_is_that_of_the_geometric_mean():
    s, z, change = inside(), inside(), R.normal(size=CONES.size)
    *_, scaling = jax.jit(scaling_at, static_argnums=0)(CONES, s, z, s, 1 + 0 * s, 1.0)

    def stiffened(vector):
        frame = scaling.principal
        return frame.turn(scaling.stiffness * frame.turn(vector), back=True)

    assert_close(stiffened(s), z, 1e-9)
    assert_close(scaling.scaled(s), scaling.point, 1e-10)
    assert_close(scaling.unscaled(scaling.scaled(change)), stiffened(change), 1e-8)
    kind = CONES.blocks[-1].kind
    of_s, of_z, moved, force = (
        kind.matrix(jnp.array(v[-10:])) for v in (s, z, change, stiffened(change))
    )
    root = linalg.sqrtm(of_z)
    inverse = root @ np.linalg.inv(linalg.sqrtm(root @ of_s @ root)) @ root
    assert_close(force, inverse @ moved @ inverse, 1e-8)
