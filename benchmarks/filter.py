"""The filter under hostile inputs, and the time of one call from Python and from C.

python benchmarks/filter.py [CERTIFICATE ...] [--rollouts 1000] [--steps 500]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measure import best_of, print_row

import cegis
from cegis.problem.algebra import Floats

CERTIFICATES = sorted((Path(__file__).parents[1] / "tests/data/certificates").glob("*.json"))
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


def rollouts(certificate, count, steps):
    """How many states left the set, the share of inputs changed, and one call that was."""
    model, rng = certificate.problem.model, np.random.default_rng(0)
    x = model.states.sample(rng, 1000 * count)
    x, left, changed, corners = (
        x[certificate.contains(x)][:count],
        0,
        0.0,
        model.disturbances.corners(),
    )
    wanted = np.zeros((count, len(model.inputs)))
    for step in range(steps):
        # Full throttle one way, held for 50 steps on average.
        turning = (rng.random((count, 1)) < 0.02) | (step == 0)
        wanted = np.where(
            turning,
            model.inputs.middle + model.inputs.half * rng.choice([-1, 1], wanted.shape),
            wanted,
        )
        u, status = certificate.filter_with_status(x, wanted)
        changed += (status > 0).mean() / steps
        if status.any():
            call = x[status.argmax()], wanted[status.argmax()]
        images = np.array(
            [
                model.step(Floats(np), list(x.T), list(u.T), list(np.outer(w, np.ones(count))))
                for w in corners
            ]
        )
        images = images.transpose(0, 2, 1)
        x = images[certificate.barrier(images).argmax(0), np.arange(count)]
        left += (~certificate.contains(x)).sum()
    return left, changed, call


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
    print_row("example", "states that left", "inputs changed", "Python us", "C us")
    for path in arguments.certificates:
        certificate = cegis.Certificate.load(path)
        left, changed, call = rollouts(certificate, arguments.rollouts, arguments.steps)
        seconds, _ = best_of(
            5, lambda c=certificate, call=call: [c.filter(*call) for _ in range(500)]
        )
        in_c = microseconds_in_c(certificate, call) if shutil.which("cc") else "no compiler"
        print_row(certificate.problem.name, left, f"{changed:.0%}", seconds / 500 * 1e6, in_c)


if __name__ == "__main__":
    main()
