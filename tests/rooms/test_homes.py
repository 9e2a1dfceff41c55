"""Both provers on homes that are placed at run time, on each side of what is true."""

import numpy as np
import pytest
from flint import arb, arb_mat

import cegis
from cegis import checker
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.language.compiler import exact_dynamics
from cegis.prover import drift
from cegis.system.hulls import safe_hull
from cegis.system.symmetry import translations
from cegis.tubes.batches import NEVER, arrivals
from cegis.tubes.tube import Recovery, Tubes
from tests.rooms.builders import cart, certificate, fence, robot
from tests.tubes.builders import stored

WIND = {"disturbances": {"w": [-0.01, 0.01]}}
MIXED = {"dt": 0.1, "integrator": "euler", "derivative": {"v": "u"}}
CONES = {
    "plain": (cart(), True),
    "short_drift": (cart(reach=(0.031, 0.16)), False),
    "short_step": (cart(reach=(0.033, 0.149)), False),
    "saturates": (cart(gain=-10.1, reach=(0.3, 0.3)), False),
    "nearly_saturates": (cart(gain=-9.9, reach=(0.3, 0.3)), True),
    "speeds_up": (cart(gain=0.1, reach=(4, 1)), False),
    "overshoots": (cart(v="4.1*u", reach=(4, 1)), False),
    "creeps": (cart(x="v + 1e-9"), False),
    "steady_wind": (cart(v="u + w", **WIND), False),
    "uncertain_gain": (cart(v="u*(1 + w)", **WIND), True),
    "very_uncertain_gain": (cart(v="u*(1 + 101*w)", reach=(4, 1), **WIND), False),
    "slips_far_off": (cart(x="v*(1 + max(x - 4, 0))"), False),
    "undefined_far_off": (cart(x="v + 0*log(x + 4)"), False),
    "misread_speed": (cart(measurement_error={"v": 0.001}), False),
    "misread_place": (cart(measurement_error={"x": 0.1}), True),
    "heavy": (cart(v="u/m", live={"m": [1, 2]}, reach=(0.2, 0.16)), True),
    "too_heavy": (cart(v="u/m", live={"m": [1, 2]}, reach=(0.055, 0.16)), False),
    "next": (cart(dynamics=MIXED | {"next": {"x": "x + 0.1*v"}}), True),
    "next_creeps": (cart(dynamics=MIXED | {"next": {"x": "1.001*x + 0.1*v"}}), False),
    # One step multiplies v by 1 - 0.9 = 0.1 under Euler, but by 0.41 in truth.
    "euler": (cart(v="-9*v", gain=0.0, reach=(0.13, 1.01)), True),
    "rk4": (cart(v="-9*v", gain=0.0, reach=(0.13, 1.01), integrator="rk4"), False),
    "exact": (cart(v="-9*v", gain=0.0, reach=(0.18, 1.01), integrator="exact"), True),
    "turning": (robot(), True),
}


def verdict(document, **options):
    return checker.prove(document, time_limit=60, **options).verdict


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("prover", ["first", "second"])
def test_each_side_of_a_cone(prover, name):
    document, holds = CONES[name]
    if prover == "second":
        assert (verdict(document) == "certified") == holds
        return
    problem = (loaded := stored(document)).problem
    exact = exact_dynamics(problem.document, problem.source)
    assert drift.is_proven(problem.model, exact, loaded.candidate) == holds


def test_the_matrix_bounds_hold_against_arb():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5):
        middle, radius = rng.normal(size=(size, size)) / 3, rng.random((size, size)) / 50
        total, term = (arb_mat(np.eye(size).tolist()) for _ in range(2))
        for k in range(1, 5):
            member = middle + 0.999 * radius * rng.choice([-1, 1], middle.shape)
            term = term * arb_mat(member.tolist()) / k
            total += term
        centres, radii = drift._series((middle, radius), 4)
        for exact, centre, reach in zip(total.entries(), centres.flat, radii.flat, strict=True):
            assert abs(exact - arb(centre)) <= arb(reach)
        widest = np.linalg.norm(middle + radius * np.sign(middle), 2)
        assert widest <= drift._norm((middle, radius)) <= widest + 0.1


def test_no_true_trajectory_leaves_a_cone_that_a_run_found():
    rates = {"x": "v*cos(x) + 0.3*v^2", "v": "a", "a": "4*(u - a) - v*abs(v)"}
    problem = cegis.Problem.from_dict(
        {
            "states": {"x": [-9, 9], "v": [-1, 1], "a": [-1, 1]},
            "inputs": {"u": [-1, 1]},
            "live": {"wall": [5, 8]},
            "dynamics": {"dt": 0.1, "derivative": rates},
            "unsafe": "x >= wall",
        }
    )
    result = cegis.run(problem, quiet=True, tracking="off", report=False, max_iterations=1)
    loaded, rng = cegis.Certificate.load(result.certificate), np.random.default_rng(0)
    assert verdict(loaded.to_dict()) == "certified"
    cone, z = loaded.candidate.barrier, rng.normal(size=(200, 2))
    z = np.linalg.solve(cone.matrix[:, 1:], z.T / np.linalg.norm(z, axis=1)).T
    start = x = np.column_stack([rng.uniform(-8, 8, 200), z])
    for _ in range(200):
        x = problem.model.next_states(x, loaded.control(x), np.zeros((200, 0)))
        assert (np.abs(x - start * [1, 0, 0]) <= cone.reach).all()
    assert np.abs(x[:, 0] - start[:, 0]).max() > 0.05 * cone.reach[0]


ANCHORED = {
    "plain": (fence(), True),
    "small_box": (fence(reach=0.01), False),
    "gale": (fence("x + 0.1*(u + 2.1*wind)"), False),
    "slope_far_off": (fence("x + 0.1*(u + wind) + max(x - 3, 0)"), False),
    "shrinks": (fence("0.99*x + 0.1*(u + wind)"), False),
    "ripple": (fence("x + 0.1*(u + wind) + 1e-4*sin(2*pi*x)"), False),
    "load": (fence("x + 0.1*(u + wind + 0.04*wall)"), True),
    "overload": (fence("x + 0.1*(u + wind + 0.06*wall)"), False),
    "assumed_here": (fence("x + 0.1*(u + 2.1*wind)", assume="abs(x) <= 0.03"), False),
    "goal": (fence(goal="abs(x) <= 1"), False),
}


@pytest.mark.parametrize("name", ANCHORED)
def test_the_checker_on_each_side_of_an_anchored_home(name):
    document, holds = ANCHORED[name]
    assert (verdict(document) == "certified") == holds


@pytest.mark.parametrize(
    ("step", "free"),
    [("x + u", (0,)), ("0.5*x + 0.5*x + u", (0,)), ("0.99*x + u", ()), ("x + sin(2*pi*x)*u", ())],
)
def test_a_translation_is_one_by_every_amount(step, free):
    problem = cegis.Problem.from_dict(fence(step)["problem"])
    assert translations(exact_dynamics(problem.document, problem.source), 1) == free


# The cart's tubes need 0.033 |v| / 0.1 ahead of them, and the fence's 0.06.
SAFE = {
    "coasts": (cart(safe="-4 <= x <= 3.9 and abs(v) <= 0.1"), True),
    "coasts_in": (cart(safe="-4 <= x <= 3.985 and abs(v) <= 0.1"), False),
    "coasts_out": (cart(safe="-4.985 <= x <= 3 and abs(v) <= 0.1"), False),
    "brakes": (cart(safe="-3 <= x <= 3.2 and abs(v) <= 1"), True),
    "brakes_late": (cart(safe="-3 <= x <= 3.5 and abs(v) <= 1"), False),
    "held": (fence(safe="-4 <= x <= 0.93"), True),
    "held_too_near": (fence(safe="-4 <= x <= 0.95"), False),
    "misread": (fence(safe="-4 <= x <= 0.93", measurement_error={"x": 0.015}), False),
}


@pytest.mark.parametrize("name", SAFE)
def test_a_tube_ends_only_where_all_of_home_is_allowed(name):
    document, holds = SAFE[name]
    for arb_only in (False, True):
        assert (verdict(document, arb_only=arb_only) == "certified") == holds
    loaded = stored(document)
    model = loaded.problem.model
    corners = safe_hull(model).corners().T
    recovery = Recovery(model, loaded.candidate, 0.0, loaded.backup)
    assert (arrivals(recovery, corners, corners) != NEVER).all() == holds


def test_a_slow_state_is_home_only_with_room_to_coast():
    loaded = stored(cart())
    recovery = Recovery(loaded.problem.model, loaded.candidate, 0.0, loaded.backup)
    tubes = Tubes(recovery, Intervals(np, DOUBLE))
    # Each coasts by 0.018: the second into the unsafe set, and the last out of the box.
    x = np.array([[3.96, 3.985, -4.96, -4.985], [0.09, 0.09, -0.09, -0.09]])
    assert tubes.is_home(tubes.start(Interval(x, x))).tolist() == [True, False, True, False]


def test_the_checker_confirms_a_state_with_its_live_values():
    states = ["x=2.9,wall=3", "x=2.95,wall=3", "x=0,wall=4.5"]
    assert [verdict(fence(), state=s) == "certified" for s in states] == [True, False, False]


def test_no_part_of_a_resting_home_is_passed_over():
    document, cone = robot(), {"kind": "cone", "centre": [0], "matrix": [[10]], "reach": [0.16]}
    alone = {
        "states": {"v": [-2, 2]},
        "inputs": {"u": [-1, 1]},
        "dynamics": {"next": {"v": "v + 0.1*u"}},
    }
    at_rest = certificate(alone, cone, [[-5.0]], {"free": []})
    assert verdict(at_rest) == "certified"
    for changed in (
        document | {"backup": None},
        document | {"backup": document["backup"] | {"rest": {"free": ["x", "y"]}}},
        document | {"backup": document["backup"] | {"rest": {"free": ["x"], "anchor": 1}}},
        document
        | {
            "problem": document["problem"]
            | {"safe": "norm([x, y, v]) <= 0.1", "assume": "x <= 0.05"}
        },
        at_rest | {"problem": at_rest["problem"] | {"goal": "v >= 1"}},
        document | {"claim": {"level": -0.5, "alpha_bar": 1.0}},
        fence(obstacles={"position": ["x", "x"], "most": 1}) | {"backup": None},
    ):
        assert verdict(changed) != "certified"
    with pytest.raises(cegis.InputError, match="needs the key `rest`"):
        stored(fence() | {"backup": None})
