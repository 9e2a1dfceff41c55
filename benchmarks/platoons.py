"""How time grows with the states: the platoon of plants/platoon_20.yaml, at several lengths.

python benchmarks/platoons.py OUT [VEHICLES ...]
"""

import argparse
import json
from pathlib import Path

from measure import measured, print_row


def platoon(vehicles):
    each = range(1, vehicles + 1)
    ranges, derivative = {"gap": [0, 40], "dv": [-8, 8]}, {}
    for i in each:
        derivative[f"gap{i}"] = f"dv{i - 1} - dv{i}" if i > 1 else "-dv1"
        derivative[f"dv{i}"] = f"a{i} - a_lead"
    return {
        "states": {f"{name}{i}": ends for i in each for name, ends in ranges.items()},
        "inputs": {f"a{i}": [-5, 3] for i in each},
        "disturbances": {"a_lead": [-2, 1]},
        "dynamics": {"dt": 0.1, "derivative": derivative},
        "safe": " and ".join(f"17 <= gap{i} <= 23 and abs(dv{i}) <= 1" for i in each),
        "unsafe": f"min({', '.join(f'gap{i}' for i in each)}) <= 3",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("vehicles", nargs="*", type=int, default=[5, 10, 15, 20, 25])
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_row("states", "verdict", "planes", "run s", "peak MB", "check", "check s")
    for count in arguments.vehicles:
        folder = arguments.out / f"platoon_{2 * count}"
        folder.with_suffix(".json").write_text(json.dumps(platoon(count)))
        options = "--out", folder, "--tracking", f"sqlite:///{folder}.db", "--time-limit", 300
        run = measured("run", folder.with_suffix(".json"), "--set", "backup=false", *options)
        planes, check = "", {}
        if "certificate" in run:
            planes = len(
                json.loads(Path(run["certificate"]).read_text())["barrier"].get("offsets", ())
            )
            check = measured("check", folder)
        row = run["verdict"], planes, run["wall"], f"{run['tree_mb']:,.0f}"
        print_row(2 * count, *row, check.get("verdict", ""), check.get("wall", ""))


if __name__ == "__main__":
    main()
