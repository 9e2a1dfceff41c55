"""Holds traced expressions against plain calls of the functions that they came from.

Both provers see only the expressions, so neither would notice a fault in tracing.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.program import Program
from cegis.errors import InputError
from cegis.language.tracing.calling import Function, in_state_order, uncached
from cegis.system.model import Model
from cegis.system.sets import find_members
from cegis.system.variables import Box

_POINTS = 256
# Plain calls are slow, so a long function gets fewer points: about this many operations in all.
_OPERATIONS, _FEWEST_POINTS = 50_000, 32
_TOLERANCE = 1e-4  # a function may compute in float32


def require_same_dynamics(model: Model, label: str, function: Function, names: list[str]) -> None:
    program = model.dynamics.updates if label == "next" else model.dynamics.rates
    assert program is not None
    boxes = [box for box in (model.states, model.inputs, model.disturbances) if len(box)]
    half = model.states.half[[model.states.names.index(name) for name in names]]
    require_same_values(model, label, in_state_order(label, function, names), program, boxes, half)


def require_same_values(
    model: Model,
    label: str,
    function: Function,
    program: Program,
    boxes: list[Box],
    half: np.ndarray,
) -> None:
    """`half` is the scale of each result."""
    rng = np.random.default_rng(0)
    states = _states(model, "safe", _count(program), rng)
    points = np.hstack([states, *(box.sample(rng, len(states)) for box in boxes[1:])])
    called = _called(label, function, boxes, points)
    with np.errstate(all="ignore"):
        traced = np.stack(program.run(Floats(np), list(points.T)), axis=1)
        sizes = np.abs(called) + [_typical(column) for column in called.T]
        close = np.abs(traced - called) <= _TOLERANCE * (sizes + 1e-6 * half)
    agrees = np.where(np.isfinite(called), close, ~np.isfinite(traced))
    if not agrees.all():
        raise _difference(label, boxes, points[agrees.all(1).argmin()])
    if not np.isfinite(called).all(1).any():
        raise InputError(
            f"{label}: it gives NaN or infinity at each of {len(points)} points, safe states "
            "among them. Check its divisions, roots and logarithms."
        )


def require_same_set(model: Model, which: str, function: Function) -> None:
    points = _states(model, which, _count(getattr(model, which)), np.random.default_rng(0))
    margin = model.margin(which, points)
    called = _called(which, function, [model.states], points)[:, 0] != 0
    # On the edge, and where it is undefined, a state is in: that only makes the claims harder.
    clear = np.abs(margin) > _TOLERANCE * _typical(margin)
    clear &= (which != "unsafe") | (model.margin("assume", points) <= 0)
    if (differs := clear & (called != (margin <= 0))).any():
        raise _difference(which, [model.states], points[differs.argmax()])


def _count(program: Program) -> int:
    return int(np.clip(_OPERATIONS // len(program.steps), _FEWEST_POINTS, _POINTS))


def _states(model: Model, which: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform states, a quarter of them replaced by members of a set that they might all miss."""
    members = find_members(lambda x: model.margin(which, x), model.states, rng)
    members = members[::-1][: count // 4]  # the first are the box's corners, and may be poles
    return np.vstack([members, model.states.sample(rng, count - len(members))])


def _typical(values: np.ndarray) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0


def _called(label: str, function: Function, boxes: Sequence[Box], points: np.ndarray) -> np.ndarray:
    """One point at a time, with nothing traced or compiled as a whole."""
    rows, cuts = [], np.cumsum([len(box) for box in boxes[:-1]], dtype=int)
    with uncached(label), jax.disable_jit():
        for point in points:
            try:
                parts = jax.tree.leaves(function(*map(jnp.asarray, np.split(point, cuts))))
                rows.append(np.concatenate([np.asarray(part, float).ravel() for part in parts]))
            except InputError:
                raise
            except Exception as error:
                raise _difference(
                    label, boxes, point, f", where it raises {error!r:.200}"
                ) from error
        return np.array(rows)


def _difference(label: str, boxes: Sequence[Box], point: np.ndarray, how: str = "") -> InputError:
    return InputError(
        f"{label}: the function and the expressions traced from it differ at "
        f"{sum(boxes[1:], boxes[0]).describe(point, 6)}{how}. Make it a pure function that "
        "computes in float64, or write the problem as a file."
    )
