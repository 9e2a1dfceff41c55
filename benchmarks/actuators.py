"""Real actuators: the time of a run, the set against what physics allows, and a hostile pilot.

    python benchmarks/actuators.py OUT [NAME ...] [--steps N]

The plants and their limits are written out again here, so the flights share no code with cegis.
A run that is already in OUT is used again.
"""

import argparse
import collections
import ctypes
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import measured, print_row

import cegis

FILES, FLIGHTS, SAMPLES = Path(__file__).parent / "actuators", 64, 20_000


class Plant(NamedTuple):
    """Functions of arrays with a row for each variable."""

    dt: float
    rates: Callable
    has: Callable  # whether the actuator has this input at this state
    is_unsafe: Callable
    is_viable: Callable | None = None  # holds wherever any inputs can keep the plant safe


def motor_stops(q, w):
    """Under full braking, in the steps of the file."""
    sign, q, w = np.sign(w), q * np.sign(w), np.abs(w)
    furthest = q
    for _ in range(400):
        torque = np.abs(w) - 10
        q, w = q + (w > 0) * (0.02 * w + 0.0002 * torque), w + (w > 0) * 0.02 * torque
        furthest = np.maximum(furthest, q)
    return (furthest < 1.8) | (sign == 0)


def thrust_may_stop(x, y, vx, vy):
    """With the whole thrust along each axis at once, so the true limit is lower. Between two
    samples a mass may pass the wall by `2 (dt / 2)^2 / 2`."""
    return np.maximum(abs(x + vx * abs(vx) / 4), abs(y + vy * abs(vy) / 4)) < 4.8025


def is_on_or_off(x, u):
    return (u[0] == 0) | (u[0] == 1)


PLANTS = {
    "thermostat": Plant(
        1,
        lambda x, u, w: [0.01 * (w[0] - x[0]) + 0.4 * u[0]],
        is_on_or_off,
        lambda t: (t <= 18) | (t >= 24),
        lambda t: t > 18,
    ),
    "buck": Plant(
        2e-6,
        lambda x, u, w: [(12 * u[0] - x[1]) / 1e-4, (x[0] - x[1] / 5) / 1e-4],
        is_on_or_off,
        lambda i, v: (i >= 3) | (abs(v - 5) >= 0.5),
    ),
    "motor": Plant(
        0.02,
        lambda x, u, w: [x[1], u[0]],
        lambda x, u: abs(u[0]) <= 10 - abs(x[1]),
        lambda q, w: abs(q) >= 1.8,
        motor_stops,
    ),
    "round_thrust": Plant(
        0.1,
        lambda x, u, w: [x[2], x[3], u[0], u[1]],
        lambda x, u: np.hypot(*u) <= 2,
        lambda x, y, vx, vy: np.maximum(abs(x), abs(y)) >= 4.8,
        thrust_may_stop,
    ),
    "slow_valve": Plant(
        0.5,
        lambda x, u, w: [0.2 * (u[0] - w[0] * np.sqrt(np.maximum(x[0], 0.01))), 0 * x[1]],
        lambda x, u: abs(u[0] - x[1]) <= 0.1,
        lambda level, last: (level <= 0.3) | (level >= 1.7),
    ),
    "two_level_controller": Plant(
        0.05,
        lambda x, u, w: [x[1], 15 * np.sin(x[0]) + 4.5 * u[0]],
        lambda x, u: abs(u[0]) <= 2,
        lambda a, w: abs(a) >= np.pi / 6,
    ),
}


def stepped(name, x, u, w):
    plant, slopes = PLANTS[name], [0 * x]
    for share in (0, 0.5, 0.5, 1):
        slopes.append(np.array(plant.rates(x + share * plant.dt * slopes[-1], u, w)))
    after = x + plant.dt / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    return np.array([after[0], u[0]]) if name == "slow_valve" else after


def within(box, points):
    return ((box.outer[0] <= points.T) & (box.outer[1] >= points.T)).all(1)


def spells(box, rng):
    """Corners that are held for random times, and in every fourth flight any point of the box."""
    patience, shares = np.geomspace(2, 300, FLIGHTS), np.zeros((len(box), FLIGHTS))
    while True:
        fresh = rng.random(shares.shape)
        fresh = np.where(np.arange(FLIGHTS) % 4, fresh.round(), fresh)
        shares = np.where(rng.random(shares.shape) < 1 / patience, fresh, shares)
        yield box.inner[0][:, None] + 2 * box.half[:, None] * shares


def guard_in_c(certificate, folder):
    cegis.export(certificate, folder / "safety.c", prefix="safety")
    command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "safety.c", "-o", "safety.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    library, memories = ctypes.CDLL(str(folder.absolute() / "safety.so")), np.zeros((FLIGHTS, 256))

    def guard(x, wanted):
        x, u = np.ascontiguousarray(x), np.array(wanted, order="C")
        rows = zip(x, u, memories, strict=True)
        return u, [library.safety_guard(a.ctypes, b.ctypes, b.ctypes, m.ctypes) for a, b, m in rows]

    return guard


def flown(name, model, guard, x, steps):
    """The count of each status, of inputs that the actuator lacks, and of states that are lost."""
    plant, rng, counts = PLANTS[name], np.random.default_rng(1), collections.Counter()
    pilot, weather = spells(model.inputs, rng), spells(model.disturbances, rng)
    for _ in range(-(-steps // FLIGHTS)):
        u, statuses = guard(x.T, next(pilot).T)
        counts.update(cegis.FilterStatus(status).name.lower() for status in statuses)
        counts["lacking"] += int((~(plant.has(x, u.T) & within(model.inputs, u.T))).sum())
        x = stepped(name, x, u.T, next(weather))
        counts["lost"] += int((plant.is_unsafe(*x) | ~within(model.states, x)).sum())
    return dict(counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=list(PLANTS))
    parser.add_argument("--steps", type=int, default=100_000)
    arguments, faults = parser.parse_args(), 0
    for name in arguments.names:
        folder, plant = arguments.out / name, PLANTS[name]
        if not folder.exists():
            before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            run = measured("run", FILES / f"{name}.yaml", "--out", folder, "--tracking", "off")
            cpu = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
            check = measured("check", folder)
            print_row(name, run["verdict"], run["wall"], f"CPU {cpu:.1f}", check["verdict"])
        certificate = cegis.Certificate.load(folder)
        model = certificate.problem.model
        x = model.states.sample(np.random.default_rng(0), SAMPLES).T
        x = x[:, ~plant.is_unsafe(*x)]
        is_in = certificate.contains(x.T)
        limit = plant.is_viable(*x).mean() if plant.is_viable else np.nan
        print_row(name, "set, limit, ratio", is_in.mean(), limit, is_in.mean() / limit)
        guards = certificate.guard().filter_with_status, guard_in_c(certificate, folder)
        for language, guard in zip(("Python", "C"), guards, strict=True):
            counts = flown(name, model, guard, x[:, is_in][:, :FLIGHTS], arguments.steps)
            faults += counts["lacking"] + counts["lost"]
            print_row(name, language, counts)
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
