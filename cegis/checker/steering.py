"""Guesses at what to try next. They cost or save time, and no verdict rests on them."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from operator import mul

from flint import arb_mat

from .cells import Cell, CellTest
from .claims import CLAIMS
from .document import Json
from .points import broken_at, exact_point, held, named_noise

MOST_HALVINGS = 50  # Of one side: about the resolution of the doubles that could refute.
MOST_LAG = 6  # No side is halved this many times more than another.


def axis_to_halve(cell: CellTest, halvings: Sequence[int], claims: Sequence[str]) -> int | None:
    if cell.hopeless:
        return None
    of_a_step = any(CLAIMS[claim].about == "step" for claim in claims)
    relevant = len(cell.sides) if of_a_step else cell.states
    depths = {
        axis: depth
        for axis, depth in enumerate(halvings[:relevant])
        if depth < MOST_HALVINGS and cell.sides[axis].low < cell.sides[axis].high
    }
    if cell.scores is None:
        assert isinstance(cell, Cell)
        scores, lag = _axis_scores(cell), MOST_LAG
    else:  # such a cell knows which sides need no halving
        scores, lag = cell.scores, 3 * MOST_LAG
    allowed = [axis for axis in depths if depths[axis] < min(depths.values()) + lag]
    return max(allowed, key=lambda axis: (scores[axis], -depths[axis]), default=None)


def worsens_along(cell: CellTest, axis: int) -> bool:
    """Whether a counterexample is likelier at this side's upper end."""
    return bool(cell.unproven) and cell.unproven[-1].linear[0, axis] > 0


def suspects(cell: CellTest) -> Iterator[Sequence[float]]:
    """Points that may break a claim, the likeliest first."""
    states, ends = cell.states, [(float(low), float(high)) for low, high in cell.sides]
    centre = [low / 2 + high / 2 for low, high in ends]
    # Just short of the end, since the end's double may lie outside the box.
    worst = [
        centre[axis] + 0.999 * (ends[axis][worsens_along(cell, axis)] - centre[axis])
        for axis in range(states, len(ends))
    ]
    yield cell.locate(centre[:states] + worst)
    # A claim that fails on a set's boundary only is likely to fail at a round number.
    yield [round(x, 9) for x in cell.locate(centre)]
    yield from map(cell.locate, product(*ends))


def refute(cell: CellTest, tries: int) -> list[dict[str, Json]]:
    """The counterexamples at the first of that many suspects that certainly breaks a claim."""
    states, system = cell.states, cell.system
    sizes = [0.999999 * float(size.low) for size in system.errors.values()]
    for point in islice(suspects(cell), tries):
        for signs in islice(product((-1, 1), repeat=len(sizes)), 8):
            state, noise = list(point[:states]), [*point[states:], *map(mul, signs, sizes)]
            if claims := broken_at(cell.certificate, state, noise):
                where = named_noise(noise, len(point) - states, list(system.errors), states)
                return [{"claim": claim, "state": state, **where} for claim in claims]
    return []


def closed_seam(cell: CellTest) -> str:
    """A reason to give up, if a solution from the cell's centre, in S, may cross such a seam."""
    certificate, system = cell.certificate, cell.system
    if not (system.exact and system.exact.closed_seams):
        return ""
    point = exact_point(next(suspects(cell))) or []
    x, w = point[: cell.states], point[cell.states :]
    is_in_set = x and certificate.barrier.at([value.ball() for value in x]) <= certificate.level
    if not (is_in_set and system.is_in("assume", x)):
        return ""
    if system.is_in("crossing", held(certificate, x, w)) is False:
        return ""
    names = " or ".join(list(system.problem["states"])[i] for i in system.exact.closed_seams)
    return (
        f"the derivative is not shown to repeat with {names}, and a solution from the set may "
        "cross the end of that range. Use the state only in sin, cos and tan, and write its "
        "period with pi"
    )


def _axis_scores(cell: Cell) -> list[float]:
    """How much halving each side may help. The weights are empirical."""
    count = len(cell.sides)
    scores = _sizes(cell.shares)[:count]
    for goal in cell.unproven:
        slopes, bends = _sizes(goal.linear), _sizes(goal.quadratic + goal.quadratic.transpose())
        for axis in range(count):
            scores[axis] += slopes[axis] / 10 + sum(bends[axis :: cell.size][:count]) / 4
        for index, slope in enumerate(slopes[count:]):
            if (
                slope > 0 and cell.cost
            ):  # An input's remainder is due to the axes that move its cost.
                shares = _sizes(cell.cost[index].linear)
                for axis in range(count):
                    scores[axis] += slope * shares[axis] / (sum(shares) or 1)
    return scores


def _sizes(matrix: arb_mat) -> list[float]:
    return [abs(float(entry)) for entry in matrix.entries()]
