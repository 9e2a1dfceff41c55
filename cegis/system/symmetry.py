"""Shows from their form that the dynamics repeat with an angle, or do not depend on a position.

For each step of a program it finds a constant c with `f(x + shift) = f(x) + c`, if the form gives
one. Sums and multiples carry c along; a sine or cosine absorbs a whole number of turns, and a
tangent of half turns. Any other operation is unmoved only if all its arguments are.
All programs here hold exact constants, and False means "not shown".
"""

from cegis.arithmetic.constants import ONE, ZERO, Constant
from cegis.arithmetic.program import Program
from cegis.system.dynamics import Dynamics

_HALF_TURNS = {"sin": 2, "cos": 2, "tan": 1}


def _shifts(program: Program, axis: int, shift: Constant, is_period: bool) -> list[Constant | None]:
    """Unless `is_period`, no wave absorbs it, and so the result scales with the shift."""
    shifts: list[Constant | None] = []
    for operation, arguments, parameter in program.steps:
        known = [moved for index in arguments if (moved := shifts[index]) is not None]
        if len(known) < len(arguments):
            shifts.append(None)
        elif operation == "variable":
            shifts.append(shift if parameter == axis else ZERO)
        elif all(moved.is_zero for moved in known):
            shifts.append(ZERO)
        elif operation in ("add", "shift"):
            shifts.append(sum(known, ZERO))
        elif operation in ("negate", "scale"):
            shifts.append(-known[0] if operation == "negate" else known[0] * parameter)
        else:
            is_wave = is_period and operation == "function" and parameter in _HALF_TURNS
            absorbs = is_wave and known[0].is_multiple_of_pi(_HALF_TURNS[parameter])
            shifts.append(ZERO if absorbs else None)
    return [shifts[index] for index in program.outputs]


def repeats(program: Program, axis: int, period: Constant) -> bool:
    return all(moved == ZERO for moved in _shifts(program, axis, period, True))


def carries_shift(
    dynamics: Dynamics, states: int, axis: int, shift: Constant, is_period: bool = False
) -> bool:
    """Whether shifting this state before a step shifts it as much after it, and nothing else."""
    rates, updates = (
        _shifts(program, axis, shift, is_period) if program else []
        for program in (dynamics.rates, dynamics.updates)
    )
    own = [shift if i == axis else ZERO for i in range(states) if i not in dynamics.flowing]
    pairs = zip(rates + updates, [ZERO] * len(rates) + own, strict=True)
    return all(moved is not None and (moved + -wanted).is_zero for moved, wanted in pairs)


def translations(dynamics: Dynamics, states: int) -> tuple[int, ...]:
    """The states that may be shifted by any amount."""
    return tuple(axis for axis in range(states) if carries_shift(dynamics, states, axis, ONE))
