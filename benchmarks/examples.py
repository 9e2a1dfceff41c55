"""Runs examples over several seeds, each with a cold compilation cache and a new MLflow store.

    python benchmarks/examples.py OUT [EXAMPLE ...] [--seeds 5] [--options "--method grid"]

Prints medians, and appends every run to OUT/runs.jsonl.
"""

import argparse
import json
import shlex
from pathlib import Path
from statistics import median

from measure import measured, print_row, records

import cegis


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("examples", nargs="*", default=list(cegis.example_files()))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--options", default="", help="passed on to `cegis run`")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_row(
        "example",
        "accepted",
        "total s",
        "slowest s",
        "learn s",
        "prove s",
        "iterations",
        "samples",
        "peak MB",
        "methods",
    )
    for name in arguments.examples:
        runs = []
        for seed in range(arguments.seeds):
            folder = arguments.out / f"{Path(name).stem}-{seed}"
            options = ["--tracking", f"sqlite:///{folder}.db", *shlex.split(arguments.options)]
            run = measured("run", name, "--seed", seed, "--out", folder, *options)
            for phase in ("learn", "prove"):
                run[phase] = sum(r["metrics"].get(f"seconds/{phase}", 0.0) for r in records(run))
            runs.append(run)
            with open(arguments.out / "runs.jsonl", "a") as file:
                file.write(json.dumps({"example": name, "seed": seed, **run}) + "\n")
        keys = ("wall", "learn", "prove", "iterations", "samples", "tree_mb")
        wall, learn, prove, *counts = (median(run.get(key, 0) for run in runs) for key in keys)
        accepted = f"{sum('certificate' in run for run in runs)} of {len(runs)}"
        methods = ", ".join(sorted({run["method"] for run in runs}))
        slowest = max(run["wall"] for run in runs)
        print_row(
            name, accepted, wall, slowest, learn, prove, *(f"{c:,.0f}" for c in counts), methods
        )


if __name__ == "__main__":
    main()
