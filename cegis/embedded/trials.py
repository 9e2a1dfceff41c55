"""Flights of the filter in JAX, in a board's precision. No promise rests on them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.certificate import Certificate
from cegis.runtime.export import budgeted, in_world, memory_length
from cegis.runtime.status import FilterStatus
from cegis.runtime.tube_search import MOST_TUBES
from cegis.runtime.world import World
from cegis.support.environment import STRICT_XLA, pinned
from cegis.system.model import Model
from cegis.system.sets import sample_set
from cegis.system.variables import Box

_BATCH, _POOLS = 32, 8
_OBSTACLES = 12
_PATIENCE = 2, 100  # steps for which a pilot holds a corner, on average


class Calls(NamedTuple):
    x: np.ndarray
    wanted: np.ndarray
    u: np.ndarray
    status: np.ndarray


def _by_rows(function: Callable[..., Array], dtype: np.dtype) -> Callable[..., np.ndarray]:
    """One row after another, in one size of batch: that compiles far sooner than under vmap."""
    rows = jax.jit(
        lambda *parts: jax.lax.map(lambda row: function(*row), parts), compiler_options=STRICT_XLA
    )

    def called(*vectors: np.ndarray) -> np.ndarray:
        given, count = [a.astype(dtype) for a in vectors], len(vectors[0])
        with pinned(), jax.enable_x64(dtype == np.float64):
            places = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
            return np.concatenate([rows(*(a[some] for a in given)) for some in places])[:count]

    return called


class Trials:
    """The set is that of `stored`, in doubles. The filter is that of `exported`, in `dtype`."""

    def __init__(self, stored: Certificate, exported: Certificate, dtype: np.dtype) -> None:
        self.world = _some_world(stored.problem.model)
        self.stored, self.model = stored, stored.problem.model.at(self.world.live)
        self.dtype, self._length, vector = (
            dtype,
            memory_length(exported._set),
            self.world.vector(np),
        )
        step, contains = budgeted(exported._set), in_world(stored._set, "contains")

        def packed(*row: Array) -> Array:
            found = step(*row, jnp.asarray(vector.astype(dtype)), jnp.int32(MOST_TUBES))
            memory = jnp.append(found["memory"], jnp.zeros(1, dtype))[: self._length]
            return jnp.concatenate([found["u"], found["status"][None].astype(dtype), memory])

        self._search = _by_rows(packed, dtype)
        self.contains = _by_rows(lambda x: contains(x, jnp.asarray(vector)), np.dtype(float))

    def members(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Up to so many states of the set: uniform ones if it is large, and else roughly so."""
        box, found = self.model.states, []
        for _ in range(_POOLS):
            found.append((pool := box.sample(rng, 2 * count))[self.contains(pool)])
            if sum(map(len, found)) >= count:
                return np.vstack(found)[:count]

        def height(x: np.ndarray) -> np.ndarray:
            return self.stored.candidate.height(np, x.T) - self.stored.claim.level

        if len(home := sample_set(height, box, rng, count)):
            found.append(home[self.contains(home)])
        return np.vstack(found)[:count]

    def answers(self, x: np.ndarray, wanted: np.ndarray) -> Calls:
        """With no memory."""
        return self._stepped(x, wanted, np.zeros((len(x), self._length)))[0]

    def _stepped(
        self, x: np.ndarray, wanted: np.ndarray, memory: np.ndarray
    ) -> tuple[Calls, np.ndarray]:
        packed, count = self._search(x, wanted, memory), len(self.model.inputs)
        u, status, memory = np.split(packed, [count, count + 1], axis=1)
        return Calls(
            x.astype(self.dtype), wanted.astype(self.dtype), u, status[:, 0].astype(int)
        ), memory

    def flown(self, start: np.ndarray, steps: int, rng: np.random.Generator) -> Calls:
        """By step and flight. The pilot and the noise hold corners, and the filter has a memory.

        A flight begins again when nothing is promised any more.
        """
        model, x, found = self.model, start, []
        memory, (low, high) = np.zeros((len(x), self._length)), model.states.outer
        errors = Box.of(model.states.names, np.outer([-1, 1], model.error_sizes))
        held = (_corners(box, len(x), rng) for box in (model.inputs, model.disturbances, errors))
        for _, wanted, w, error in zip(range(steps), *held, strict=False):
            calls, memory = self._stepped(x + error, wanted, memory)
            x = model.next_states(x, calls.u.astype(float), w)
            going = (calls.status < FilterStatus.OUTSIDE) & (model.assumed(np, list(x.T)) <= 0)
            going = (going & ((low <= x) & (x <= high)).all(1))[:, None]
            x, memory = np.where(going, x, start), memory * going
            found.append(calls)
        return Calls(*map(np.stack, zip(*found, strict=True)))


def _some_world(model: Model) -> World:
    """The middle of the live ranges, and small balls where the robot may be. Every other one may
    move, if the problem allows that."""
    if (stated := model.obstacles) is None:
        return World(model.live.middle, np.zeros((0, 0)), 0.0)
    x = model.states.sample(np.random.default_rng(0), 256)
    centres = np.array(np.broadcast_arrays(*stated.position.run(Floats(np), list(x.T)), x[:, 0]))[
        :-1
    ].T
    count, radius = min(stated.most, _OBSTACLES), 0.01 * np.ptp(centres, axis=0).max()
    speed = 0.1 * radius / float(model.dynamics.dt) * bool(stated.harmless)
    rows = np.zeros((stated.most, stated.columns))
    rows[:count] = [[*centres[k], radius, k % 2 * speed] for k in range(count)]
    return World(model.live.middle, np.nan_to_num(rows), float(count))


def _corners(box: Box, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    is_low, patience = rng.random((count, len(box))) < 0.5, np.geomspace(*_PATIENCE, count)
    while True:
        yield np.where(is_low, *box.inner)
        is_low = is_low ^ (rng.random(is_low.shape) < 1 / patience[:, None])
