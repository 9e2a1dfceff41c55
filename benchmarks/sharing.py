"""What more workers gain on a race, and what one command gains on many problems.

python benchmarks/sharing.py race PROBLEM [OPTION ...]
python benchmarks/sharing.py many [OPTION ...]
"""

import sys
import tempfile
from pathlib import Path

from measure import measured, print_row, records

SMALL = "pendulum pendulum_gusts double_integrator shared_supply steering cartpole segway".split()  # noqa: SIM905
SMALL.append("quadrotor_hover")


def race(out, options):
    runs = [
        measured("run", *options, "--workers", count, "--out", out / str(count), cold=False)
        for count in (2, 1)
    ]
    print_row("workers", "seconds", "attempts", "rounds")
    for count, run in zip((2, 1), runs, strict=True):
        print_row(
            count, run["wall"], list(records(run))[-1]["metrics"]["attempt"], run["iterations"]
        )
    assert len({Path(run["certificate"]).read_text() for run in runs}) == 1
    print(f"The same certificate, {runs[1]['wall'] / runs[0]['wall']:.2f} times as fast.")


def many(out, options):
    apart = sum(measured("run", p, *options, "--out", out / p, cold=False)["wall"] for p in SMALL)
    together = measured("run", *SMALL, *options, "--out", out / "all", cold=False)
    assert {result["verdict"] for result in together["results"]} == {"certified"}
    print_row("eight commands, s", "one command, s", "ratio")
    print_row(apart, together["wall"], apart / together["wall"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store = ["--tracking", f"sqlite:///{folder}/mlflow.db"]
        {"race": race, "many": many}[sys.argv[1]](Path(folder), [*store, *sys.argv[2:]])
