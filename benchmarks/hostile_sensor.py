"""A filter against hostile inputs, measurement errors and gusts, on a fine integrator.

python benchmarks/hostile_sensor.py CERTIFICATE [--rollouts 200] [--steps 500]
"""

import argparse

import numpy as np
from measure import print_row

import cegis
from cegis.arithmetic.algebra import Floats
from cegis.system.sets import sample_set

SUBSTEPS = 32


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificate")
    parser.add_argument("--rollouts", type=int, default=200)
    parser.add_argument("--steps", type=int, default=500)
    arguments = parser.parse_args()
    certificate, rng = cegis.Certificate.load(arguments.certificate), np.random.default_rng(0)
    model, count = certificate.problem.model, arguments.rollouts
    x = sample_set(lambda x: model.margin("safe", x), model.states, rng, count)
    dt, unsafe, left, highest = float(model.dynamics.dt) / SUBSTEPS, 0, 0, -np.inf

    def rate(x, u, w):
        return np.transpose(model.dynamics.rates.run(Floats(np), [*x.T, *u.T, *w.T]))

    def advanced(x, u, w):
        a = rate(x, u, w)
        b = rate(x + dt / 2 * a, u, w)
        c = rate(x + dt / 2 * b, u, w)
        return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c, u, w))

    def worst(choices):
        return choices[certificate.barrier(choices).argmax(0), np.arange(count)]

    corners = model.inputs.corners()
    for step in range(arguments.steps):
        if step % 50 == 0:
            wanted = corners[rng.integers(len(corners), size=count)]
        u = certificate.filter(x + model.error_sizes * rng.choice([-1, 1], x.shape), wanted)
        for _ in range(SUBSTEPS):
            gusts = [np.tile(w, (count, 1)) for w in model.disturbances.corners()]
            x = worst(np.array([advanced(x, u, w) for w in gusts]))
            unsafe += ((model.margin("unsafe", x) <= 0) | (x != model.states.clip(x)).any(1)).sum()
        left += (~certificate.contains(x)).sum()
        highest = max(highest, certificate.barrier(x).max())
    print_row("steps", "unsafe moments", "samples outside the set", "highest h")
    print_row(count * arguments.steps, unsafe, left, float(highest))


if __name__ == "__main__":
    main()
