"""Single cells on which a claim fails narrowly. A search might refute it before they are met."""

import pytest
from flint import fmpq

from cegis.checker.cells import Cell
from cegis.checker.certificate import Certificate
from cegis.checker.intervals import Interval, exactly
from cegis.checker.system import System

from .builders import line, network

SATURATING = {
    "inputs": {"u": [0, 1]},
    "controller": network("tanh", ([[-1.0]], [0.5])) | {"Q": [[1.0]]},
}


@pytest.mark.parametrize(
    ("claim", "low", "high", "holds", "fails"),
    [
        ("unsafe", "1", "2", line(unsafe="x < 1"), line(unsafe="x <= 1")),
        ("unsafe", "1/2", "1", line(unsafe="not x <= 1"), line(unsafe="not x < 1")),
        ("safe", "1", "2", line(safe="x < 1"), line(safe="x < 1.001")),
        ("decay", "1/8", "1/4", line("0.7", level=-0.25), line("0.8", level=-0.25)),
        ("decay", "1/4", "3/4", line("0.74 + u", **SATURATING), line("0.76 + u", **SATURATING)),
        ("decay", "1/8", "1/4", line("0.5", alpha_bar=0.5), line("0.6", alpha_bar=0.5)),
        ("box", "1/2", "1", line("2 * x"), line("2 * x + 1e-40")),
    ],
)
def test_a_cell_stays_open_just_when_its_claim_fails(claim, low, high, holds, fails):
    sides = [Interval(fmpq(low), fmpq(high))]
    assert Cell(Certificate(holds), sides).open_claims([claim]) == ()
    assert Cell(Certificate(fails), sides).open_claims([claim]) == (claim,)


def test_a_point_within_the_enclosure_of_an_irrational_limit_is_neither_in_nor_out():
    limits = System(line(states={"x": [0, "pi"]})["problem"]).states
    for end in limits.ends[0][1]:
        nudged = (end + sum(limits.ends[0][1]) / 2) / 2
        assert not limits.contain([Interval(nudged, nudged)])
        assert not limits.exclude([Interval(nudged, nudged)])
    assert limits.contain([exactly(3.14)]) and limits.exclude([exactly(3.15)])
