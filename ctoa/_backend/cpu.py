"""Runs a solve, or a batch of them, on a CPU."""

from itertools import compress
from operator import not_
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ctoa._backend import kernels
from ctoa._backend.reader import read


def run(*operands: Array, program: Any, batched: tuple[bool, ...], size: int | None) -> list[Array]:
    graph = read(program)
    if size is None:
        return list(map(jnp.asarray, kernels.grouped(graph).run(*operands)))
    own, shared = list(compress(operands, batched)), list(compress(operands, map(not_, batched)))
    ahead, member = graph.split(list(compress(graph.inputs, batched)))
    is_one = kernels.fit_in_one([member])
    solve = member if is_one else kernels.grouped(member)

    common = kernels.grouped(ahead).run(*shared)

    def one_by_one(*arrays: Array) -> list[Array]:
        return lax.map(lambda row: solve.run(*arrays[: len(common)], *row), arrays[len(common) :])

    return (kernels.as_one_kernel(one_by_one) if is_one else one_by_one)(*common, *own)
