"""What the phases of the loop work with, and none of them changes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from cegis.candidate.candidate import Candidate
from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.controllers import parse_controller
from cegis.language.document import Source
from cegis.language.problem import Problem
from cegis.learn.families import Family
from cegis.learn.portfolio import Portfolio
from cegis.loop.folder import Request, RunFolder
from cegis.loop.state import LoopState
from cegis.prover.paper.levels import Rates
from cegis.prover.search import Searches
from cegis.settings import Settings, controller_cost
from cegis.support.deadline import Deadline, TimeUp
from cegis.support.pools import Pool
from cegis.support.types import Document
from cegis.system.closed_loop import Controller
from cegis.system.model import Model


class Watcher(Protocol):
    """Sees the loop's events, and never steers it."""

    def iteration(self, record: Document) -> None: ...

    def note(self, text: str) -> None: ...

    def search(self, name: str, closed: float, cells: int) -> None: ...


@dataclass(frozen=True, eq=False)
class Job:
    folder: RunFolder
    request: Request
    pool: Pool
    watcher: Watcher
    deadline: Deadline
    save: Callable[[LoopState], None]
    advanced: Callable[[str, float, int], None]  # a search, as for `Watcher.search`

    @property
    def problem(self) -> Problem:
        return self.folder.problem

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def settings(self) -> Settings:
        return self.request.settings

    @property
    def learns(self) -> bool:
        return self.request.command == "run"

    @cached_property
    def level(self) -> float:
        """What the learner aims at. gamma_hat needs a candidate's L_f, and 1 is near enough."""
        settings = self.settings
        rates = Rates(settings.alpha, settings.alpha_bar, settings.delta)
        return rates.gamma_hat(1.0) if settings.level == "gamma-hat" else settings.level

    @cached_property
    def fixed(self) -> Controller | None:
        document, source = self.request.controller, Source(str(self.folder.path / "run.json"))
        return parse_controller(document, self.model, source) if document else None

    @cached_property
    def learned_model(self) -> Model:
        """What the learners see. A fixed controller is part of it."""
        return ControlledPlant.of(self.model, self.fixed) if self.fixed else self.model

    def completed(self, learned: Candidate) -> Candidate:
        return replace(learned, controller=self.fixed) if self.fixed else learned

    @cached_property
    def portfolio(self) -> Portfolio:
        given = self.request.candidate and self.folder.candidate(self.request.candidate).controller
        cost = given.cost if given else controller_cost(self.settings, self.model)
        cost = cost[:0, :0] if self.fixed else cost
        return Portfolio(self.learned_model, self.settings, cost, self.level, self.deadline.check)

    def family(self, state: LoopState) -> Family:
        return self.portfolio.family(state.stage.family)

    @contextmanager
    def searches(self, state: LoopState) -> Iterator[Searches]:
        """They go on from the state's frontiers, and are saved with it as they advance."""

        def save() -> None:
            self.save(replace(state, frontiers=frontiers))

        frontiers = dict(state.frontiers)
        try:
            yield Searches(self.pool, frontiers, self.deadline, save, self.advanced)
        except TimeUp:
            save()
            raise
