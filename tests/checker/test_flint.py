"""What the checker takes for granted of python-flint."""

import operator

import pytest
from flint import arb, arb_mat, ctx, fmpq

NAN, WIDE = arb("nan"), arb(0, 1)


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge])
@pytest.mark.parametrize("ball", [NAN, NAN.upper(), WIDE, arb(0, NAN), arb(0, arb("inf"))])
def test_a_comparison_is_true_only_if_it_is_certain(ball, compare):
    assert not compare(ball, 0)


def test_nothing_turns_an_undefined_value_into_a_finite_one():
    product = (arb_mat([[0]]) * arb_mat([[NAN]]))[0, 0]
    undefined = [1 / WIDE, WIDE.log(), WIDE.sqrt(), WIDE.rsqrt(), (WIDE + 1).tan(), product]
    undefined += [NAN * 0, NAN.max(arb(0)), NAN.min(arb(0)), NAN.union(arb(0)), abs(NAN)]
    assert not any(ball.is_finite() for ball in undefined)


def test_a_radius_is_added_to_the_ball_that_it_is_given_with():
    assert arb(arb(0, 1), arb(1, 1)).contains(arb(3))


def test_doubles_are_exact_and_ends_are_rounded_outward():
    with ctx.workprec(10):
        third, tenth = arb(fmpq(1, 3)), arb(0.1)
        assert third.lower().fmpq() < fmpq(1, 3) < third.upper().fmpq()
        assert third.abs_lower().fmpq() < fmpq(1, 3) < third.abs_upper().fmpq()
        assert tenth.is_exact() and tenth.fmpq() == fmpq(*(0.1).as_integer_ratio())
