"""What the phases of the loop work with, and none of them changes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.candidate.controlled import ControlledPlant
from cegis.candidate.controllers import parse_controller
from cegis.language.document import Source
from cegis.language.problem import Problem, parse_problem
from cegis.learn.families import Family
from cegis.learn.portfolio import HomePortfolio, Portfolio
from cegis.loop.folder import Request, RunFolder
from cegis.loop.state import LoopState
from cegis.prover.estimates import allowed_states
from cegis.prover.paper.levels import Rates
from cegis.prover.search import Searches
from cegis.settings import Settings, controller_cost
from cegis.support.deadline import Deadline, TimeUp
from cegis.support.pools import Pool
from cegis.support.types import Document
from cegis.system import sets
from cegis.system.closed_loop import Controller
from cegis.system.model import Model

_STARTS = 192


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

    small_home: str | None = None  # as in the loop's state

    @property
    def is_for_home(self) -> bool:
        return self.small_home is not None

    def for_home(self, small_home: str | None) -> "Job":
        return self if small_home == self.small_home else replace(self, small_home=small_home)

    @cached_property
    def problem(self) -> Problem:
        """The user's, or that of a small home: its own safe set, and all but the goal unsafe."""
        whole = self.folder.problem
        if self.small_home is None:
            return whole
        document = {
            key: value for key, value in whole.document.items() if key not in ("safe", "goal")
        }
        if goal := whole.document.get("goal"):
            document["unsafe"] = f"({document['unsafe']}) or not ({goal})"
        return parse_problem(
            document | ({"safe": self.small_home} if self.small_home else {}), whole.source
        )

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
        parts = self.learned_model, self.settings, cost, self.level, self.deadline.check
        if not self.is_for_home:
            return Portfolio(*parts)
        whole = self.folder.problem
        return HomePortfolio(*parts, whole.model, self.starts, is_last_resort=whole.needs_backup)

    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns of states on the edge of the user's safe set, and of allowed states."""
        whole, rng = self.folder.problem.model, np.random.default_rng(0)
        margin = partial(whole.margin, "safe")
        safe = (
            sets.sample_set(margin, whole.states, rng, _STARTS)
            if self.folder.problem.has_safe_set
            else np.zeros((0, len(whole.states)))
        )
        return sets.into_corners(margin, whole.states, rng, safe).T, allowed_states(whole, _STARTS)[
            0
        ]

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
