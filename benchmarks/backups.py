"""Backups: the size of the set, the time of a run and of its check, and the filter's calls.

    python benchmarks/backups.py OUT [PROBLEM ...] [--grow] [--no-check] [--no-calls]

A hostile pilot holds corners of the input box; a random one draws a new input every ten steps.
The timed calls are the hostile pilot's, without memory, at states outside home.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from filter import microseconds_in_c
from measure import measured, print_row

import cegis

PLANTS = Path(__file__).parent / "plants"
PROBLEMS = ["cartpole", "segway", PLANTS / "arm_2link.yaml", "quadrotor_planar", "quad10d"]
FLIGHTS, STEPS, TIMED = 64, 150, 400


def flown(certificate, is_hostile):
    """Rows of a state and a wanted input, and the status of each."""
    model, rng = certificate.problem.model, np.random.default_rng(0)
    x = np.tile(model.states.middle, (FLIGHTS, 1))
    if not certificate.contains(x[0]):
        x = (x := model.states.sample(rng, 4000))[certificate.contains(x)][:FLIGHTS]
    calls, statuses, wanted = [], [], model.inputs.sample(rng, len(x))
    for _ in range(STEPS):
        fresh, turning = model.inputs.sample(rng, len(x)), rng.random((len(x), 1)) < 0.1
        if is_hostile:
            fresh = np.where(fresh < model.inputs.middle, *model.inputs.inner)
            turning &= rng.random((len(x), 1)) < 0.3
        wanted = np.where(turning, fresh, wanted)
        seen = x + model.error_sizes * rng.uniform(-1, 1, x.shape)
        u, status = certificate.filter_with_status(seen, wanted)
        calls.append(np.hstack([seen, wanted]))
        statuses.append(status)
        x = model.next_states(x, u, model.disturbances.sample(rng, len(x)))
    return np.vstack(calls), np.concatenate(statuses)


def call_figures(certificate):
    """Unchanged under a random pilot; `OUTSIDE`; the first call; 99th percentiles against dt."""
    model, count = certificate.problem.model, len(certificate.problem.model.states)
    started = time.perf_counter()
    certificate.filter_with_status(model.states.middle, model.inputs.middle)
    first = time.perf_counter() - started
    unchanged = (flown(certificate, False)[1] == cegis.FilterStatus.UNCHANGED).mean()
    calls, statuses = flown(certificate, True)
    vouched = statuses < cegis.FilterStatus.OUTSIDE
    away = certificate.candidate.height(np, calls[:, :count].T) > certificate.claim.level
    calls, seconds = np.random.default_rng(0).permutation(calls[vouched & away])[:TIMED], []
    for call in calls:
        times = []
        for _ in range(2):
            started = time.perf_counter()
            certificate.filter_with_status(call[:count], call[count:])
            times.append(time.perf_counter() - started)
        seconds.append(min(times))
    slowest = microseconds_in_c(certificate, calls)[1] / 1e6, np.percentile(seconds, 99)
    shares = [f"{1e3 * s:.2g} ms, {s / float(model.dynamics.dt):.0%}" for s in slowest]
    return f"{unchanged:.0%}", f"{1 - vouched.mean():.2%}", first, *shares


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    for flag in ("--grow", "--no-check", "--no-calls"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    calls = ["unchanged", "OUTSIDE", "first call s", "C, 99%", "Python, 99%"]
    print_row("problem", "home", "set", "steps", "run s", "check s", *calls)
    for problem in arguments.problems:
        folder = arguments.out / Path(problem).stem
        run = measured("run", problem, "--out", folder, *["--grow"] * arguments.grow)
        if run["verdict"] != "certified":
            print_row(folder.name, run["reason"])
            continue
        row = [f"{run['home_share']:.2%}", f"{run['share']:.1%}", run["horizon"], run["wall"]]
        check = {} if arguments.no_check else measured("check", folder)
        row.append(check["wall"] if check.get("verdict") == "certified" else check.get("verdict"))
        if not arguments.no_calls:
            row += call_figures(cegis.Certificate.load(folder))
        print_row(folder.name, *row)


if __name__ == "__main__":
    main()
