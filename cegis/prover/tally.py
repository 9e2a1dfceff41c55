"""What a part of a search found. Tallies merge in a fixed order, so results are reproducible."""

from dataclasses import dataclass, field

import numpy as np

from cegis.candidate.claims import CLAIMS, UNDEFINED

KEPT = 256  # failing points of each kind


@dataclass
class Tally:
    counts: dict[str, int] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)
    # By kind (a claim, "margin" or "undecided"): rows of a severity and a point, worst first.
    failing: dict[str, np.ndarray] = field(default_factory=dict)
    # The centres of some cells that the latest tasks left open, in columns.
    open_centres: np.ndarray | None = None
    closed: float = 0.0  # the share of the box that is decided

    def __getitem__(self, name: str) -> int:
        return self.counts.get(name, 0)

    def count(self, name: str, amount: int | np.integer) -> None:
        self.counts[name] = self[name] + int(amount)

    def peak(self, name: str, values: np.ndarray) -> None:
        if len(values):
            self.peaks[name] = float(np.maximum(values.max(), self.peaks.get(name, -np.inf)))

    def fail(self, kind: str, severity: np.ndarray, points: np.ndarray) -> None:
        if len(severity):
            self.count("failing", len(severity))
            self.count("broken", len(severity) * (kind in CLAIMS))
            severity = np.minimum(np.nan_to_num(severity, nan=UNDEFINED), UNDEFINED)
            self._keep(kind, np.column_stack([severity, points.T]))

    def fail_claims(self, violations: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Records the points with a positive entry in `violations`, and returns their mask."""
        for claim, excess in zip(CLAIMS, violations, strict=True):
            self.fail(claim, excess[excess > 0], points[:, excess > 0])
        return np.asarray((violations > 0).any(0))

    def _keep(self, kind: str, rows: np.ndarray) -> None:
        rows = np.vstack([self.failing.get(kind, rows[:0]), rows])
        self.failing[kind] = rows[np.argsort(-rows[:, 0], kind="stable")[:KEPT]]

    def merge(self, other: "Tally") -> None:
        for name, amount in other.counts.items():
            self.count(name, amount)
        for name, value in other.peaks.items():
            self.peak(name, np.array([value]))
        for kind, rows in other.failing.items():
            self._keep(kind, rows)
        self.closed += other.closed
        known = [part for part in (self.open_centres, other.open_centres) if part is not None]
        self.open_centres = np.hstack(known)[:, -16 * KEPT :] if known else None
