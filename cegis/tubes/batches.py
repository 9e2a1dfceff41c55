"""Many tubes or trajectories at once, in NumPy, which needs no compiling."""

from collections.abc import Callable

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import DOUBLE, Interval, Intervals
from cegis.support.types import Tensor
from cegis.tubes.tube import NEVER, STRIDE, Recovery, Tubes, Zonotope

LONGEST_HORIZON = 600  # that a run chooses, as a filter's worst call grows with it


def arrivals(
    recovery: Recovery,
    low: np.ndarray,
    high: np.ndarray,
    pause: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """For the box in each column, the steps after which its tube is home, or NEVER."""
    tubes = Tubes(recovery, Intervals(np, DOUBLE), starts_wide=bool((low < high).any()))
    steps, box = np.full(low.shape[1], NEVER), Interval(low, high)
    with np.errstate(all="ignore"):
        z, live = tubes.start(box), np.arange(len(steps))
        going = tubes.excess(box, recovery.model.steered_landing, 0.0) < 0
        for stride in range(recovery.strides + 1):
            pause()
            if (near := going & tubes.seems_home(z)).any():
                near[near] = tubes.is_home(Zonotope(*(part[..., near] for part in z)))
                steps[live[near]], going = stride * STRIDE, going & ~near
            if stride == recovery.strides or not going.any():
                break
            z, live, going = Zonotope(*(part[..., going] for part in z)), live[going], going[going]
            for _ in range(STRIDE):
                z, allowed = tubes.advance(z)
                going &= allowed
    return steps


def simulated_arrivals(recovery: Recovery, x: Tensor) -> np.ndarray:
    """The same for a trajectory in floats from each column, with calm noise. It proves nothing."""
    model, floats, tubes = recovery.model, Floats(np), Tubes(recovery, Intervals(np, DOUBLE))
    steps, live, (low, high) = (
        np.full(x.shape[1], NEVER),
        np.arange(x.shape[1]),
        model.steered_landing[..., None],
    )
    with np.errstate(all="ignore"):
        for step in range(recovery.backup.horizon + 1):
            going = ((low <= x) & (x <= high)).all(0) & (model.hazard.run(floats, x)[0] > 0)
            if step % STRIDE == 0:
                home = going & (recovery.home.height(np, x) <= recovery.level)
                if recovery.backup.rest and home.any():  # it counts once it has settled
                    excess, is_final = tubes.seems_at_rest(x[:, home], 0.0)
                    going[home], home[home] = ~(is_final & ~(excess < 0)), is_final & (excess < 0)
                steps[live[home]], going = step, going & ~home
            if not going.any():
                break
            x, live = x[:, going], live[going]
            points = np.vstack([x, model.noise.middle[:, None].repeat(len(live), 1)])
            x = np.stack(model.wrapped(floats, recovery.loop.step_from(np, points).end))
    return steps
