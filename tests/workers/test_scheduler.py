import pickle
from concurrent.futures import Future, wait

import pytest

from workers import PoolError
from workers.scheduler import ATTEMPTS, SHARED_KEPT, Scheduler, Task


class Bench:
    def __init__(self, workers):
        self.sent = []
        self.scheduler = Scheduler(self.sent.append)
        for name in range(workers):
            self.scheduler.joined(name)

    def submit(self, key=0):
        task = Task(Future(), b"call", key, b"shared")
        self.scheduler.add(task)
        self.scheduler.dispatch()
        return task.future

    def answer(self, result=None):
        self.scheduler.answered(self.sent[-1].worker, pickle.dumps((result, None)))

    def lose(self):
        self.scheduler.lost(self.sent[-1].worker)
        self.scheduler.dispatch()


def test_a_task_goes_to_the_worker_that_is_free_first():
    bench = Bench(2)
    for _ in range(3):
        bench.submit()
    slow, quick = (task.worker for task in bench.sent)
    bench.answer()
    assert [task.worker for task in bench.sent] == [slow, quick, quick]


def test_a_cancelled_task_is_never_sent_and_waiters_learn_of_it():
    bench = Bench(1)
    running, waiting = bench.submit(), bench.submit()
    assert waiting.cancel() and not running.cancel()
    bench.answer()
    assert len(bench.sent) == 1
    assert not wait([running, waiting], timeout=0).not_done


def test_a_shared_value_in_use_stays_while_others_come_and_go():
    bench = Bench(1)
    for key in range(1, SHARED_KEPT + 3):
        for used in (0, key):
            bench.submit(used)
            bench.answer()
    assert [task.key for task in bench.sent if task.shared] == list(range(SHARED_KEPT + 3))
    assert [key for task in bench.sent for key in task.release] == [1, 2, 3]


def test_the_idle_workers_of_a_dead_node_do_not_condemn_a_task():
    bench = Bench(10 * ATTEMPTS)
    future = bench.submit()
    for _ in range(10 * ATTEMPTS - 1):
        bench.lose()
    bench.answer("survived")
    assert future.result(0) == "survived"


def test_a_task_that_kills_fresh_workers_is_given_up():
    bench = Bench(0)
    future = bench.submit()
    for name in range(ATTEMPTS):
        assert not future.done()
        bench.scheduler.joined(name)
        bench.scheduler.dispatch()
        bench.lose()
    with pytest.raises(PoolError, match="died on the same task"):
        future.result(0)


def test_an_unreadable_answer_fails_its_task_only():
    bench = Bench(1)
    first, second = bench.submit(), bench.submit()
    bench.scheduler.answered(0, b"not a pickle")
    bench.answer(2)
    assert isinstance(first.exception(0), pickle.UnpicklingError)
    assert second.result(0) == 2
