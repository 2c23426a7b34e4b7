"""Sharded parameters keep their sharding through `as_optax`, and get the same updates."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ctoa
from tests.helpers import assert_close


def main():
    rng, optimizer = np.random.default_rng(0), ctoa.as_optax()
    specs = {"rows": P("a", None), "both": P("a", "b"), "vector": P("b")}
    params, grads = (
        {name: np.float32(rng.normal(size=(8, 12)[: len(spec)])) for name, spec in specs.items()}
        for _ in range(2)
    )
    expected, _ = jax.jit(optimizer.update)(grads, optimizer.init(params), params)

    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4, 2), ("a", "b"), (kind, kind))
        wanted = {name: NamedSharding(mesh, spec) for name, spec in specs.items()}
        split_params, split_grads = jax.device_put((params, grads), (wanted, wanted))
        with jax.set_mesh(mesh):
            first = optimizer.init(split_params)
            changes, state = jax.jit(optimizer.update)(split_grads, first, split_params)
        for name, sharding in wanted.items():
            assert_close(changes[name], expected[name], 1e-5)
            arrays = [tree[name] for s in (first, state) for tree in s.by_leaf.values()]
            large = [a for a in [changes[name], *arrays] if np.ndim(a)]
            assert len(large) == 5
            assert all(a.sharding.is_equivalent_to(sharding, a.ndim) for a in large), (kind, name)


if __name__ == "__main__":
    main()
