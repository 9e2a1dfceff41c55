"""The claims about a polytope under linear feedback that does not saturate on it.

The step is split as `f = A x + B u + E w + residual`. Linear programs bound the linear part on the
polytope, and leave each plane some slack. Cells then only have to fit the residual into that.
"""

from dataclasses import dataclass

import numpy as np

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.models import Models
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.network import Network
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.prover import cells as geometry
from cegis.prover.structured.feedback import unsaturated
from cegis.prover.structured.host import HostTest, influence, misses, variables
from cegis.prover.tally import Tally
from cegis.prover.task import CLOSED
from cegis.system.hulls import Polytope
from cegis.system.model import Model
from cegis.system.variables import Box


@dataclass(frozen=True, eq=False)
class PolytopeClear(HostTest):
    """The claims `unsafe` and `between`, on a box that holds the polytope."""

    polytope: Polytope

    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, planes = variables(cells), self.polytope
        x = self.model.blurred(Models(), x, self.model.dynamics.sags(len(x), whole=True))
        clear, margin = misses(self.model.avoided, Models(), x)
        lows = iv.affine(planes.normals, Interval(*cells), -planes.offsets[:, None]).low
        blame = influence(margin, self.model.avoided, x, self.model.states)
        return clear | (lows > planes.level).any(0), blame, geometry.centres(cells)


@dataclass(frozen=True, eq=False)
class PolytopeStep(HostTest):
    """The claims `decay` and `box`, on a box of the states, the inputs and the disturbances."""

    slopes: np.ndarray  # [A, B, E]
    normals: np.ndarray  # of the planes, and then of the box's faces
    slack: np.ndarray  # the claims hold if `normals . residual <= slack`

    def judge(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual, models = self._residual(cells)
        excess = np.nan_to_num(self._excess(residual), nan=np.inf)
        worst = np.abs(self.normals[excess.argmax(0)]).T
        bends = np.stack([np.abs(a.quadratic).sum(1) + np.abs(a.linear) for a in models])
        return (excess <= 0).all(0), (worst[:, None] * bends).sum(0), geometry.centres(cells)

    def examine(self, cells: np.ndarray, tally: Tally) -> np.ndarray:
        """A point whose own residual is too large ends the search, even if it is not in S."""
        axis = super().examine(cells, tally)
        if (rest := np.flatnonzero(axis != CLOSED)).size:
            points = geometry.centres(cells[..., rest])
            image = self.model.next_states(
                *(part.T for part in self.model.plant_variables.split(points))
            ).T
            excess = (self.normals @ (image - self.slopes @ points) - self.slack[:, None]).max(0)
            lost = ~(excess <= 0)
            tally.fail("undecided", excess[lost], self.located(points[:, lost]))
            axis[rest[lost]] = CLOSED
        return axis

    def located(self, points: np.ndarray) -> np.ndarray:
        x, _, w = self.model.plant_variables.split(points)
        return super().located(np.vstack([x, w]))

    def _residual(self, cells: np.ndarray) -> tuple[Interval, list[Taylor]]:
        models, z = Models(), variables(cells)
        linear = models.network(Network.affine(-self.slopes, 0 * self.slopes[:, 0]), z)
        rows = list(
            map(models.add, self.model.step(models, *self.model.plant_variables.split(z)), linear)
        )
        return iv.stack([models.range(row) for row in rows]), rows

    def _excess(self, residual: Interval) -> np.ndarray:
        return iv.affine(self.normals, residual, -self.slack[:, None]).high


def step_test(
    model: Model, candidate: Candidate, claim: Claim, polytope: Polytope, hull: Box, depth: float
) -> PolytopeStep | None:
    """None unless the controller is linear, and is shown not to saturate on the polytope.

    For a plane (a, b), let g = a (A + B K), and `g . x <= value + weight * excess`. As excess lies
    in [-depth, 0], that is at most `value + max(r - weight, 0) * depth + r * excess`. The slack
    keeps `a . f - b - level` below `r * excess`, which gives both parts of `decay`.
    """
    controller, states, box = candidate.controller, len(model.states), model.states
    gain, offset, inputs = np.zeros((0, states)), np.zeros(0), model.inputs
    if controller is not None:
        found = unsaturated(model, controller, lambda rows: polytope.support(rows)[0])
        if found is None:
            return None
        (gain, offset), inputs = found[0].layers[0], found[1]
    region, noise = hull + inputs + model.disturbances, model.disturbances.outer
    slopes = np.nan_to_num(model.jacobian(region.middle)[1], nan=0.0, posinf=0.0, neginf=0.0)
    a, b, e = np.split(slopes, [states, states + len(inputs)], axis=1)
    normals = np.vstack([polytope.normals, np.eye(states), -np.eye(states)])
    ends = box.inner.copy()
    for axis in model.periodic:  # a step that ends on the upper face would be wrapped
        ends[1, axis] -= 1e-9 * box.half[axis]
    limits = np.concatenate([polytope.offsets + claim.level, ends[1], -ends[0]])
    value, weight = polytope.support(normals @ (a + b @ gain))
    rate = (1 - claim.alpha_bar) * (1 + rounding.RELATIVE)
    short = (np.arange(len(normals)) < len(polytope.normals)) & (weight < rate)
    shortfall = np.where(short, (rate - weight) * depth, 0.0)
    pushed = np.maximum(*(normals @ e * end for end in noise)).sum(1) + normals @ (b @ offset)
    pushed += np.abs(normals @ b @ gain) @ model.error_sizes + np.abs(normals @ b) @ model.half_gaps
    # The magnitudes of all terms above, which their rounding is relative to.
    largest = np.abs(box.outer).max(0) + model.error_sizes
    commands = np.abs(gain) @ largest + np.abs(offset) + model.half_gaps
    sizes = np.concatenate([largest, commands, np.abs(noise).max(0)])
    size = np.abs(normals) @ (np.abs(slopes) @ sizes) + np.abs(limits) + np.abs(value) + shortfall
    error = rounding.summation(3 * len(region)) * size + 1e-200 * (1 + sizes.sum())
    slack = limits - value - shortfall - pushed - error
    return PolytopeStep(model, candidate, claim, region, slopes, normals, slack)
