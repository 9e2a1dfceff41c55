"""JAX programs and their translations to C give the same numbers, NaN included."""

import ctypes
import os
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.arithmetic.c.source import PRELUDE, Source
from cegis.arithmetic.c.translate import c_function
from cegis.support.environment import pinned

TABLE = np.arange(18.0).reshape(3, 6) - 7


def swapping(x):
    def turn(state):
        count, a, b = state
        return count + 1, b[::-1], a + b

    return jnp.concatenate(jax.lax.while_loop(lambda s: s[0] < 3, turn, (0, x[:3], x[3:]))[1:])


def sorting(x):
    rows = jnp.nan_to_num(x).reshape(2, 3)
    return jnp.take_along_axis(rows, jnp.argsort(rows[0])[None], axis=1, mode="clip").ravel()


PROGRAMS = {
    "extremes": lambda x: jnp.stack(
        [x.max(), x.min(), jnp.maximum(x[0], x[1]), jnp.minimum(x[0], x[1])]
    ),
    "places": lambda x: jnp.stack([x.argmax(), x.argmin()]) * 1.0,
    "comparisons": lambda x: (
        jnp.concatenate([x < 0, x <= 0, x == 0, ~(x >= 0), jnp.isfinite(x)]) * 1.0
    ),
    "products": lambda x: jnp.concatenate(
        [TABLE @ x, (x.reshape(2, 3).T @ x.reshape(2, 3)).ravel()]
    ),
    "powers": lambda x: x**2 + x**3 + jnp.tanh(x) + jnp.tanh(1e-3 * x),
    "loop": swapping,
    "scan": lambda x: jax.lax.scan(lambda a, b: (a * b + 1, a), x[0], x[1:])[1],
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x[1:], lambda: -x[:-1]),
    "sorting": sorting,
}


def test_each_program():
    code, rng = Source(), np.random.default_rng(0)
    x = rng.choice([-2, -1.5, 0, 0.25, 1, 3, np.nan], (60, 6), p=[0.16] * 6 + [0.04])
    with pinned():
        texts = [
            c_function(
                code,
                f"void {name}(const double *x, double *y)",
                lambda x, f=f: {"y": f(x)},
                {"x": 6},
            )
            for name, f in PROGRAMS.items()
        ]
        expected = {name: np.array(jax.jit(jax.vmap(f))(x)) for name, f in PROGRAMS.items()}
    source = "\n".join(
        ["#include <math.h>", PRELUDE, *(t for _, t in code.tables.values()), *texts]
    )
    command = ["cc", "-std=c99", "-shared", "-fPIC", "-xc", "-", "-o", "f.so", "-lm"]
    subprocess.run(command, input=source, text=True, check=True)
    for name, answers in expected.items():
        for row, answer in zip(x, answers, strict=True):
            getattr(ctypes.CDLL(os.path.abspath("f.so")), name)(
                row.ctypes, (y := np.zeros_like(answer)).ctypes
            )
            assert y == pytest.approx(answer, rel=1e-13, nan_ok=True), (name, row)


def test_an_operation_without_a_translation_is_named():
    with pinned(), pytest.raises(cegis.ResourceError, match="'erf'"):
        c_function(Source(), "void f()", lambda x: {"y": jax.scipy.special.erf(x)}, {"x": 1})
