"""The units that an ONNX graph is made of, and their arrangement as one perceptron with a head.

Each tensor is a `Layer`: an affine map of all units so far, of which the first are the inputs. A
skip connection becomes units that pass their input on, and a product becomes two squares. What no
perceptron can do, such as ArgMax, is left to the *head*: expressions of the perceptron's outputs.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.intervals import Interval
from cegis.arithmetic.network import Layer, activate
from cegis.candidate.onnx_inputs import SPANS
from cegis.candidate.onnx_nodes import Unreadable
from cegis.language.wiring import OUTPUT, RAW
from cegis.support import limits
from cegis.support.types import Document

_MOST_UNITS = 16 * limits.WIDTH
_IN_THE_HEAD = {
    "relu": "max({0}, 0)",
    "elu": "max({0}, 0) + exp(min({0}, 0)) - 1",
    "silu": "{0} * sigmoid({0})",
    "square": "{0} ** 2",
    "normaliser": "-1 / sqrt(1 + max({0}, 0))",  # its argument is never negative
}


class _Group(NamedTuple):
    """Units with one activation. A unit of the head is a group of its own."""

    form: str  # the activation, or an expression with a place for each row of `entering`
    entering: Layer
    columns: range
    depth: int  # the hidden layer that it stands in; -1 in the head
    leak: float | None = None  # of the LeakyRelu that it spells


class Arranged(NamedTuple):
    layers: list[Layer]
    activations: list[str]
    leaks: dict[int, float]  # of the hidden layers that are one LeakyRelu and nothing else
    head: Document | None


def rows(layer: Layer, chosen: np.ndarray | Sequence[int]) -> Layer:
    return layer[0][chosen], layer[1][chosen]


def scaled(layer: Layer, factor: np.ndarray | float) -> Layer:
    return layer[0] * np.reshape(factor, (-1, 1)), layer[1] * factor


class Units:
    def __init__(self, bounds: Interval, samples: np.ndarray) -> None:
        """Of the inputs: columns that bound them, and a column of values for each sample."""
        self._groups: list[_Group] = []
        self._inputs, self._bounds, self._samples = len(samples), bounds, samples
        self._depths = np.zeros(len(samples), int)

    def stacked(self, *layers: Layer) -> Layer:
        """One below the other, with a column for every unit."""
        count = len(self._depths)
        weights = [np.pad(weight, ((0, 0), (0, count - weight.shape[1]))) for weight, _ in layers]
        return np.vstack(weights), np.concatenate([bias for _, bias in layers])

    def added(self, a: Layer, b: Layer, factor: float = 1.0) -> Layer:
        (a, b) = self.stacked(a), self.stacked(b)
        return a[0] + factor * b[0], a[1] + factor * b[1]

    def _used(self, layer: Layer) -> np.ndarray:
        return np.flatnonzero((layer[0] != 0).any(0))

    def _needs_head(self, layer: Layer) -> bool:
        return bool((self._depths[self._used(layer)] < 0).any())

    def bounds(self, layer: Layer) -> Interval:
        used = self._used(layer)
        return SPANS.affine(layer[0][:, used], Interval(*(a[used] for a in self._bounds)), layer[1])

    def _values(self, layer: Layer) -> np.ndarray:
        used = self._used(layer)
        return layer[0][:, used] @ self._samples[used] + layer[1][:, None]

    def _grown(self, group: _Group, bounds: Interval, samples: np.ndarray) -> Layer:
        if group.columns.stop > _MOST_UNITS:
            raise Unreadable(f"it is over the limit of {_MOST_UNITS:,} units in all")
        self._groups.append(group)
        self._bounds = Interval(*map(np.vstack, zip(self._bounds, bounds, strict=True)))
        self._samples = np.vstack([self._samples, samples])
        self._depths = np.r_[self._depths, [group.depth] * len(group.columns)].astype(int)
        count = len(group.columns)
        return np.eye(count, group.columns.stop, group.columns.start), np.zeros(count)

    def activated(self, name: str, z: Layer, leak: float | None = None) -> Layer:
        if self._needs_head(z):
            return self.each(_IN_THE_HEAD.get(name, name + "({0})"), z)
        first, depth = len(self._depths), 1 + int(self._depths[self._used(z)].max(initial=0))
        group = _Group(name, z, range(first, first + len(z[1])), depth, leak)
        bounds = SPANS.activated(self.bounds(z), name)
        return self._grown(group, bounds, activate(np, name, self._values(z)))

    def in_the_head(self, form: str, arguments: Layer) -> Layer:
        """One unit. Nothing is known of its values."""
        first, unknown = len(self._depths), np.full((1, 1), np.nan)
        group = _Group(form, arguments, range(first, first + 1), -1)
        return self._grown(group, Interval(unknown, unknown), unknown + self._samples[:1])

    def each(self, form: str, *operands: Layer) -> Layer:
        """Entry by entry, in the head."""
        whole, count = self.stacked(*operands), len(operands[0][1])
        places = np.arange(len(whole[1])).reshape(-1, count).T
        return self.stacked(*(self.in_the_head(form, rows(whole, place)) for place in places))

    def product(self, a: Layer, b: Layer) -> Layer:
        """a b = ((a / k + k b)^2 - (a / k - k b)^2) / 4 for any k. Bounds are tightest if both
        terms vary alike, and a power of 2 rounds nothing."""
        if self._needs_head(a) or self._needs_head(b):
            return self.each("{0} * {1}", a, b)
        first, second = (v.std(1) + 0.1 * np.abs(v).mean(1) for v in map(self._values, (a, b)))
        k = 2.0 ** np.nan_to_num(np.log2(first / second) / 2).clip(-60, 60).round()
        sums = (self.added(scaled(a, 1 / k), scaled(b, k), sign) for sign in (1, -1))
        squares, half = self.activated("square", self.stacked(*sums)), np.arange(len(k))
        return scaled(self.added(rows(squares, half), rows(squares, half + len(k)), -1), 0.25)

    def is_sum_of_squares(self, layer: Layer) -> bool:
        """Plus a positive constant."""
        squares = {c for group in self._groups if group.form == "square" for c in group.columns}
        is_positive = (layer[0] >= 0).all() and (layer[1] > 0).all()
        return bool(is_positive) and set(self._used(layer)) <= squares

    def inverse_root(self, layer: Layer) -> Layer:
        """For s >= 0 and c > 0, 1 / sqrt(s + c) is -normaliser(s / c) / sqrt(c)."""
        weight, floor = layer
        units = self.activated("normaliser", (weight / floor[:, None], 0 * floor))
        return scaled(units, -1 / np.sqrt(floor))

    def arranged(self, output: Layer) -> Arranged:
        head, output = self._head(output) if self._needs_head(output) else (None, output)
        entering, later = self.stacked(output), list[Layer]()
        activations, leaks = list[str](), dict[int, float]()
        for depth in range(int(self._depths[self._used(output)].max(initial=0)), 0, -1):
            used = self._used(entering)
            carried = used[self._depths[used] < depth]
            groups = [g for g in self._groups if g.depth == depth and set(used) & set(g.columns)]
            groups.sort(key=lambda group: group.form)
            columns = [*carried, *(column for group in groups for column in group.columns)]
            later.append((entering[0][:, columns], entering[1]))
            passed = 1.0 * (carried[:, None] == np.arange(len(self._depths))), 0.0 * carried
            entering = self.stacked(passed, *(group.entering for group in groups))
            names = ["identity"] * len(carried) + [g.form for g in groups for _ in g.columns]
            runs = [f"{name}:{len(list(run))}" for name, run in itertools.groupby(names)]
            activations.append(" ".join(runs).rpartition(":")[0])
            if len(runs) == len(groups) == 1 and groups[0].leak is not None:
                leaks[depth - 1] = groups[0].leak
        first = entering[0][:, : self._inputs], entering[1]
        return Arranged([first, *reversed(later)], activations[::-1], leaks, head)

    def _head(self, output: Layer) -> tuple[Document, Layer]:
        """Its definitions, and the outputs that it needs of the perceptron."""
        needed, groups = set(self._used(output)), list[_Group]()
        for group in reversed(self._groups):
            if group.depth < 0 and group.columns.start in needed:
                groups.insert(0, group)
                needed.update(self._used(group.entering))
        is_head, raw, terms = self._depths < 0, dict[bytes, Layer](), 0
        names = {group.columns.start: f"y{place}" for place, group in enumerate(groups)}

        def text(weight: np.ndarray, bias: float) -> str:
            nonlocal terms
            if not np.isfinite(np.r_[weight, bias]).all():
                raise Unreadable("a weight is not a finite number")
            parts = [
                names[column]
                if weight[column] == 1
                else f"{float(weight[column])!r} * {names[column]}"
                for column in np.flatnonzero(is_head & (weight != 0)).tolist()
            ]
            if (body := np.where(is_head, 0.0, weight) + 0.0).any():
                raw.setdefault(key := np.r_[body, bias].tobytes(), (body[None], np.array([bias])))
                parts.append(f"{RAW}[{list(raw).index(key)}]")
            elif bias or not parts:
                parts.append(repr(float(bias)))
            if (terms := terms + len(parts)) > limits.HEAD_TERMS:
                raise Unreadable(
                    f"what follows its last layer is over the limit of {limits.HEAD_TERMS} terms. "
                    "ArgMax, Softmax, comparisons and divisions can stand only near its end"
                )
            joined = " + ".join(parts)
            return f"({joined})" if " " in joined or joined[0] == "-" else joined

        head: Document = {
            names[group.columns.start]: group.form.format(*map(text, *self.stacked(group.entering)))
            for group in groups
        }
        head[OUTPUT] = list(map(text, *self.stacked(output)))
        if not raw:
            raise Unreadable("its output does not depend on its input")
        return head, self.stacked(*raw.values())
