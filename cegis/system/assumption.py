"""What follows from the form of `assume`, where bounds would have no margin to work with."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cegis.arithmetic.constants import ZERO, Constant, ExpressionError
from cegis.arithmetic.program import Builder, Program, Value
from cegis.system.inequalities import inequalities
from cegis.system.polytope import Row

Face = tuple[int, int]  # the side, 0 for low and 1 for high, and the state
Ends = Sequence[Sequence[Constant]]
_LONGEST = 400  # steps of a term that is tried as linear


class Assumption(NamedTuple):
    whole: Program
    owed: Program | None  # the negation of those terms that `safe` does not plainly imply
    steered: Program | None  # the terms with a state that the inputs can move
    faces: frozenset[Face]  # of the box, beyond which it is false


def _terms(builder: Builder, margin: Value) -> Iterator[Value]:
    """Of a conjunction."""
    pending = [margin]
    while pending:
        term = pending.pop()
        if isinstance(term, int) and builder.steps[term].operation == "both":
            pending.extend(builder.steps[term].arguments)
        else:
            yield term


def _rows(builder: Builder, term: Value, count: int) -> list[tuple[Row, Constant]]:
    """Inequalities that the term implies. If it is not strict, they imply it too."""
    if _is_strict(builder, term):
        assert isinstance(term, int)
        (term,) = builder.steps[term].arguments
    program = builder.program([term], exact=True)
    try:
        return inequalities(program, 0, count) if len(program.steps) <= _LONGEST else []
    except ExpressionError:
        return []


def _is_strict(builder: Builder, term: Value) -> bool:
    return isinstance(term, int) and builder.steps[term].operation == "strict"


def _limits(builder: Builder, margin: Value, count: int) -> Iterator[tuple[Face, Constant]]:
    """The limits that a condition puts on single states."""
    for term in _terms(builder, margin):
        for row, limit in _rows(builder, term, count):
            if len(axes := [axis for axis, slope in enumerate(row) if slope]) == 1:
                slope = row[axes[0]]
                yield (int(slope > 0), axes[0]), limit * Constant.of(1 / slope)


def _within(side: int, limit: Constant, end: Constant) -> bool:
    return limit.at_most(end) if side else end.at_most(limit)


def assumption(
    builder: Builder, margin: Value, safe: Value, box: Ends, moved: set[int]
) -> Assumption:
    count, hull = len(box), [list(ends) for ends in box]
    for (side, axis), limit in _limits(builder, safe, count):
        if _within(side, limit, hull[axis][side]):
            hull[axis][side] = limit

    def is_implied(term: Value) -> bool:
        rows = [] if _is_strict(builder, term) else _rows(builder, term, count)
        return term in stated or bool(rows and all(_highest(r, hull).at_most(b) for r, b in rows))

    stated = set(_terms(builder, safe))
    rest = [term for term in _terms(builder, margin) if not is_implied(term)]
    steered = [
        term for term in _terms(builder, margin) if builder.program([term]).variables() & moved
    ]
    both = functools.partial(builder.step, "both")
    limits = _limits(builder, margin, count)
    return Assumption(
        builder.program([margin]),
        builder.program([builder.negate(functools.reduce(both, rest))]) if rest else None,
        builder.program([functools.reduce(both, steered)]) if steered else None,
        frozenset(face for face, limit in limits if _within(face[0], limit, box[face[1]][face[0]])),
    )


def _highest(row: Row, box: Ends) -> Constant:
    terms = (Constant.of(slope) * ends[slope > 0] for slope, ends in zip(row, box, strict=True))
    return sum(terms, ZERO)
