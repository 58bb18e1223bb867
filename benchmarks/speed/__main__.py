"""Runs Taskbell and its peers in turn, and prints medians and ratios. Exits 1 on a miss."""

import argparse
import os
import sys
import tempfile
from collections import defaultdict
from functools import partial
from statistics import median

from benchmarks.speed.cases import CASES
from benchmarks.speed.sink import running_sink
from benchmarks.speed.trial import measure
from tests.support.servers import SECRET_KEY


def report(rounds):
    """Prints one row's medians. Returns whether it met its target."""
    row = rounds[0]
    figure = ours = median(r.ours for r in rounds)
    cells, form = [row.name, row.form.format(ours), "", ""], row.form
    if row.theirs is not None:
        # Taken within each round, so that a slow minute falls on both sides.
        figure, form = median(r.ours / r.theirs for r in rounds), "{:.2f}"
        theirs = row.form.format(median(r.theirs for r in rounds))
        cells[2:] = f"{row.beside}: {theirs}", form.format(figure)
    target, met = "", True
    if row.least is not None:
        target, met = f"≥ {form.format(row.least)}", figure >= row.least
    if row.most is not None:
        target, met = f"≤ {form.format(row.most)}", figure <= row.most
    print("|", " | ".join([*cells, target if met else f"{target}, missed"]), "|", flush=True)
    return met


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    os.environ["TASKBELL_SECRET_KEYS"] = SECRET_KEY

    print("| Case | Taskbell | Beside | Ratio | Target |\n|---|---|---|---|---|")
    met = []
    with tempfile.TemporaryDirectory() as folder, running_sink(folder) as sink:
        for name in arguments.cases or CASES:
            rows = defaultdict(list)
            for _ in range(arguments.rounds):
                for row in CASES[name](partial(measure, sink), sink):
                    rows[row.name, row.beside].append(row)
            met += map(report, rows.values())
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
