"""The adaptive method for a set that is an ellipsoid or a polytope."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cegis.candidate.planes import Planes
from cegis.candidate.quadratic import Quadratic
from cegis.prover.proof import Goal, Proof, Prover
from cegis.prover.structured.edge import failures_on_edge
from cegis.prover.structured.ellipsoid import (
    EllipsoidClear,
    EllipsoidStep,
    frame_of,
    support,
    unit_box,
)
from cegis.prover.structured.feedback import unsaturated
from cegis.prover.structured.polytope import PolytopeClear, step_test
from cegis.prover.structured.safe_set import SafeInside
from cegis.prover.task import CellTest
from cegis.system.hulls import Polytope, safe_hull
from cegis.system.variables import Box

_SAFE, _UNSAFE = (
    Goal("safe", "`safe`", ("safe",)),
    Goal("unsafe", "`unsafe`", ("unsafe", "between")),
)
_STEP = Goal("step", "`decay` and `box`", ("decay", "box"), counted="examined")


class Structure(NamedTuple):
    shape: str
    centre: np.ndarray
    frame: np.ndarray  # the set lies in `centre + frame @ [-1, 1]^n`
    clear: CellTest
    step: CellTest

    def __call__(self, prover: Prover) -> Proof:
        parts = prover.model, prover.candidate, prover.claim
        prover.details = {"method": "adaptive", "shape": self.shape}
        prover.require(_SAFE, SafeInside(*parts, safe_hull(prover.model)))
        on_edge = partial(failures_on_edge, *parts, self.centre, self.frame)
        prover.refute(prover.searches.deadline.wait_for(on_edge).failing)
        prover.require(_UNSAFE, self.clear)
        prover.require(_STEP, self.step)
        return prover.certified()


def structure_of(prover: Prover) -> Structure | None:
    """None if the candidate has no structure that these tests can use."""
    parts = model, candidate, claim = prover.model, prover.candidate, prover.claim
    barrier, dynamics = candidate.barrier, model.dynamics
    # A convex set holds the chord of a step, and so the flow is within its sag of the set.
    if dynamics.is_continuous and dynamics.updates:
        return None
    if isinstance(barrier, Quadratic):
        if (frame := frame_of(model, barrier, claim.level)) is None:
            return None
        ball = unit_box(len(frame))
        clear = EllipsoidClear(*parts, ball, barrier, frame)
        free = unsaturated(model, candidate.controller, partial(support, barrier.centre, frame))
        feedback = free[0] if free else None
        step = EllipsoidStep(*parts, model.disturbances + ball, barrier, frame, feedback)
        return Structure("ellipsoid", barrier.centre, frame, clear, step)
    if isinstance(barrier, Planes):
        polytope = Polytope(barrier.normals, barrier.offsets, claim.level, model.states.outer)
        ends, depth = polytope.hull()
        if not (ends[0] < ends[1]).all():
            return None
        hull, sags = Box.of(model.states.names, ends), dynamics.sags(len(model.states), whole=True)
        room = (ends - model.states.inner) * [[1], [-1]] - 1e-12 * np.abs(ends)
        if dynamics.is_continuous and not (room > sags).all():
            return None
        if test := step_test(*parts, polytope, hull, depth):
            outside = PolytopeClear(*parts, hull, polytope)
            return Structure("polytope", hull.middle, np.diag(hull.half), outside, test)
    return None
