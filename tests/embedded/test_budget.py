"""A cap on the tubes of a call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis import FilterStatus
from cegis.runtime import tube_search
from cegis.runtime.export import budgeted
from cegis.support.environment import pinned


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.parametrize("tubes", [1, 2])
def test_a_capped_filter_leaves_home_and_keeps_the_set(line, tubes, float32):
    guard = cegis.CompiledFilter(line, float32=float32, tubes=tubes).guard()
    x, furthest = np.linspace(-3.9, 3.9, 21)[:, None], 0
    for _ in range(40):
        x = 1.25 * x + guard.filter(x, np.where(x < 0, -1, 1))
        furthest = np.maximum(furthest, abs(x))
    assert 3.2 < furthest.min() <= furthest.max() < 4


def test_no_call_proves_more_tubes_than_its_cap_and_the_last_is_the_backups(line, monkeypatch):
    """Here only the backup's own tube passes, which is the worst case."""
    tried = []

    def arrival(tubes, box, wanted, room, u):
        jax.debug.callback(lambda wanted: tried.append(bool(wanted)), wanted)
        return jnp.where(wanted & (room == 0), 4, tube_search.NEVER).astype(jnp.int32)

    monkeypatch.setattr(tube_search, "arrival", arrival)
    with pinned():
        step, counts = jax.jit(budgeted(cegis.Certificate.load(line)._set)), []
        for memory in ([0.0, 0.0, 0.0], [1.0, 2.0, 0.1]):
            for cap in (-1, 1, 2, 3, tube_search.MOST_TUBES, 99):
                tried.clear()
                found = step(np.array([2.0]), np.ones(1), np.array(memory), np.zeros(0), cap)
                assert (found["status"], found["u"]) == (FilterStatus.FALLBACK, -1)
                jax.effects_barrier()
                counts.append(sum(tried))
    assert counts == [1, 1, 2, 3, 5, 5, 1, 1, 2, 3, 4, 4]


def test_a_cap_must_be_a_count(line):
    for tubes in (0, 1.5, "2"):
        with pytest.raises(cegis.InputError, match="whole number"):
            cegis.CompiledFilter(line, tubes=tubes)
