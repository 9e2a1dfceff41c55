"""One long proof on one and on two single-threaded Ray workers, and at a tenth of its size.

python benchmarks/scaling.py
"""

import tempfile
import time
from pathlib import Path

import psutil
from measure import measured, print_row

import cegis
from cegis.candidate.loading import load_candidate
from cegis.prover.paper.plan import Plan
from cegis.prover.search import Searches
from cegis.settings import resolve_settings
from cegis.support.pools import opened_pool

CANDIDATE = Path(__file__).parents[1] / "tests/data/vanderpol.json"
SETTINGS = {"method": "grid", "levels": 1, "lipschitz": "sampled"}
LARGE, SMALL = 0.003, 0.012  # delta: a quarter of it takes sixteen times the samples


def speed(workers):
    """Seconds for the net on warm workers, its tasks, and the coordinator's CPU seconds."""
    problem = cegis.Problem.from_file("vanderpol")
    candidate = load_candidate(CANDIDATE, problem.model, None, False)
    plan = Plan(problem.model, candidate, resolve_settings(problem, SETTINGS | {"delta": LARGE}))
    net, tasks = plan.net(plan.expected, plan.sampled.lowest), []
    with opened_pool("local", workers, print) as pool:
        Searches(pool).run("warm-up", net, 8e6)
        submit = pool.submit
        pool.submit = lambda *task: tasks.append(1) or submit(*task)
        # Ray's driver is the coordinator's child process.
        own = [psutil.Process(), *psutil.Process().children()]
        before, started = sum(sum(p.cpu_times()[:2]) for p in own), time.monotonic()
        frontier = Searches(pool).run("net", net)
        seconds = time.monotonic() - started
        assert frontier.proven
        return (
            seconds,
            frontier.tally["samples"],
            len(tasks),
            sum(sum(p.cpu_times()[:2]) for p in own) - before,
        )


def main():
    print_row("workers", "seconds", "samples", "tasks", "worker ms a task", "coordinator ms a task")
    times = []
    for workers in (1, 2):
        seconds, samples, tasks, cpu = speed(workers)
        times.append(seconds)
        print_row(
            workers,
            seconds,
            f"{samples:,}",
            tasks,
            1e3 * workers * seconds / tasks,
            1e3 * cpu / tasks,
        )
    print(f"Two workers are {times[0] / times[1]:.2f} times as fast as one.")
    print_row("samples", "coordinator's peak MB")
    for delta in (SMALL, LARGE):
        with tempfile.TemporaryDirectory() as out:
            options = [
                f"--{key}={value}"
                for key, value in (SETTINGS | {"delta": delta, "out": out}).items()
            ]
            run = measured(
                "certify",
                "vanderpol",
                CANDIDATE,
                *options,
                "--ray=local",
                "--set=report=false",
                cold=False,
            )
        print_row(f"{run['samples']:,}", run["own_mb"])


if __name__ == "__main__":
    main()
