"""The loop's last phase: from a proven home to all that a backup brings there.

The first backup is home's own controller. With `grow`, or if that loses part of the safe set, a
network is trained on top of it, and the states that fail are fed back. Each round is an iteration.
"""

import time
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from cegis.arithmetic.network import Network
from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.certificate import Certificate, variable_order
from cegis.learn.backup import ROUNDS, BackupLearner, gate_for
from cegis.learn.portfolio import NETWORK_REACH
from cegis.loop import records, resting, strategy
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover import estimates, reach
from cegis.prover.proof import Proof
from cegis.prover.recovery import SafeComesHome, gate_is_shut, highest_seen
from cegis.result import Result
from cegis.support.files import write_json
from cegis.support.types import Document
from cegis.system.hulls import safe_hull
from cegis.tubes.tube import Recovery

_PATIENCE, _NOTICEABLE = 3, 1.002  # rounds without such a gain end the training
_RESCUES, _ROUNDS_PER_RESCUE = 2, 2  # of a safe set that is not brought home
_CELLS = 40_000
_FEW_STATES = 3  # up to these, a grown barrier comes near the limit by itself
_WORTHWHILE = 1.5  # a backup that gains less than this on home leaves room to grow home first
# What a home that is placed at run time must save, as a multiple of what a fixed one does.
_AS_GOOD, _WORTH_MOVING, _WORTH_ANCHORING = 0.95, 1.15, 1.5
_ENOUGH_ON_A_RAIL = 0.5  # of the allowed states: with one free state, no brake is tried beyond it
_AMPLE = 0.85  # of the allowed states: a brake that saves fewer is trained, even without `grow`
_KEPT = 1024  # failing states


@dataclass(frozen=True)
class Progress:
    """It is stored in checkpoints."""

    home: Document  # its candidate, `claim`, `verdict`, `proof` and `result`; perhaps `rest`
    leader: Document | None = None  # a `backup` that is not proven yet, and its `volume`
    is_proven: bool = False  # whether any backup is
    volume: float = 0.0  # of that one
    horizon: int = 0  # of the trajectories that are trained on
    gate_start: float = -1e30  # at least
    weights: list | None = None
    round: int = 0
    until: int = 0  # the round at which the leader's proof is due
    last_gain: int = 0
    failed_proofs: int = 0
    lost: list = field(default_factory=list)  # safe states that were not brought home
    failing: list = field(default_factory=list)  # other states
    earlier: Document | None = None  # the progress with a fixed home, to go on with if this fails


def begun(
    state: LoopState, home: Certificate | tuple[Candidate, Proof], result: Document
) -> LoopState:
    if isinstance(home, Certificate):
        candidate, claim, verdict, details = home.candidate, home.claim, home.verdict, home.proof
    else:
        candidate, claim, verdict, details = (
            home[0],
            home[1].claim,
            home[1].verdict,
            home[1].details,
        )
    facts = {"claim": list(claim), "verdict": verdict, "proof": details, "result": result}
    return replace(state, result=None, backup=asdict(Progress(candidate.to_document() | facts)))


def at_rest(job: Job, state: LoopState, found: resting.Found) -> LoopState:
    """Begins with a home that is placed at run time. A fixed one that came first is kept aside."""
    rest, empty = found.rest, {"volume": 0.0, "share": 0.0}
    if state.backup and state.small_home is None:  # the fixed one holds the safe set
        home, rest = state.backup["home"], replace(rest, is_apart=True)
        result = home["result"] | {"reason": f"{home['result']['reason']} {found.reason}"}
    else:
        home = rest.home.to_document()
        home |= {"claim": list(found.claim), "verdict": "certified", "proof": found.proof}
        kind = rest.home.barrier.kind
        result = Result("certified", found.reason, found.proof["method"], barrier=kind).to_dict()
    home = home | {"result": result | empty, "rest": rest.to_document()}
    progress = Progress(home, earlier=state.backup)
    return replace(state, backup=asdict(progress), has_tried_rest=True, frontiers={})


def gains_more_than_growth(job: Job, home: Candidate, level: float, volume: float) -> bool:
    """Whether `grow` had better leave home as it is."""
    if len(job.model.states) <= _FEW_STATES:
        return False
    found = job.deadline.wait_for(
        lambda: reach.measured(job.model, home, level, Backup.plain(job.model, 0), [])
    )
    return volume + found.volume > _WORTHWHILE * volume


@dataclass(frozen=True, eq=False)
class Phase:
    job: Job
    state: LoopState

    @cached_property
    def now(self) -> Progress:
        assert self.state.backup is not None
        return Progress(**self.state.backup)

    @cached_property
    def home(self) -> Recovery:
        model, level = self.job.folder.problem.model, self.now.home["claim"][0]
        rest = {"rest": self.now.home["rest"]} if "rest" in self.now.home else {}
        backup = Backup.plain(model, 0).to_document() | rest
        return Recovery(
            model, self._stored, level, Backup.from_document(backup, model, self._stored)
        )

    @cached_property
    def _stored(self) -> Candidate:
        return self.job.folder.candidate(self.now.home)

    @property
    def _needs_tubes(self) -> bool:
        is_apart = self.job.is_for_home or "rest" in self.now.home
        return is_apart and self.job.folder.problem.has_safe_set

    @cached_property
    def _gate_start(self) -> float | None:
        """None if no network can be added: a user's controller stays as it is."""
        if self.job.fixed or not self.job.learns or self.home.home.controller is None:
            return None
        return highest_seen(self.home.model, self.home.home.barrier, self.home.level)

    def step(self) -> LoopState:
        now = self.now
        if not now.horizon:
            return self._first()
        is_decided = now.is_proven or not (now.leader or now.round < now.until)
        if is_decided and resting.is_an_option(self.job, self.state):
            return self._compared_with_rest()
        if now.leader and (now.round >= now.until or not self._needs_tubes):
            return self._proven(now.leader)
        if now.round < now.until and self.state.iteration < self.job.settings.max_iterations:
            return self._trained()
        if now.leader:
            return self._with(until=now.round)
        if self.state.best and now.is_proven:
            return replace(self.state, backup=None, result=self.state.best)
        if "rest" in now.home:
            return replace(self.state, backup=now.earlier, starts_over=not now.earlier)
        return strategy.without_small_home(
            self.job, self.state, "no backup was proven to bring the safe set home"
        )

    def _compared_with_rest(self) -> LoopState:
        """Goes on with a home that is placed at run time, if its brake saves noticeably more."""
        job, state = self.job.for_home(None), replace(self.state, has_tried_rest=True)
        search, share = resting.Search(job, state), estimates.share(job.model, self.now.volume)
        # In a plane or in space, a brake also leaves alone the directions that are in no danger.
        first = _AS_GOOD if len(search.standing) > 1 else _WORTH_MOVING
        if share > _ENOUGH_ON_A_RAIL and max(len(search.standing), len(search.shifting)) < 2:
            return state
        kinds = (
            (first, search.standing, search.drifting),
            (_WORTH_ANCHORING, search.shifting, search.anchored),
        )
        for gain, free, attempt in kinds:
            guess = partial(search.most_share, free, self.now.horizon // 2)
            if (
                free
                and gain * share < 1
                and job.deadline.wait_for(guess) > gain * share
                and (found := attempt())
            ):
                is_better = job.deadline.wait_for(partial(search.share, found.rest)) > gain * share
                return at_rest(job, state, found) if is_better else state
        return state

    def _with(self, state: LoopState | None = None, **changes: object) -> LoopState:
        return replace(state or self.state, backup=vars(self.now) | changes)

    def _measured(self, backup: Backup) -> reach.Reach:
        home, musts = self.home, self.job.starts()[0].T.tolist() if self._needs_tubes else []
        return self.job.deadline.wait_for(
            lambda: reach.measured(home.model, home.home, home.level, backup, musts)
        )

    def _leading(self, found: reach.Reach) -> Document:
        return {
            "backup": found.backup.to_document(),
            "volume": self.now.home["result"]["volume"] + found.volume,
        }

    def _first(self) -> LoopState:
        self.job.watcher.note("Home is proven. Next: all that a backup brings there.")
        found = self._measured(self.home.backup)
        return self._with(leader=self._leading(found), horizon=reach.training_horizon(found.backup))

    def _trained(self) -> LoopState:
        job, now, home, started = self.job, self.now, self.home, time.monotonic()
        assert self._gate_start is not None
        states = estimates.allowed_states(home.model, 2**15)[0]
        learner = BackupLearner(
            home.model,
            home.home,
            home.level,
            gate_for(home.home, states, max(self._gate_start, now.gate_start)),
            now.horizon,
            home.backup.rest.free if home.backup.rest else (),
        )
        rng = np.random.default_rng([job.settings.seed, now.round])
        layers = tuple((np.array(weight), np.array(bias)) for weight, bias in now.weights or ())
        network = Network("tanh", layers) if layers else learner.fresh(rng)
        failing = np.array(now.lost * 8 + now.failing).reshape(-1, len(states)).T
        network, loss = job.deadline.wait_for(
            lambda: learner.round(network, now.round, (states, failing), rng, job.deadline.check)
        )
        found = self._measured(learner.added_to(home.backup, network))
        leader, best = (
            self._leading(found),
            max(now.volume, now.leader["volume"] if now.leader else 0.0),
        )
        is_better = leader["volume"] > best and not found.lost
        last_gain = now.round + 1 if leader["volume"] > _NOTICEABLE * best else now.last_gain
        is_tired = (
            now.round + 1 - last_gain >= _PATIENCE
            and now.round + 1 >= ROUNDS // 2
            and not now.failed_proofs
        )
        metrics = {
            "loss/backup": loss,
            "loss/total": loss,
            "seconds/learn": time.monotonic() - started,
        }
        state = self._with(
            leader=leader if is_better else now.leader,
            weights=[[part.tolist() for part in layer] for layer in network.layers],
            round=now.round + 1,
            until=now.round + 1 if is_tired else now.until,
            last_gain=last_gain,
            lost=(now.lost + found.lost)[-_KEPT // 8 :],
            failing=found.failing[:_KEPT],
        )
        if is_better and not self._needs_tubes:  # its record is that of its proof
            return Phase(job, state)._proven(leader, metrics)
        return self._recorded(
            state, leader, "larger" if is_better else "no larger", metrics, found.lost
        )

    def _proven(self, leader: Document, metrics: Document | None = None) -> LoopState:
        job, now, home, state = self.job, self.now, self.home, self.state
        backup = Backup.from_document(leader["backup"], home.model, self._stored)
        metrics, lost = dict(metrics or {}), []
        holds = gate_is_shut(home.model, home.home, home.level, backup)
        if holds and self._needs_tubes:
            test = SafeComesHome(
                home.model, home.home, Claim(*now.home["claim"]), safe_hull(home.model), backup
            )
            with job.searches(state) as searches:
                frontier = searches.run("tubes", test, min(_CELLS, job.settings.max_cells))
            holds, tally = frontier.proven, frontier.tally
            metrics |= {
                "cells/tubes": tally["examined"],
                "seconds/prove": searches.seconds["tubes"],
            }
            if not holds:
                points = (
                    tally.failing["undecided"][:, 1:]
                    if tally.failing
                    else cast(np.ndarray, tally.open_centres).T
                )
                lost = points[:64, : len(home.model.states)].tolist()
        state = replace(state, frontiers={})
        can_train = self._gate_start is not None
        if holds:
            is_first = backup.rest and backup.rest.free and not now.earlier
            is_poor = is_first and estimates.share(home.model, leader["volume"]) < _AMPLE
            trains = (job.settings.grow or is_poor) and can_train and not now.round
            until = ROUNDS if trains else now.until
            state = self._with(
                replace(state, best=self._published(backup, leader["volume"])),
                leader=None,
                is_proven=True,
                volume=leader["volume"],
                until=until,
            )
            if (
                self._needs_tubes and not now.round
            ):  # a gate that is shut along these tubes keeps them
                start = reach.highest_on_the_way(replace(home, backup=backup), job.starts()[0])
                state = Phase(job, state)._with(gate_start=start)
            return self._recorded(state, leader, now.home["verdict"], metrics, [])
        # With few states, a network barrier is likelier to hold the safe set than training is.
        has_better = (
            state.interrupted and len(home.model.states) <= NETWORK_REACH and not job.settings.grow
        )
        rescues = can_train and now.failed_proofs < _RESCUES and not has_better
        where = f" near {home.model.states.describe(lost[0], 4)}" if lost else ""
        state = replace(
            state,
            trouble=f"The backup's tubes do not come home from the safe states{where}. "
            "Shrink the safe set, or leave it out.",
        )
        until = now.round + _ROUNDS_PER_RESCUE * rescues
        state = self._with(
            state,
            leader=None,
            failed_proofs=now.failed_proofs + 1,
            until=until,
            lost=now.lost + lost,
        )
        return self._recorded(state, leader, "inconclusive", metrics, lost)

    def _published(self, backup: Backup, volume: float) -> Document:
        """Writes the certificate, and returns the result that it makes."""
        folder, home, model = self.job.folder, self.now.home, self.home.model
        details, result = home["proof"] | {"order": variable_order(model)}, home["result"]
        parts = Claim(*home["claim"]), home["verdict"], details, self.job.request.policy_output
        write_json(
            folder.certificate,
            Certificate(folder.problem, self._stored, *parts, backup).to_dict(),
        )
        place = "home, which meets the goal," if model.goal else "home"
        story = f" From every state of the set, the backup gets {place} within"
        story += f" {backup.horizon} steps, and stays."
        if backup.rest:
            result = result | {"share": reach.share_at_rest(replace(self.home, backup=backup))}
        if model.needs_world:
            story += " The set depends on what each call gives. Its size is that"
            story += " in the middle of the live ranges" * bool(len(model.live))
            story += " with no obstacles." if model.obstacles else "."
        facts = {
            "volume": volume,
            "share": estimates.share(model, volume),
            "horizon": backup.horizon,
        }
        return result | facts | {"reason": result["reason"] + story, "home_share": result["share"]}

    def _recorded(
        self, state: LoopState, leader: Document, outcome: str, metrics: Document, lost: list
    ) -> LoopState:
        home, model = self.home, self.home.model
        measures = {"volume": leader["volume"], "share": estimates.share(model, leader["volume"])}
        record = {
            "iteration": state.iteration + 1,
            "level": home.level,
            "family": "backup",
            "left": list(state.left),
        }
        record |= {
            "metrics": measures
            | {"attempt": state.stage.attempt + 1, "horizon": leader["backup"]["horizon"]}
            | metrics
        }
        rows = np.array([[0.0, *point, *model.noise.middle] for point in lost])
        record = records.finished(record, outcome, {"safe": rows} if lost else {}, state)
        record |= self._stored.to_document() | {"backup": leader["backup"]}
        self.job.folder.write_record(record)
        self.job.watcher.iteration(record)
        return replace(state, iteration=state.iteration + 1)
