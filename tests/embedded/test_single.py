"""The filter in float32, judged in doubles."""

from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from tests.runtime.builders import made_up
from tests.runtime.test_filter import filtered_in_float32
from tests.runtime.test_promises import far_from_the_origin
from tests.tubes.builders import on_a_line


def test_no_input_passes_that_a_rounding_would_make_unsafe(line):
    """From 4 on nothing comes home. The true states lie between the floats that are given."""
    single, rng = cegis.CompiledFilter(line, float32=True), np.random.default_rng(0)
    x = rng.uniform(2.4, 3.9, (3000, 1))
    wanted = 4 - 1.25 * x + rng.choice([-1, 1], x.shape) * 10 ** rng.uniform(-9, -1, x.shape)
    u, status = single.filter_with_status(x, wanted)
    assert {*status} == {FilterStatus.UNCHANGED, FilterStatus.ADJUSTED}
    assert (1.25 * x + u < 4).all() and (u == u.astype(np.float32)).all()
    assert single.contains([[3.99], [4.0], [np.nan]]).tolist() == [True, False, False]


def test_a_step_that_cancels_is_checked_with_its_rounding():
    certificate = made_up("(0.5*x + 100) + u - 100", {"u": [-1, 1]})
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 0.9, (3000, 1))
    wanted = 1 - 0.5 * x + rng.choice([-1, 1], x.shape) * 10 ** rng.uniform(-9, -2, x.shape)
    u, status = cegis.CompiledFilter(certificate, float32=True).filter_with_status(x, wanted)
    assert (0.5 * x + u <= 1).all() and {*status} == {0, 1}


def test_a_set_that_single_precision_cannot_keep_is_refused():
    with pytest.raises(cegis.InputError, match="too coarse for 'x'"):
        cegis.export(far_from_the_origin(), "f.c", float32=True)
    cancelling = made_up("0.5*x + u + exp(16 + x) - exp(x + 16)", {"u": [-1, 1]})
    with pytest.raises(cegis.InputError, match=r"only \d+ of 512 states"):
        cegis.export(cancelling, "f.c", float32=True)
    assert not list(Path().glob("f.*"))


def test_a_set_that_is_lost_in_flight_is_refused():
    """Its edge is invariant with no room for any rounding, and the disturbance leads there."""
    tight = made_up("0.5*x + w + 0*u", {"u": [-1, 1]}, disturbances={"w": [-0.5, 0.5]})
    with pytest.raises(cegis.InputError, match="In flight it lost the state"):
        cegis.export(tight, "f.c", float32=True)


def test_in_home_a_check_and_not_the_proof_vouches_for_the_controller():
    """This home is false, and so fails as one may that only doubles can keep."""
    _, status = filtered_in_float32(on_a_line("9 * x + u"), np.array([[0.4]]), np.zeros((1, 1)))
    assert status == FilterStatus.OUTSIDE


def test_the_proof_of_safe_vouches_for_no_input():
    """Nothing brings 5 home, so only this false claim could vouch for it."""
    certificate = on_a_line(rounding=1e-3, safe="abs(x) <= 6")
    _, status = filtered_in_float32(certificate, np.array([[5.0]]), np.zeros((1, 1)))
    assert status == FilterStatus.OUTSIDE
