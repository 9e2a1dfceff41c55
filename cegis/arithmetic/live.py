"""Parameters that are set at run time. Until then, each is a constant that is known only to lie
in its range: bounds then hold for every value, and floats take the middle."""

from dataclasses import replace

from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.program import Program
from cegis.support.types import Tensor


class _Unset(Coefficient):
    place: int


class LiveRange(Constant):
    place: int  # among the live parameters

    @staticmethod
    def of_ends(place: int, low: Constant, high: Constant) -> "LiveRange":
        whole = Constant.between(low.low, high.high)
        found = LiveRange(whole._value)
        found.place = place
        return found

    def coefficient(self) -> Coefficient:
        middle = float(self)
        # The factor covers the rounding of the two differences.
        found = _Unset(middle, max(self.above() - middle, middle - self.below()) * (1 + 2.0**-50))
        found.place = self.place
        return found


def live_in(*programs: Program) -> set[int]:
    """The places of the live parameters that they use."""
    parameters = (step.parameter for program in programs for step in program.steps)
    return {number.place for number in parameters if isinstance(number, _Unset | LiveRange)}


def with_values(program: Program, values: Tensor) -> Program:
    """A value may be traced, or hold one number for each column of a batch."""
    steps = (
        step._replace(parameter=Coefficient(values[step.parameter.place]))
        if isinstance(step.parameter, _Unset)
        else step
        for step in program.steps
    )
    return replace(program, steps=tuple(steps))
