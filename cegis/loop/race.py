"""The network's attempts, run side by side on the pool.

The loop takes the attempts in a fixed order, and a round is a pure function of its attempt's past.
So spare workers can run the later attempts ahead, and the loop finds their rounds done when it
gets there. Neither the number of workers nor the clock can change what it finds.
"""

import time
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cegis.arithmetic.bounds.compiled import memory_reported
from cegis.learn import recipes
from cegis.learn.learner import Learner
from cegis.learn.progress import Knowledge, Stage, Trained
from cegis.loop.attempts import Attempts
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.loop.warm_up import warm_up
from cegis.settings import Settings
from cegis.system.model import Model

_HEAD_START = 1  # rounds of the first attempt, during which the other workers compile the prover
_SEEDS_PER_ATTEMPT = 1_000_000

Round = Future[tuple[Trained, float]]


@dataclass(eq=False)
class _Trainer:
    """What a worker needs to build the learner, once."""

    model: Model
    settings: Settings
    cost: np.ndarray
    level: float

    @cached_property
    def learner(self) -> Learner:
        return Learner(self.model, self.settings, self.cost, self.level, lambda: None)


def _train(trainer: _Trainer, start: tuple[Knowledge, Stage, int]) -> tuple[Trained, float]:
    started = time.monotonic()
    with np.errstate(all="ignore"), memory_reported():
        return trainer.learner.round(*start), time.monotonic() - started


def _seed(stage: Stage, iteration: int) -> int:
    """A later attempt cannot know at which iteration its turn will come."""
    if stage.attempt and not stage.volume_weight:
        return _SEEDS_PER_ATTEMPT * stage.attempt + stage.round
    return iteration


@dataclass
class _Lane:
    """An attempt that runs ahead, until it stalls or has a candidate to prove."""

    stage: Stage
    knowledge: Knowledge = field(default_factory=Knowledge)
    rounds: list[Round] = field(default_factory=list)
    hopeful: bool = False
    ended: bool = False

    @property
    def busy(self) -> bool:
        return len(self.rounds) > self.stage.round

    def absorb(self) -> None:
        if self.rounds[-1].exception():  # the loop raises it, if it ever needs this round
            self.stage, self.ended = replace(self.stage, round=len(self.rounds)), True
            return
        trained = self.rounds[-1].result()[0]
        self.knowledge = trained.knowledge
        self.stage = self.stage.after_round(trained.findings.share)
        self.hopeful = not trained.findings.failing
        self.ended = self.hopeful or recipes.stalled(self.stage)


class Race:
    def __init__(self, job: Job) -> None:
        self._job, self._lanes, self._is_over = job, dict[int, _Lane](), False
        self.attempts = Attempts(job.folder)

    def round(self, state: LoopState) -> tuple[Trained, float]:
        """The leading attempt's next round, and its seconds. The others advance meanwhile."""
        stage = state.stage
        self._keep_lanes(state)
        lane = self._lanes.get(stage.attempt)
        if lane and stage.round < len(lane.rounds):
            leader = lane.rounds[stage.round]
        else:
            self._lanes.pop(stage.attempt, None)
            leader = self._submit(state.knowledge, stage, state.iteration + 1)
        if (
            not (stage.round or stage.attempt or stage.warm)
            and self._job.family(state).attempts() > 1
        ):
            warm_up(self._job.pool, self._job.portfolio.neural)
        while True:
            running = self._advance(state, leader)
            if leader.done():
                return leader.result()
            self._job.deadline.check()
            wait(running, timeout=0.1, return_when=FIRST_COMPLETED)

    def close(self) -> None:
        """Threads stop within a few steps. On Ray, a round that has begun runs to its end."""
        self._is_over = True
        self._drop(list(self._lanes))

    @cached_property
    def _trainer(self) -> _Trainer:
        job, portfolio = self._job, self._job.portfolio
        trainer = _Trainer(portfolio.model, job.settings, portfolio.cost, job.level)
        if not job.pool.remote:
            trainer.learner = portfolio.neural.pausing(self._pause)
        return trainer

    def _pause(self) -> None:
        if self._is_over:
            raise CancelledError

    def _submit(self, knowledge: Knowledge, stage: Stage, iteration: int) -> Round:
        start = knowledge, stage, _seed(stage, iteration)
        return self._job.pool.submit(_train, self._trainer, start)

    def _keep_lanes(self, state: LoopState) -> None:
        """A lane knows of no proof, so one that the loop has learned from makes it void."""
        stage = state.stage
        first = stage.attempt + bool(stage.failed_proofs)
        self._drop(
            [
                number
                for number, lane in self._lanes.items()
                if state.best or number < first or lane.stage.costly_proofs != stage.costly_proofs
            ]
        )

    def _drop(self, numbers: list[int]) -> None:
        for number in numbers:
            for future in self._lanes.pop(number).rounds:
                future.cancel()

    def _contenders(self, state: LoopState) -> range:
        job, stage = self._job, state.stage
        if (
            state.best
            or (attempts := job.family(state).attempts()) == 1
            or job.settings.recipe != "default"
        ):
            return range(0)
        if not stage.attempt and stage.round < _HEAD_START:
            return range(0)
        return range(stage.attempt + (stage.attempt not in self._lanes), attempts)

    def _advance(self, state: LoopState, leader: Round) -> set[Round]:
        """Gives the spare workers to the earliest attempts that can go on."""
        pool, contenders = self._job.pool, self._contenders(state)
        for number, lane in self._lanes.items():
            if lane.busy and lane.rounds[-1].done():
                lane.absorb()
                if number > state.stage.attempt:
                    seconds = sum(r.result()[1] for r in lane.rounds if not r.exception())
                    self.attempts.ran_ahead(self._job, lane.stage, seconds)
        running = {leader} | {lane.rounds[-1] for lane in self._lanes.values() if lane.busy}
        pool.expect(len(contenders) + 1)
        for number in contenders:
            lane = self._lanes.get(number) or _Lane(
                Stage(number, costly_proofs=state.stage.costly_proofs)
            )
            if lane.hopeful:  # it is likely to win, and then all later ones are wasted
                break
            if not (lane.busy or lane.ended) and len(running) < pool.workers():
                lane.rounds.append(self._submit(lane.knowledge, lane.stage, 0))
                running.add(lane.rounds[-1])
                self._lanes[number] = lane
        return running
