"""Walks the program that JAX traces from a function, and writes it as one C function."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from cegis.arithmetic.c import operations
from cegis.arithmetic.c.source import Array, Source, c_type, in_memory
from cegis.errors import ResourceError
from cegis.support.types import Tensor

_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "optimization_barrier")


def c_function(
    code: Source,
    head: str,
    function: Callable[..., Mapping[str, Tensor]],
    arguments: Mapping[str, int],
) -> str:
    """`arguments` are pointers to so many doubles. `function` names the pointer for each result,
    or `return`. No result is written until all are computed, so the pointers may overlap."""
    examples = [jax.ShapeDtypeStruct((length,), float) for length in arguments.values()]
    program, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    for name in arguments:
        code.line(f"(void){name};")
    given = [code.copy(in_memory(name, (n,), "double")) for name, n in arguments.items()]
    found = dict(zip(sorted(results), _run(code, program, given), strict=True))
    for name, value in found.items():
        if name != "return":
            code.assign(in_memory(name, value.shape, value.type), value)
    if "return" in found:
        code.line(f"return {found['return'].at(['0'] * len(found['return'].shape))};")
    return code.finished(head)


def _kind(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def _run(
    code: Source,
    closed: ClosedJaxpr,
    arguments: Sequence[Array],
    wanted: Sequence[bool] | None = None,
) -> list[Array]:
    """Only what the wanted results need is written. A value that is read twice is stored."""
    program = closed.jaxpr
    equations, reads = _needed(program, wanted or [True] * len(program.outvars))
    values: dict[Var, Array] = {}

    def bind(variables: Sequence[Var], arrays: Sequence[Array]) -> None:
        for variable, a in zip(variables, arrays, strict=True):
            is_shared = reads[variable] > 1 or (reads[variable] and a.size == 1)
            values[variable] = code.stored(a) if is_shared else a

    def read(atom: Var | Literal) -> Array:
        if isinstance(atom, Literal):
            return code.constant(np.asarray(atom.val, _kind(atom).dtype))
        return values.get(atom) or code.constant(np.zeros(()))  # one that nothing needs

    bind(program.constvars, [code.constant(np.asarray(value)) for value in closed.consts])
    bind(program.invars, arguments)
    for equation in equations:
        used = [reads[variable] > 0 for variable in equation.outvars]
        bind(equation.outvars, _applied(code, equation, list(map(read, equation.invars)), used))
    return list(map(read, program.outvars))


def _needed(program: Jaxpr, wanted: Sequence[bool]) -> tuple[list[JaxprEqn], Counter[Var]]:
    results = (v for v, is_wanted in zip(program.outvars, wanted, strict=True) if is_wanted)
    reads, equations = Counter(v for v in results if isinstance(v, Var)), []
    for equation in reversed(program.eqns):
        if any(reads[variable] for variable in equation.outvars):
            equations.append(equation)
            reads.update(v for v in equation.invars if isinstance(v, Var))
    return equations[::-1], reads


def _applied(
    code: Source, equation: JaxprEqn, operands: list[Array], used: list[bool]
) -> list[Array]:
    name, params, result = equation.primitive.name, equation.params, _kind(equation.outvars[0])
    if name in _CALLS:
        return _run(code, params[_CALLS[name]], operands, used)
    if name in _IDENTITIES:
        return operands
    if name in _CONTROL:
        return _CONTROL[name](code, equation, list(map(code.stored, operands)))
    if name == "sort":
        return operations.sort(code, operands, params["dimension"])
    if name in ("unstack", "split"):
        return _parts(code, equation, code.stored(operands[0]))
    text = operations.form(name, operands, result.dtype, params)
    if text is None and name not in operations.OPERATIONS:
        raise ResourceError(
            f"JAX {jax.__version__} traces the operation {name!r}, which the export cannot write. "
            "Install the version of JAX that constraints.txt names."
        )
    if name == "convert_element_type" and operands[0].data is not None:
        return [code.constant(operands[0].data.astype(result.dtype))]
    if text is not None:
        return [operations.entrywise(text, operands, result.shape, c_type(result.dtype))]
    options = {key: value for key, value in params.items() if key != "shape" or name == "iota"}
    return [operations.OPERATIONS[name](code, result.shape, *operands, **options)]


def _parts(code: Source, equation: JaxprEqn, whole: Array) -> list[Array]:
    axis, parts, starts = equation.params["axis"], [], [0] * len(whole.shape)
    for variable in equation.outvars:
        shape = list(whole.shape)
        shape[axis] = _kind(variable).shape[axis] if equation.primitive.name == "split" else 1
        part = operations.OPERATIONS["slice"](
            code, tuple(shape), whole, start_indices=list(starts), strides=None
        )
        parts.append(operations.OPERATIONS["reshape"](code, _kind(variable).shape, part))
        starts[axis] += shape[axis]
    return parts


def _carried(code: Source, carry: Sequence[Array], values: Sequence[Array]) -> None:
    """A new value may read an old one, so all are computed before any is overwritten."""
    fresh = [None if new is old else code.copy(new) for old, new in zip(carry, values, strict=True)]
    for old, new in zip(carry, fresh, strict=True):
        if new:
            code.assign(old, new)


def _while(code: Source, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = list(map(code.copy, operands[second:]))
    with code.block("for (;;)"):
        (going,) = _run(code, params["cond_jaxpr"], operands[:first] + carry)
        assert not going.shape, "a loop under vmap has no one condition"
        code.line(f"if (!{going.at([])}) break;")
        _carried(code, carry, _run(code, params["body_jaxpr"], operands[first:second] + carry))
    return carry


def _scan(code: Source, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    params, first = equation.params, equation.params["num_consts"]
    assert not params["reverse"]
    carry = list(map(code.copy, operands[first : first + params["num_carry"]]))
    kinds = [_kind(variable) for variable in equation.outvars[len(carry) :]]
    stacks = [code.variable(kind.shape, c_type(kind.dtype)) for kind in kinds]
    with code.loops((params["length"],)) as (turn,):

        def row(a: Array) -> Array:
            return Array(a.shape[1:], a.type, lambda index: a.at([turn, *index]), True)

        rows = list(map(row, operands[first + len(carry) :]))
        values = _run(code, params["jaxpr"], operands[:first] + carry + rows)
        for stack, value in zip(stacks, values[len(carry) :], strict=True):
            code.assign(row(stack), value)
        _carried(code, carry, values[: len(carry)])
    return carry + stacks


def _cond(code: Source, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    results = [code.variable(_kind(v).shape, c_type(_kind(v).dtype)) for v in equation.outvars]
    otherwise, then = equation.params["branches"]
    for head, branch in ((f"if ({operands[0].at([])})", then), ("else", otherwise)):
        with code.block(head):
            for result, value in zip(results, _run(code, branch, operands[1:]), strict=True):
                code.assign(result, value)
    return results


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
