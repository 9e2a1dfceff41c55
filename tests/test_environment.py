"""No setting of the environment, or of the caller's process, changes a verdict."""

import json
import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import cegis
from cegis.arithmetic.bounds import compiled
from tests.checker.builders import line, network
from tests.support import EASY, QUICK, command, diamond, shrinking


def certify_a_false_claim(**environment):
    """S is [-1, 1], through weights that half precision would round to another set."""
    document = line("0.1*x", safe="abs(x) <= 0.1", unsafe="0.69 <= x <= 0.71")
    hidden = [[1.0], [-1.0], *[[1.0], [-1.0]] * 2], [1000.3, 1000.3, 0, 0, 0, 0]
    barrier = network("relu", hidden, ([[1, 1, 0.5, 0.5, 0.5, 0.5]], [-2001.6]))
    Path("p.json").write_text(json.dumps(document["problem"]))
    Path("c.json").write_text(json.dumps({"barrier": barrier}))
    arguments = "certify", "p.json", "c.json", "--method", "adaptive", "--set", "report=false"
    return command(*arguments, env=os.environ | environment)


@pytest.mark.parametrize(
    "environment",
    [
        {"JAX_DEFAULT_MATMUL_PRECISION": "BF16_BF16_F32", "JAX_DEBUG_NANS": "1"},
        {"XLA_FLAGS": "--xla_cpu_enable_fast_math=true", "JAX_NUMPY_RANK_PROMOTION": "raise"},
    ],
)
def test_settings_are_pinned(environment):
    run = certify_a_false_claim(**environment)
    assert run.returncode == 1 and "`unsafe` fails" in run.stdout


@pytest.mark.parametrize(
    "environment",
    [{"JAX_PLATFORMS": "cuda"}, {"XLA_FLAGS": "--xla_allow_excess_precision=true"}],
)
def test_what_cannot_be_pinned_is_refused(environment):
    run = certify_a_false_claim(**environment)
    assert run.returncode == 4 and "Traceback" not in run.stderr
    assert next(iter(environment)) in run.stderr


def test_the_settings_of_the_caller_are_set_aside():
    with jax.debug_nans(True), jax.disable_jit(True), np.errstate(all="raise"):
        result = cegis.certify(shrinking(), diamond(), method="adaptive", **QUICK)
    assert result.verdict == "certified"


def test_the_probe_sees_coarse_matrix_products(monkeypatch):
    options = compiled.options(False)
    assert compiled.computes_correctly(options)
    settings = "cegis.support.environment._JAX_SETTINGS"
    monkeypatch.setattr(settings, {"enable_x64": True, "default_matmul_precision": "F32_F32_F32"})
    assert not compiled.computes_correctly(options)


def test_the_time_limit_ends_a_step_that_never_looks_at_the_clock(monkeypatch):
    ended = []

    def compiles_for_long(*_):
        time.sleep(8)
        ended.append(True)
        raise SystemExit

    monkeypatch.setattr("cegis.learn.adam.fresh_optimiser", compiles_for_long)
    result = cegis.run(EASY, time_limit=3, barrier="network", **QUICK)
    assert "time limit" in result.reason and not ended
