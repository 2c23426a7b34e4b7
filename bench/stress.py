"""Solves generated problems of every kind, in batches, and checks each ending.

python -m bench.stress [--count 10000] [--seed 0]
"""

import argparse
from collections import Counter

import jax
import numpy as np
from tqdm import tqdm

import ctoa
from bench import generated

SIZES = [(3, 2), (6, 4), (5, 9), (12, 6)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(args.seed)
    rows = []
    for n, m in tqdm(SIZES, desc="sizes"):
        kinds = rng.choice(generated.KINDS, args.count // len(SIZES))
        cases = [generated.draw(rng, kind, n, m) for kind in kinds]
        batch = jax.tree.map(lambda *fields: np.stack(fields), *cases)
        found = jax.device_get(jax.jit(jax.vmap(generated.solve))(batch))
        for kind, case, x, code, steps in zip(
            kinds, cases, found.x, found.status, found.steps, strict=True
        ):
            status = ctoa.Status(code)
            rows.append((kind, status, _outcome(kind, case, x, status), steps))

    for kind in generated.KINDS:
        own = [row for row in rows if row[0] == kind]
        misses = Counter(f"{row[1].name} ({row[2]})" for row in own if row[2] != "right")
        steps = np.percentile([row[3] for row in own], [50, 100]).astype(int)
        print(
            f"{kind:20} {len(own) - misses.total():5} of {len(own):5} right; steps: "
            f"median {steps[0]:3}, most {steps[1]:4}  {dict(misses) or ''}"
        )
    solved = np.mean([row[2] == "right" for row in rows if row[0] in generated.SOLVABLE])
    wrong = sum(row[1] == ctoa.Status.SUCCESS and row[2] != "right" for row in rows)
    false = sum(row[2] in ("false", "saddle") for row in rows)
    print(f"solved {solved:.2%} of the solvable; {false} false successes, {wrong - false} inexact")


def _outcome(kind: str, case: generated.Case, x: np.ndarray, status: ctoa.Status) -> str:
    """A solvable problem is right when it ends in SUCCESS and the judge agrees."""
    claimed = status == ctoa.Status.SUCCESS
    if kind in generated.ENDINGS:
        return "right" if status == generated.ENDINGS[kind] else "false" if claimed else "failed"
    verdict = generated.verdict(case, x, claimed)
    return "right" if claimed and verdict == "local" else verdict


if __name__ == "__main__":
    main()
