import pytest

from tests.fuzz import READERS, outcome


@pytest.mark.parametrize("reader", READERS)
def test_damaged_input_is_read_or_refused(reader):
    assert {outcome(reader, seed) for seed in range(60)} == {"accepted", "refused"}
