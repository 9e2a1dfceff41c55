"""Walks a JAX function's operations, and writes each as an expression.

So a system in Python is bounded, sent to workers, resumed and checked like any other, and its
certificate holds no code.
"""

import functools
import itertools
import re
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from cegis.errors import InputError
from cegis.language.calls import CALLS
from cegis.language.decimals import widened
from cegis.language.tracing import forms
from cegis.language.tracing.calling import Function, in_state_order, uncached
from cegis.language.tracing.entries import (
    MOVING,
    Unsupported,
    Untraced,
    as_one,
    bound,
    first_untraced,
    is_symbolic,
    moved,
    text,
    type_of,
    users_line,
)
from cegis.language.tracing.integers import WholeRanges
from cegis.language.tracing.library import body_of, library_call
from cegis.language.tracing.tables import interpolated
from cegis.support import limits

_Axes = tuple[Sequence[int], Sequence[int]]  # of the left and the right operand


class Tracer:
    def __init__(self, taken: Sequence[str]) -> None:
        self._prefix = "t"
        while any(
            str(name).startswith(self._prefix) and str(name)[len(self._prefix) :].isdigit()
            for name in taken
        ):
            self._prefix += "_"
        self._names: dict[str, str] = {}
        self._results: list[str] = []
        self._line = ""
        self._ranges = WholeRanges()

    @property
    def definitions(self) -> dict[str, str]:
        """Those that some result depends on."""
        used = set(re.findall(r"\w+", " ".join(self._results)))
        for expression, name in reversed(self._names.items()):
            used.update(re.findall(r"\w+", expression) if name in used else ())
        return {name: expression for expression, name in self._names.items() if name in used}

    def equations(
        self, label: str, function: Function, groups: list[list[str]], names: list[str]
    ) -> dict[str, str]:
        entries, kinds = self._trace(label, in_state_order(label, function, names), groups)
        if len(entries) != len(names) or "b" in kinds:
            each = "input" if label == "controller" else "state"
            wanted = f"{len(names)} numbers, one for each {each}"
            wanted = "one number, h(x)" if label == "barrier" else wanted
            found = "a condition" if "b" in kinds else len(entries)
            raise InputError(f"{label}: it must return {wanted}, and returns {found}.")
        return dict(zip(names, entries, strict=True))

    def condition(self, label: str, function: Function, *groups: list[str]) -> str:
        entries, kinds = self._trace(label, function, list(groups))
        if len(entries) != 1 or kinds != {"b"}:
            raise InputError(f"{label}: it must return one boolean, as in `jnp.abs(x[0]) <= 1`.")
        return entries[0]

    def _trace(
        self, label: str, function: Function, groups: list[list[str]]
    ) -> tuple[list[str], set[str]]:
        with uncached(label):
            traced = jax.make_jaxpr(function)(*(np.zeros(len(group)) for group in groups))
            outputs = self._evaluate(traced, [np.array(group, object) for group in groups])
            entries = [entry for output in outputs for entry in widened(output).ravel()]
        try:
            for entry in entries:
                if isinstance(entry, Untraced):
                    place = f"{entry.place}: " if entry.place else ""
                    raise _refusal(place + label, entry.what)
            self._results += (texts := list(map(text, entries)))
        except Unsupported as error:
            raise _refusal(label, str(error)) from None
        return texts, {value.dtype.kind for value in traced.out_avals}

    def _evaluate(self, closed: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr, constants = closed.jaxpr, map(np.asarray, closed.consts)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Var | Literal) -> np.ndarray:
            dtype = type_of(atom).dtype
            return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

        caller = self._line
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            self._line = users_line(equation) or caller
            try:
                results = self._apply(equation, operands)
                results = list(map(self._within_type, results, equation.outvars))
            except Unsupported as error:
                earlier = (x for a in operands if is_symbolic(a) for x in a.flat)
                cause = first_untraced(earlier) or Untraced(str(error), self._line)
                results = [
                    np.full(type_of(place).shape, cause, object) for place in equation.outvars
                ]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _within_type(self, result: np.ndarray, place: Var) -> np.ndarray:
        """Expressions are in real arithmetic, so they stand only for types that are close to it."""
        dtype = type_of(place).dtype
        if not is_symbolic(result) or dtype in (np.bool_, np.float32, np.float64):
            return result

        def checked(entry: object) -> object:
            if isinstance(entry, Untraced):
                return entry
            if dtype.kind not in "iu":
                return Untraced(f"arithmetic in {dtype}", self._line)
            fits = self._ranges.fits(entry, dtype)
            return entry if fits else Untraced(f"integers that may overflow {dtype}", self._line)

        return np.asarray(np.frompyfunc(checked, 1, 1)(result), object)

    def _apply(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if any(hasattr(v.aval, "inner_aval") for v in (*equation.invars, *equation.outvars)):
            raise _refusal(self._line, "a mutable array")  # a write to it has no result to follow
        if name in forms.NESTED:
            return self._call(equation, operands)
        if not any(map(is_symbolic, operands)):
            # An array that the caller's own jaxpr keeps in float32 meets float64 here.
            if name == "convert_element_type" or any(a.dtype == np.float64 for a in operands):
                operands = list(map(widened, operands))
            return bound(equation.primitive, options, operands)
        operands = list(map(widened, operands))
        if name == "scatter" and options["update_jaxpr"] is not None:
            raise Unsupported("`.at[...].apply`")
        if name == "select_n" and is_symbolic(operands[0]):
            return [self._chosen(equation, 0, operands[0], operands[1:])]
        if name in MOVING:
            return moved(equation.primitive, options, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "cond":
            cases = [self._evaluate(branch, operands[1:]) for branch in options["branches"]]
            results = enumerate(zip(*cases, strict=True))
            return [self._chosen(equation, place, operands[0], case) for place, case in results]
        return [self._computed(equation, *operands)] if equation.outvars else []

    def _computed(self, equation: JaxprEqn, *operands: np.ndarray) -> np.ndarray:
        name, options, first = equation.primitive.name, equation.params, operands[0]
        before, after = type_of(equation.invars[0]).dtype, type_of(equation.outvars[0]).dtype
        if name == "scatter-add":
            plain = options | {"update_jaxpr": None, "update_consts": ()}
            (added,) = moved(jax.lax.scatter_p, plain, [np.zeros(first.shape), *operands[1:]])
            return self._each("add", first, added)
        if name in ("copy", "copy_p", "stop_gradient", "convert_element_type"):
            return self._converted(first, before, after)
        if name == "integer_pow":
            return self._each("pow", first, np.asarray(options["y"]))
        if name == "dot_general":
            return self._dot(first, operands[1], *options["dimension_numbers"])
        if name.startswith("reduce_") and name[7:] in forms.REDUCTIONS:
            return self._reduce(forms.REDUCTIONS[name[7:]], first, options["axes"])
        if name.startswith("cum") and name[3:] in forms.REDUCTIONS:
            order = -1 if options["reverse"] else 1
            rows = map(np.asarray, np.moveaxis(first, options["axis"], 0)[::order, None])
            sums = itertools.accumulate(
                rows, functools.partial(self._each, forms.REDUCTIONS[name[3:]])
            )
            return np.moveaxis(np.concatenate(list(sums))[::order], 0, options["axis"])
        if name in ("eq", "ne") and equation.invars[0] is equation.invars[1]:
            finite = self._each("is_finite", first)
            return finite if name == "eq" else self._each("not", finite)
        if before.kind in "iu" and name in forms.NOT_ON_INTEGERS:
            raise Unsupported("arithmetic on integers that depend on the state")
        if name in forms.NUMERIC or name in forms.LOGICAL:
            return self._each(name, *operands)
        raise Unsupported("some other function")

    def _converted(self, values: np.ndarray, before: np.dtype, after: np.dtype) -> np.ndarray:
        if before == after or (before.kind in "fi" and after in (np.float32, np.float64)):
            return values
        if before.kind == after.kind == "i" and after.itemsize >= 4:
            return values
        if before.kind == "b":
            return self._each("choose", values, np.asarray(0.0), np.asarray(1.0))
        raise Unsupported(f"a conversion from {before} to {after}")

    def _chosen(
        self, equation: JaxprEqn, place: int, index: np.ndarray, cases: Sequence[np.ndarray]
    ) -> np.ndarray:
        if not is_symbolic(index):
            return cases[int(index)]
        form = "choose_truth" if type_of(equation.outvars[place]).dtype.kind == "b" else "choose"
        result, *later = map(widened, cases)
        for number, case in enumerate(later):
            is_truth = type_of(equation.invars[0]).dtype.kind == "b"
            test = index if is_truth else self._each("ge", index, np.asarray(number + 0.5))
            result = self._each(form, test, result, case)
        return result

    def _call(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        call = library_call(equation) if any(map(is_symbolic, operands)) else None
        if call is None:
            return self._evaluate(body_of(equation), operands)
        name, (first, *rest) = call.name, map(widened, operands)
        if name == "_interp":
            single = any(type_of(value).dtype == np.float32 for value in equation.invars[:2])
            precision = np.float32 if single else np.float64
            return [interpolated(self._each, call.options, [first, *rest], precision)]
        if name not in ("solve", "inv"):
            return [self._each(name, first, *rest)]
        right = rest[0] if rest else np.eye(len(first))
        solution = self._each("solve", as_one(first), as_one(right))
        places = [", ".join(map(str, place)) for place in np.ndindex(right.shape)]
        return [self._each("entry", solution, np.array(places, object).reshape(right.shape))]

    def _each(self, name: str, *operands: np.ndarray) -> np.ndarray:
        def entry(*values: str | float) -> str | Untraced:
            try:
                return first_untraced(values) or self._written(name, values)
            except Unsupported as error:
                return Untraced(str(error), self._line)

        return np.asarray(np.frompyfunc(entry, len(operands), 1)(*operands), object)

    def _written(self, name: str, values: Sequence[str | float]) -> str:
        operands = list(map(text, values))
        if name in forms.LOGICAL:
            if (
                len(condition := forms.LOGICAL[name].format(*operands))
                > limits.EXPRESSION_CHARACTERS
            ):
                raise Unsupported("a condition over the limit on size")
            return condition
        if len(self._names) > limits.PROBLEM_VALUES:
            raise InputError(
                f"{self._line}: the function has over {limits.PROBLEM_VALUES:,} operations, the "
                "limit. Use a smaller model."
            )
        expression = forms.NUMERIC[name].format(*operands)
        defined = self._names.setdefault(expression, f"{self._prefix}{len(self._names)}")
        self._ranges.note(defined, name, values)
        return defined

    def _reduce(self, name: str, operand: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        turned = np.moveaxis(operand, axes, range(len(axes)))
        rows = turned.reshape(-1, *turned.shape[len(axes) :])
        parts = (rows[index, ...] for index in range(len(rows)))
        return functools.reduce(lambda a, b: self._each(name, a, b), parts)

    def _dot(
        self, left: np.ndarray, right: np.ndarray, contracted: _Axes, batched: _Axes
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

    def _scan(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Unrolled. Scanned operands and stacked results have one more axis than in the body."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        scanned = [a.ndim != b.ndim for a, b in zip(operands, body.in_avals, strict=True)]
        carried = sum(
            type_of(a).ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
        )
        fixed = scanned.count(False) - carried
        carry, rows = operands[fixed : fixed + carried], {}
        for index in sorted(range(length), reverse=equation.params["reverse"]):
            slices = [operand[index, ...] for operand in operands[fixed + carried :]]
            outputs = self._evaluate(body, [*operands[:fixed], *carry, *slices])
            carry, rows[index] = outputs[:carried], outputs[carried:]
        stacked = zip(*(map(widened, rows[index]) for index in range(length)), strict=True)
        return [*carry, *map(np.stack, stacked)]


def _refusal(place: str, what: str) -> InputError:
    return InputError(
        f"{place}: it uses {what}, which cannot be bounded. Write it with arithmetic, comparisons, "
        f"`lax.cond`, `cumsum`, `inv` and: {', '.join(CALLS)}."
    )
