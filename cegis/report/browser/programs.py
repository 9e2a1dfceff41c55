"""Walks the program that JAX traces from a function, and writes it for `machine.js`.

Tracing a filter takes a tenth of the time that compiling it does.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from cegis.report.browser import primitives
from cegis.report.browser.assembly import Addresses, Assembly
from cegis.support.environment import pinned
from cegis.support.types import Document, Tensor

_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}


def translated(
    code: Assembly, function: Callable[..., Sequence[Tensor]], *lengths: int
) -> Document:
    """Of vectors with these lengths: where it starts, and where its arguments and results are."""
    with pinned():
        program = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((n,), float) for n in lengths))
    start, arguments = code.here, [code.variable((n,)) for n in lengths]
    results = _run(code, program, arguments)
    code.halt()
    return {
        "start": start,
        "arguments": [a.tolist() for a in arguments],
        "results": [a.ravel().tolist() for a in results],
    }


def _kind(variable: Var) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def _run(code: Assembly, closed: ClosedJaxpr, arguments: Sequence[Addresses]) -> list[Addresses]:
    program = closed.jaxpr
    values = dict(zip(program.constvars, map(code.constant, closed.consts), strict=True))
    values.update(zip(program.invars, arguments, strict=True))
    needed, equations = {v for v in program.outvars if isinstance(v, Var)}, []
    for equation in reversed(program.eqns):
        if not needed.isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(v for v in equation.invars if isinstance(v, Var))

    def read(atom: Var | Literal) -> Addresses:
        return code.constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in reversed(equations):
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if name in _CALLS:
            found = _run(code, equation.params[_CALLS[name]], operands)
        elif name in _CONTROL:
            found = _CONTROL[name](code, equation, operands)
        else:
            params = equation.params | {"dtype": _kind(equation.outvars[0]).dtype}
            found = primitives.applied(code, name, operands, params)
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, program.outvars))


def _while(code: Assembly, equation: JaxprEqn, operands: list[Addresses]) -> list[Addresses]:
    params, first = equation.params, equation.params["cond_nconsts"]
    second = first + params["body_nconsts"]
    carry, top = [code.entrywise("copy", a) for a in operands[second:]], code.here
    (going,) = _run(code, params["cond_jaxpr"], operands[:first] + carry)
    with code.only_if(going, again=top):
        code.assign(carry, _run(code, params["body_jaxpr"], operands[first:second] + carry))
    return carry


def _scan(code: Assembly, equation: JaxprEqn, operands: list[Addresses]) -> list[Addresses]:
    params, first = equation.params, equation.params["num_consts"]
    if params["reverse"]:
        raise primitives.Untranslatable("a loop that runs backwards")
    second = first + params["num_carry"]
    carry = [code.entrywise("copy", a) for a in operands[first:second]]
    stacks = [code.variable(_kind(v).shape) for v in equation.outvars[len(carry) :]]
    turn, top = code.entrywise("copy", code.constant(0)), code.here

    def row(a: Addresses) -> Addresses:
        within = np.arange(a[0].size).reshape(a.shape[1:])
        start = code.entrywise("mul", turn, code.constant(within.size))
        return code.entrywise("add", start, code.constant(within))

    with code.only_if(code.entrywise("lt", turn, code.constant(params["length"])), again=top):
        rows = [code.lookup(a, row(a)) for a in operands[second:]]
        values = _run(code, params["jaxpr"], operands[:first] + carry + rows)
        for stack, value in zip(stacks, values[len(carry) :], strict=True):
            code.store(stack, row(stack), value)
        following = code.entrywise("add", turn, code.constant(1))
        code.assign([*carry, turn], [*values[: len(carry)], following])
    return carry + stacks


def _cond(code: Assembly, equation: JaxprEqn, operands: list[Addresses]) -> list[Addresses]:
    results = [code.variable(_kind(v).shape) for v in equation.outvars]
    for index, branch in enumerate(equation.params["branches"]):
        with code.only_if(code.entrywise("eq", operands[0], code.constant(index))):
            code.assign(results, _run(code, branch, operands[1:]))
    return results


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
