"""Homes that are placed at run time, whose truth can be worked out by hand."""

from tests.structures import feedback


def certificate(problem, barrier, gain, rest, horizon=40):
    return {
        "format": 4,
        "verdict": "certified",
        "claim": {"level": 0.0, "alpha_bar": 1.0},
        "problem": problem,
        "barrier": barrier,
        "controller": feedback(gain),
        "backup": {"horizon": horizon, "rounding": [1e-6] * len(gain), "rest": rest},
    }


def cart(x="v", v="u", integrator="euler", gain=-5.0, reach=(0.033, 0.16), **changes):
    """Home is |v| <= 0.1. By default v halves in each step, and x then moves by 0.02 at most.
    The bounds need a reach of 0.15 in v, and 0.2 times that reach in x."""
    problem = {
        "states": {"x": [-5, 5], "v": [-2, 2]},
        "inputs": {"u": [-1, 1]},
        "dynamics": {"dt": 0.1, "integrator": integrator, "derivative": {"x": x, "v": v}},
        "unsafe": "x >= 4",
    }
    cone = {"kind": "cone", "centre": [0.0, 0.0], "matrix": [[0.0, 10.0]], "reach": list(reach)}
    return certificate(problem | changes, cone, [[0.0, gain]], {"free": ["x"]})


def robot(most=12, **changes):
    """A unicycle that brakes at 1 m/s^2, among obstacles."""
    rates = {"x": "v*cos(heading)", "y": "v*sin(heading)", "heading": "turn", "v": "a"}
    problem = {
        "states": {"x": [-9, 9], "y": [-9, 9], "heading": ["-pi", "pi"], "v": [-1, 2]},
        "periodic": ["heading"],
        "inputs": {"a": [-1, 1], "turn": [-2, 2]},
        "dynamics": {"dt": 0.1, "integrator": "euler", "derivative": rates},
        "obstacles": {"position": ["x", "y"], "radius": 0.25, "most": most},
        "unsafe": "x >= 8",
    }
    problem["obstacles"]["harmless"] = "abs(v) <= 0.02"
    cone = {"kind": "cone", "centre": [0.0] * 4, "matrix": [[0, 0, 0, 10.0]]}
    cone["reach"] = [0.033, 0.033, 1e-6, 0.16]
    rest = {"free": ["x", "y", "heading"]}
    return certificate(problem | changes, cone, [[0, 0, 0, -5.0], [0.0] * 4], rest)


def fence(step="x + 0.1*(u + wind)", reach=0.06, **changes):
    """A cart under speed control. Home is within 0.05 of its anchor, against a wind of 0.2."""
    problem = {
        "states": {"x": [-5, 5]},
        "inputs": {"u": [-1, 1]},
        "disturbances": {"wind": [-0.2, 0.2]},
        "live": {"wall": [1, 4]},
        "dynamics": {"next": {"x": step}},
        "unsafe": "x >= wall",
    }
    barrier = {"kind": "quadratic", "centre": [0.0], "matrix": [[20.0]]}
    rest = {"free": ["x"], "centre": [0.0], "reach": [reach], "brake": feedback([[0.0]])}
    return certificate(problem | changes, barrier, [[-8.0]], rest, horizon=8)
