"""Runs examples over several seeds, each with a cold compilation cache and a new MLflow store.

    python benchmarks/examples.py OUT [EXAMPLE ...] [--seeds 5] [--options "--method grid"]

By default, the bundled examples and those in plants/. Each certificate is then checked.
Prints medians, and appends every run to OUT/runs.jsonl.
"""

import argparse
import json
import shlex
from pathlib import Path
from statistics import median

from measure import measured, print_row, records

import cegis

PLANTS = sorted(map(str, (Path(__file__).parent / "plants").glob("*.yaml")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("examples", nargs="*", default=[*cegis.example_files(), *PLANTS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--options", default="", help="passed on to `cegis run`")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_row(
        *("example", "barrier", "certified", "checked", "total s", "slowest s", "learn s"),
        *("prove s", "check s", "cells", "peak MB", "volume"),
    )
    for name in arguments.examples:
        runs = []
        for seed in range(arguments.seeds):
            folder = arguments.out / f"{Path(name).stem}-{seed}"
            options = ["--tracking", f"sqlite:///{folder}.db", "--set", "backup=false"]
            options += shlex.split(arguments.options)
            run = measured("run", name, "--seed", seed, "--out", folder, *options)
            for phase in ("learn", "prove"):
                run[phase] = sum(r["metrics"].get(f"seconds/{phase}", 0.0) for r in records(run))
            check = measured("check", folder, "--time-limit", 120) if "certificate" in run else {}
            run |= {"checked": check.get("verdict") == "certified", "check": check.get("wall", 0.0)}
            runs.append(run)
            with open(arguments.out / "runs.jsonl", "a") as file:
                file.write(json.dumps({"example": name, "seed": seed, **run}) + "\n")
        keys = ("wall", "learn", "prove", "check", "samples", "tree_mb", "volume")
        wall, *times, cells, memory, volume = (median(r.get(key, 0) for r in runs) for key in keys)
        counts = sum("certificate" in r for r in runs), sum(r["checked"] for r in runs)
        print_row(
            Path(name).stem,
            ", ".join(sorted({run.get("barrier", "none") for run in runs})),
            *(f"{count} of {len(runs)}" for count in counts),
            *(wall, max(run["wall"] for run in runs), *times),
            *(f"{cells:,.0f}", f"{memory:,.0f}", float(volume)),
        )


if __name__ == "__main__":
    main()
