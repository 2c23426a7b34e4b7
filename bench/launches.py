"""Compiles solves for an H100 with XLA's own GPU compiler, and counts what a step launches.

    python -m bench.launches [--only hs71,cartpole] [--loops]

It needs the `cuda-compiler` extra and no GPU, and nothing is executed. A small kernel takes a GPU a
few microseconds whatever it does, and each test of a loop or a branch that depends on data makes
the host wait for several times that. The counts are in float32, for one trip of every such loop,
with the dearer side of each branch. It fails if a count is over its budget.
"""

import argparse
import os
import re
import sys
import time
from collections import Counter
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from bench.batches import CASES, SINGLE

BATCH, MOST_WAITS = 1024, 3
# Beside the loop of steps, a solve with linear constraints has one that seldom takes a trip.
MAX_OTHER_LOOPS = 1
# The counts with the compiler that the extra pins, and two to spare. Lower them when you can.
MOST_LAUNCHES = {
    "hs71": 68, "portfolio": 83, "unicycle": 90, "cartpole": 126, "cartpole_400": 137,
    "quadrotor": 179, "membrane": 81, "layer": 117, "fit": 58,
}  # fmt: skip
DEVICE = {
    "threads_per_block_limit": 1024, "threads_per_warp": 32, "threads_per_core_limit": 2048,
    "core_count": 132, "fpus_per_core": 128, "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10, "shared_memory_per_core": 228 << 10,
    "registers_per_core_limit": 1 << 16, "registers_per_block_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535,
    "clock_rate_ghz": 1.98, "memory_bandwidth": 3350 * 10**9, "l2_cache_size": 50 << 20,
    "device_memory_size": 79 << 30,
}  # fmt: skip
H100 = (
    f"gpu_device_info {{ {' '.join(f'{key}: {value}' for key, value in DEVICE.items())}"
    ' cuda_compute_capability { major: 9 } } platform_name: "CUDA" dnn_version_info { major: 9 }'
    ' runtime_version { major: 13 minor: 0 } device_description_str: "H100"'
)
FREE = frozenset({
    "after-all", "async-done", "bitcast", "constant", "copy-done", "get-tuple-element",
    "opt-barrier", "parameter", "tuple",
})  # fmt: skip


def compiled(name: str) -> Any:
    case, sizes = (SINGLE[name](), ()) if name in SINGLE else (CASES[name](), (BATCH,))
    device = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    there = jax.sharding.make_single_device_sharding(device.devices[0])
    shapes = [(*sizes, *array.shape[1:]) for array in case.batch(1)]

    def solve(*data: jax.Array) -> tuple[Any, jax.Array]:
        solution = case.solve(*data)
        return solution.x, solution.success

    data = (jax.ShapeDtypeStruct(shape, np.float32, sharding=there) for shape in shapes)
    return jax.jit(jax.vmap(solve) if sizes else solve).lower(*data).compile()


def count(text: str, show: bool = False) -> Counter:
    """The launches and waits in a step of an optimized HLO module, and its number of other loops.

    The step is the body of the largest outermost loop that depends on data.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.M))

    def of_loop(line: str, inside: bool, depth: int) -> Counter:
        known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
        body, test = (re.search(rf"{key}=%([\w.-]+)", line)[1] for key in ("body", "condition"))
        trip = walk(body, inside or not known, depth + 1)
        if show:
            print(f"  {'  ' * depth}loop of {known[1] if known else '?'} trips: {dict(trip)}")
        if known:
            return Counter({kind: number * int(known[1]) for kind, number in trip.items()})
        return trip + walk(test, True, depth) + Counter(waits=1)

    def walk(name: str, inside: bool, depth: int) -> Counter:
        total = Counter()
        for line in bodies[name].splitlines():
            opcode = re.search(r"[\])}] ([a-z][\w-]*)\(", line)[1]
            if opcode == "while":
                found = of_loop(line, inside, depth)
                outermost.extend([found] if found and not depth else [])
                total += found
            elif opcode == "conditional":
                listed = " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line))
                sides = (walk(side, inside, depth) for side in re.findall(r"%([\w.-]+)", listed))
                total += max(sides, key=Counter.total) + Counter(waits=inside)
            elif opcode == "call":
                total += walk(re.search(r"to_apply=%([\w.-]+)", line)[1], inside, depth)
            elif opcode not in FREE and inside:
                total["launches"] += 1
        return total

    outermost: list[Counter] = []
    walk(re.search(r"^ENTRY %(\S+)", text, re.M)[1], False, 0)
    return max(outermost, key=Counter.total) + Counter(other_loops=len(outermost) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="comma-separated case names")
    parser.add_argument("--loops", action="store_true", help="print each loop, inner ones first")
    args, over = parser.parse_args(), []
    os.environ["CTOA_AS_ACCELERATOR"] = "1"  # As beside a GPU, a solve is then traced only once.
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # This registers the plug-in.
    for name in args.only.split(",") if args.only else MOST_LAUNCHES:
        clock = time.process_time()
        found = count(compiled(name).as_text(), args.loops)
        launches, waits, seconds = found["launches"], found["waits"], time.process_time() - clock
        print(
            f"{name:13}{launches:4} launches {waits} waits, compiled in {seconds:.0f} s", flush=True
        )
        is_within = 0 < launches <= MOST_LAUNCHES[name] and waits <= MOST_WAITS
        if not is_within or found["other_loops"] > MAX_OTHER_LOOPS:
            over.append(name)
    if over:
        sys.exit(f"Over the budget: {', '.join(over)}.")


if __name__ == "__main__":
    main()
