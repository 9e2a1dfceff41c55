"""Shows from its form that a program repeats with a periodic state.

For each step it finds a constant c with `f(x + period) = f(x) + c`, if the form gives one. Sums and
multiples carry c along; a sine or cosine absorbs a whole number of turns, and a tangent of half
turns. Any other operation repeats only if all its arguments do.
"""

from cegis.arithmetic.constants import ZERO, Constant
from cegis.arithmetic.program import Program

_HALF_TURNS = {"sin": 2, "cos": 2, "tan": 1}


def repeats(program: Program, axis: int, period: Constant) -> bool:
    """False if that is not certain. The program holds exact constants."""
    shifts: list[Constant | None] = []
    for operation, arguments, parameter in program.steps:
        known = [shift for index in arguments if (shift := shifts[index]) is not None]
        if len(known) < len(arguments):
            shifts.append(None)
        elif operation == "variable":
            shifts.append(period if parameter == axis else ZERO)
        elif all(shift.is_zero for shift in known):
            shifts.append(ZERO)
        elif operation in ("add", "shift"):
            shifts.append(sum(known, ZERO))
        elif operation in ("negate", "scale"):
            shifts.append(-known[0] if operation == "negate" else known[0] * parameter)
        else:
            is_wave = operation == "function" and parameter in _HALF_TURNS
            absorbs = is_wave and known[0].is_multiple_of_pi(_HALF_TURNS[parameter])
            shifts.append(ZERO if absorbs else None)
    return all(shifts[index] == ZERO for index in program.outputs)
