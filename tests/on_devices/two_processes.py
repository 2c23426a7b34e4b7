"""One of two processes that share a batch. The arguments are its rank and a port."""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

from tests.helpers import assert_close, jit
from tests.on_devices.batches import POINTS, PROJECTIONS, project


def main(rank, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    alone = np.asarray(jit(jax.vmap(project))(POINTS))
    mesh = jax.make_mesh((2,), ("batch",))
    split = jax.make_array_from_callback(
        POINTS.shape, jax.NamedSharding(mesh, P("batch")), POINTS.__getitem__
    )
    with jax.set_mesh(mesh):
        compiled = jit(jax.vmap(project)).lower(split).compile()
    (share,) = compiled(split).addressable_shards
    assert share.data.shape == (len(POINTS) // 2, 2) and "all-reduce" not in compiled.as_text()
    assert_close(share.data, alone[share.index], 1e-6)
    assert_close(share.data, PROJECTIONS[share.index], 2e-3)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
