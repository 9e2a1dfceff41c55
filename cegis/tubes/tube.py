"""One step of a tube, and the two questions that are asked of it. For NumPy, JAX and, from it, C.

A tube is a sequence of zonotopes `centre + generators @ t`, with t in a cube of radius 1. A step
runs the closed loop in affine forms, whose deviations are those of the state, the noise, and the
error of each input. With S the slopes of the result, the next generators are S applied to the
generators of those deviations. Any of them may be replaced by the box that holds it, which keeps
their number fixed (Girard, Reachability of Uncertain Linear Systems Using Zonotopes, 2005).
Arrays have a last axis for the tubes of a batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.affine import Affine, AffineForms
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import Interval, Intervals
from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.cone import Cone
from cegis.support.types import ArrayModule, Tensor
from cegis.system.between import hazard_margin
from cegis.system.closed_loop import ClosedLoop
from cegis.system.model import Model
from cegis.tubes.resting import FOR_EVER, beyond_reach, placed, region, settled_size

NEVER = -1  # in place of the steps after which a tube is home
STRIDE = 4  # steps between two tests of whether a tube is home
_THIN_ORDER, _WIDE_ORDER, _LEAST_WIDE = 3, 6, 32  # generators for each state, and at least


class Zonotope(NamedTuple):
    centre: Tensor  # (states, batch)
    generators: Tensor  # (states, count, batch)


@dataclass(frozen=True, eq=False)
class Recovery:
    """All that says whether a state is brought home."""

    model: Model
    home: Candidate
    level: float
    backup: Backup

    def __post_init__(self) -> None:
        vars(self)["home"] = self.backup.target(self.home)

    @cached_property
    def wrapping(self) -> list[int]:
        """The angles that a tube wraps. No bound is tight across a wrap, so a free one is spared
        it if the step and the backup repeat with it."""
        rest, learned = self.backup.rest, self.backup.learned
        spared = set(rest.free if rest and (not learned or learned.features) else ())
        return sorted(set(self.model.periodic) - (spared & set(self.model.repeating)))

    @cached_property
    def loop(self) -> ClosedLoop:
        return ClosedLoop(self.model, self.backup.controller(self.home))

    @property
    def strides(self) -> int:
        return self.backup.horizon // STRIDE


class _LoopForms(AffineForms):
    """Its last deviations stand for the errors of the inputs, and have the radius 1."""

    rounding: Sequence[Tensor]
    is_disturbed: bool

    def applied(self, inputs: Sequence[Affine]) -> Sequence[Affine]:
        """An input's rest, and its rounding, get a deviation of their own: the same error then
        enters every state and every stage of the step."""
        count, found = len(self.radii), []
        if not self.is_disturbed:  # a plant bends in single states, which their box bounds as well
            self.generators = None
        for index, (u, rounding) in enumerate(zip(inputs, self.rounding, strict=True)):
            u = self.shift(u, Coefficient(0.0, rounding))
            is_own = (np.arange(count) == count - len(inputs) + index)[:, None]
            found.append(
                Affine(u.centre, self.xp.where(is_own, u.rest, u.slopes), 0 * u.rest, u.size)
            )
        return found


@dataclass(frozen=True, eq=False)
class Tubes:
    recovery: Recovery
    intervals: Intervals
    starts_wide: bool = False  # from boxes, and not from single states
    # Of a box and a number of steps: below 0 only if no obstacle does harm there by then.
    obstacles: Callable[[Interval, Tensor], Tensor] | None = None

    @property
    def model(self) -> Model:
        return self.recovery.model

    @property
    def xp(self) -> ArrayModule:
        return self.intervals.xp

    @property
    def is_wide(self) -> bool:
        return self.starts_wide or len(self.model.noise) > 0

    def start(self, box: Interval) -> Zonotope:
        (centre, radius), states = self.intervals.ball(box), len(box.low)
        # A trained backup takes longer ways, along which boxed generators would grow too fast.
        is_long = self.is_wide or self.recovery.backup.learned is not None
        count = max(_WIDE_ORDER * states, _LEAST_WIDE) if is_long else _THIN_ORDER * states
        return Zonotope(centre, np.eye(states, count, dtype=bool)[..., None] * radius[:, None])

    def _summed(self, terms: Tensor) -> Tensor:
        """At least the sum of magnitudes along each row."""
        unit, tiny = self.intervals.precision
        return abs(terms).sum(1) * (1 + (terms.shape[1] + 4) * unit) + terms.shape[1] * tiny

    def hull(self, z: Zonotope) -> Interval:
        radius = self._summed(z.generators)
        return self.intervals.outward(z.centre - radius, z.centre + radius)

    def _forms(self, z: Zonotope, with_noise: bool) -> tuple[_LoopForms, list[Affine]]:
        """The algebra, and the forms of the state and then of the noise."""
        xp, model, ones = self.xp, self.model, self.xp.ones_like(z.centre[:1])
        centres, radii = z.centre, self._summed(z.generators)
        if with_noise:
            low, high = (ones * end[:, None].astype(ones.dtype) for end in model.noise.outer)
            middle, half = self.intervals.ball(self.intervals.outward(low, high))
            centres = xp.concatenate([centres, middle])
            radii = xp.concatenate([radii, half, *[ones] * len(model.inputs)])
        forms = _LoopForms(self.intervals, radii, z.generators if self.is_wide else None)
        forms.rounding, forms.is_disturbed = (
            self.recovery.backup.rounding,
            len(model.disturbances) > 0,
        )
        return forms, [forms.variable(centre, index) for index, centre in enumerate(centres)]

    def advance(
        self,
        z: Zonotope,
        room: Tensor = 0.0,
        given: tuple[Tensor, Tensor] | None = None,
        steps: Tensor = 0,
    ) -> tuple[Zonotope, Tensor]:
        """The next zonotope, and whether all on the way to it is allowed, with `room` to spare.

        `given` is a flag and an input. Where the flag holds, that input replaces the backup's.
        `steps` is the number of this step, from 1.
        """
        model, loop, (forms, variables) = self.model, self.recovery.loop, self._forms(z, True)
        x, w, e = model.loop_variables.split(variables)
        u = None
        if given is not None:
            forms.rounding = [self.xp.where(given[0], 0.0, size) for size in forms.rounding]
            own = loop.control(forms, loop.measured(forms, x, e))
            fixed = (forms.flat(Interval(value, value)) for value in given[1])
            u = forms.applied(
                [forms.chosen(given[0], a, b) for a, b in zip(fixed, own, strict=True)]
            )
        end, path = loop.step(forms, x, w, e, u)
        boxes = [(end, model.steered_landing)]
        boxes += [
            (piece, model.passage) for piece in (model.dynamics.chords(forms, path) if path else ())
        ]
        allowed = self.xp.ones_like(z.centre[0], bool)
        for state, ends in boxes:
            allowed &= self.excess(forms.range(forms.joined(state)), ends, room, steps) < 0
        end = model.wrapped(forms, end, self.recovery.wrapping)
        return self._reduced(z, forms, forms.joined(end)), allowed

    def _reduced(self, z: Zonotope, forms: AffineForms, end: Affine) -> Zonotope:
        xp, (states, count) = self.xp, z.generators.shape[:2]
        moved = xp.einsum("ijb,jqb->iqb", end.slopes[:, :states], z.generators)
        every = xp.concatenate([moved, end.slopes[:, states:] * forms.radii[states:]], axis=1)
        # Those products err by (states + 2) u of |slopes| . radii, which is within the size.
        rest = (
            end.rest
            + (states + 4) * forms.unit * end.size
            + count * states * self.intervals.precision.tiny
        )
        # A box costs least for a generator that is short, or nearly along an axis.
        scaled = abs(every) * (1 / self.model.states.half[:, None, None]).astype(every.dtype)
        order = xp.argsort(scaled.max(0) - scaled.sum(0), axis=0)
        every = xp.take_along_axis(
            every, order[None], axis=1, **({} if xp is np else {"mode": "clip"})
        )
        boxed = self._summed(xp.concatenate([every[:, count - states :], rest[:, None]], axis=1))
        diagonal = np.eye(states, dtype=bool)[..., None] * boxed[:, None]
        return Zonotope(end.centre, xp.concatenate([every[:, : count - states], diagonal], axis=1))

    def excess(self, box: Interval, ends: np.ndarray, room: Tensor, steps: Tensor = 0) -> Tensor:
        """Below 0 only if the box, widened by `room` of the half-widths, is between these ends
        and holds no unsafe state, after so many steps. `assume` excuses nothing here."""
        xp, on, model = self.xp, self.intervals, self.model
        half = model.states.half[:, None].astype(box.low.dtype)
        box = on.outward(box.low - room * half, box.high + room * half)
        # Inward, so that rounding them to this precision cannot move them out.
        inward = (
            4 * on.precision.unit * np.abs(np.nan_to_num(ends, posinf=0, neginf=0))
            + on.precision.tiny
        )
        floor, top = (ends + [[1], [-1]] * inward)[..., None].astype(box.low.dtype)
        outside = on.highest(xp.maximum(floor - box.low, box.high - top) / half)
        margin = hazard_margin(model, on, [box.take(axis) for axis in range(len(half))])
        clearance = xp.where(margin.low <= margin.high, margin.low, np.nan)
        unknown = on.highest(0.0 * (box.high - box.low))
        if self.obstacles:
            outside = xp.maximum(outside, self.obstacles(box, steps))
        return xp.maximum(outside, -clearance / model.hazard_scale) + unknown

    def resting_excess(self, box: Interval, size: Tensor, room: Tensor) -> Tensor:
        """The same for all that can follow, once these states are slow enough for a home that is
        placed at run time. For one that drifts, `size` is at least their `|matrix x|`."""
        rest, on = self.recovery.backup.rest, self.intervals
        assert rest is not None
        if not rest.drifts:  # home is anchored where the state is measured to be
            errors, size = self.model.error_sizes[:, None].astype(box.low.dtype), 1.0
            box = on.add(box, on.outward(-errors, errors))
        return self.excess(region(rest, on, box, size), self.model.passage, room, FOR_EVER)

    def seems_at_rest(self, x: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
        """For single states that are slow enough: `resting_excess`, and whether it is final."""
        rest, size = self.recovery.backup.rest, 0.0
        assert rest is not None
        if isinstance(cone := rest.home.barrier, Cone):
            size = self.xp.sqrt(cone.squared_size(Floats(self.xp), list(x)))
        return self.resting_excess(Interval(x, x), size, room), size <= settled_size(rest)

    def backup_input(self, seen: Interval) -> Interval:
        """Holds the backup's exact input for these measurements."""
        forms, y = self._forms(self.start(seen), False)
        return forms.range(forms.stack(self.recovery.loop.control(forms, y)))

    def seems_home(self, z: Zonotope) -> Tensor:
        """Its centre is, which is far quicker to tell."""
        return self.recovery.home.height(self.xp, z.centre) <= self.recovery.level

    def is_home(self, z: Zonotope, room: Tensor = 0.0) -> Tensor:
        on, rest, level = self.intervals, self.recovery.backup.rest, self.recovery.level
        forms, x = self._forms(z, False)
        if rest and isinstance(cone := rest.home.barrier, Cone):
            size = on.given(self.xp.sqrt(forms.range(cone.squared_size(forms, x)).high)).high
            return (size < 1) & (self.resting_excess(self.hull(z), size, room) < 0)
        x = [
            forms.shift(a, Coefficient(0.0, room * half))
            for a, half in zip(x, self.model.states.half.tolist(), strict=True)
        ]
        barrier, seen = self.recovery.home.barrier, x
        if rest:
            barrier, seen = rest.home.barrier, placed(rest, forms, x, self.model.error_sizes)
        heights = forms.range(forms.stack(barrier.pieces(forms, seen))).high
        is_home = on.highest(heights) < level * (1 + 4 * forms.unit)
        if rest:
            is_home &= beyond_reach(rest, on, forms.range(forms.stack(seen))) < 0
            is_home &= self.resting_excess(self.hull(z), 1.0, room) < 0
        if self.model.steered:  # home's proof says nothing where the inputs have broken `assume`
            margin = self.model.steered.run(self.intervals, [forms.range(a) for a in x])[0]
            is_home &= (margin.low <= margin.high) & (margin.high < 0)
        return is_home
