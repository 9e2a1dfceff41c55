"""The filter under hostile inputs, and the time of one call from Python and from C.

python benchmarks/filter.py [CERTIFICATE ...] [--rollouts 1000] [--steps 500]
"""

import argparse
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from measure import best_of, print_row

import cegis
from cegis.runtime.tuning import input_faces

CERTIFICATES = sorted((Path(__file__).parents[1] / "tests/data/certificates").glob("*.json"))
ROOM = 1e-6
TIMER = """
#include <stdio.h>
#include <time.h>
#include "safety.c"
int main(void) {
    volatile double state[] = {%s}, wish[] = {%s};
    double x[CEGIS_STATES], u[CEGIS_INPUTS];
    long statuses = 0, calls = 0;
    const clock_t start = clock();
    for (; clock() - start < CLOCKS_PER_SEC / 4; calls += 100)
        for (int turn = 0; turn < 100; turn++) {
            for (int i = 0; i < CEGIS_STATES; i++) x[i] = state[i];
            for (int i = 0; i < CEGIS_INPUTS; i++) u[i] = wish[i];
            statuses += cegis_filter(x, u, u);
        }
    printf("%%f", 1e6 * (clock() - start) / CLOCKS_PER_SEC / calls);
    return statuses == 0;
}
"""


def images(model, x, u):
    """The next states under each corner of the disturbance box."""
    corners = model.disturbances.corners()
    return np.array([model.next_states(x, u, np.tile(w, (len(x), 1))) for w in corners])


def is_allowed(model, u):
    rows, limits = input_faces(model)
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
    """Counts of what happened, and one call whose input was changed."""
    model, rng, tally = certificate.problem.model, np.random.default_rng(0), Counter()
    x = model.states.sample(rng, 1000 * count)
    x = x[certificate.contains(x)][:count]
    assert len(x) == count
    corners, held = model.inputs.corners(), 0.0
    for step in range(steps):
        # Full throttle one way, for 50 steps on average.
        turning = (rng.random((count, 1)) < 0.02) | (step == 0)
        held = np.where(turning, corners[rng.integers(len(corners), size=count)], held)
        wanted = hostile_inputs(certificate, x, held, rng)
        u, safe = certificate.filter(x, wanted), is_plainly_safe(certificate, x, wanted)
        changed = (u != wanted).any(1)
        tally.update(safe=safe.sum(), changed=changed.sum(), needless=(safe & changed).sum())
        if (searched := changed & is_allowed(model, wanted)).any():
            call = x[searched.argmax()], wanted[searched.argmax()]
        after = images(model, x, u)
        tally["left"] += (~certificate.contains(after).all(0)).sum()
        x = after[certificate.barrier(after).argmax(0), np.arange(count)]
    return tally, call


def microseconds_in_c(certificate, call):
    with tempfile.TemporaryDirectory() as folder:
        cegis.export(certificate, Path(folder) / "safety.c")
        (Path(folder) / "timer.c").write_text(
            TIMER % tuple(", ".join(map(repr, part.tolist())) for part in call)
        )
        subprocess.run(
            ["cc", "-std=c99", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=folder, check=True
        )
        return float(subprocess.check_output([Path(folder) / "timer"]))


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
        "Python us",
        "C us",
    )
    for path in arguments.certificates:
        certificate = cegis.Certificate.load(path)
        tally, call = rollouts(certificate, arguments.rollouts, arguments.steps)
        seconds, _ = best_of(
            5, lambda c=certificate, call=call: [c.filter(*call) for _ in range(500)]
        )
        in_c = microseconds_in_c(certificate, call) if shutil.which("cc") else "no compiler"
        counts = (f"{tally[key]:,}" for key in ("left", "changed", "safe", "needless"))
        print_row(certificate.problem.name, *counts, round(seconds / 500 * 1e6), in_c)


if __name__ == "__main__":
    main()
