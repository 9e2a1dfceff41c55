"""The filter under hostile inputs, and the time of a call from Python and from C.

The timed calls are those in which an allowed input had to be changed.

python benchmarks/filter.py [CERTIFICATE ...] [--rollouts 1000] [--steps 500]
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from measure import best_of, print_row

import cegis
from cegis.system.sets import sample_set

CERTIFICATES = sorted((Path(__file__).parents[1] / "tests/data/certificates").glob("*.json"))
ROOM = 1e-6
TIMED = 500
TIMER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "safety.c"
int main(void) {
    double call[CEGIS_STATES + CEGIS_INPUTS], u[CEGIS_INPUTS];
    while (fread(call, sizeof call, 1, stdin)) {
        double least = 1e9;
        for (int turn = 0; turn < 5; turn++) {
            struct timespec a, b;
            clock_gettime(CLOCK_MONOTONIC, &a);
            if (cegis_filter(call, call + CEGIS_STATES, u) > CEGIS_FALLBACK) return 1;
            clock_gettime(CLOCK_MONOTONIC, &b);
            least = fmin(least, 1e6 * (b.tv_sec - a.tv_sec) + 1e-3 * (b.tv_nsec - a.tv_nsec));
        }
        printf("%f\\n", least);
    }
    return 0;
}
"""


def images(model, x, u):
    """The next states under each corner of the disturbance box."""
    corners = model.disturbances.corners()
    return np.array([model.next_states(x, u, np.tile(w, (len(x), 1))) for w in corners])


def is_allowed(model, u):
    rows, limits = model.input_set.faces(model.inputs)
    return (u == model.inputs.clip(u)).all(1) & (u @ rows.T <= limits).all(1)


def is_plainly_safe(certificate, x, u):
    """Whether u is allowed and keeps the claims with room to spare, judged without the filter."""
    model, (level, alpha_bar) = certificate.problem.model, certificate.claim
    after = images(model, x, u)
    ceiling = np.minimum((1 - alpha_bar) * certificate.barrier(x), level)
    return (
        is_allowed(model, u)
        & (np.abs(after - model.states.middle) <= (1 - ROOM) * model.states.half).all((0, 2))
        & (certificate.barrier(after).max(0) <= ceiling - ROOM)
    )


def hostile_inputs(certificate, x, held, rng):
    """A third of the rollouts each: `held`, the corner that raises h most, and noise."""
    box = certificate.problem.model.inputs
    corners = box.corners()
    heights = [
        certificate.barrier(images(certificate.problem.model, x, np.tile(u, (len(x), 1)))).max(0)
        for u in corners
    ]
    choices = np.array([held, corners[np.argmax(heights, 0)], box.sample(rng, len(x))])
    return choices[np.arange(len(x)) % 3, np.arange(len(x))]


def rollouts(certificate, count, steps):
    """Counts of what happened, and rows of a state and an input that was changed."""
    model, rng, tally = certificate.problem.model, np.random.default_rng(0), Counter()
    x, calls = sample_set(lambda x: model.margin("safe", x), model.states, rng, count), []
    corners, held = model.inputs.corners(), 0.0
    for step in range(steps):
        # Full throttle one way, for 50 steps on average.
        turning = (rng.random((count, 1)) < 0.02) | (step == 0)
        held = np.where(turning, corners[rng.integers(len(corners), size=count)], held)
        wanted = hostile_inputs(certificate, x, held, rng)
        u, safe = certificate.filter(x, wanted), is_plainly_safe(certificate, x, wanted)
        changed = (u != wanted).any(1)
        tally.update(safe=safe.sum(), changed=changed.sum(), needless=(safe & changed).sum())
        calls += np.hstack([x, wanted])[changed & is_allowed(model, wanted)].tolist()
        after = images(model, x, u)
        tally["left"] += (~certificate.contains(after).all(0)).sum()
        x = after[certificate.barrier(after).argmax(0), np.arange(count)]
    return tally, rng.permutation(calls)[:TIMED]


def microseconds_in_c(certificate, calls):
    with tempfile.TemporaryDirectory() as folder:
        cegis.export(certificate, Path(folder) / "safety.c")
        (Path(folder) / "timer.c").write_text(TIMER)
        subprocess.run(
            ["cc", "-std=c99", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=folder, check=True
        )
        times = subprocess.check_output([Path(folder) / "timer"], input=calls.tobytes()).split()
        return np.percentile(np.array(times, float), [50, 99]).tolist()


def microseconds_in_python(certificate, calls):
    pairs = [np.split(call, [len(certificate.problem.model.states)]) for call in calls]
    return round(best_of(5, lambda: [certificate.filter(*p) for p in pairs])[0] / len(pairs) * 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificates", nargs="*", default=CERTIFICATES)
    parser.add_argument("--rollouts", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=500)
    arguments = parser.parse_args()
    print_row(
        "example",
        "states that left",
        "inputs changed",
        "safe inputs",
        "of them changed",
        "first call s",
        "Python us",
        "C us, median",
        "C us, 99%",
    )
    for path in arguments.certificates:
        certificate, started = cegis.Certificate.load(path), time.perf_counter()
        model = certificate.problem.model
        certificate.filter_with_status(model.states.middle, model.inputs.middle)
        first = time.perf_counter() - started
        tally, calls = rollouts(certificate, arguments.rollouts, arguments.steps)
        in_c = microseconds_in_c(certificate, calls) if shutil.which("cc") else ["no compiler"] * 2
        counts = (f"{tally[key]:,}" for key in ("left", "changed", "safe", "needless"))
        print_row(
            certificate.problem.name,
            *counts,
            first,
            microseconds_in_python(certificate, calls),
            *in_c,
        )


if __name__ == "__main__":
    main()
