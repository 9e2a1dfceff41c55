"""Affine forms against Arb: in NumPy in double precision, and compiled in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

from cegis.arithmetic.affine import AffineForms
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Intervals
from cegis.arithmetic.network import Network
from tests.bounds.reference import precise
from tests.runtime.test_intervals import FORMULAS, Decimals
from tests.support import candidate_for, random_network, shrinking

COUNT = 60
MORE = ["x**3 - x*x*x", "x*y - y", "sigmoid(4*x)", "(x + y)**2 * sin(x - y)", "clip(3*x, -1, y)"]


def enclosed(function, truth, single=False, tight=False):
    """The forms that are finite. Each must hold the truth, wherever the deviations are."""
    rng, dtype = np.random.default_rng(0), np.float32 if single else np.float64
    centre = rng.uniform(-2, 2, (2, COUNT)).astype(dtype)
    generators = (rng.normal(size=(2, 3, COUNT)) * rng.choice([0, 1e-5, 0.02, 0.3], COUNT)).astype(
        dtype
    )
    radii = (np.abs(generators).sum(1) * (1 + 1e-6)).astype(dtype)

    def bound(xp, centre, generators, radii):
        on = AffineForms(
            Intervals(xp, SINGLE if single else DOUBLE), radii, generators if tight else None
        )
        form = function(on, [on.variable(c, k) for k, c in enumerate(centre)])
        return form, on.range(form)

    with np.errstate(all="ignore"):
        run = jax.jit(lambda *a: bound(jnp, *a)) if single else lambda *a: bound(np, *a)
        form, ends = jax.device_get(run(centre, generators, radii))
    known = np.flatnonzero(ends.low <= ends.high)
    with precise():
        for k in known:
            for t in rng.uniform(-2, 2, (6, 3)).clip(-1, 1).tolist():
                d = [
                    sum(arb(g) * s for g, s in zip(row, t, strict=True))
                    for row in generators[..., k].tolist()
                ]
                value = truth([c + move for c, move in zip(centre[:, k].tolist(), d, strict=True)])
                line = float(form.centre[k]) + sum(
                    s * move for s, move in zip(form.slopes[:, k].tolist(), d, strict=True)
                )
                assert value.is_finite() and not abs(value - line) > float(form.rest[k]), (
                    centre[:, k],
                    d,
                )
                assert not (value < float(ends.low[k]) or value > float(ends.high[k]))
    return known, form, radii


def formula(text):
    field = shrinking(text).model.dynamics.programs[0]
    return lambda on, x: field.run(on, x)[0], lambda x: field.run(Decimals(), x)[0]


@pytest.mark.parametrize("text", [*FORMULAS, *MORE])
def test_each_operation(text):
    for tight in (False, True):
        assert len(enclosed(*formula(text), tight=tight)[0]) > 15


@pytest.mark.parametrize("text", ["0.1*x*y + (x + 1e4) - 1e4", "tanh(x) + cos(y) / (3 + abs(x))"])
def test_in_single_precision(text):
    assert len(enclosed(*formula(text), single=True)[0]) > 50


def test_the_rest_is_of_second_order():
    _, form, radii = enclosed(*formula("sin(x) * y + 1 / (4 + x)"))
    assert (form.rest <= 2 * radii.max(0) ** 2 + 1e-12).all()


@pytest.mark.parametrize(
    "activation", ["tanh", "relu", "elu", "silu", "identity:2 square:1 normaliser"]
)
def test_networks_and_the_largest_of_their_outputs(activation):
    layers = random_network(np.random.default_rng(1), [2, 5, 3])["layers"]
    network = Network(
        activation, tuple((np.array(a["weight"]), np.array(a["bias"])) for a in layers)
    )

    def highest(on, x):
        return on.largest(on.network(network, x))

    assert len(enclosed(highest, lambda x: highest(Decimals(), x), tight=True)[0]) == COUNT


def test_a_layer_whose_terms_cancel():
    network = Network.affine(np.array([[1e8, -1e8 + 0.1]]), np.zeros(1))
    enclosed(
        lambda on, x: on.network(network, [x[0], x[0]])[0],
        lambda x: Decimals().network(network, [x[0]] * 2)[0],
    )


def test_a_projection_onto_a_polytope():
    """That onto a + b <= 0.5 in a wide box has a closed form."""
    problem = shrinking(inputs={"a": [-9, 9], "b": [-9, 9]}, input_constraints=["a + b <= 0.5"])
    gain = {"kind": "linear", "gain": [[1, 0], [0, 1]], "offset": [0, 0], "Q": [[1, 0], [0, 1]]}
    barrier = random_network(np.random.default_rng(0), [2, 1])
    loop = candidate_for(problem, {"barrier": barrier, "controller": gain}).loop(problem.model)
    known, *_ = enclosed(
        lambda on, x: loop.control(on, x)[0], lambda x: x[0] - (x[0] + x[1] - 0.5).max(0) / 2
    )
    assert len(known) == COUNT
