"""Reads a condition as linear inequalities, exactly."""

from fractions import Fraction
from typing import NamedTuple

from cegis.arithmetic.constants import ONE, ZERO, Constant, ExpressionError
from cegis.arithmetic.program import Program
from cegis.support import limits
from cegis.system.polytope import Row

Form = list[Constant]  # the slopes, and then the constant term


class _Piecewise(NamedTuple):
    """`sign` times the largest of some affine forms."""

    forms: list[Form]
    sign: int = 1

    def oriented(self, sign: int) -> list[Form]:
        if sign != self.sign and len(self.forms) > 1:
            raise _not_linear()
        return self.forms if sign == self.sign else [[-x for x in self.forms[0]]]


def _not_linear() -> ExpressionError:
    return ExpressionError(
        "it is not a linear inequality in the inputs. Write it with <= or >=, as in "
        "u1 + 2*u2 <= 1 or abs(u1 - u2) <= 1."
    )


def _applied(operation: str, parameter: Constant, *operands: _Piecewise) -> _Piecewise:
    a = operands[0]
    if operation == "negate":
        return _Piecewise(a.forms, -a.sign)
    if operation == "shift":
        offset = parameter if a.sign > 0 else -parameter
        return _Piecewise([[*form[:-1], form[-1] + offset] for form in a.forms], a.sign)
    if operation == "scale" and (len(a.forms) == 1 or parameter.low >= 0 or parameter.high <= 0):
        factor, sign = (parameter, a.sign) if parameter.low >= 0 else (-parameter, -a.sign)
        return _Piecewise([[x * factor for x in form] for form in a.forms], sign)
    if operation == "add":
        sign = max(operands, key=lambda operand: len(operand.forms)).sign
        left, right = (operand.oriented(sign) for operand in operands)
        return _Piecewise([list(map(Constant.__add__, p, q)) for p in left for q in right], sign)
    if operation == "absolute":
        return _Piecewise(a.oriented(1) + a.oriented(-1))
    if operation in ("both", "maximum"):
        return _Piecewise([form for operand in operands for form in operand.oriented(1)])
    raise _not_linear()


def inequalities(margin: Program, first: int, count: int) -> list[tuple[Row, Constant]]:
    """Reads a condition on variables `first` to `first + count` as rows of G and entries of b."""
    values: list[_Piecewise] = []
    for operation, arguments, parameter in margin.steps:
        if operation == "variable" and first <= parameter < first + count:
            value = _Piecewise(
                [[ONE if i == parameter - first else ZERO for i in range(count + 1)]]
            )
        elif operation == "constant" and len(margin.steps) > 1:
            value = _Piecewise([[ZERO] * count + [parameter]])
        elif arguments:
            value = _applied(operation, parameter, *(values[index] for index in arguments))
        else:
            raise _not_linear()
        if len(value.forms) > limits.INPUT_CONSTRAINTS:
            raise _not_linear()
        values.append(value)
    result = []
    for *slopes, offset in values[margin.outputs[0]].oriented(1):
        if any(slope.exact is None for slope in slopes):
            raise ExpressionError(
                "an input's coefficient is not rational, so the polytope's faces cannot be "
                "listed exactly. Write it as a decimal, such as 1.7320508."
            )
        result.append((tuple(Fraction(slope.low) for slope in slopes), -offset))
    return result
