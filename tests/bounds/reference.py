"""The closed loop at single points in Arb, as the truth that bounds are held against."""

from collections import namedtuple

import numpy as np
from flint import arb, ctx

from cegis.arithmetic.algebra import Algebra
from cegis.arithmetic.network import runs_of

PRECISION = 300


def precise():
    return ctx.workprec(PRECISION)


class Balls(Algebra):
    def constant(self, like, number):
        return arb(number.value)

    def negate(self, a):
        return -a

    def add(self, a, b):
        return a + b

    def multiply(self, a, b):
        return a * b

    def maximum(self, a, b):
        return a.max(b) if a.is_finite() and b.is_finite() else arb.nan()

    def branch(self, gate, a, b):
        return a if gate <= 0 else b if gate > 0 else a.union(b) + 0 * gate

    def floor(self, a):
        return a.floor()

    def power(self, a, exponent):
        return a**exponent

    def root(self, a, exponent):
        return a if a == 0 else (a.log() * exponent).exp()

    def function(self, a, name):
        if name == "reciprocal":
            return 1 / a
        if name == "relu":
            return a.max(0)
        if name == "sigmoid":
            return (1 + (a / 2).tanh()) / 2
        if name == "softplus":
            return a.max(0) + (-abs(a)).exp().log1p()
        if name == "elu":
            return a.max(0) + a.min(0).expm1()
        if name == "normaliser":
            return a.min(0) / 2 - 1 / (1 + a.max(0)).sqrt()
        if name in ("identity", "square"):
            return a * a if name == "square" else a
        if name == "silu":
            return a * self.function(a, "sigmoid")
        return getattr(a, name)()

    def network(self, network, x):
        for index, (weight, bias) in enumerate(network.layers):
            runs = runs_of(network.activation_before(index) if index else "identity")
            x = [self.function(z, name) for name, units in runs for z in list(x)[units]]
            x = [
                sum((w * z for w, z in zip(row, x, strict=True)), arb(b))
                for row, b in zip(weight.tolist(), bias.tolist(), strict=True)
            ]
        return x


Dual = namedtuple("Dual", "value gradient")


def points_in(low, high, rng):
    """Corners, the centre, and random points of one cell."""
    yield from (low, high, 0.5 * low + 0.5 * high)
    for _ in range(2):
        yield np.where(rng.random(len(low)) < 0.5, low, high)
        yield np.clip(low + rng.random(len(low)) * (high - low), low, high)


def assert_encloses(low, high, truth, what):
    """NaN says "unknown", which is always allowed; an undefined value must have it."""
    if np.isnan(low) or np.isnan(high):
        return 0
    assert truth.is_finite(), f"{what}: bounded by {low}, {high} where it is undefined"
    assert not (truth < float(low) or truth > float(high)), f"{what}: {truth} not in {low}, {high}"
    return 1


def assert_sound(function, bounds, cells, rng):
    """`bounds` holds a function's interval, point, dual and Taylor bounds on each cell."""
    ranges, points, dual, model, tightest = bounds
    known = 0
    with precise():
        for cell, (low, high) in enumerate(cells.transpose(2, 0, 1)):
            middle = low + 0.5 * (high - low)
            for point in points_in(low, high, rng):
                x, what = [arb(v) for v in point.tolist()], f"at {point} in {low}, {high}"
                truth = function(x)
                for name, bound in {
                    "interval": ranges,
                    "point": points,
                    "dual": dual.value,
                }.items():
                    assert_encloses(bound.low[cell], bound.high[cell], truth, f"{name} {what}")
                if assert_encloses(tightest.low[cell], tightest.high[cell], truth, f"range {what}"):
                    known += 1
                    _assert_model(model, cell, x, middle, truth, what)
                _assert_slopes(function, dual, cell, x, middle, truth, what)
    return known


def _assert_model(pair, cell, x, middle, truth, what):
    model, radii = pair
    t = [(z - m) / float(r) for z, m, r in zip(x, middle.tolist(), radii[:, cell], strict=True)]
    value = arb(float(model.centre[cell]))
    for i, ti in enumerate(t):
        value += float(model.linear[i, cell]) * ti
        value += sum(float(model.quadratic[i, j, cell]) * ti * tj for j, tj in enumerate(t))
    remainder = float(model.remainder[cell])
    assert not abs(truth - value) > remainder, f"model {what}: off by {truth - value} > {remainder}"


def _assert_slopes(function, dual, cell, x, middle, truth, what):
    """Chords towards the centre stay in the cell."""
    for axis, centre in enumerate(middle.tolist()):
        if x[axis] != centre and np.isfinite(dual.value.low[cell]):
            step = (centre - x[axis]) / 2**40
            chord = (function([*x[:axis], x[axis] + step, *x[axis + 1 :]]) - truth) / step
            low, high = dual.gradient.low[axis, cell], dual.gradient.high[axis, cell]
            assert_encloses(low, high, chord, f"slope {axis} {what}")
