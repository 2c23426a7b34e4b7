"""The CPU seconds of a first call, beside those of a commit, which by default is HEAD.

    python -m bench.first_call [COMMIT] [--grids FOLDER] [--only hs71,car] [--eager]

Each call runs in a fresh process on one core, under `jit`, or with `--eager` as in a notebook. It
is also timed with most optimizations off, and in a second process with JAX's persistent cache,
there over its tracing and lowering.
`--grids` is the folder of `bench.public grids`.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

import jax
import numpy as np

from bench import control, harness, public
from bench.workloads import BATCH

ROOT = Path(__file__).parents[1]
GRIDS = "case118_ieee", "case300_ieee"


def problem(name: str, grids: Path | None) -> tuple[Callable, np.ndarray]:
    rng = np.random.default_rng(0)
    if name in BATCH:
        return functools.partial(harness.solve, BATCH[name]()), BATCH[name]().draw(rng)
    if name in control.PLANTS:
        plant = control.PLANTS[name]()
        return functools.partial(control.steer, plant), plant.draw(rng)
    flow = public.power_flow(grids / f"pglib_opf_{name}.m")
    return flow.solve, flow.start


def measure(name: str, grids: Path | None, eager: bool) -> None:
    """Prints the seconds of the call, and of its tracing and lowering."""
    harness.use_one_core_and_float64()
    solve, data = problem(name, grids)
    data, began = jax.device_put(data), time.process_time()
    lowered = None if eager else jax.jit(solve).lower(data)
    staged = time.process_time() - began
    solution = solve(data) if lowered is None else lowered.compile()(data)
    if not solution.success:
        raise RuntimeError(f"{name} was not solved")
    print(time.process_time() - began, staged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--grids", type=Path)
    parser.add_argument("--only", help="comma-separated names")
    parser.add_argument("--eager", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return measure(args.child, args.grids, args.eager)

    def seconds(name: str, source: Path, **settings: str) -> list[float]:
        paths = {"PYTHONPATH": os.pathsep.join(map(str, (source, ROOT)))}
        command = [sys.executable, "-P", "-m", "bench.first_call", *sys.argv[1:], "--child", name]
        output = subprocess.check_output(command, env=os.environ | paths | settings, text=True)
        return list(map(float, output.split()))

    names, ratios = [*BATCH, *control.PLANTS, *(GRIDS if args.grids else ())], []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit, "ctoa"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in args.only.split(",") if args.only else names:
            cold = functools.partial(seconds, name, JAX_ENABLE_COMPILATION_CACHE="0")
            before, now = cold(Path(folder))[0], cold(ROOT)[0]
            quick = cold(ROOT, JAX_DISABLE_MOST_OPTIMIZATIONS="1")[0]
            cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            _, (again, staged) = (seconds(name, ROOT, **cache) for _ in range(2))
            ratios.append(now / before)
            cached = f"{again:.1f} s" + ("" if args.eager else f", x{again / staged:.2f}")
            print(
                f"{name:13}{now:5.1f} s, was {before:5.1f}: x{ratios[-1]:.2f}; "
                f"unoptimized {quick:.1f} s; cached {cached}",
                flush=True,
            )
    print(f"x{geometric_mean(ratios):.2f}, at worst x{max(ratios):.2f}")


if __name__ == "__main__":
    main()
