"""Walks the program that JAX traces from a function, and writes it as C functions."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from cegis.arithmetic.c import operations
from cegis.arithmetic.c.pruning import Atom, length, pruned
from cegis.arithmetic.c.source import Array, Shape, Source, by_value, c_type, in_memory
from cegis.errors import ResourceError
from cegis.support.types import Tensor

_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "optimization_barrier")
_LEAST_PART = 100  # equations, from which a call stays a call


def c_function(
    code: Source,
    name: str,
    function: Callable[..., Mapping[str, Tensor]],
    arguments: Mapping[str, Shape | None],
) -> None:
    """Writes `name(reals, ints, arguments..., results...)`. An argument is a pointer to floats of
    its shape, or with None an int. The results are pointers, in the order of their keys.

    All arguments are read before any result is written, so the two may overlap.
    """
    examples = [
        jax.ShapeDtypeStruct(shape or (), np.int32 if shape is None else code.dtype)
        for shape in arguments.values()
    ]
    program, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    results = {f"to_{key}": results[key] for key in sorted(results)}
    parameters = [
        *(f"int {k}" if n is None else f"const {code.real} *{k}" for k, n in arguments.items()),
        *(f"{c_type(kind.dtype)} *{key}" for key, kind in results.items()),
    ]
    with code.function(name, parameters):
        given = [
            by_value(key, (), "int") if n is None else code.copy(in_memory(key, n, code.real))
            for key, n in arguments.items()
        ]
        for key, value in zip(results, _run(code, program, given), strict=True):
            code.assign(in_memory(key, value.shape, value.type), value)


def _kind(variable: Atom) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def _fresh(code: Source, variable: Atom) -> Array:
    return code.variable(_kind(variable).shape, c_type(_kind(variable).dtype))


def _run(
    code: Source,
    closed: ClosedJaxpr,
    arguments: Sequence[Array],
    wanted: Sequence[bool] | None = None,
) -> list[Array]:
    """Only what the wanted results need is written. A value that is read twice is stored."""
    program = closed.jaxpr
    equations, results, reads = pruned(program, wanted or [True] * len(program.outvars))
    values: dict[Var, Array] = {}

    def bind(variables: Sequence[Var], arrays: Sequence[Array]) -> None:
        for variable, a in zip(variables, arrays, strict=True):
            is_shared = reads[variable] > 1 or (reads[variable] and a.size == 1)
            values[variable] = code.stored(a) if is_shared else a

    def read(atom: Atom) -> Array:
        if isinstance(atom, Literal):
            return code.constant(np.asarray(atom.val, _kind(atom).dtype))
        return values.get(atom) or code.constant(np.zeros(()))  # one that nothing needs

    bind(program.constvars, [code.constant(np.asarray(value)) for value in closed.consts])
    bind(program.invars, arguments)
    for equation, operands in equations:
        used = [reads[variable] > 0 for variable in equation.outvars]
        bind(equation.outvars, _applied(code, equation, list(map(read, operands)), used))
    return list(map(read, results))


def _applied(
    code: Source, equation: JaxprEqn, operands: list[Array], used: list[bool]
) -> list[Array]:
    name, params, result = equation.primitive.name, equation.params, _kind(equation.outvars[0])
    if name in _CALLS:
        closed = params[_CALLS[name]]
        write = _called if length(closed.jaxpr) >= _LEAST_PART else _run
        return write(code, closed, operands, used)
    if name in _IDENTITIES:
        return operands
    if name in _CONTROL:
        return _CONTROL[name](code, equation, list(map(code.stored, operands)), used)
    if name == "sort" and params["num_keys"] == 1:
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


def _called(
    code: Source, closed: ClosedJaxpr, operands: list[Array], used: list[bool]
) -> list[Array]:
    """A long program is written once, however often it is called."""
    if (key := (closed, tuple(used))) not in code.parts:
        code.parts[key] = f"P_part{len(code.parts)}"
        _part(code, code.parts[key], closed, used)
    arguments = []
    for a in operands:
        if a.size <= 1:
            arguments.append(a.first if a.size else "0")
        else:
            arguments.append(
                str(a.pointer or (code.copy(a).pointer if a.data is None else code.table(a.data)))
            )
    results = [
        _fresh(code, v) if is_used else code.constant(np.zeros(()))
        for v, is_used in zip(closed.jaxpr.outvars, used, strict=True)
    ]
    code.call(code.parts[key], arguments + [a.pointer for a in results if a.pointer])
    return results


def _part(code: Source, name: str, closed: ClosedJaxpr, used: list[bool]) -> None:
    given, targets, parameters = [], {}, []
    for kind in map(_kind, closed.jaxpr.invars):
        place, type = code.name("a"), c_type(kind.dtype)
        given.append((in_memory if kind.size > 1 else by_value)(place, kind.shape, type))
        parameters.append(f"const {type} {'*restrict ' * (kind.size > 1)}{place}")
    for index in np.flatnonzero(used):
        kind = _kind(closed.jaxpr.outvars[index])
        targets[index] = in_memory(code.name("a"), kind.shape, c_type(kind.dtype))
        parameters.append(f"{targets[index].type} *restrict {targets[index].pointer}")
    with code.function(name, parameters):
        found = _run(code, closed, given, used)
        for index, target in targets.items():
            code.assign(target, found[index])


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


def _names(a: Array) -> set[str]:
    return set(re.findall(r"v\d+", a.at(["i"] * len(a.shape)))) if a.size else set()


def _carried(code: Source, carry: Sequence[Array], values: Sequence[Array]) -> None:
    """A new value that reads an old one is computed before any is overwritten."""
    changed = [(old, new) for old, new in zip(carry, values, strict=True) if new is not old]
    written = {name for old, _ in changed for name in _names(old)}
    fresh = [code.copy(new) if _names(new) & written else new for _, new in changed]
    for (old, _), new in zip(changed, fresh, strict=True):
        code.assign(old, new)


def _while(code: Source, equation: JaxprEqn, operands: list[Array], _: list[bool]) -> list[Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = list(map(code.copy, operands[second:]))
    bounds, i = re.findall(r"at_most_(\d+)", str(equation.source_info.name_stack)), code.name("i")
    with code.block(f"for (int {i} = 0; {i} < {bounds[-1]}; {i}++)" if bounds else "for (;;)"):
        (going,) = _run(code, params["cond_jaxpr"], operands[:first] + carry)
        assert not going.shape, "a loop under vmap has no one condition"
        code.line(f"if (!{going.at([])}) break;")
        _carried(code, carry, _run(code, params["body_jaxpr"], operands[first:second] + carry))
    return carry


def _scan(code: Source, equation: JaxprEqn, operands: list[Array], _: list[bool]) -> list[Array]:
    params, first = equation.params, equation.params["num_consts"]
    carry = list(map(code.copy, operands[first : first + params["num_carry"]]))
    stacks = [_fresh(code, variable) for variable in equation.outvars[len(carry) :]]
    with code.loops((params["length"],)) as (turn,):
        place = f"({params['length'] - 1} - {turn})" if params["reverse"] else turn

        def row(a: Array) -> Array:
            return Array(a.shape[1:], a.type, lambda index: a.at([place, *index]), True)

        rows = list(map(row, operands[first + len(carry) :]))
        values = _run(code, params["jaxpr"], operands[:first] + carry + rows)
        for stack, value in zip(stacks, values[len(carry) :], strict=True):
            code.assign(row(stack), value)
        _carried(code, carry, values[: len(carry)])
    return carry + stacks


def _cond(code: Source, equation: JaxprEqn, operands: list[Array], used: list[bool]) -> list[Array]:
    results = [_fresh(code, variable) for variable in equation.outvars]
    branches = equation.params["branches"]
    for number, branch in reversed(list(enumerate(branches))):
        test = f"if ({operands[0].first} >= {number})" * bool(number)
        with code.block(f"{'else' * (number < len(branches) - 1)} {test}".strip()):
            values = _run(code, branch, operands[1:], used)
            for index in np.flatnonzero(used):
                code.assign(results[index], values[index])
    return results


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
