import random
import time
from concurrent.futures import Future

import numpy as np
import pytest

import cegis
from cegis.candidate.claims import Claim
from cegis.loop import checkpoints
from cegis.prover import cells as geometry
from cegis.prover.search import Frontier, Searches
from cegis.prover.task import CLOSED, CellTest
from cegis.prover.unrecoverable import find_unrecoverable_state
from cegis.support.deadline import Deadline, TimeUp
from tests.support import DATA, shrinking
from workers import open_pool
from workers.threads import ThreadPool


class Circle(CellTest):
    """Refines the cells on the unit circle, so that the work lies unevenly in the box."""

    batch, batches_per_task = 16, 4

    def examine(self, cells, tally):
        x, edges = geometry.centres(cells), cells[1] - cells[0]
        far = np.abs(np.linalg.norm(x, axis=0) - 1) > np.linalg.norm(edges, axis=0)
        small = ~far & (edges.max(0) < 0.02)
        if self.claim.level:
            tally.fail("margin", x[0, small], x[:, small])
        return np.where(far | small, CLOSED, geometry.longest(edges))


class Jittery(ThreadPool):
    def submit(self, function, shared, payload) -> Future:
        def late(*arguments):
            time.sleep(random.random() * 0.003)
            return function(*arguments)

        return super().submit(late, shared, payload)


def circle(failing=False):
    return Circle(shrinking().model, None, Claim(-1.0 * failing, 0.8))


def summary(frontier):
    tally = frontier.tally
    return (
        frontier.proven,
        tally.counts,
        tally.closed,
        tally.open_centres.tolist(),
        {k: v.tolist() for k, v in tally.failing.items()},
    )


@pytest.mark.parametrize("failing", [False, True])
def test_the_result_depends_on_neither_workers_nor_interruptions(failing, tmp_path):
    with open_pool(workers=1) as pool:
        expected = summary(Searches(pool).run("circle", circle(failing)))
    assert expected[0] != failing and expected[1]["examined"] > 2000
    frontiers, stops, test = {}, 0, circle(failing)
    while stops < 5000:
        with Jittery(2 + stops % 5) as pool:
            try:
                frontier = Searches(pool, frontiers, Deadline(time.monotonic() + 0.015)).run(
                    "circle", test
                )
                break
            except TimeUp:
                checkpoints.save(tmp_path, frontiers["circle"].to_tree())
                frontiers, stops = (
                    {"circle": Frontier.from_tree(checkpoints.load(tmp_path, print))},
                    stops + 1,
                )
    assert stops and summary(frontier) == expected


def test_saved_work_counts_only_for_the_test_that_did_it():
    with open_pool(workers=1) as pool:
        searches = Searches(pool)
        first = searches.run("circle", circle())
        assert first.proven and searches.run("circle", circle()) is first
        assert not searches.run("circle", circle(failing=True)).proven
    assert (
        circle().fingerprint()
        != Circle(shrinking("0.4*x").model, None, circle().claim).fingerprint()
    )


def test_what_a_spent_budget_leaves_open_does_not_depend_on_the_workers():
    def stopped(workers):
        with Jittery(workers) as pool:
            return summary(Searches(pool).run("circle", circle(), limit=1500))

    assert stopped(1) == stopped(2) == stopped(5)


def test_a_proof_with_a_lost_cell_is_no_proof():
    with open_pool(workers=1) as pool:
        searches = Searches(pool)
        frontier = searches.run("circle", circle(), limit=500)
        assert frontier.entries and not frontier.proven
        index = next(i for i, entry in enumerate(frontier.entries) if isinstance(entry, np.ndarray))
        frontier.entries[index] = frontier.entries[index][..., 1:]
        assert not searches.run("circle", circle()).entries and not frontier.proven


def test_a_doomed_state_is_one_from_which_full_braking_fails():
    result = cegis.run(DATA / "impossible.yaml", quiet=True, tracking="off", report=False)
    assert result.verdict == "refuted" and "No barrier exists" in result.reason
    p, v = np.abs(result.counterexamples[0]["state"])
    assert p <= 0.8 and v <= 0.9
    while v > 0:
        p, v = p + 0.1 * v, v - 0.1
    assert p >= 0.9


def test_no_state_is_doomed_where_a_barrier_exists():
    states = np.array([[0.4, 0.4], [-0.4, -0.4], [0.0, 0.0]])
    assert find_unrecoverable_state(cegis.Problem.from_file("double_integrator"), states) is None


def test_a_disturbance_that_dooms_a_state_is_named():
    problem = shrinking("x + u + w", inputs={"u": [-0.1, 0.1]}, disturbances={"w": [0, 0.3]})
    example, _ = find_unrecoverable_state(problem, np.zeros((2, 2)))
    assert example["disturbance"] == [0.3]
