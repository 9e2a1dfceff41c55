"""An iteration's record: its candidate, its metrics, and some of its failing points."""

import math

import numpy as np

from cegis.candidate.candidate import Candidate
from cegis.learn.falsifier import KINDS
from cegis.loop.job import Job
from cegis.loop.state import LoopState
from cegis.prover import estimates
from cegis.support.types import Document

Failing = dict[str, np.ndarray]  # by kind, rows of a severity and a point
_SHOWN = 200  # points of each kind


def begun(job: Job, state: LoopState, candidate: Candidate, metrics: dict[str, float]) -> Document:
    volume = job.deadline.wait_for(lambda: estimates.volume(job.model, candidate, job.level))
    return {
        "iteration": state.iteration + 1,
        "level": job.level,
        "family": state.stage.family,
        "left": list(state.left),
        "metrics": {"volume": volume, "attempt": state.stage.attempt + 1, **metrics},
        **candidate.to_document(),
    }


def finished(record: Document, outcome: str, failing: Failing, state: LoopState) -> Document:
    metrics = dict(record["metrics"])
    metrics |= {f"failing/{kind}": len(failing.get(kind, ())) for kind in (*KINDS, "undecided")}
    metrics["worst_violation"] = max([0.0, *(float(rows[0, 0]) for rows in failing.values())])
    metrics["training_points"] = sum(map(len, state.knowledge.training_set.values()))
    if state.best:
        metrics["certified_volume"] = state.best["volume"]
    metrics = {name: value for name, value in metrics.items() if math.isfinite(value)}
    shown = {kind: rows[:: 1 + len(rows) // _SHOWN, 1:].tolist() for kind, rows in failing.items()}
    return record | {"metrics": metrics, "outcome": outcome, "failing": shown}
