"""Kinds of limit, each with a test of its own in plain NumPy that shares no code with cegis."""

import numpy as np

import cegis

SQUARE = {"a": [-2, 2], "b": [-2, 2]}
RELAYS = {"a": {"values": [1, 0]}, "b": {"values": [0, 1]}}
BLURRED = {"measurement_error": {"y": 0.1}}
WALL = "max(abs(x), abs(y)) >= 1.9"


def limited(*texts, **more):
    return {"input_constraints": list(texts), **more}


# By name: keys of the problem, and whether the inputs a and b are allowed at the state x, y.
KINDS = {
    "values": (
        {"inputs": {"a": {"values": [0.1, -1, "1/3", 2]}, "b": [-2, 2]}},
        lambda x, y, a, b: np.isclose(a[..., None], [0.1, -1, 1 / 3, 2], 1e-7, 0).any(-1),
    ),
    "interlock": (
        limited("a + b <= 1", inputs=RELAYS),
        lambda x, y, a, b: np.isin(a, [0, 1]) & np.isin(b, [0, 1]) & (a + b <= 1),
    ),
    "barred": (
        {"inputs": RELAYS, "unsafe": f"{WALL} or a > 0.5 and y > 0.3", **BLURRED},
        lambda x, y, a, b: np.isin(a, [0, 1]) & np.isin(b, [0, 1]) & ((a == 0) | (y <= 0.3)),
    ),
    "circle": (limited("hypot(a, b) <= 1.5"), lambda x, y, a, b: np.hypot(a, b) <= 1.5),
    "ellipse": (
        limited("(a - 0.2)**2 + (a - 0.2)*b + b**2/2 <= 1"),
        lambda x, y, a, b: (a - 0.2) ** 2 + (a - 0.2) * b + b**2 / 2 <= 1,
    ),
    "grip": (
        limited("2*norm([a, b/2]) <= 3 - abs(y)", **BLURRED),
        lambda x, y, a, b: 2 * np.hypot(a, b / 2) <= 3 - abs(y),
    ),
    "motor": (
        limited("abs(a) <= 2 - abs(y)/2", "-2*b <= 3 - y**2/4", **BLURRED),
        lambda x, y, a, b: (abs(a) <= 2 - abs(y) / 2) & (-2 * b <= 3 - y**2 / 4),
    ),
    "rate": (limited("x - 0.8 <= a <= x + 0.8"), lambda x, y, a, b: abs(a - x) <= 0.8),
    "power": (
        {"unsafe": f"{WALL} or abs(a*y) >= 1", **BLURRED},
        lambda x, y, a, b: abs(a * y) < 1,
    ),
    "supply": (
        limited("abs(a) + abs(b) <= 3 - y", "a - b <= 1", "b >= -1.5"),
        lambda x, y, a, b: (abs(a) + abs(b) <= 3 - y) & (a - b <= 1) & (b >= -1.5),
    ),
    "rate and circle": (
        limited("abs(a - x) <= 0.8", "hypot(a, b) <= 1"),
        lambda x, y, a, b: (abs(a - x) <= 0.8) & (np.hypot(a, b) <= 1),
    ),
    "rate and supply": (
        limited("abs(a - x) <= 0.8", "a + b <= 1"),
        lambda x, y, a, b: (abs(a - x) <= 0.8) & (a + b <= 1),
    ),
    "narrowing": (
        limited("abs(a) <= 1.5 - abs(y)", **BLURRED),
        lambda x, y, a, b: abs(a) <= 1.5 - abs(y),
    ),
}


def problem(**keys):
    return cegis.Problem.from_dict(
        {
            "states": {"x": [-2, 2], "y": [-2, 2]},
            "inputs": SQUARE,
            "dynamics": {"next": {"x": "0.8*x + 0.1*a", "y": "0.8*y + 0.1*b"}},
            "safe": "x**2 + y**2 <= 0.04",
            "unsafe": WALL,
        }
        | keys
    )


def of_kind(name):
    return problem(**KINDS[name][0])
