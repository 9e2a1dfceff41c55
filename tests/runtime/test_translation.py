"""JAX programs and their translations to C give the same numbers, NaN included."""

import ctypes
import os
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.arithmetic.c.source import Source
from cegis.arithmetic.c.translate import c_function
from cegis.arithmetic.loops import bounded_loop
from cegis.support.environment import pinned

TABLE = np.arange(18.0).reshape(3, 6) - 7
WIDE = np.arange(6 * 27.0).reshape(6, 27) % 5


def swapping(x):
    def turn(state):
        count, a, b = state
        return count + 1, b[::-1], a + b

    return jnp.concatenate(bounded_loop(3, lambda s: s[0] < 3, turn, (0, x[:3], x[3:]))[1:])


def sorting(x):
    rows = jnp.nan_to_num(x).reshape(2, 3)
    return jnp.take_along_axis(rows, jnp.argsort(rows[0])[None], axis=1, mode="clip").ravel()


@jax.jit
def long(x, factor):
    for _ in range(40):
        x = jnp.cos(x[::-1]) * factor / 4
    return x, x.sum()


def invariant(x):
    """`kept` is last named early in the loop, and must outlive the arrays that follow."""
    kept = jnp.concatenate([x[3:], x[:3]])

    def turn(a, _):
        a = jnp.concatenate([a[1:] + kept[1:], kept[:1]])
        return jnp.concatenate([a[2:], a[:2]]).cumsum(), None

    return jax.lax.scan(turn, x, length=3)[0]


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
    "long_sums": lambda x: jnp.append(WIDE @ (WIDE.T @ x), jnp.vdot(WIDE, x[:, None] * WIDE)),
    "whole_powers": lambda x: jnp.concatenate([x**7, x**-2, x**-1, x**1]),
    "integers": lambda x: 1.0 * jnp.append(abs(x.astype(int)), x.astype(int).max()),
    "running_sums": lambda x: jnp.append(x.cumsum(), jax.lax.cumsum(x, reverse=True)),
    "update": lambda x: jax.lax.dynamic_update_slice(x, -x[:2], (x.argmax(),)),
    "cases": lambda x: jax.lax.switch(x.argmin(), [jnp.sin, jnp.round, jnp.negative], x),
    "backwards": lambda x: jax.lax.scan(lambda a, b: (a - b, a), x[0], x, reverse=True)[1],
    "narrowed": lambda x: jax.lax.reduce_precision(x / 3, 8, 23),
    "repeats": lambda x: jnp.concatenate([1 / (x * 0.0), 1 / (x * -0.0), x[:3] + 1, x[3:] + 1]),
    "calls": lambda x: long(x, x[0])[0] + long(-x, x[1])[0] + long(TABLE[0], x[2])[1],
    "tiles": lambda x: jnp.tile(x.reshape(2, 1, 3), (2, 3, 2)).ravel(),
    "invariant": invariant,
}


def test_each_program():
    code, rng = Source(), np.random.default_rng(0)
    x = rng.choice([-2, -1.5, 0, 0.25, 1, 3, np.nan], (60, 6), p=[0.16] * 6 + [0.04])
    with pinned():
        for name, f in PROGRAMS.items():
            c_function(code, name, lambda x, f=f: {"y": f(x)}, {"x": (6,)})
        expected = {name: np.array(jax.jit(jax.vmap(f))(x)) for name, f in PROGRAMS.items()}
    source = "#include <limits.h>\n#include <math.h>\n" + code.text().replace("P_PART void", "void")
    command = ["cc", "-std=c99", "-shared", "-fPIC", "-xc", "-", "-o", "f.so", "-lm"]
    subprocess.run(command, input=source, text=True, check=True)
    for name, answers in expected.items():
        reals, ints = code.frames[name]
        for row, answer in zip(x, answers, strict=True):
            vectors = np.full(reals + 1, np.nan), np.full(ints + 1, -9), row, np.zeros_like(answer)
            getattr(ctypes.CDLL(os.path.abspath("f.so")), name)(*(a.ctypes for a in vectors))
            assert vectors[-1] == pytest.approx(answer, rel=1e-13, nan_ok=True), (name, row)
            assert np.isnan(vectors[0][-1])


def test_an_operation_without_a_translation_is_named():
    with pinned(), pytest.raises(cegis.ResourceError, match="'erf'"):
        c_function(Source(), "f", lambda x: {"y": jax.scipy.special.erf(x)}, {"x": (1,)})
