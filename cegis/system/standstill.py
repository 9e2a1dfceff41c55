"""Shows from their form that the dynamics stand still wherever some states and the inputs are 0."""

from collections.abc import Collection

from cegis.arithmetic.constants import ZERO, Constant, ExpressionError
from cegis.arithmetic.program import Builder, Program
from cegis.system.dynamics import Dynamics
from cegis.system.variables import Variables

# A number; or a variable, by its place; or None for anything else.
_Term = Constant | int | None


def _folded(operation: str, parameter: Constant | int | str, terms: list[_Term]) -> _Term:
    """Wherever the operands are defined. Whoever uses this shows in intervals that they are."""
    if operation in ("shift", "scale"):
        assert isinstance(parameter, Constant)
        operation, terms = "add" if operation == "shift" else "multiply", [*terms, parameter]
    numbers = [term for term in terms if isinstance(term, Constant)]
    others = [term for term in terms if not (isinstance(term, Constant) and term.is_zero)]
    if operation == "add" and len(others) < 2:
        return others[0] if others else ZERO
    if operation == "multiply" and len(others) < 2:
        return ZERO
    if operation == "branch" and all(isinstance(t, Constant) and t.is_zero for t in terms[1:]):
        return ZERO
    if len(numbers) < len(terms):
        return None
    builder = Builder()
    if operation == "function":
        return builder.function(str(parameter), numbers[0])
    if operation == "power":
        return builder.power(numbers[0], Constant.of(int(str(parameter))))
    if operation in ("add", "multiply", "negate", "maximum", "absolute"):
        return getattr(builder, operation)(*numbers)
    return None


def rests_at_zero(dynamics: Dynamics, variables: Variables, free: Collection[int]) -> bool:
    """Whether nothing moves once the inputs and the other states are 0, whatever the free states
    and the disturbances are. The dynamics hold exact constants, and False means not shown."""
    anything = {*free, *variables.places("disturbance")}

    def outputs(program: Program | None) -> list[_Term]:
        terms: list[_Term] = []
        for operation, arguments, parameter in program.steps if program else ():
            if operation == "variable":
                terms.append(parameter if parameter in anything else ZERO)
            elif operation == "constant":
                terms.append(parameter)
            else:
                terms.append(_folded(operation, parameter, [terms[index] for index in arguments]))
        return [terms[index] for index in program.outputs] if program else []

    held = [axis for axis in variables.places("state") if axis not in dynamics.flowing]
    wanted = [ZERO] * len(dynamics.flowing) + [axis if axis in free else ZERO for axis in held]
    try:
        return outputs(dynamics.rates) + outputs(dynamics.updates) == wanted
    except ExpressionError:
        return False
