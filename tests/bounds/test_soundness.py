"""Every kind of bound, compiled as the prover compiles it, against Arb."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from flint import arb

import cegis.candidate.trees  # noqa: F401
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.compiled import kernel
from cegis.arithmetic.bounds.jacobian import Jacobians
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.ranges import Points, Ranges
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.network import Network
from cegis.arithmetic.program import Builder
from cegis.language.parser import Parser
from cegis.language.tokens import tokenise
from tests.bounds.reference import Balls, Dual, assert_sound
from tests.support import candidate_for, random_network, shrinking


def all_bounds(function, cells, *arguments):
    def bound(cells, *arguments):
        box, eye = iv.Interval(cells[0], cells[1]), np.eye(cells.shape[1])
        model = function(Models(), taylor.variables(box, eye), *arguments)
        plain = [function(kind(), iv.rows(box), *arguments) for kind in (Ranges, Points)]
        jacobians = Jacobians(len(eye))
        sloped = function(jacobians, jacobians.seeded(box, np.ones(len(eye))), *arguments)
        dual = Dual(sloped.value, jacobians.gradient(sloped))
        return *plain, dual, (model, box.radius), taylor.tightest(model)

    return jax.device_get(kernel(long=True)(bound)(cells, *arguments))


MIXED = ["identity:2 square:2 sin:1 relu", "identity:1 normaliser:2 square"]


def check(function, cells, *arguments):
    """How many of the points had a finite bound."""
    bounds = all_bounds(function, cells, *arguments)

    def truth(x):
        return function(Balls(), x, *arguments)

    return assert_sound(truth, bounds, cells, np.random.default_rng(0))


def awkward_intervals():
    """Kinks, poles, crests, huge and tiny arguments, and no width at all."""
    places = [0, 1e-300, 1e-160, 1e-20, 1e-3, 0.3, 0.66, 1, 1.2, math.pi / 2, 2.3, math.pi]
    places += [3 * math.pi / 2, 19.5, 40, 355, 709.7, 750, 1e9 + 0.5, 1e22, 1e160, 1e300]
    spans = [
        (sign * place - left * width, sign * place + width)
        for place in places
        for sign in (1, -1)
        for width in (0, 1e-13 * place, 1e-6, 0.01, 0.25, 2.0)
        for left in (0, 1)
    ]
    return np.array(spans).T[:, None]


def random_cells(rng, dimension, count=60):
    middle = rng.uniform(-2, 2, (dimension, count))
    radius = (
        10 ** rng.uniform(-4, 0, count) * rng.random((dimension, count)) * (rng.random(count) > 0.1)
    )
    return np.stack([middle - radius, middle + radius])


def expression(text):
    builder = Builder()
    scope = {name: builder.step("variable", parameter=i) for i, name in enumerate("xy")}
    program = builder.program([Parser(builder, scope, tokenise(text, scope)).number()])
    return lambda algebra, x: program.run(algebra, x)[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function(name):
    assert check(lambda algebra, x: algebra.function(x[0], name), awkward_intervals()) > 700


@pytest.mark.parametrize(
    "text",
    [
        "abs(x)",
        "x**2",
        "x**7",
        "x**1.5",
        "x**0.25",
        "clip(x, -1, 0.25)",
        "floor(x)",
        "sign(x)",
        "2*x if x <= 1 else 5 - x",
        "log(x) if x > 0.25 else 2*x",
    ],
)
def test_each_kink_and_power(text):
    assert check(expression(text), awkward_intervals()) > 700


@pytest.mark.parametrize("text", ["x*y", "x + y", "max(x, y)", "(x + 2**40) - 2**40 + 3*y"])
def test_each_operation_on_two_values(text):
    rng, spans = np.random.default_rng(1), awkward_intervals()
    pairs = np.concatenate([spans, spans[..., rng.permutation(spans.shape[2])]], axis=1)
    assert (
        check(expression(text), np.concatenate([pairs[..., ::3], random_cells(rng, 2)], axis=2))
        > 700
    )


@pytest.mark.parametrize("text", ["atan2(y, x)", "x*y if x < y and y < 1 else x - 2", "x % 0.75"])
def test_jumps_in_two_values(text):
    assert check(expression(text), random_cells(np.random.default_rng(5), 2, 400)) > 2000


def random_expression(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "(x - y)", "(1.5*x + 0.25)"])
    a, b = random_expression(rng, depth - 1), random_expression(rng, int(rng.integers(depth)))
    forms = [
        "({} + {})",
        "({} * {})",
        "({} / (2 + {}))",
        "min({}, {})",
        "sin({})",
        "exp({})",
        "{}**2",
    ]
    forms += ["sqrt(1 + {})", "atan({})", "abs({})", "(cos({}) * {})", "log(3 + {})"]
    return "(" + rng.choice(forms).format(a, b) + ")"


@pytest.mark.parametrize("seed", range(5))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    assert check(expression(random_expression(rng, 3)), random_cells(rng, 2)) > 100


@pytest.mark.parametrize(
    "activation", ["tanh", "relu", "sigmoid", "softplus", "elu", "silu", ["relu", "tanh"], MIXED]
)
def test_networks_on_curved_inputs(activation):
    rng = np.random.default_rng(2)
    document = {"barrier": random_network(rng, [2, 6, 5, 1], activation)}
    network = candidate_for(shrinking(), document).barrier.network

    def function(algebra, x, network):
        return algebra.network(network, [algebra.multiply(*x), algebra.absolute(x[1])])[0]

    assert check(function, random_cells(rng, 2, 150), network) == 7 * 150


def test_one_unit_has_no_slack_to_hide_in():
    network = Network(
        "tanh",
        tuple((np.array([[w]]), np.array([b])) for w, b in [(1.0, 0.0), (2.0, -0.5), (1.0, 0.0)]),
    )
    cells = random_cells(np.random.default_rng(3), 1, 400)
    assert check(lambda algebra, x, network: algebra.network(network, x)[0], cells, network)


def test_a_square_beside_a_unit_that_passes_its_input_on():
    layers = (np.array([[1.0], [2.0]]), np.array([0.5, -1.0])), (np.ones((1, 2)), np.zeros(1))
    cells, network = random_cells(np.random.default_rng(3), 1), Network("identity:1 square", layers)
    assert check(lambda algebra, x, network: algebra.network(network, x)[0], cells, network)


def test_a_linear_layer_passes_on_the_remainder_of_its_input():
    network = Network("tanh", ((np.array([[-3.0]]), np.zeros(1)),))

    def function(algebra, x, network):
        return algebra.network(network, [algebra.absolute(x[0])])[0]

    assert check(function, np.array([[[-1.0, -0.1]], [[1.0, 0.5]]]), network) == 14


def test_a_network_whose_sums_cancel():
    big = np.array([[1e15, -1e15], [1.0, 1e-310]])
    network = Network(
        "tanh", ((big, np.array([0.1, 0.0])), (np.array([[1.0, 1.0]]), np.array([1e-3])))
    )
    x = np.random.default_rng(4).uniform(-1, 1, 40)
    points = np.stack([x, np.nextafter(x, 1)])
    assert check(
        lambda algebra, x, network: algebra.network(network, x)[0],
        np.stack([points, points]),
        network,
    )


@pytest.mark.parametrize(
    "text",
    [
        "tanh(1/x)",
        "0*log(x)",
        "min(sqrt(x), 1)",
        "atan(exp(1000*(x + 1)))",
        "1 if log(x) > 0 else 2",
        "1 if x > 0.4 else log(x)",
        "floor(1/x)",
        "solve([[x]], [0])[0]",
        "asin(3*x)",
        "sqrt(x)**0",
    ],
)
def test_nothing_hides_a_value_that_is_undefined_or_overflows(text):
    ranges, points, dual, _, tightest = all_bounds(expression(text), np.array([[[-0.5]], [[0.5]]]))
    assert np.isnan([ranges.high, points.high, dual.value.high, tightest.high]).all()


@pytest.mark.parametrize(
    "weights", [(1e60, 1e-308, 1e248), (1e308, 1e-154, 1e-154), (1e-160, 1e-160, 1e300)]
)
def test_weights_at_the_ends_of_the_float_range(weights):
    network = Network("relu", tuple((np.array([[w]]), np.zeros(1)) for w in weights))
    cells = np.array([[[0.1, 1.0]], [[0.5, 1.0]]])
    bounds = all_bounds(lambda algebra, x, network: algebra.network(network, x)[0], cells, network)
    truth = float(math.prod(map(Fraction, weights))) * cells[1, 0]
    for bound in (*bounds[:2], bounds[2].value, bounds[-1]):
        assert not (bound.high < truth).any()


def test_tiny_constants_are_not_multiplied_together():
    assert check(
        expression("exp(x) * 2**-60 * 1e-160 * 1e-160 * 1e20"), np.array([[[690.0]], [[690.01]]])
    )


@pytest.mark.parametrize(
    ("text", "x", "truth"),
    [
        ("x**(1.5 + sin(1e60*pi + 1))", 2.0, 2 ** (1.5 + math.sin(1))),
        ("(x + sin(1e60*pi + 1)) * (x + sin(1e60*pi - 1))", 0.0, -(math.sin(1) ** 2)),
        ("x + sin(sin(1e60*pi + 1)*1e-385 + 1e-400*2e-22)*1e300*1e85", 0.0, math.sin(1)),
    ],
)
def test_a_constant_that_is_known_only_roughly_is_not_taken_for_one_number(text, x, truth):
    tightest = all_bounds(expression(text), np.full((2, 1, 1), x))[-1]
    assert tightest.low <= truth <= tightest.high


def test_the_norm_of_a_state_is_defined_at_the_origin():
    ranges, *_, tightest = all_bounds(
        expression("sqrt(x**2 + y**2)"), np.array([[[-3.0], [0]], [[3], [4]]])
    )
    assert ranges.low == 0 and 5 <= ranges.high < 5.001 and tightest.high < 5.001


def test_the_remainder_falls_with_the_cube_of_the_size():
    cells = np.array([[[1 - r for r in (0.1, 0.01)]] * 2, [[1 + r for r in (0.1, 0.01)]] * 2])
    coarse, fine = all_bounds(expression("sin(x*y) / y"), cells)[3][0].remainder
    assert coarse / fine > 700


def test_the_reference_notices_a_bound_that_is_too_tight():
    cells = random_cells(np.random.default_rng(0), 2)
    bounds = all_bounds(expression("x*y"), cells)
    with pytest.raises(AssertionError):
        assert_sound(lambda x: x[0] * x[1] + arb(1e-9), bounds, cells, np.random.default_rng(0))
