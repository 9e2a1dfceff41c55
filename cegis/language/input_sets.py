"""Reads a problem's input set, as the first kind that fits it."""

from collections.abc import Callable
from fractions import Fraction

from cegis.arithmetic.constants import ExpressionError
from cegis.language.scope import Scope
from cegis.system.inequalities import inequalities
from cegis.system.inputs import InputSet
from cegis.system.polytope import Polytope
from cegis.system.variables import Box


def _polytope(scope: Scope, first: int, inputs: Box) -> Polytope:
    count, faces = len(inputs), []
    for index, (low, high) in enumerate(inputs.ends):
        for sign, limit in ((1, high), (-1, -low)):
            faces.append((tuple(Fraction(sign * (i == index)) for i in range(count)), limit))
    for index in range(len(scope.document["input_constraints"])):
        place = ("input_constraints", index)
        margin = scope.builder.program([scope.condition(place)], exact=True)
        scope.is_of_format_1 &= not any(
            s.operation in ("absolute", "maximum") for s in margin.steps
        )
        with scope.at(place):
            faces.extend(inequalities(margin, first, count))
    polytope = Polytope(tuple(f[0] for f in faces), tuple(f[1] for f in faces), count)
    with scope.at(("input_constraints",)):
        if not polytope.is_box and not polytope.is_certainly_nonempty():
            raise ExpressionError(
                "the input set is empty: no input within its limits meets all constraints. "
                "Check their signs."
            )
    return polytope


# Each returns None for a set that is not of its kind. The last refuses what no kind can read.
READERS: tuple[Callable[[Scope, int, Box], InputSet | None], ...] = (_polytope,)


def read_input_set(scope: Scope, first: int, inputs: Box) -> InputSet:
    """`first` is the place of the first input among the variables."""
    return next(found for read in READERS if (found := read(scope, first, inputs)) is not None)
