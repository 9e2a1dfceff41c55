"""Many workers, simulated: a proof's recorded task times go through the real search and scheduler.

    python benchmarks/replay.py CERTIFICATE [--workers 8 64]

The coordinator's own time is real. Ray's share of a task is measured on empty tasks, and is
charged to the coordinator too.
"""

import argparse
import heapq
import pickle
import time
from concurrent.futures import Future, wait
from unittest.mock import patch

from measure import print_row

import cegis
from cegis.prover import search
from cegis.prover.adaptive import Adaptive
from workers import Pool, open_pool
from workers.scheduler import Scheduler, Task

EMPTY_TASKS = 1000


def timed(shared, payload):
    function, test = shared
    started = time.process_time()  # XLA computes on a thread of its own
    return function(test, payload), time.process_time() - started


class Recorder(Pool):
    device = "cpu"

    def __init__(self, pool):
        self.pool, self.shared, self.tasks = pool, None, {}

    def capacity(self):
        return self.pool.capacity()

    def submit(self, function, shared, payload):
        self.shared, outer = self.shared or (function, shared), Future()

        def record(inner):
            result, seconds = inner.result()
            self.tasks[pickle.dumps(payload.tobytes())] = seconds, pickle.dumps((result, None))
            outer.set_result(result)

        self.pool.submit(timed, self.shared, payload).add_done_callback(record)
        return outer

    def close(self):
        pass


class Replay(Recorder):
    def __init__(self, tasks, workers, overhead):
        self.tasks, self.count, self.overhead = tasks, workers, overhead
        self.now, self.own, self.mark, self.due = 0.0, 0.0, time.thread_time(), []
        self.scheduler = Scheduler(self.start)
        for name in range(workers):
            self.scheduler.joined(name)

    def capacity(self):
        return 2 * self.count

    def submit(self, function, shared, payload):
        self.scheduler.add(Task(future := Future(), pickle.dumps(payload.tobytes()), 0, b""))
        self.scheduler.dispatch()
        return future

    def spend(self, extra=0.0):
        spent, self.mark = time.thread_time() - self.mark + extra, time.thread_time()
        self.now, self.own = self.now + spent, self.own + spent

    def start(self, run):
        self.spend(self.overhead)
        seconds, outcome = self.tasks[run.call]
        heapq.heappush(self.due, (self.now + seconds, run.worker, outcome))

    def wait(self, running, **_):
        self.spend()
        self.now = max(self.now, self.due[0][0])
        while self.due and self.due[0][0] <= self.now:
            self.scheduler.answered(*heapq.heappop(self.due)[1:])
        return wait(running, timeout=0)


def seconds_of_an_empty_task():
    with open_pool("local", 2) as pool:
        wait([pool.submit(max, 0, 0) for _ in range(100)])
        started = time.monotonic()
        wait([pool.submit(max, 0, 0) for _ in range(EMPTY_TASKS)])
        return (time.monotonic() - started) / EMPTY_TASKS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificate")
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 64])
    arguments = parser.parse_args()
    certificate = cegis.Certificate.load(arguments.certificate)
    test = Adaptive(certificate.problem.model, certificate.candidate, certificate.claim)
    with open_pool("local") as pool:
        wait([pool.submit(search.explore, test, search.geometry.whole(test.box)) for _ in range(4)])
        frontier = search.Searches(recorder := Recorder(pool)).run("decay", test)
    assert frontier.proven
    work, overhead = sum(s for s, _ in recorder.tasks.values()), seconds_of_an_empty_task()
    print(
        f"{frontier.tally['examined']:,} cells, {len(recorder.tasks)} tasks, {work:.1f} s of work"
    )
    print_row("workers", "seconds", "efficiency", "coordinator's limit, tasks a second")
    for workers in arguments.workers:
        replay = Replay(recorder.tasks, workers, overhead)
        with patch.object(search, "wait", replay.wait):
            assert search.Searches(replay).run("decay", test).proven
        limit = round(len(recorder.tasks) / replay.own)
        print_row(workers, replay.now, f"{work / workers / replay.now:.0%}", limit)


if __name__ == "__main__":
    main()
