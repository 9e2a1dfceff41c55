"""Recognises the functions of JAX that we spell as a whole.

JAX writes them with guards and pivots, which have no bounds or poor ones. A call is one of them
only if its operations, their constants and their wiring are those that the function itself
traces to on operands of the same types. Its name only says which functions to try.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from cegis.language.tracing.forms import NESTED

EXTRAPOLATE, GIVEN = "extrapolate", "given"


class Call(NamedTuple):
    name: str
    # Of interp: left, right and period. Those that are GIVEN are its further operands, in order.
    options: tuple[str | None, ...] = ()


_FUNCTIONS: dict[str, tuple[Callable[..., jax.Array], int]] = {
    "_interp": (jnp.interp, 3),
    "hypot": (jnp.hypot, 2),
    "remainder": (jnp.remainder, 2),
    "softplus": (jax.nn.softplus, 1),
    "logaddexp": (jnp.logaddexp, 2),
    "elu": (jax.nn.elu, 1),
    "solve": (jnp.linalg.solve, 2),
    "inv": (jnp.linalg.inv, 1),
}
_ENDS = None, EXTRAPOLATE, GIVEN
_INTERP_OPTIONS = tuple(itertools.product(_ENDS, _ENDS, (None, GIVEN)))


def body_of(equation: JaxprEqn) -> ClosedJaxpr:
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def library_call(equation: JaxprEqn) -> Call | None:
    body = body_of(equation)
    name = str(getattr(body.jaxpr.debug_info, "func_src_info", "")).partition(" ")[0]
    if name not in _FUNCTIONS or [value.dtype.kind for value in body.out_avals] != ["f"]:
        return None
    types = tuple(
        jax.ShapeDtypeStruct(value.shape, value.dtype, weak_type=value.weak_type)
        for value in body.in_avals
    )
    if name in ("solve", "inv") and max(value.ndim for value in types) > 2:
        return None
    found = _structure(body)
    for options in _INTERP_OPTIONS if name == "_interp" else [()]:
        fits = len(types) == _FUNCTIONS[name][1] + options.count(GIVEN)
        if fits and found in _structures(Call(name, options), types):
            return Call(name, options)
    return None


@functools.lru_cache(maxsize=256)
def _structures(call: Call, types: tuple[jax.ShapeDtypeStruct, ...]) -> list[object]:
    found = []
    for function in _spellings(call, types):
        try:
            traced = jax.make_jaxpr(function)(*types).jaxpr
        except (TypeError, ValueError):  # it takes no such operands
            continue
        for whole in traced.eqns:
            wiring = list(whole.invars), list(whole.outvars)
            if whole.primitive.name in NESTED and wiring == (traced.invars, traced.outvars):
                found.append(_structure(body_of(whole)))
    return found


def _spellings(
    call: Call, types: tuple[jax.ShapeDtypeStruct, ...]
) -> Iterator[Callable[..., jax.Array]]:
    """The function, and those of its `vmap`s that give the same entries as broadcasting does."""
    library, count = _FUNCTIONS[call.name]

    def plain(*operands: jax.Array) -> jax.Array:
        further = iter(operands[count:])
        options = (next(further) if option == GIVEN else option for option in call.options)
        return library(*operands[:count], *options)

    function: Callable[..., jax.Array] = plain
    yield function
    entrywise = {"_interp": types[:1], "solve": (), "inv": ()}.get(call.name, types)
    if len(shapes := {value.shape for value in entrywise if value.ndim}) == 1:
        axes = [0 if value.ndim else None for value in entrywise]
        for _ in shapes.pop():
            yield (function := jax.vmap(function, axes + [None] * (len(types) - len(axes))))


def _structure(value: object) -> object:
    """Equal for two traces only if they differ in nothing but the names of their variables."""
    if isinstance(value, ClosedJaxpr):
        return _operations(value.jaxpr), [_structure(np.asarray(c)) for c in value.consts]
    if isinstance(value, Jaxpr):
        return _operations(value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return list(map(_structure, value)) if isinstance(value, tuple | list) else value


def _operations(jaxpr: Jaxpr) -> object:
    numbers: dict[Var, int] = {}

    def atom(value: Var | Literal) -> object:
        if isinstance(value, Literal):
            return value.aval, _structure(np.asarray(value.val))
        return value.aval, numbers.setdefault(value, len(numbers))

    def operation(equation: JaxprEqn) -> object:
        # The other options of a call are its name, its devices and its rule for derivatives.
        is_call = equation.primitive.name in NESTED
        options = {"body": body_of(equation)} if is_call else equation.params
        return (
            equation.primitive,
            {key: _structure(value) for key, value in options.items()},
            list(map(atom, equation.invars)),
            list(map(atom, equation.outvars)),
        )

    given = list(map(atom, jaxpr.constvars)), list(map(atom, jaxpr.invars))
    return given, list(map(operation, jaxpr.eqns)), list(map(atom, jaxpr.outvars))
