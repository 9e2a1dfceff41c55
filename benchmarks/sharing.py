"""A race on more workers, a race under kills, and many problems in one command.

python benchmarks/sharing.py race PROBLEM [OPTION ...]
python benchmarks/sharing.py kills PROBLEM [OPTION ...]
python benchmarks/sharing.py many [OPTION ...]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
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


def kills(out, options):
    """Ten times: a Ray worker is killed, then the coordinator, and the run is started again."""
    rng, options = random.Random(0), ["run", *options, "--ray", "local", "--workers", "2"]
    whole = measured(*options, "--out", out / "whole", cold=False)
    print_row("turn", "iterations when the worker died", "and the coordinator", "same certificate")
    for turn in range(10):
        folder, reached = out / str(turn), []
        command = [sys.executable, "-m", "cegis", *options, "--out", str(folder)]
        run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for victim, count in enumerate(sorted(rng.sample(range(1, whole["iterations"] - 1), 2))):
            while len(list(records({"folder": folder}))) < count:
                assert run.poll() is None
                time.sleep(0.2)
            time.sleep(rng.uniform(0, 2))
            workers = [child for child in run.children(True) if "ray::Worker" in child.name()]
            (run if victim else rng.choice(workers)).kill()
            reached.append(len(list(records({"folder": folder}))))
        run.wait()
        again = measured(*options, "--out", folder, cold=False)
        same = Path(again["certificate"]).read_text() == Path(whole["certificate"]).read_text()
        print_row(turn + 1, *reached, same)


def many(out, options):
    apart = sum(measured("run", p, *options, "--out", out / p, cold=False)["wall"] for p in SMALL)
    together = measured("run", *SMALL, *options, "--out", out / "all", cold=False)
    assert {result["verdict"] for result in together["results"]} == {"certified"}
    print_row("eight commands, s", "one command, s", "ratio")
    print_row(apart, together["wall"], apart / together["wall"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store = ["--tracking", f"sqlite:///{folder}/mlflow.db"]
        {"race": race, "kills": kills, "many": many}[sys.argv[1]](
            Path(folder), [*store, *sys.argv[2:]]
        )
