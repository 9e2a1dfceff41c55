"""The room and the geofence beside cbfpy, with the same input limits, dt and pilots.

    pip install cbfpy
    python benchmarks/against_cbfpy.py OUT

cbfpy gets the barriers that its manual suggests: one for each limit, of relative degree 1 or 2.
Their gain is the user's to choose, so three are tried.
"""

import inspect
import os
import sys
import time
from pathlib import Path

os.environ["JAX_ENABLE_X64"] = "1"

import jax
import jax.numpy as jnp
import numpy as np
import rooms
from cbfpy import CBF, CBFConfig
from measure import print_row

import cegis

GAINS = 1.0, 3.0, 10.0


class Room(CBFConfig):
    def __init__(self, gain):
        self.gain = gain
        super().__init__(n=4, m=2, u_min=-2 * np.ones(2), u_max=2 * np.ones(2))

    def f(self, z):
        return jnp.array([z[2], z[3], 0, 0])

    def g(self, z):
        return jnp.eye(4, 2, -2)

    def h_1(self, z):
        return jnp.concatenate([1.5 - z[2:], 1.5 + z[2:]])

    def h_2(self, z):
        pillars = jnp.linalg.norm(z[:2] - rooms.PILLARS, axis=1) - 0.8
        return jnp.concatenate([pillars, z[:2], 10 - z[:2]])

    def alpha(self, h):
        return self.gain * h

    alpha_2 = alpha


class Geofence(CBFConfig):
    def __init__(self, gain):
        self.gain = gain
        super().__init__(n=6, m=2, u_min=np.array([-6, -20.0]), u_max=np.array([6, 20.0]))

    def f(self, z):
        return jnp.array([*z[3:], -9.81 * jnp.sin(z[2]), 9.81 * (jnp.cos(z[2]) - 1), 0])

    def g(self, z):
        return jnp.array([[0, 0]] * 3 + [[-jnp.sin(z[2]), 0], [jnp.cos(z[2]), 0], [0, 1]])

    def h_1(self, z):
        return jnp.concatenate([np.array([8, 8, 3]) - z[3:], np.array([8, 8, 3]) + z[3:]])

    def h_2(self, z):
        return jnp.concatenate([np.array([10, 10, 0.75]) + side * z[:3] for side in (-1, 1)])

    def alpha(self, h):
        return self.gain * h

    alpha_2 = alpha


def random_pilot(filtered, count=64, steps=300):
    """In the room, with a new input every ten steps on average."""
    x, rng, unchanged = rooms.pairs(count)[0], np.random.default_rng(0), 0
    wanted, broken = np.zeros((count, 2)), np.zeros(count, bool)
    for _ in range(steps):
        wanted = np.where(rng.random((count, 1)) < 0.1, rng.uniform(-2, 2, (count, 2)), wanted)
        u = filtered(x, wanted)
        unchanged += (np.abs(u - wanted) <= 1e-3).all(1).sum()
        x = rooms.runge_kutta(rooms.point_mass, x, u, 0.1)
        broken |= (rooms.gap(x[:, :2]) <= 0) | (np.abs(x[:, 2:]) > 1.5).any(1)
    return f"{unchanged / count / steps:.1%} unchanged", f"{broken.sum()} of {count} break a limit"


def compare(name, many, one, trials, lines):
    for trial in trials:
        calls, times = [], []
        figures = trial(lambda x, u: calls.append((x[0], u[0])) or np.asarray(many(x, u)))  # noqa: B023
        one(*calls[0])
        for call in calls:
            started = time.perf_counter()
            np.asarray(one(*call))
            times.append(1e6 * (time.perf_counter() - started))
        timed = "{:.0f} us, 99%: {:.0f}".format(*np.percentile(times, [50, 99]))
        print_row(name, trial.__name__, *figures, timed, f"{lines} lines")


def main(out):
    for name, config, trials in (
        ("room", Room, (rooms.crossings, random_pilot)),
        ("geofence", Geofence, (rooms.dash,)),
    ):
        ours = rooms.filter_of(out, name)
        file = cegis.example_files().get(name) or Path(__file__).parent / f"rooms/{name}.yaml"
        lines = sum(not line.startswith("#") for line in file.read_text().splitlines())
        compare("cegis", ours.filter, ours.filter, trials, lines)
        lines = len(list(filter(None, inspect.getsource(config).splitlines())))
        for gain in GAINS:
            one = CBF.from_config(config(gain)).safety_filter
            compare(f"cbfpy, gain {gain:g}", jax.jit(jax.vmap(one)), one, trials, lines)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
