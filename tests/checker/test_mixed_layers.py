"""Layers whose neurons have different activations, in each of the checker's arithmetics."""

import random

import numpy as np
import pytest
from flint import arb

from cegis.checker.budget import precision
from cegis.checker.network import Network
from tests.checker import test_batches, test_enclosures, test_tubes
from tests.checker.builders import random_network

MIXED = ["identity:2 square:1 tanh", "identity:1 normaliser:1 square"]
EACH = [["identity", "identity", "square", "tanh"], ["identity", "normaliser", "square"]]


def described(seed):
    return random_network(random.Random(seed), MIXED, (2, 4, 3, 1))


def truth(description, values):
    for names, layer in zip([["identity"] * 2, *EACH], description["layers"], strict=True):
        values = [test_enclosures.TRUE[name](x) for name, x in zip(names, values, strict=True)]
        rows = zip(layer["weight"], layer["bias"], strict=True)
        values = [sum(map(arb.__mul__, values, row)) + bias for row, bias in rows]
    return values[0]


@pytest.mark.parametrize("scale", [0.01, 0.3, 2])
def test_models_in_arb(scale):
    rng = random.Random(0)
    for description in map(described, range(20)):
        network = Network(description, 2, 1)
        pairs = (test_enclosures.random_model(rng, scale) for _ in range(2))
        inputs, truths = zip(*pairs, strict=True)
        (model,), _ = network.over(inputs)
        assert model.constant.is_finite()
        for point in test_enclosures.points(rng):
            x = [test_enclosures.value_at(edge, point) for edge in truths]
            value = truth(description, x)
            assert test_enclosures.value_at(model, point).overlaps(value)
            assert network.at(x)[0].overlaps(value)


@pytest.mark.parametrize("scale", [0.01, 0.3])
def test_models_in_batches(scale):
    rng, description = np.random.default_rng(0), described(0)
    inputs, truths = zip(*(test_batches.random_batch(rng, scale) for _ in range(2)), strict=True)
    (model,), _ = Network(description, 2, 1).over(inputs)
    assert np.isfinite(model.error).all()
    for cell, point in test_batches.places():
        value = truth(description, [edge(cell, point) for edge in truths])
        assert test_batches.holds(model, cell, point, value)


def test_forms():
    with precision(256), np.errstate(all="ignore"):
        forms, points = test_tubes.samples(np.random.default_rng(3), 2)
        (form,), _ = Network(described(0), 2, 1).over(forms)
        assert np.isfinite(form.error).all()
        for cell, t, x in points:
            test_tubes.assert_holds(form, cell, t, truth(described(0), x))


@pytest.mark.parametrize("text", ["identity:4 tanh", "identity:0 tanh", "tanh:2", "exp:1 tanh", ""])
def test_runs_that_do_not_fit_are_refused(text):
    with pytest.raises(ValueError, match="unknown activation"):
        Network(random_network(random.Random(0), text, (2, 4, 1)), 2, 1)
