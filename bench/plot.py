"""Draws the latest rows of bench.speed: the time for each problem, beside the peers'.

python -m bench.plot bench/results/speed.jsonl docs/speed.png
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=Path)
    parser.add_argument("picture", type=Path)
    args = parser.parse_args()
    rows = map(json.loads, args.rows.read_text().splitlines())
    latest = {(row["workload"], row["batch"] > 1): row for row in rows}
    titles = list(dict.fromkeys(title for title, _ in latest))

    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.subplots()
    series = [
        ("ctoa, in a batch", "ctoa", True, "o", "tab:blue"),
        ("ctoa, one call", "ctoa", False, "s", "tab:cyan"),
        ("Fatrop", "fatrop", True, "^", "tab:orange"),
        ("Ipopt", "ipopt", True, "D", "tab:gray"),
    ]
    for label, solver, batched, marker, colour in series:
        times = [1e3 * latest[title, batched][solver]["each"] for title in titles]
        axes.plot(times, np.arange(len(titles)), marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="milliseconds for each problem, on one core")
    axes.set_yticks(range(len(titles)), titles)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    figure.savefig(args.picture, dpi=110)


if __name__ == "__main__":
    main()
