"""The exported filter: in float32, on an emulated Cortex-M4F, and from Python.

    python -m benchmarks.board RUN... [--only flights board calls] [--steps 1000000]

Each RUN is a run's folder. The pilot and the noise hold corners of their boxes for random spells,
and the plant is simulated in doubles. Half of the flights begin on the edge of the set.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cegis
from benchmarks.measure import print_row
from cegis.system.sets import bisect
from tests.embedded import emulator

FLIGHTS, SAMPLES, METERED, TIMED = 500, 20_000, 1500, 1000
RATE = 400e6  # instructions in a second
TIMER = """#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "safety.h"
int main(void) {
    static safety_work work;
    double call[SAFETY_STATES + SAFETY_INPUTS], u[SAFETY_INPUTS];
    while (fread(call, sizeof call, 1, stdin)) {
        double least = 1e9;
        for (int turn = 0; turn < 5; turn++) {
            double memory[SAFETY_MEMORY] = {0};
            struct timespec a, b;
            clock_gettime(CLOCK_MONOTONIC, &a);
            safety_step(&work, memory, call, call + SAFETY_STATES, u, SAFETY_TUBES);
            clock_gettime(CLOCK_MONOTONIC, &b);
            const double taken = 1e6 * (b.tv_sec - a.tv_sec) + 1e-3 * (b.tv_nsec - a.tv_nsec);
            least = taken < least ? taken : least;
        }
        printf("%f\\n", least);
    }
    return 0;
}
"""
LOADING = "import sys, time, cegis; cegis.CompiledFilter(sys.argv[1]); print(time.process_time())"


def corners(ends, count, rng):
    is_low, patience = rng.random((count, ends.shape[1])) < 0.5, np.geomspace(2, 200, count)
    while True:
        yield np.where(is_low, *ends)
        is_low = is_low ^ (rng.random(is_low.shape) < 1 / patience[:, None])


def is_allowed(model, x):
    x = np.stack(model.wrapped_floats(np, list(x.T)), axis=1)
    low, high = model.states.outer
    return ((low <= x) & (x <= high)).all(1) & (model.margin("unsafe", x) > 0)


def flown(model, filter, steps, count=FLIGHTS):
    """Yields the memory before each call, its arguments and status, and whether all is safe."""
    rng, guard = np.random.default_rng(0), filter.guard()
    pool = model.states.sample(rng, 16 * count)
    inside = filter.contains(pool)
    x, outside = rng.choice(pool[inside], count), rng.choice(pool[~inside], count // 2)
    x[1::2] = bisect(lambda x: 1.0 - filter.contains(x), x[1::2], outside, 24)
    boxes = model.inputs.inner, model.disturbances.inner, np.outer([-1, 1], model.error_sizes)
    for _, wanted, w, error in zip(
        range(steps // count), *(corners(ends, count, rng) for ends in boxes), strict=False
    ):
        memory = guard._memory.copy() if guard._memory.size else np.tile(filter._blank, (count, 1))
        u, status = guard.filter_with_status(seen := x + error, wanted)
        x = model.next_states(x, u, w)
        yield memory, seen, wanted, status, is_allowed(model, x)


def flights(run, model, steps):
    """Float32's share of the double set; and by cap, unsafe steps, `OUTSIDE` and `UNCHANGED`."""
    x = model.states.sample(np.random.default_rng(1), SAMPLES)
    double, single = (cegis.CompiledFilter(run, float32=f).contains(x) for f in (False, True))
    row = [f"{(single & double).sum() / double.sum():.2%}"]
    for tubes, length in ((None, steps), (1, steps // 5)):
        calls = list(flown(model, cegis.CompiledFilter(run, float32=True, tubes=tubes), length))
        status, is_safe = (np.array([call[k] for call in calls]) for k in (3, 4))
        lost = np.maximum.accumulate(status < 3) & (status >= 3)
        row += [
            f"{(~is_safe).sum()} of {is_safe.size:,}",
            lost.sum(),
            f"{(status == 0).mean():.0%}",
        ]
    return row


def board(run, model, _):
    """Flash, work memory, stack, and by cap the most instructions of a call."""
    with tempfile.TemporaryDirectory() as place:
        folder, calls = Path(place), []
        cegis.export(run, folder / "safety.c", prefix="safety", float32=True)
        for memory, x, wanted, *_ in flown(
            model, cegis.CompiledFilter(run, float32=True), 20_000, 100
        ):
            calls.append(np.hstack([x, wanted, memory]))
        calls = slowest(cegis.CompiledFilter(run, float32=True), model, np.vstack(calls))
        calls = np.vstack(
            [calls, calls * (np.arange(calls.shape[1]) < x.shape[1] + wanted.shape[1])]
        )
        program, caps = (
            emulator.linked("safety.c", emulator.FILES / "meter.c", folder=folder),
            (5, 2, 1),
        )
        rows = [np.insert(calls, 0, tubes, axis=1) for tubes in caps]
        np.array(rows, np.float32).tofile(folder / "calls.bin")
        found = np.array(emulator.ran(program).stdout.split(), int).reshape(
            len(caps), len(calls), 3
        )
        sizes = subprocess.check_output(["arm-none-eabi-size", program], text=True).split()
        text, data, bss = map(int, sizes[6:9])
    shares = (
        f"{most / 1e6:.2f} M, {most / RATE / float(model.dynamics.dt):.0%}"
        for most in found[..., 1].max(1)
    )
    return [f"{(text + data) / 1024:.0f} KB", data + bss, found[..., 2].max(), *shares]


def microseconds(filter, model, calls, turns):
    count, found = len(model.states), np.full(len(calls), np.inf)
    for index, call in enumerate(calls):
        x, wanted = call[:count], call[count : count + len(model.inputs)]
        for _ in range(turns):
            started = time.perf_counter()
            filter.filter_with_status(x, wanted)
            found[index] = min(found[index], 1e6 * (time.perf_counter() - started))
    return found


def slowest(filter, model, calls):
    """The emulator is slow, so it replays those that take longest here."""
    calls = calls[np.argsort(-microseconds(filter, model, calls, 1))[:METERED]]
    return calls[np.argsort(-microseconds(filter, model, calls, 3))[: METERED // 10]]


def calls(run, model, _):
    """In doubles, with no memory: a process's CPU time until it is loaded;
    in C, the median and the 99th percentile of the calls
    outside home; and what Python adds to a call at the middle of the box."""
    filter, stored = cegis.CompiledFilter(run), cegis.Certificate.load(run)
    loading = min(
        float(subprocess.check_output([sys.executable, "-c", LOADING, run])) for _ in range(5)
    )
    rows = np.vstack([np.hstack(call[1:3]) for call in flown(model, filter, 10 * TIMED, 50)])
    away = stored.candidate.height(np, rows[:, : len(model.states)].T) > stored.claim.level
    rows = np.random.default_rng(0).permutation(rows[away])[:TIMED]
    rows = np.vstack([rows, *[np.append(model.states.middle, model.inputs.middle)] * 50])
    with tempfile.TemporaryDirectory() as place:
        cegis.export(run, Path(place, "safety.c"), prefix="safety")
        Path(place, "timer.c").write_text(TIMER)
        subprocess.run(["cc", "-O2", "timer.c", "safety.c", "-lm"], cwd=place, check=True)
        in_c = np.array(
            subprocess.check_output(Path(place, "a.out"), input=rows.tobytes()).split(), float
        )
    added = np.median(microseconds(filter, model, rows[-50:], 5) - in_c[-50:])
    median, slow = np.percentile(in_c[:-50], [50, 99])
    share = slow / 1e6 / float(model.dynamics.dt)
    return [
        f"{loading:.2f} s",
        f"{median / 1e3:.2f} ms",
        f"{slow / 1e3:.2f} ms, {share:.1%}",
        f"{added:.1f} us",
    ]


TABLES = {
    flights: ["set", "unsafe", "OUTSIDE", "unchanged", "one tube: unsafe", "OUTSIDE", "unchanged"],
    board: ["flash", "static RAM", "stack", "no cap", "two tubes", "one tube"],
    calls: ["loading", "C, median", "C, 99%", "Python adds"],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+", choices=[table.__name__ for table in TABLES])
    parser.add_argument("--steps", type=int, default=1_000_000)
    arguments = parser.parse_args()
    for table, columns in TABLES.items():
        if table.__name__ in (arguments.only or [table.__name__]):
            print_row("run", *columns)
            for run in arguments.runs:
                model = cegis.Certificate.load(run).problem.model
                print_row(run.name, *table(run, model, arguments.steps))


if __name__ == "__main__":
    main()
