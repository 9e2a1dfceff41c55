"""What an imported network is given: the state, or an observation of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.arithmetic.program import Program
from cegis.system.model import Model

SPANS = Intervals(np, DOUBLE)


@dataclass(frozen=True)
class NetworkInput:
    model: Model
    observation: Program | None = None
    parts: Mapping[str, range] | None = None  # of an observation that is given for each input

    @property
    def named(self) -> Mapping[str, range]:
        """The places of what an input of each name is meant to see."""
        if self.observation:
            return self.parts or {}
        return {name: range(k, k + 1) for k, name in enumerate(self.model.states.names)}

    def __len__(self) -> int:
        return len(self.observation.outputs if self.observation else self.model.states)

    def bounds(self) -> Interval:
        """Columns that hold it for every state of the box and every measurement error.

        No claim rests on a network's value anywhere else. NaN means that no bound is known.
        """
        box = [Interval(*ends) for ends in self.model.states.outer.T[..., None]]
        x = self.model.blurred(SPANS, box, self.model.error_sizes)
        return SPANS.stack(self.observation.run(SPANS, x) if self.observation else x)

    def at(self, states: np.ndarray) -> np.ndarray:
        """One row for each state, with 0 for what is undefined."""
        if self.observation is None:
            return states
        seen = np.transpose(self.observation.run(Floats(np), list(states.T)))
        return np.nan_to_num(seen, posinf=0.0, neginf=0.0)
