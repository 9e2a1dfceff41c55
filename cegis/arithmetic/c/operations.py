"""JAX's primitives in C. Each keeps JAX's meaning, for NaN too.

An operation on single entries only builds an expression, so a chain of them becomes one loop.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cegis.arithmetic.c.source import Array, Index, Shape, Source, c_type, flat, suffix
from cegis.support.types import Document, Tensor

# In a form, $ is the suffix of libm's function for the precision.
_LIBM = "floor ceil sqrt exp expm1 log log1p sin cos tan asin atan".split()  # noqa: SIM905
_SIGNS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_SIGNS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "xor": "^"}
_FORMS = {name: f"({{}} {sign} {{}})" for name, sign in _SIGNS.items()}
_FORMS |= {name: name + "$({})" for name in _LIBM}
_FORMS |= {name: f"P_{name}({{}})" for name in ("tanh", "square", "sign")}
_FORMS |= {"neg": "(-{})", "abs": "fabs$({})", "pow": "pow$({}, {})", "not": "(!{})"}
_FORMS |= {"max": "P_max({}, {})", "min": "P_min({}, {})", "is_finite": "(fabs$({}) < INFINITY)"}
_FORMS |= {"select_n": "({0} ? {2} : {1})", "clamp": "P_min(P_max({1}, {0}), {2})"}
_WHOLE_FORMS = {"max": "P_imax({}, {})", "min": "P_imin({}, {})", "rem": "({} % {})"}
_WHOLE_FORMS |= {"clamp": "P_imin(P_imax({1}, {0}), {2})", "abs": "P_imax({0}, -{0})"}
_WHOLE_FORMS |= {"sign": "(({0} > 0) - ({0} < 0))", "square": "({0} * {0})"}
_FORMS |= {"rem": "fmod$({}, {})", "rsqrt": "(1 / sqrt$({}))"}
_AT_ONCE, _RUN = 16, 8  # terms of a product in one expression: of a short sum, and of a long one


def form(name: str, operands: Sequence[Array], dtype: np.dtype, params: Document) -> str | None:
    """The expression of an operation on single entries, with a place for each operand."""
    type = operands[-1].type if operands else "int"
    if name == "integer_pow":
        power = {1: "{}", 2: "P_square({})"}.get(n := abs(params["y"]), f"P_power({{}}, {n})")
        return (
            f"(1 / {power})"
            if params["y"] < 0
            else f"(({type}){power})"
            if type == "int"
            else power
        )
    if name == "convert_element_type":
        if dtype.kind in "iu" and type != "int":
            return "P_whole({})"
        return "({} != 0)" if dtype.kind == "b" else f"(({c_type(dtype)}){{}})"
    if name == "reduce_precision" and (params["exponent_bits"], params["mantissa_bits"]) == (8, 23):
        return f"(({type})(float){{}})"
    if name == "round":
        return ("round", "rint")[params["rounding_method"]] + suffix(type) + "({})"
    if name == "select_n" and len(operands) != 3:
        cases = (f"{{0}} <= {k - 1} ? {{{k}}} : " for k in range(1, len(operands) - 1))
        return f"({''.join(cases)}{{{len(operands) - 1}}})"
    text = (_FORMS | _WHOLE_FORMS if type == "int" else _FORMS).get(name)
    return text and text.replace("$", suffix(type))


def entrywise(text: str, operands: Sequence[Array], shape: Shape, type: str) -> Array:
    def at(index: Index) -> str:
        places = (
            ["0" if n == 1 else i for i, n in zip(index, a.shape, strict=False)] for a in operands
        )
        return text.format(*(a.at(place) for a, place in zip(operands, places, strict=True)))

    return Array(shape, type, at)


def _view(a: Array, shape: Shape, place: Callable[[Index], Index]) -> Array:
    return Array(shape, a.type, lambda index: a.at(place(index)), a.is_cheap)


def _offset(start: object, i: str, stride: int = 1) -> str:
    if str(start).isdigit() and i.isdigit():
        return str(int(str(start)) + stride * int(i))
    return i if (start, stride) == (0, 1) else f"({start} + {stride} * {i})"


def _broadcast(code: Source, shape: Shape, a: Array, **params: Sequence[int]) -> Array:
    a, axes = code.stored(a) if math.prod(shape) > a.size else a, params["broadcast_dimensions"]
    return _view(
        a, shape, lambda i: ["0" if n == 1 else i[k] for k, n in zip(axes, a.shape, strict=True)]
    )


def _unravelled(place: str, shape: Shape) -> list[str]:
    if place.isdigit():
        return [str(i) for i in np.unravel_index(int(place), shape)]
    if len(shape) == 1:
        return [f"({place})"]
    return [f"(({place}) / {math.prod(shape[k + 1 :])} % {n})" for k, n in enumerate(shape)]


def _reshape(code: Source, shape: Shape, a: Array, **_: object) -> Array:
    def place(index: Index) -> Index:
        if [n for n in shape if n != 1] == [n for n in a.shape if n != 1]:
            kept = (i for i, n in zip(index, shape, strict=True) if n != 1)
            return ["0" if n == 1 else next(kept) for n in a.shape]
        return _unravelled(flat(index, shape), a.shape)

    return _view(a, shape, place)._replace(pointer=a.pointer)


def _tile(code: Source, shape: Shape, a: Array, **_: object) -> Array:
    def place(index: Index) -> Index:
        return [f"({i} % {n})" if n > 1 else "0" for i, n in zip(index, a.shape, strict=True)]

    return _view(code.stored(a), shape, place)


def _transpose(code: Source, shape: Shape, a: Array, permutation: Sequence[int]) -> Array:
    return _view(a, shape, lambda index: [index[k] for k in np.argsort(permutation)])


def _slice(code: Source, shape: Shape, a: Array, **params: Sequence[int]) -> Array:
    starts, strides = params["start_indices"], params["strides"] or [1] * len(shape)
    return _view(a, shape, lambda index: list(map(_offset, starts, index, strides)))


def _reverse(code: Source, shape: Shape, a: Array, dimensions: Sequence[int]) -> Array:
    ends = [(n - 1, -1) if k in dimensions else (0, 1) for k, n in enumerate(shape)]
    return _view(a, shape, lambda i: [_offset(s, k, d) for (s, d), k in zip(ends, i, strict=True)])


def _clamped(start: str, most: int) -> str:
    return f"P_imin(P_imax({start}, 0), {most})" if most else "0"


def _dynamic_slice(code: Source, shape: Shape, a: Array, *starts: Array, **_: object) -> Array:
    firsts = [_clamped(s.at([]), n - m) for s, n, m in zip(starts, a.shape, shape, strict=True)]
    return code.copy(_view(a, shape, lambda index: list(map(_offset, firsts, index))))


def _updated(code: Source, shape: Shape, a: Array, part: Array, *starts: Array) -> Array:
    firsts = [_clamped(s.first, n - m) for s, n, m in zip(starts, shape, part.shape, strict=True)]
    whole = code.copy(a)
    code.assign(_view(whole, part.shape, lambda index: list(map(_offset, firsts, index))), part)
    return whole


def _gather(code: Source, shape: Shape, a: Array, starts: Array, **params: Tensor) -> Array:
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    axes = axes._asdict()
    a, dropped = code.stored(a), {*axes["collapsed_slice_dims"], *axes["operand_batching_dims"]}

    def place(index: Index) -> Index:
        batch = [i for k, i in enumerate(index) if k not in axes["offset_dims"]]
        offsets = (index[k] for k in axes["offset_dims"])
        found = ["0" if k in dropped else next(offsets) for k in range(len(a.shape))]
        for k, j in zip(
            axes["operand_batching_dims"], axes["start_indices_batching_dims"], strict=True
        ):
            found[k] = batch[j]
        for j, k in enumerate(axes["start_index_map"]):
            found[k] = _offset(
                _clamped(starts.at([*batch, str(j)]), a.shape[k] - sizes[k]), found[k]
            )
        return found

    return code.copy(_view(a, shape, place))


def _concatenate(code: Source, shape: Shape, *parts: Array, dimension: int) -> Array:
    whole, starts = code.variable(shape, parts[0].type), [0] * len(shape)
    for part in parts:
        code.assign(_view(whole, part.shape, lambda i: list(map(_offset, starts, i))), part)
        starts[dimension] += part.shape[dimension]
    return whole


def _stack(code: Source, shape: Shape, *parts: Array, axis: int) -> Array:
    each = (*shape[:axis], 1, *shape[axis + 1 :])
    return _concatenate(code, shape, *(_reshape(code, each, a) for a in parts), dimension=axis)


def _reduce(text: str, start: str, code: Source, shape: Shape, a: Array, **params: Shape) -> Array:
    axes = params["axes"]
    if a.type == "int":
        text, start = text.replace("P_m", "P_im"), start.replace("INFINITY", "INT_MAX")
    if not a.size:
        return Array(shape, a.type, lambda _: f"(({a.type}){start})", True)
    lengths = tuple(a.shape[k] for k in axes)

    def entry(outer: Index, inner: Index) -> str:
        known, free = dict(zip(axes, inner, strict=True)), iter(outer)
        return a.at([known.get(k) or next(free) for k in range(len(a.shape))])

    if math.prod(lengths) == 1:
        return Array(shape, a.type, lambda index: entry(index, ["0"] * len(axes)), a.is_cheap)
    totals = code.variable(shape, a.type)
    with code.loops(shape) as outer:
        code.line(f"{a.type} {(total := code.name())} = {start};")
        with code.loops(lengths) as inner:
            code.line(f"{total} = {text.format(total, entry(outer, inner))};")
        code.line(f"{totals.at(outer)} = {total};")
    return totals


def _cumulative(code: Source, shape: Shape, a: Array, axis: int, reverse: bool) -> Array:
    totals, step = code.copy(a), -1 if reverse else 1
    with code.loops((*shape[:axis], shape[axis] - 1, *shape[axis + 1 :])) as index:
        here, before = (
            [*index[:axis], _offset(start, index[axis], step), *index[axis + 1 :]]
            for start in ((shape[axis] - 2, shape[axis] - 1) if reverse else (1, 0))
        )
        code.line(f"{totals.at(here)} += {totals.at(before)};")
    return totals


def _arg(sign: str, code: Source, shape: Shape, a: Array, **params: Shape) -> Array:
    """The first extreme entry, or the first NaN."""
    (axis,), a, found = (
        params["axes"],
        code.stored(a),
        code.copy(Array(shape, "int", lambda _: "0")),
    )
    with code.loops(a.shape) as index:
        place = found.at([*index[:axis], *index[axis + 1 :]])
        this, best = a.at(index), a.at([*index[:axis], place, *index[axis + 1 :]])
        is_better = (
            f"{best} == {best} && !({best} {sign} {this})"
            if a.type != "int"
            else f"!({best} {sign} {this})"
        )
        code.line(f"if ({is_better}) {place} = {index[axis]};")
    return found


def _product(code: Source, shape: Shape, a: Array, b: Array, **params: Tensor) -> Array:
    """Several terms at a time, with the sum's loop outermost: a compiler can then take several
    entries at once, and each is stored seldom."""
    (summed_a, summed_b), (batch_a, batch_b) = params["dimension_numbers"]
    a, b, lengths = code.stored(a), code.stored(b), tuple(a.shape[k] for k in summed_a)
    type, count = "int" if a.type == b.type == "int" else code.real, math.prod(lengths)
    if not (a.size and b.size):
        return Array(shape, type, lambda _: f"(({type})0)", True)
    if a.data is not None and a.data.ndim == 2 and b.size == a.shape[1]:
        a = _transpose(code, a.shape, code.constant(a.data.T.copy()), (1, 0))

    def term(index: Index, place: str) -> str:
        free, factors = iter(index[len(batch_a) :]), []
        for x, axes in ((a, [*summed_a, *batch_a]), (b, [*summed_b, *batch_b])):
            known = dict(zip(axes, [*_unravelled(place, lengths), *index], strict=False))
            factors.append(x.at([known.get(k) or next(free) for k in range(len(x.shape))]))
        return " * ".join(factors)

    first = count if count <= _AT_ONCE else count % _RUN or _RUN
    total = code.copy(
        Array(shape, type, lambda i: " + ".join(term(i, str(k)) for k in range(first)))
    )
    if first < count:
        with code.loops(((count - first) // _RUN,)) as (run,), code.loops(shape) as index:
            terms = (term(index, _offset(first + k, run, _RUN)) for k in range(_RUN))
            code.line(f"{total.at(index)} += {' + '.join(terms)};")
    return total


def _iota(code: Source, _: Shape, **params: Tensor) -> Array:
    return code.constant(np.indices(params["shape"])[params["dimension"]].astype(params["dtype"]))


def sort(code: Source, operands: Sequence[Array], axis: int) -> list[Array]:
    """By insertion, which is stable, on the first operand."""
    rows, length = list(map(code.copy, operands)), operands[0].shape[axis]
    with code.loops(rows[0].shape) as index:
        j = code.name("i")
        here, before = ([*index[:axis], i, *index[axis + 1 :]] for i in (j, f"({j} - 1)"))
        unsorted = f"{j} > 0 && {j} < {length} && {rows[0].at(here)} < {rows[0].at(before)}"
        with code.block(f"for (int {j} = {index[axis]}; {unsorted}; {j}--)"):
            for row in rows:
                spare, a, b = code.name(), row.at(here), row.at(before)
                code.line(f"{row.type} {spare} = {a}; {a} = {b}; {b} = {spare};")
    return rows


# Each takes the source, the result's shape, the operands and the primitive's parameters.
OPERATIONS: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "tile": _tile,
    "transpose": _transpose,
    "slice": _slice,
    "rev": _reverse,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _updated,
    "gather": _gather,
    "concatenate": _concatenate,
    "stack": _stack,
    "reduce_sum": partial(_reduce, "{} + {}", "0"),
    "reduce_max": partial(_reduce, "P_max({}, {})", "-INFINITY"),
    "reduce_min": partial(_reduce, "P_min({}, {})", "INFINITY"),
    "reduce_and": partial(_reduce, "{} & {}", "1"),
    "reduce_or": partial(_reduce, "{} | {}", "0"),
    "reduce_prod": partial(_reduce, "{} * {}", "1"),
    "cumsum": _cumulative,
    "argmax": partial(_arg, ">="),
    "argmin": partial(_arg, "<="),
    "dot_general": _product,
    "iota": _iota,
}
