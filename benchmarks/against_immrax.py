"""`decay` and `box` for the same candidates: our bounds against immrax's, both warm.

    pip install immrax==0.3.8
    python benchmarks/against_immrax.py [--seconds 30] PROBLEM CANDIDATE [PROBLEM CANDIDATE ...]

Both use our search, pool and batching; only the bounds differ. immrax gets the multipliers that
cancel h(f) against h, and a clip that it can differentiate. Its bounds are not rounded outward.
"""

import argparse
import time
from dataclasses import dataclass
from typing import Any

import immrax
import jax
import jax.numpy as jnp
import numpy as np
from measure import best_of, print_row

import cegis
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.bounds.compiled import in_batches
from cegis.candidate.claims import Claim
from cegis.candidate.loading import load_candidate
from cegis.prover import cells as geometry
from cegis.prover.adaptive import Adaptive
from cegis.prover.search import Searches, TimeUp
from cegis.prover.task import CLOSED, CellTest
from cegis.support.deadline import Deadline
from workers import open_pool

CLAIM = Claim(0.0, 0.8)
MULTIPLIERS = np.array([0.2, 0.9, 1.0])


def decider(model, candidate, inclusion):
    def network(layers, x):
        for index, (weight, bias) in enumerate(layers):
            x = jnp.asarray(weight) @ (jnp.tanh(x) if index else x) + bias
        return x

    def step(x, u):
        """On whole vectors, which XLA compiles far better here than scalars."""

        def field(state):
            variables = [vector[i] for vector in (state, u) for i in range(len(vector))]
            return jnp.array(model.dynamics.programs[0].run(Floats(jnp), variables))

        k1, dt = field(x), float(model.dynamics.dt)
        if model.dynamics.integrator != "rk4":
            return k1 if model.dynamics.integrator == "next" else x + dt * k1
        k2 = field(x + dt / 2 * k1)
        k3 = field(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + field(x + dt * k3))

    def outputs(x):
        low, high = model.inputs.inner
        free = candidate.controller.law.gain * network(candidate.controller.network.layers, x)
        u = jnp.minimum(jnp.maximum(free, low), high)
        image = step(x, u)
        now, then = (network(candidate.barrier.network.layers, z) for z in (x, image))
        return jnp.concatenate([now, then - MULTIPLIERS * now, image])

    def proven(cell):
        bounds = inclusion(outputs)(immrax.interval(cell[0], cell[1]))
        low, high, first = bounds.lower, bounds.upper, 1 + len(MULTIPLIERS)
        boxed = (
            (low[first:] >= model.states.inner[0]) & (high[first:] <= model.states.inner[1])
        ).all()
        return (low[0] > 0) | (boxed & (high[1:first] <= 0).any())

    return jax.jit(jax.vmap(proven, 2))


@dataclass(frozen=True, eq=False)
class Peer(CellTest):
    decide: Any

    batch = 512

    def fingerprint(self):
        return ""

    def examine(self, cells, tally):
        proven = in_batches(self.decide, self.batch, cells)
        return np.where(proven, CLOSED, geometry.longest(geometry.shares(cells, self.box)))


def mjacif(function):
    return lambda box: immrax.mjacif(function)(box, centers=[((box.lower + box.upper) / 2,)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--seconds", type=float, default=30, help="for each of immrax's proofs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_row("problem", "bounds", "cells", "seconds", "decided", "times ours")
    with open_pool() as pool:
        for name, path in zip(arguments.files[::2], arguments.files[1::2], strict=True):
            problem = cegis.Problem.from_file(name)
            parts = problem.model, load_candidate(path, problem.model, None, False), CLAIM
            ours, frontier = best_of(
                3, lambda parts=parts: Searches(pool).run("", Adaptive(*parts))
            )
            assert frontier.proven
            print_row(problem.name, "cegis", f"{frontier.tally['examined']:,}", ours, "100%", "")
            for label, inclusion in {
                "natif": immrax.natif,
                "jacif": immrax.jacif,
                "mjacif": mjacif,
            }.items():
                peer = Peer(*parts, decider(*parts[:2], inclusion))
                peer.examine(geometry.whole(peer.box), None)
                started, over = time.monotonic(), ""
                searches = Searches(pool, deadline=Deadline(started + arguments.seconds))
                try:
                    assert searches.run("", peer).proven
                except TimeUp:
                    over = "over "
                seconds, tally = time.monotonic() - started, searches.frontiers[""].tally
                print_row(
                    problem.name,
                    label,
                    f"{over}{tally['examined']:,}",
                    seconds,
                    f"{tally.closed:.0%}",
                    f"{over}{seconds / ours:.1f}",
                )


if __name__ == "__main__":
    main()
