"""Finds the faces of the box that no step crosses, whatever the state, input and disturbance.

A clipped state, a constant one, or one that decays to its limit reaches the face itself. Bounds
that round cannot show that, so these are exact. Where the next state is monotone in a variable,
that variable is put at its worst end, which also keeps what cancels there.
"""

from contextlib import suppress

import numpy as np

from cegis.arithmetic.algebra import Algebra
from cegis.arithmetic.constants import ONE, ZERO, Coefficient, Constant, ExpressionError
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.tangents import Sloped, Tangents
from cegis.system.assumption import Face
from cegis.system.dynamics import Dynamics
from cegis.system.model import Model

Range = tuple[Constant, Constant] | None  # None if it may be undefined
Sides = list[tuple[Constant, Constant]]
_WORK = 60_000  # steps times variables, over all evaluations
_HALVINGS, _TRIALS = 4, 48
_HALF = Constant.of(0.5)


def _hull(*values: Constant) -> Range:
    low, high = values[0], values[0]
    for value in values[1:]:
        low, high = -(-low).maximum(-value), high.maximum(value)
    return low, high


class ExactRanges(Algebra[Range]):
    """Each end is a `Constant`, so it is a fraction for as long as it can be."""

    def constant(self, like: Range, number: Coefficient | Constant) -> Range:
        if isinstance(number, Constant):
            return number, number
        value, error = map(Constant.of, number)
        return value + -error, value + error

    def negate(self, a: Range) -> Range:
        return a and (-a[1], -a[0])

    def add(self, a: Range, b: Range) -> Range:
        return a and b and (a[0] + b[0], a[1] + b[1])

    def multiply(self, a: Range, b: Range) -> Range:
        return a and b and _hull(*(x * y for x in a for y in b[: 1 + (b[0] is not b[1])]))

    def maximum(self, a: Range, b: Range) -> Range:
        return a and b and (a[0].maximum(b[0]), a[1].maximum(b[1]))

    def absolute(self, a: Range) -> Range:
        return a and (a[0].maximum(-a[1]).maximum(ZERO), a[1].maximum(-a[0]))

    def power(self, a: Range, exponent: int) -> Range:
        base = a if exponent % 2 else self.absolute(a)
        return base and (base[0] ** exponent, base[1] ** exponent)

    def root(self, a: Range, exponent: float) -> Range:
        """Only that it is not negative, as the exponent is rounded."""
        usable = a and exponent > 0 and ZERO.at_most(a[0])
        return a and (ZERO, a[1].maximum(ONE) ** (int(exponent) + 2)) if usable else None

    def function(self, a: Range, name: str) -> Range:
        shape = FUNCTIONS[name].shape
        if a is None or (shape == "reciprocal" and a[0].low <= 0 <= a[1].high):
            return None
        if shape == "tangent" and not -1.5 < a[0].low <= a[1].high < 1.5:
            return None
        try:
            ends = [end.apply(name) for end in a]
        except ExpressionError:
            return None
        if shape == "wave":
            turns = [(float(end) - FUNCTIONS[name].crest) / np.pi for end in a]
            room = 1e-9 * (1 + max(map(abs, turns))) + float(
                a[1].high - a[1].low + a[0].high - a[0].low
            )
            first, last = int(np.ceil(turns[0] - room)), int(np.floor(turns[1] + room))
            ends += [-ONE if k % 2 else ONE for k in range(first, min(last, first + 1) + 1)]
        return _hull(*ends)

    def branch(self, gate: Range, a: Range, b: Range) -> Range:
        if gate and (gate[1].at_most(ZERO) or gate[0].low > 0):
            return b if gate[0].low > 0 else a
        return gate and a and b and _hull(*a, *b)

    def floor(self, a: Range) -> Range:
        return a and (a[0].floor(), a[1].floor())


def _level(a: Range) -> Range:
    return (ZERO, ZERO) if a and a[1].at_most(a[0]) else None


class _Search:
    def __init__(self, dynamics: Dynamics, states: int) -> None:
        self._dynamics, self._states, self._work = dynamics, states, _WORK
        self._known: dict[tuple[int, ...], tuple[list, list[Sloped]]] = {}

    def _image(self, box: Sides) -> list[Sloped]:
        key = tuple(id(end) for side in box for end in side)
        if key not in self._known:
            free = [axis for axis, (low, high) in enumerate(box) if low is not high]
            self._work -= self._dynamics.operations * (1 + len(free))
            if self._work < 0:
                raise ExpressionError
            seeds = [Sloped(x, {i: (ONE, ONE)} if i in free else {}) for i, x in enumerate(box)]
            x, held = seeds[: self._states], seeds[self._states :]
            tangents: Algebra[Sloped] = Tangents(ExactRanges(), _level)
            self._known[key] = (
                box,
                self._dynamics.motion(tangents, x, held).end,
            )
        return self._known[key][1]

    def stays(self, face: Face, end: Constant, box: Sides, halvings: int) -> bool:
        (side, axis), narrower = face, list(box)
        value, slopes = self._image(box)[axis]
        if value is None:
            return False
        if value[1].at_most(end) if side else end.at_most(value[0]):
            return True
        for variable, slope in slopes.items():
            if slope and (slope[0].low >= 0 or slope[1].high <= 0):
                narrower[variable] = (worst := box[variable][side == (slope[0].low >= 0)], worst)
        if any(a is not b for a, b in zip(box, narrower, strict=True)):
            return self.stays(face, end, narrower, halvings)
        low, high = box[axis]
        middle = (low + high) * _HALF
        return bool(halvings and low is not high) and all(
            self.stays(face, end, [*box[:axis], half, *box[axis + 1 :]], halvings - 1)
            for half in ((low, middle), (middle, high))
        )


def _likely(model: Model) -> list[Face]:
    """Those that no sample crosses. They are only worth trying: `stays` must prove each."""
    box, count = model.plant_variables.box, len(model.states)
    rng, faces = np.random.default_rng(0), [(s, axis) for s in (0, 1) for axis in range(count)]
    slopes = np.sign(np.nan_to_num(model.jacobian(box.middle)[1]))
    points = rng.uniform(-2, 2, (len(faces), _TRIALS, len(box))).clip(-1, 1)
    for trials, (side, axis) in zip(points, faces, strict=True):
        trials[0], trials[1:, axis] = (2 * side - 1) * slopes[axis], 2 * side - 1
    flat = (box.middle + box.half * points).reshape(-1, len(box))
    image = model.next_states(*(part.T for part in model.plant_variables.split(flat.T)))
    image = ((image - model.states.middle) / model.states.half).reshape(len(faces), _TRIALS, count)
    return [
        (side, axis)
        for rows, (side, axis) in zip(image, faces, strict=True)
        if not ((2 * side - 1) * rows[:, axis] > 1 + 1e-9).any()
    ]


def invariant_faces(model: Model, exact: Dynamics) -> frozenset[Face]:
    """`exact` is the model's dynamics, with exact constants."""
    box = model.plant_variables.box
    if exact.operations * len(box) > _WORK:
        return frozenset()
    search, kept = _Search(exact, len(model.states)), set()
    for face in _likely(model):
        with suppress(ExpressionError):  # a number is too large, or the work is spent
            end = model.states.ends[face[1]][face[0]]
            if face not in model.free_faces and search.stays(face, end, list(box.ends), _HALVINGS):
                kept.add(face)
    return frozenset(kept)
