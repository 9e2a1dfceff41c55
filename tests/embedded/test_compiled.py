"""The C file, called from Python."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cegis
from cegis.support.files import cache_folder
from tests.runtime.builders import made_up

X = np.array([0, 0.4, 2, 3, 3.9, 4.01, 9, np.nan])[:, None]


def test_it_gives_the_certificates_answers_in_the_same_shapes(line):
    ours, theirs = cegis.CompiledFilter(line), cegis.Certificate.load(line)
    for x, wanted in (
        (X, [1]),
        (X[::-1][:6].reshape(2, 3, 1), np.ones((3, 1))),
        (X[:0], 1),
        ([3], 1),
        ([3], [1]),
    ):
        found, expected = (
            [*f.filter_with_status(x, wanted), f.barrier(x), f.contains(x), f.control(x)]
            for f in (ours, theirs)
        )
        for a, b in zip(found, expected, strict=True):
            assert (type(a), a.dtype, a.shape) == (type(b), b.dtype, b.shape)
            np.testing.assert_allclose(a, b, atol=1e-9)
    with pytest.raises(cegis.FilterError, match=r"x = 4\.01 is outside"):
        ours.filter(X[:6], [1])
    for x, message in (([1, 2], "last axis"), ("a", "array of numbers"), (X[:3], "batches")):
        with pytest.raises(cegis.InputError, match=message):
            ours.filter(x, X[:2])
    with pytest.raises(cegis.InputError, match="under jit"):
        jax.jit(ours.filter)(X, X)


def test_each_row_of_a_guard_has_a_memory_and_so_has_a_copy(line):
    guard = cegis.CompiledFilter(line).guard()
    guard.filter_with_status(X[[2, 5]], [0])
    for other in (copy.copy(guard), pickle.loads(pickle.dumps(guard))):
        other.filter_with_status(X[[5, 2]], [0])
        assert (guard._memory[:, 0].tolist(), other._memory[:, 0].tolist()) == ([1, 0], [0, 1])
    assert guard.filter([2], [0]) == 0 and guard._memory[0] == 1
    with pytest.raises(cegis.InputError):
        guard.filter([2, 2], [0])
    assert not guard._memory.any()


def test_it_loads_no_jax_and_needs_no_compiler_once_cached(monkeypatch):
    made_up("0.5*x + u", {"u": [-1, 1]})
    script = "import cegis, sys; f = cegis.CompiledFilter('made_up.json'); "
    script += "assert f.filter([0], [0.5]) == 0.5 and not {'jax', 'pydantic'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", script], check=True)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert cegis.CompiledFilter("made_up.json").contains([0.5])
    made_up("0.4*x + u", {"u": [-1, 1]})
    with pytest.raises(cegis.ResourceError, match="no C compiler 'no-such-compiler'"):
        cegis.CompiledFilter("made_up.json")
    monkeypatch.setenv("CC", "cc -ffast-math")
    with pytest.raises(cegis.ResourceError, match="unsafe with -ffast-math"):
        cegis.CompiledFilter("made_up.json")


def test_a_cache_that_is_damaged_or_cannot_be_written_only_costs_time(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "cache")
    certificate = made_up("0.5*x", {})
    cegis.CompiledFilter(certificate)
    (library,) = cache_folder().rglob("*.so")
    start = library.read_bytes()[:3000]
    library.unlink()  # this process has it mapped
    library.write_bytes(start)
    assert cegis.CompiledFilter(certificate).barrier([0.25]) == -0.75
    assert library.stat().st_size > 3000
    monkeypatch.setenv("XDG_CACHE_HOME", "made_up.json")
    with pytest.raises(cegis.InputError, match="no inputs"):
        cegis.CompiledFilter(certificate).filter([0], [])


def test_a_bad_certificate_is_named():
    Path("bad.json").write_text("{")
    with pytest.raises(cegis.InputError, match=r"^bad\.json:1: is not valid JSON"):
        cegis.CompiledFilter("bad.json")
    with pytest.raises(cegis.InputError, match="Expected a certificate"):
        cegis.CompiledFilter(None)
