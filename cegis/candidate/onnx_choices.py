"""ArgMax and Softmax in a policy's head. Both depend only on the differences between scores."""

import itertools

import numpy as np

from cegis.arithmetic.network import Layer
from cegis.candidate.onnx_nodes import Unreadable
from cegis.candidate.onnx_units import Units, rows

_MOST_CHOICES = 32
_PAIRED = 5  # choices up to which the network gives each difference, whose bound is far tighter


def _gaps(units: Units, scores: Layer) -> tuple[Layer, dict[tuple[int, int], str]]:
    """The arguments of a unit, and in terms of them `scores[i] - scores[j]`."""
    if (count := len(scores[1])) > _MOST_CHOICES:
        raise Unreadable(f"it chooses among {count} actions, over the limit of {_MOST_CHOICES}")
    pairs = list(itertools.combinations(range(count), 2))
    given = pairs if count <= _PAIRED else pairs[: count - 1]
    texts = {pair: f"{{{place}}}" for place, pair in enumerate(given)}
    texts |= {(i, j): f"({texts[0, j]} - {texts[0, i]})" for i, j in pairs if (i, j) not in texts}
    texts |= {(j, i): f"-{texts[i, j]}" for i, j in pairs}
    first, second = np.array(given, int).reshape(-1, 2).T
    return units.added(rows(scores, first), rows(scores, second), -1), texts


def best_index(units: Units, scores: Layer, prefers_last: bool) -> Layer:
    """The first score that is no lower than all after it is the first of the highest."""
    arguments, gaps = _gaps(units, scores)
    order = list(range(len(scores[1])))[:: -1 if prefers_last else 1]
    cases = [
        f"{i} if {' and '.join(f'{gaps[i, j]} >= 0' for j in order[place:])} else "
        for place, i in enumerate(order[:-1], 1)
    ]
    return units.in_the_head("".join(cases) + str(order[-1]), arguments)


def _odds(gaps: dict[tuple[int, int], str], i: int) -> str:
    """1 / softmax[i]."""
    return " + ".join(["1", *(f"exp({text})" for (_, j), text in gaps.items() if j == i)])


def softmax(units: Units, scores: Layer) -> Layer:
    (arguments, gaps), count = _gaps(units, scores), len(scores[1])
    forms = [
        f"sigmoid({gaps[i, 1 - i]})" if count == 2 else f"1 / ({_odds(gaps, i)})"
        for i in range(count)
    ]
    return units.stacked(*(units.in_the_head(form, arguments) for form in forms))


def log_sum_exp(units: Units, scores: Layer) -> Layer:
    """It is one unit, so it cancels exactly in the differences of `scores - log_sum_exp`."""
    arguments, gaps = _gaps(units, scores)
    form = f"{{{len(arguments[1])}}} + log({_odds(gaps, 0)})"
    return units.in_the_head(form, units.stacked(arguments, rows(scores, [0])))


def looked_up(units: Units, table: np.ndarray, index: Layer) -> Layer:
    """The row of `table` that one whole number picks. It is known to be within the table."""
    if not np.isfinite(table).all() or len(table) > _MOST_CHOICES:
        raise Unreadable(f"its Gather needs a table of up to {_MOST_CHOICES} finite rows")
    forms = (
        "".join(f"{value!r} if {{0}} < {k + 0.5} else " for k, value in enumerate(column[:-1]))
        + repr(column[-1])
        for column in table.astype(float).reshape(len(table), -1).T.tolist()
    )
    return units.stacked(*(units.in_the_head(form, index) for form in forms))
