"""Writes a JAX function out as the expressions of a problem file.

So a system in Python is bounded, sent to workers, resumed and checked like any other, and its
certificate holds no code.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from cegis.errors import InputError
from cegis.problem.calling import in_state_order, uncached
from cegis.problem.decimals import widened
from cegis.problem.tokens import SMOOTH_FUNCTIONS
from cegis.support import limits

_NUMERIC = {
    **{name: name + "({})" for name in (*SMOOTH_FUNCTIONS, "abs")},
    **{name: name + "({}, {})" for name in ("min", "max")},
    "add": "{} + {}",
    "add_any": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "pow": "{} ** {}",
    "neg": "-{}",
    "square": "{} ** 2",
    "rsqrt": "1 / sqrt({})",
    "logistic": "0.5 + 0.5 * tanh({} / 2)",
    "log1p": "log(1 + {})",
    "expm1": "exp({}) - 1",
    "sinh": "(exp({0}) - exp(-{0})) / 2",
    "cosh": "(exp({0}) + exp(-{0})) / 2",
    "clamp": "clip({1}, {0}, {2})",
}
_LOGICAL = {
    "lt": "({} < {})",
    "le": "({} <= {})",
    "gt": "({} > {})",
    "ge": "({} >= {})",
    "and": "({} and {})",
    "or": "({} or {})",
    "not": "(not {})",
}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# These only move entries about. The value says which operands hold entries, not indices.
_MOVING = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim"), (0,)),
    **dict.fromkeys(("rev", "split", "unstack", "tile", "dynamic_slice", "gather"), (0,)),
    **dict.fromkeys(("concatenate", "stack", "pad"), tuple(range(10_000))),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "select_n": tuple(range(1, 100)),
}
_NESTED = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)


class _Unsupported(Exception):
    pass


def _is_symbolic(array: np.ndarray) -> bool:
    return array.dtype == object


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "(0 < 1)" if value else "(1 < 0)"
    if not np.isfinite(value):
        raise _Unsupported(f"the constant {value}")
    return f"({float(value)!r})" if value < 0 else repr(abs(float(value)))


class Tracer:
    def __init__(self, taken: Sequence[str]) -> None:
        self._prefix = "t"
        while any(
            str(name).startswith(self._prefix) and str(name)[len(self._prefix) :].isdigit()
            for name in taken
        ):
            self._prefix += "_"
        self._names: dict[str, str] = {}

    @property
    def definitions(self) -> dict[str, str]:
        return {name: expression for expression, name in self._names.items()}

    def vector(
        self, label: str, function: Callable[..., Any], groups: list[list[str]]
    ) -> list[str]:
        entries, kinds = self._trace(label, in_state_order(label, function, groups[0]), groups)
        if len(entries) != len(groups[0]) or "b" in kinds:
            raise InputError(
                f"{label}: it must return {len(groups[0])} numbers, one for each state, and "
                f"returns {len(entries)}."
            )
        return entries

    def condition(self, label: str, function: Callable[..., Any], states: list[str]) -> str:
        entries, kinds = self._trace(label, function, [states])
        if len(entries) != 1 or kinds != {"b"}:
            raise InputError(f"{label}: it must return one boolean, as in `jnp.abs(x[0]) <= 1`.")
        return entries[0]

    def _trace(
        self, label: str, function: Callable[..., Any], groups: list[list[str]]
    ) -> tuple[list[str], set[str]]:
        with uncached(label):
            traced: Any = jax.make_jaxpr(function)(*(np.zeros(len(group)) for group in groups))
            try:
                outputs = self._evaluate(traced, [np.array(group, object) for group in groups])
                entries = [_text(entry) for output in outputs for entry in widened(output).ravel()]
            except _Unsupported as error:
                raise InputError(
                    f"{label}: it uses {error}, which cannot be bounded. Write it with arithmetic, "
                    f"abs, min, max, clip and {', '.join(SMOOTH_FUNCTIONS)}."
                ) from None
        return entries, {value.dtype.kind for value in traced.out_avals}

    def _evaluate(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = map(np.asarray, getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> np.ndarray:
            dtype = atom.aval.dtype
            return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if name in _NESTED:
            return self._evaluate(options.get("jaxpr") or options["call_jaxpr"], operands)
        if not any(map(_is_symbolic, operands)):
            # An array that the caller's own jaxpr keeps in float32 meets float64 here.
            if name == "convert_element_type" or any(a.dtype == np.float64 for a in operands):
                operands = list(map(widened, operands))
            return _bound(equation.primitive, options, operands)
        operands = list(map(widened, operands))
        if name == "scatter" and options["update_jaxpr"] is not None:
            raise _Unsupported("`.at[...].apply`")
        if name in _MOVING:
            return _moved(equation.primitive, options, operands)
        if name == "scatter-add":
            target, *rest = operands
            plain = options | {"update_jaxpr": None, "update_consts": ()}
            (added,) = _moved(jax.lax.scatter_p, plain, [np.zeros(target.shape), *rest])
            return [self._each("add", target, added)]
        if name == "scan":
            return self._scan(equation, operands)
        if name in ("copy", "copy_p", "stop_gradient", "convert_element_type"):
            before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
            if before != after and not (before.kind == "f" and after in (np.float32, np.float64)):
                raise _Unsupported(f"a conversion from {before} to {after}")
            return operands
        if name == "integer_pow":
            return [self._each("pow", operands[0], np.asarray(options["y"]))]
        if name == "dot_general":
            return [self._dot(*operands, *options["dimension_numbers"])]
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return [self._reduce(_REDUCTIONS[name[7:]], operands[0], options["axes"])]
        if name in _NUMERIC or name in _LOGICAL:
            return [self._each(name, *operands)]
        raise _Unsupported(f"the operation `{name}`")

    def _each(self, name: str, *operands: np.ndarray) -> np.ndarray:
        def entry(*values: Any) -> str:
            if name in _LOGICAL:
                text = _LOGICAL[name].format(*map(_text, values))
                if len(text) > limits.EXPRESSION_CHARACTERS:
                    raise _Unsupported("a condition over the limit on size")
                return text
            if len(self._names) > limits.PROBLEM_VALUES:
                raise _Unsupported(f"over {limits.PROBLEM_VALUES:,} operations")
            expression = _NUMERIC[name].format(*map(_text, values))
            return self._names.setdefault(expression, f"{self._prefix}{len(self._names)}")

        return np.asarray(np.frompyfunc(entry, len(operands), 1)(*operands), object)

    def _reduce(self, name: str, operand: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(operand, axes, range(len(axes)))
        rows = moved.reshape(-1, *moved.shape[len(axes) :])
        parts = (rows[index, ...] for index in range(len(rows)))
        return functools.reduce(lambda a, b: self._each(name, a, b), parts)

    def _dot(
        self, left: np.ndarray, right: np.ndarray, contracted: Any, batched: Any
    ) -> np.ndarray:
        shared = len(contracted[0]) + len(batched[0])
        left, right = (
            np.moveaxis(side, [*summed, *kept], range(shared))
            for side, summed, kept in zip((left, right), contracted, batched, strict=True)
        )
        wide_left = left.reshape(left.shape + (1,) * (right.ndim - shared))
        wide_right = np.expand_dims(right, tuple(range(shared, left.ndim)))
        return self._reduce(
            "add", self._each("mul", wide_left, wide_right), range(len(contracted[0]))
        )

    def _scan(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Unrolled. Scanned operands and stacked results have one more axis than in the body."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        scanned = [a.ndim != b.ndim for a, b in zip(operands, body.in_avals, strict=True)]
        carried = sum(
            a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
        )
        fixed = scanned.count(False) - carried
        carry, rows = operands[fixed : fixed + carried], {}
        for index in sorted(range(length), reverse=equation.params["reverse"]):
            slices = [operand[index, ...] for operand in operands[fixed + carried :]]
            outputs = self._evaluate(body, [*operands[:fixed], *carry, *slices])
            carry, rows[index] = outputs[:carried], outputs[carried:]
        stacked = zip(*(map(widened, rows[index]) for index in range(length)), strict=True)
        return [*carry, *map(np.stack, stacked)]


def _bound(primitive: Any, options: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    results = primitive.bind(*operands, **options)
    return list(map(np.asarray, results if primitive.multiple_results else [results]))


def _moved(primitive: Any, options: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Lets JAX move the entries' numbers, and looks the entries up afterwards."""
    entries: list[Any] = []
    name, numbered = primitive.name, []
    for position, operand in enumerate(operands):
        if position in _MOVING[name]:
            numbers = len(entries) + np.arange(operand.size, dtype=float)
            numbered.append(numbers.reshape(operand.shape))
            entries.extend(operand.ravel().tolist())
        elif _is_symbolic(operand):
            choice = "`where` on a condition of the state"
            raise _Unsupported(choice if name == "select_n" else f"`{name}` at a varying index")
        else:
            numbered.append(operand)
    if name in ("gather", "scatter"):
        options = options | {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP}
        options |= {"fill_value": np.nan} if name == "gather" else {}
    results = _bound(primitive, options, numbered)
    if not _in_range(name, numbered, results[0]):
        raise _Unsupported("an index that is out of range or repeated")
    return [np.asarray(np.array(entries, object)[result.astype(int)], object) for result in results]


def _in_range(name: str, operands: list[np.ndarray], result: np.ndarray) -> bool:
    """JAX clamps a bad index, or drops its update, without a word."""
    if name in ("dynamic_slice", "dynamic_update_slice"):
        size = result.shape if name == "dynamic_slice" else operands[1].shape
        starts = np.array(operands[len(operands) - len(size) :])
        return bool(((starts >= 0) & (starts + size <= operands[0].shape)).all())
    if name == "scatter":
        return bool(np.isin(operands[2], result).all())
    return not np.isnan(result).any()
