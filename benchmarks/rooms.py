"""Robots among obstacles: whether the filter keeps them safe, and lets them get the job done.

    python benchmarks/rooms.py OUT [TRIAL ...]

OUT holds a run's folder for each problem, which is made if it is missing. The plants are written
out again here, so that what judges the filter shares no code with it. The filters are the C files.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from measure import measured, print_row

import cegis

PILLARS = np.array([[3, 3.5], [6.5, 4], [6, 7]])
ROUTE = np.array([[1, 1], [4.75, 1.6], [4.75, 5.5], [7.6, 5.6], [9, 9]])


def filter_of(out, name):
    if not (out / name / "certificate.json").exists():
        problem = Path(__file__).parent / "rooms" / f"{name}.yaml"
        measured("run", problem if problem.exists() else name, "--out", out / name)
    return cegis.CompiledFilter(out / name)


def runge_kutta(rates, x, u, dt):
    a = rates(x, u)
    b = rates(x + dt / 2 * a, u)
    c = rates(x + dt / 2 * b, u)
    return x + dt / 6 * (a + 2 * b + 2 * c + rates(x + dt * c, u))


def point_mass(x, u):
    return np.hstack([x[:, 2:], u])


def unicycle(x, u):
    return np.column_stack([x[:, 3] * np.cos(x[:, 2]), x[:, 3] * np.sin(x[:, 2]), u[:, 1], u[:, 0]])


def quadrotor(x, u):
    lift, tilt = 9.81 + u[:, 0], x[:, 2]
    return np.column_stack([x[:, 3:], -lift * np.sin(tilt), lift * np.cos(tilt) - 9.81, u[:, 1]])


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def gap(places):
    """To the nearest pillar or wall of the room."""
    pillars = np.linalg.norm(places[:, None] - PILLARS, axis=2).min(1) - 0.8
    return np.minimum(pillars, (5 - np.abs(places - 5)).min(1))


def towards(x, goals):
    """Straight at the goal, at up to 1.2 m/s."""
    way = goals - x[:, :2]
    speeds = way * np.minimum(1.5, 1.2 / (np.linalg.norm(way, axis=1, keepdims=True) + 1e-9))
    return (3 * (speeds - x[:, 2:])).clip(-2, 2)


def steered(x, goals, speed):
    """A unicycle's inputs, which turn it to the goal and slow it while it points elsewhere."""
    way = goals - x[:, :2]
    error = wrapped(np.arctan2(way[:, 1], way[:, 0]) - x[:, 2])
    return np.column_stack([3 * (speed * np.cos(error).clip(0) - x[:, 3]), 3 * error]).clip(-2, 2)


def pairs(count):
    places = np.random.default_rng(0).uniform(0, 10, (20 * count, 2))
    starts, goals = places[gap(places) >= 0.7][: 2 * count].reshape(2, count, 2)
    return np.hstack([starts, 0 * starts]), goals


def crossings(filtered, count=200, steps=300):
    (x, goals), changed, calls = pairs(count), 0, 0
    arrived, collided = np.zeros((2, count), bool)
    for _ in range(steps):
        u = filtered(x, wanted := towards(x, goals))
        changed += ((np.abs(u - wanted) > 1e-3).any(1) & ~arrived).sum()
        calls += (~arrived).sum()
        x = runge_kutta(point_mass, x, u, 0.1)
        collided |= (gap(x[:, :2]) <= 0) | (np.abs(x[:, 2:]) > 1.5).any(1)
        arrived |= np.linalg.norm(goals - x[:, :2], axis=1) < 0.2
        if arrived.all():
            break
    return (
        f"{arrived.mean():.1%} arrive",
        f"{collided.sum()} collide",
        f"{changed / calls:.1%} changed",
    )


def room(out):
    return crossings(filter_of(out, "room").guard().filter)


def route(out):
    """From eight headings, along a route that clears the pillars by 0.3 m or more."""
    guard, count = filter_of(out, "room_unicycle").guard(), 8
    x = np.column_stack([np.ones((count, 2)), np.linspace(-np.pi, np.pi, count), np.zeros(count)])
    leg, changed, calls, nearest = np.ones(count, int), 0, 0, np.inf
    for _ in range(400):
        left = np.linalg.norm(ROUTE[leg] - x[:, :2], axis=1)
        is_last = leg == len(ROUTE) - 1
        if (arrived := is_last & (left < 0.2)).all():
            break
        wanted = steered(x, ROUTE[leg], np.where(is_last, np.minimum(left, 1.2) * ~arrived, 1.2))
        u = guard.filter(x, wanted)
        changed, calls = changed + ((u != wanted).any(1) & ~arrived).sum(), calls + (~arrived).sum()
        x, leg = runge_kutta(unicycle, x, u, 0.1), leg + ((left < 0.5) & ~is_last)
        x[:, 2], nearest = wrapped(x[:, 2]), min(nearest, gap(x[:, :2]).min())
    return (
        f"{arrived.sum()} of {count} arrive",
        f"{changed / calls:.1%} changed",
        f"{nearest:.2f} m",
    )


def dash(filtered, steps=200):
    """From near one wall, the pilot leans towards the other for 10 s, and holds the height."""
    x, path, changed = np.array([[-9.0, 0, 0, 0, 0, 0]]), [], 0
    for _ in range(steps):
        _, z, tilt, _, climb, turn = x[0]
        thrust = (9.81 - 4 * z - 4 * climb) / np.cos(tilt) - 9.81
        wanted = np.array([[thrust, 25 * (-0.7 - tilt) - 9 * turn]]).clip([-6, -20], [6, 20])
        u = filtered(x, wanted)
        x, changed = runge_kutta(quadrotor, x, u, 0.05), changed + (np.abs(u - wanted) > 1e-3).any()
        path.append(x[0])
    far = np.abs(path).max(0)
    broken = (np.abs(path) >= [10, 10, 0.75, 8, 8, 3]).any(1).sum()
    figures = f"{far[3]:.2f} m/s", f"{10 - np.max(path, 0)[0]:.2f} m from the wall"
    return (
        *figures,
        f"height within {far[1]:.2f} m",
        f"{broken} unsafe",
        f"{changed / steps:.0%} changed",
    )


def geofence(out):
    return dash(filter_of(out, "geofence").guard().filter)


def corridor(out):
    """The two swap ends, from lanes that are 0.2 m apart."""
    guard, x = filter_of(out, "corridor").guard(), np.array([1.0, 0.1, 9.0, -0.1])
    goal, nearest = x[[2, 1, 0, 3]], np.inf
    for step in range(300):
        x = x + 0.1 * guard.filter(x, (2 * (goal - x)).clip(-1, 1))
        nearest = min(nearest, np.hypot(*(x[:2] - x[2:])))
        if np.abs(goal - x).max() < 0.1:
            return f"passed in {step / 10} s", f"{nearest:.3f} m apart at the nearest"
    return ("they did not pass",)


def crowd(out, runs=1000, steps=100):
    """The pilot drives at the nearest obstacle at full speed, and four people walk at the robot."""
    certificate, rng = filter_of(out, "crowd"), np.random.default_rng(0)
    rows = np.concatenate([rng.uniform(0, 20, (runs, 64, 2)), np.zeros((runs, 64, 2))], 2)
    rows[..., 2], rows[:, 60:, 3] = (
        rng.uniform(0.1, 0.4, (runs, 64)),
        rng.uniform(0.3, 1.5, (runs, 4)),
    )
    x, missing = np.zeros((runs, 4)), np.ones(runs, bool)
    while missing.any():
        x[missing] = rng.uniform([0, 0, -np.pi, -0.5], [20, 20, np.pi, 1.5], (missing.sum(), 4))
        rows[missing, 60:, :2] = x[missing, None, :2] + rng.uniform(-6, 6, (missing.sum(), 4, 2))
        missing[missing] = ~certificate.contains(x[missing], obstacles=rows[missing])
    guard, broken, harmless, outside = certificate.guard(), 0, 0, 0
    for _ in range(steps):
        gaps = np.linalg.norm(rows[..., :2] - x[:, None, :2], axis=2) - rows[..., 2] - 0.3
        targets = rows[np.arange(runs), gaps.argmin(1), :2]
        u, status = guard.filter_with_status(x, steered(x, targets, 3.0), obstacles=rows)
        way = x[:, None, :2] - rows[..., :2]
        lengths = np.linalg.norm(way, axis=2, keepdims=True)
        rows[..., :2] += way * np.minimum(0.1 * rows[..., 3:] / (lengths + 1e-12), 1)
        x = runge_kutta(unicycle, x, u, 0.1)
        x[:, 2], outside = wrapped(x[:, 2]), outside + (status >= cegis.FilterStatus.OUTSIDE).sum()
        touches = np.linalg.norm(rows[..., :2] - x[:, None, :2], axis=2) <= rows[..., 2] + 0.3
        is_met, is_moving = touches[:, 60:].any(1), np.abs(x[:, 3]) > 0.02
        broken += (
            touches[:, :60].any(1) | (is_met & is_moving) | (np.abs(x[:, :2] - 10) >= 9.7).any(1)
        ).sum()
        harmless += (is_met & ~is_moving).sum()
    return f"{broken} contacts break the promise", f"{harmless} at rest", f"{outside} OUTSIDE"


def obstacles(out, calls=2000):
    """A call's 99th percentile, by the number of obstacles. The hall is fuller with more."""
    filter_of(out, "crowd")
    document, rng, figures = (
        json.loads((out / "crowd/certificate.json").read_text()),
        np.random.default_rng(0),
        [],
    )
    for count in (1, 8, 64, 256, 1000):
        document["problem"]["obstacles"]["most"] = count  # no proof depends on it
        (path := out / f"crowd-{count}.json").write_text(json.dumps(document))
        compiled, times = cegis.CompiledFilter(path), []
        rows = np.column_stack(
            [rng.uniform(0, 20, (count, 2)), np.full(count, 0.05), np.zeros(count)]
        )
        while len(times) < calls:
            x = rng.uniform([0, 0, -np.pi, 0], [20, 20, np.pi, 1.5], (1, 4))
            guard = compiled.guard()
            for _ in range(50 * int(compiled.contains(x[0], obstacles=rows))):
                target = rows[np.linalg.norm(rows[:, :2] - x[:, :2], axis=1).argmin(), :2]
                wanted, started = steered(x, target, 3.0)[0], time.thread_time()
                u = guard.filter(x[0], wanted, obstacles=rows)
                times.append(1e3 * (time.thread_time() - started))
                x = runge_kutta(unicycle, x, u[None], 0.1)
        figures.append(f"{count}: {np.percentile(times, 99):.2f} ms")
    return figures


def picture(out):
    """The one in the manual."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    filtered, (x, goals), path, changed = (
        filter_of(out, "room").guard().filter,
        pairs(200),
        [],
        [],
    )
    ways = np.linspace(x[:, :2], goals, 50).reshape(-1, 2)
    chosen = np.flatnonzero(gap(ways).reshape(50, -1).min(0) < -0.3)[:9]
    x, goals = x[chosen], goals[chosen]
    for _ in range(200):
        u = filtered(x, wanted := towards(x, goals))
        path, changed = [*path, x[:, :2]], [*changed, (np.abs(u - wanted) > 1e-3).any(1)]
        x = runge_kutta(point_mass, x, u, 0.1)
    path, axes = np.array(path), Figure(figsize=(5.2, 5.2), layout="constrained").subplots()
    for centre in PILLARS:
        axes.add_patch(Circle(centre, 0.8, color="0.55"))
    axes.plot(path[..., 0], path[..., 1], color="C0", lw=1)
    axes.plot(*path[np.array(changed)].T, ".", color="C1", ms=4, label="the filter acts")
    axes.plot(*path[0].T, "o", color="C0", label="start")
    axes.plot(*goals.T, "*", color="C2", ms=11, label="goal")
    axes.set(xlim=(0, 10), ylim=(0, 10), xlabel="x, m", ylabel="y, m", aspect=1)
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    axes.figure.savefig(out / "room.png", dpi=100)
    return (out / "room.png",)


TRIALS = {
    trial.__name__: trial for trial in (room, route, geofence, corridor, crowd, obstacles, picture)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("trials", nargs="*", default=list(TRIALS))
    arguments = parser.parse_args()
    for name in arguments.trials:
        print_row(name, *TRIALS[name](arguments.out))


if __name__ == "__main__":
    main()
