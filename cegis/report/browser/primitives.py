"""JAX's primitives as instructions. Each keeps JAX's meaning, for NaN too."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cegis.report.browser.assembly import FUNCTIONS, Addresses, Assembly
from cegis.support.types import Tensor

_SAME = ("add", "sub", "mul", "max", "min", "abs", "neg", "lt", "le", "eq", "ne", "and", "or")
_ENTRYWISE = {name: name for name in (*_SAME, "pow", "rem", "atan2", *FUNCTIONS)}
_ENTRYWISE |= {"add_any": "add", "xor": "ne"}


class Untranslatable(Exception):
    """The program holds an operation that the browser's machine lacks."""


def _broadcast(_: Assembly, a: Addresses, **params: Tensor) -> Addresses:
    shape = [1] * len(params["shape"])
    for axis, length in zip(params["broadcast_dimensions"], a.shape, strict=True):
        shape[axis] = length
    return a.reshape(shape) + np.zeros(params["shape"], int)


def _slice(_: Assembly, a: Addresses, **params: Tensor) -> Addresses:
    strides = params["strides"] or [1] * a.ndim
    return a[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _converted(code: Assembly, a: Addresses, **params: Tensor) -> Addresses:
    if (dtype := np.dtype(params["new_dtype"])).kind == "b":
        return code.entrywise("ne", a, code.constant(0))
    if dtype.kind == "f":
        return a if dtype.itemsize == 8 else code.entrywise("fround", a)
    return code.entrywise("trunc", a)


def _divided(code: Assembly, a: Addresses, b: Addresses, dtype: np.dtype) -> Addresses:
    quotient = code.entrywise("div", a, b)
    return quotient if dtype.kind == "f" else code.entrywise("trunc", quotient)


def _power(code: Assembly, a: Addresses, y: int, **_: object) -> Addresses:
    if y == -1:
        return code.entrywise("div", code.constant(1), a)
    return code.entrywise("mul", a, a) if y == 2 else code.entrywise("pow", a, code.constant(y))


def _clamped(code: Assembly, low: Addresses, a: Addresses, high: Addresses) -> Addresses:
    return code.entrywise("min", code.entrywise("max", a, low), high)


def _selected(code: Assembly, which: Addresses, *cases: Addresses, **_: object) -> Addresses:
    chosen = code.entrywise("select", which, *cases[:2])
    for index, case in enumerate(cases[2:], 2):
        is_it = code.entrywise("eq", which, code.constant(index))
        chosen = code.entrywise("select", is_it, chosen, case)
    return chosen


def _grouped(a: Addresses, *groups: Sequence[int]) -> Addresses:
    """With one axis for each group of axes."""
    lengths = [math.prod(a.shape[axis] for axis in group) for group in groups]
    return a.transpose([axis for group in groups for axis in group]).reshape(lengths)


def _others(a: Addresses, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(a.ndim) if axis not in axes]


def _reduced(name: str, code: Assembly, a: Addresses, **params: Tensor) -> Addresses:
    kept = _others(a, params["axes"])
    found = code.rowwise(name, _grouped(a, kept, params["axes"]))
    return found.reshape([a.shape[axis] for axis in kept])


def _truth(name: str, code: Assembly, a: Addresses, **params: Tensor) -> Addresses:
    """Of no entries, the largest is -inf and the least is inf, which compare as they should."""
    return code.entrywise("lt", code.constant(0), _reduced(name, code, a, **params))


def _product(code: Assembly, a: Addresses, b: Addresses, **params: Tensor) -> Addresses:
    (summed_a, summed_b), (batch_a, batch_b) = params["dimension_numbers"]
    free_a, free_b = _others(a, [*summed_a, *batch_a]), _others(b, [*summed_b, *batch_b])
    shape = [a.shape[axis] for axis in (*batch_a, *free_a)] + [b.shape[axis] for axis in free_b]
    a, b = _grouped(a, batch_a, free_a, summed_a), _grouped(b, batch_b, free_b, summed_b)
    return code.emit("product", code.variable(shape), [a.shape[1], *b.shape[1:]], a, b)


def _offsets(
    code: Assembly, a: Addresses, sizes: Sequence[int], starts: dict[int, Addresses], fixed: Tensor
) -> Addresses:
    """Into the flattened array. A start is moved so that its slice lies within the array."""
    total = code.constant(fixed)
    for axis, start in starts.items():
        start = _clamped(code, code.constant(0), start, code.constant(a.shape[axis] - sizes[axis]))
        stride = code.constant(math.prod(a.shape[axis + 1 :]))
        total = code.entrywise("add", total, code.entrywise("mul", start, stride))
    return total


def _window(code: Assembly, a: Addresses, sizes: Sequence[int], *starts: Addresses) -> Addresses:
    corner = np.arange(a.size).reshape(a.shape)[tuple(map(slice, sizes))]
    return _offsets(code, a, sizes, dict(enumerate(starts)), corner)


def _dynamic_slice(code: Assembly, a: Addresses, *starts: Addresses, **params: Tensor) -> Addresses:
    return code.lookup(a, _window(code, a, params["slice_sizes"], *starts))


def _updated(
    code: Assembly, a: Addresses, part: Addresses, *starts: Addresses, **_: object
) -> Addresses:
    whole = code.entrywise("copy", a)
    code.store(whole, _window(code, a, part.shape, *starts), part)
    return whole


def _gather(code: Assembly, a: Addresses, starts: Addresses, **params: Tensor) -> Addresses:
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    sliced = _others(a, [*axes.collapsed_slice_dims, *axes.operand_batching_dims])
    shape = list(starts.shape[:-1])
    for place, axis in zip(axes.offset_dims, sliced, strict=True):
        shape.insert(place, sizes[axis])
    index = np.indices(shape)
    batch = [index[place] for place in range(len(shape)) if place not in axes.offset_dims]
    known = dict(zip(sliced, (index[place] for place in axes.offset_dims), strict=True))
    for axis, place in zip(
        axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True
    ):
        known[axis] = batch[place]
    fixed = sum((i * math.prod(a.shape[k + 1 :]) for k, i in known.items()), np.zeros(shape))
    moving = {axis: starts[(*batch, j, ...)] for j, axis in enumerate(axes.start_index_map)}
    return code.lookup(a, _offsets(code, a, sizes, moving, fixed))


def _sorted(code: Assembly, *arrays: Addresses, **params: Tensor) -> list[Addresses]:
    if params["num_keys"] != 1:
        raise Untranslatable("a sort by several keys")
    rows = [np.moveaxis(a, params["dimension"], -1) for a in arrays]
    order = code.emit("order", code.variable(rows[0].shape), [rows[0].shape[-1]], rows[0])
    return [np.moveaxis(code.lookup(a, order), -1, params["dimension"]) for a in rows]


def _padded(_: Assembly, a: Addresses, filling: Addresses, **params: Tensor) -> Addresses:
    if any(min(low, high) < 0 or between for low, high, between in params["padding_config"]):
        raise Untranslatable("padding that cuts or spreads")
    return np.pad(a, [ends[:2] for ends in params["padding_config"]], constant_values=filling)


def _same(_: Assembly, *arrays: Addresses, **__: object) -> list[Addresses]:
    return list(arrays)


# Each takes the assembly, the operands, the primitive's parameters and the result's `dtype`.
_OTHERS: dict[str, Callable[..., Addresses | list[Addresses]]] = {
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "optimization_barrier"), _same),
    "broadcast_in_dim": _broadcast,
    "reshape": lambda _, a, **p: a.reshape(p["new_sizes"]),
    "squeeze": lambda _, a, **p: a.squeeze(tuple(p["dimensions"])),
    "transpose": lambda _, a, **p: a.transpose(p["permutation"]),
    "rev": lambda _, a, **p: np.flip(a, tuple(p["dimensions"])),
    "slice": _slice,
    "pad": _padded,
    "tile": lambda _, a, **p: np.tile(a, p["reps"]),
    "concatenate": lambda _, *parts, **p: np.concatenate(parts, p["dimension"]),
    "stack": lambda _, *parts, **p: np.stack(parts, p["axis"]),
    "unstack": lambda _, a, **p: list(np.moveaxis(a, p["axis"], 0)),
    "split": lambda _, a, **p: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "iota": lambda code, **p: code.constant(np.indices(p["shape"])[p["dimension"]]),
    "convert_element_type": _converted,
    "div": _divided,
    "integer_pow": _power,
    "square": partial(_power, y=2),
    "gt": lambda code, a, b, **_: code.entrywise("lt", b, a),
    "ge": lambda code, a, b, **_: code.entrywise("le", b, a),
    "not": lambda code, a, **_: code.entrywise("eq", a, code.constant(0)),
    "is_finite": lambda code, a, **_: code.entrywise(
        "lt", code.entrywise("abs", a), code.constant(math.inf)
    ),
    "clamp": lambda code, *operands, **_: _clamped(code, *operands),
    "select_n": _selected,
    **{name: partial(_reduced, name) for name in ("reduce_sum", "reduce_max", "reduce_min")},
    "reduce_or": partial(_truth, "reduce_max"),
    "reduce_and": partial(_truth, "reduce_min"),
    "argmax": partial(_reduced, "argmax"),
    "argmin": lambda code, a, **p: _reduced("argmax", code, code.entrywise("neg", a), **p),
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _updated,
    "gather": _gather,
    "sort": _sorted,
}


def applied(
    code: Assembly, name: str, operands: Sequence[Addresses], params: dict[str, object]
) -> list[Addresses]:
    if name in _ENTRYWISE:
        return [code.entrywise(_ENTRYWISE[name], *operands)]
    if name not in _OTHERS:
        raise Untranslatable(f"the operation {name!r}")
    found = _OTHERS[name](code, *operands, **params)
    return list(map(np.asarray, found if isinstance(found, list) else [found]))
