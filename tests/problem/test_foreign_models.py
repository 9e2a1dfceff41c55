"""Models from CasADi and python-control, against those tools' own values and problem files."""

import casadi as ca
import control
import numpy as np
import pytest
import yaml

import cegis
from cegis.language import from_casadi
from tests.support import QUICK

PLANE = {
    "states": {"p": [-2, 2], "q": [-2, 2]},
    "inputs": {"force": [-1, 1]},
    "safe": "abs(p) <= 0.2 and abs(q) <= 0.2",
    "unsafe": "abs(p) >= 1.5",
}
X, U, P = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 2)
A, B = X[0], X[1]
GRID = np.array([[p, q] for p in (-1.7, -1, -0.3, 0, 0.5, 1) for q in (-1, -0.4, 0.5, 1.5)])
OPERATIONS = [
    *(f(A) for f in (ca.sin, ca.cos, ca.tan, ca.atan, ca.sinh, ca.cosh, ca.tanh, ca.exp, ca.expm1)),
    *(f(A) for f in (ca.floor, ca.ceil, ca.sign, ca.fabs, ca.asinh, ca.logic_not)),
    *(f(A / 3) for f in (ca.asin, ca.acos, ca.atanh, ca.log1p)),
    *(f(A + 3) for f in (ca.log, ca.sqrt, ca.acosh)),
    *(f(A, B) for f in (ca.fmin, ca.fmax, ca.atan2, ca.hypot, ca.fmod)),
    *(f(A, B) for f in (ca.lt, ca.le, ca.eq, ca.ne, ca.logic_and)),
    ca.logic_or(A > 0, B > 1),
    -A,
    -A * B - 2 * A + 1 / B + A**2 - 1e-7 * A / B + (A + 3) ** B + (A + 3) ** -2.5,
    ca.if_else(A > 0, ca.sqrt(A), B),
    ca.if_else(A, -1, 0) + ca.if_else(B > 0, A, 0),
    ca.pw_lin(A, ca.DM([-1, 0, 2]), ca.DM([3, 1, 2])),
]


def stepped(problem, x, u=0.25):
    return problem.model.next_states(x, np.full((len(x), 1), u), np.zeros((len(x), 0)))


def from_function(*parts, **more):
    return cegis.Problem.from_casadi(next=ca.Function("f", *parts), **PLANE | more)


@pytest.mark.parametrize("value", OPERATIONS, ids=range(len(OPERATIONS)))
def test_each_operation_computes_what_casadi_does(value):
    function = ca.Function("f", [X, U], [ca.vertcat(value, U)])
    wanted = np.array([function(x, 0.25).full()[:, 0] for x in GRID])
    assert stepped(cegis.Problem.from_casadi(next=function, **PLANE), GRID) == pytest.approx(wanted)


def test_those_are_all_the_operations_that_are_read():
    function = ca.Function("f", [X], OPERATIONS)
    used = set(map(function.instruction_id, range(function.n_instructions())))
    known = from_casadi._NUMBERS | from_casadi._COMPARISONS | from_casadi._LOGIC
    assert {getattr(ca, f"OP_{name}") for name in known} <= used


def test_parameters_empty_arguments_and_results_that_are_not_read():
    sparse = ca.SX(2, 1)
    sparse[1] = P[0] * A + P[1] * U
    problem = from_function(
        [U, ca.SX.sym("z", 0), X, P],
        [ca.erf(A), sparse],
        ["_u", "_z", "_x", "_p"],
        ["cost", "rhs"],
        arguments={"_p": ["t0 + 1", -4]},
        parameters={"t0": 2},
        output="rhs",
    )
    assert stepped(problem, np.array([[2.0, 1.0]])).tolist() == [[0, 5]]


def test_symbols_and_arguments_with_the_states_names_decide_the_order():
    q, p = ca.SX.sym("q"), ca.SX.sym("p")
    result = [ca.vertcat(2 * q, p + U)]
    for problem in (
        from_function([ca.vertcat(q, p), U], result),
        from_function([U, q, p], result, ["force", "q", "p"], ["next"]),
        from_function([q, U, p], result),
        from_function([X, U], [ca.vertcat(2 * A, B + U)], arguments={"i0": ["q", "p"]}),
    ):
        assert stepped(problem, np.array([[1.0, 10.0]])).tolist() == [[1.25, 20]]


def test_numbered_symbols_are_no_labels():
    keys = {"states": {"x_1": [-2, 2], "x_0": [-2, 2]}, "safe": "x_1 < 0", "unsafe": "x_1 > 1"}
    problem = from_function([X, U], [ca.vertcat(A + U, 0)], **keys)
    assert stepped(problem, np.array([[1.0, 10.0]])).tolist() == [[1.25, 0]]


def test_a_matrix_function_is_expanded():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    problem = from_function([x, u], [ca.mtimes(ca.DM([[1, 2], [3, 4]]), x) + u])
    assert stepped(problem, np.array([[1.0, 10.0]])).tolist() == [[21.25, 43.25]]


def looked_up():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    return [x, u], [x * ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])(u)]


def integrated():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    flow = ca.integrator("flow", "cvodes", {"x": X, "p": U, "ode": -X + U}, 0, 0.1)
    return [x, u], [flow(x0=x, p=u)["xf"]]


@pytest.mark.parametrize(
    ("parts", "more", "message"),
    [
        (([X, U], [ca.erf(X)]), {}, "next: it uses erf, which cannot be bounded"),
        (([X, U], [ca.fmin(X + U, 1) * ca.inf]), {}, "the constant inf"),
        (looked_up(), {}, "a call of 'table'"),
        (integrated(), {}, "a call of 'flow'|cannot expand"),
        (([X, U], [X * P], {"allow_free": True}), {}, "free symbols 'p_0', 'p_1'"),
        (([X, U, P], [X * P]), {}, "nothing is given for its argument 'i2'"),
        (([X, P], [X], ["x", "p"], ["y"]), {}, "nothing is given for its argument 'p'"),
        (([X, U], [X]), {"arguments": {"i11": 1}}, "no argument"),
        (([X, U, P], [X]), {"arguments": {"i2": [1, np.nan]}}, "not a finite"),
        (
            ([W := ca.SX.sym("a"), Z := ca.SX.sym("b", 2)], [Z + W]),
            {},
            "'i0' has 1 entries, and is given 2",
        ),
        (([X, U, P[0]], [X], ["x", "u", "q"], ["y"]), {}, "two of its arguments would get 'q'"),
        (([X, U], [A]), {}, "1 x 1, and there are 2 states"),
        (([X, U], [X, X]), {}, "Name one with `output`"),
        (([ca.vertcat(s := ca.SX.sym("q"), A), U], [ca.vertcat(s, s)]), {}, "has 'q' where"),
    ],
)
def test_what_casadi_cannot_give_is_named(parts, more, message):
    with pytest.raises(cegis.InputError, match=message):
        from_function(*parts, **more)


def cartpole():
    x, force = ca.SX.sym("x", 4), ca.SX.sym("force")
    _, v, theta, omega = ca.vertsplit(x)
    sin, cos = ca.sin(theta), ca.cos(theta)
    accel = (force + 0.1 * sin * (omega**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    rate = ca.Function("f", [x, force], [ca.vertcat(v, accel, omega, 9.81 * sin - accel * cos)])
    file = yaml.safe_load(cegis.example_files()["cartpole"].read_text())
    keys = {key: file[key] for key in ("states", "inputs", "safe", "unsafe")}
    return cegis.Problem.from_casadi(derivative=rate, dt=0.05, **keys)


def test_the_cartpole_steps_as_its_file_does():
    file = cegis.Problem.from_file("cartpole")
    x = file.model.states.sample(np.random.default_rng(0), 200)
    assert stepped(cartpole(), x, 7) == pytest.approx(stepped(file, x, 7), abs=1e-12)


@pytest.mark.slow
def test_the_cartpole_gets_the_set_of_its_file():
    ours, file = (cegis.run(problem, check=True, **QUICK) for problem in (cartpole(), "cartpole"))
    assert ours.verdict == file.verdict == "certified"
    assert ours.share == pytest.approx(file.share, rel=0.02)


SPRING = control.ss([[0, 1], [0.5, -0.1]], [[0], [1]], [[1, 0]], 0)


def test_a_state_space_system_and_its_transfer_function_are_the_problem_file():
    rates = {"p": "q", "q": "0.5 * p - 0.1 * q + force"}
    file = cegis.Problem.from_dict(PLANE | {"dynamics": {"dt": 0.1, "derivative": rates}})
    for system in (SPRING, control.tf([1], [1, 0.1, -0.5])):
        assert cegis.Problem.from_control(system, dt=0.1, **PLANE).document == file.document


@pytest.mark.parametrize("top", [[3], [2, -1], [0.5, 2, -1]])
def test_a_discrete_transfer_function_has_its_response(top):
    system = control.tf(top, [2, -1.2, 0.4], 0.1)
    keys = PLANE | {"definitions": {"seen": "y"}}
    problem, inputs = cegis.Problem.from_control(system, **keys), np.sin(np.arange(12))
    probe = cegis.Problem.from_dict(problem.document | {"dynamics": {"next": ["seen", "0"]}})
    x, outputs = np.zeros((1, 2)), []
    for u in inputs:
        outputs.append(stepped(probe, x, u)[0, 0])
        x = stepped(problem, x, u)
    assert outputs == pytest.approx(control.forced_response(system, inputs=inputs).outputs)


def test_labels_outputs_and_disturbances():
    labels = {"states": ["q", "p"], "inputs": ["gust", "force"], "outputs": ["gap", "q"]}
    system = control.ss([[1, 2], [3, 4]], [[5, 6], [0, -1]], [[1, -1], [1, 0]], 0, True, **labels)
    keys = PLANE | {"disturbances": {"gust": [0, 1]}, "unsafe": "gap >= 1"}
    document = cegis.Problem.from_control(system, **keys).document
    assert document["definitions"] == {"gap": "q - p"}
    rules = {"q": "q + 2 * p + 5 * gust + 6 * force", "p": "3 * q + 4 * p - force"}
    assert document["dynamics"] == {"next": rules}


@pytest.mark.parametrize(
    ("system", "more", "message"),
    [
        (SPRING, {}, "dt: the system is continuous"),
        (SPRING.sample(0.1), {"dt": 0.2}, "discrete already"),
        (control.ss(SPRING, dt=None), {}, "time base"),
        (SPRING, {"dt": 0.1, "states": {"p": [-1, 1]}}, "states: the system has 2, and 1"),
        (SPRING, {"dt": 0.1, "outputs": ["q"]}, "'q' is an output"),
        (SPRING, {"dt": 0.1, "dynamics": {}}, "the model gives them"),
        (control.tf([1, 0, 0], [1, 1]), {"dt": 0.1}, "improper"),
        (control.tf([[[1], [1]]], [[[1, 1], [1, 2]]]), {"dt": 0.1}, "several inputs"),
        (np.eye(2), {}, "neither a StateSpace"),
    ],
)
def test_what_python_control_does_not_say_is_not_guessed(system, more, message):
    with pytest.raises(cegis.InputError, match=message):
        cegis.Problem.from_control(system, **PLANE | more)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_symbols_say_what_an_argument_is(kind):
    p, q, force = map(kind.sym, ("p", "q", "force"))
    turned = ca.Function("f", [force, ca.vertcat(q, p)], [ca.vertcat(0.5 * q + force, 0.25 * p)])
    problem = cegis.Problem.from_casadi(next=turned, **PLANE)
    assert stepped(problem, GRID) == pytest.approx(GRID * [0.25, 0.5] + [0, 0.25])
    x, u = kind.sym("x", 2), kind.sym("u", 2)
    keys = PLANE | {"inputs": {"a": [-1, 1], "b": [-1, 1]}}
    problem = cegis.Problem.from_casadi(next=ca.Function("f", [u, x], [0.5 * x - u]), **keys)
    assert problem.model.next_states(GRID, 0 * GRID, GRID[:, :0]) == pytest.approx(0.5 * GRID)
