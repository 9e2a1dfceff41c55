"""The formulas of Algorithm 1 (Mulagaleti and Del Prete): radii, gamma_hat, level schedules."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Constants:
    """Lipschitz constants in the norm `|x / scale|`, true where `h <= level + reach`."""

    barrier: float
    closed_loop: float
    barrier_anywhere: float  # true on the whole box
    reach: float
    scale: np.ndarray


@dataclass(frozen=True)
class Rates:
    alpha: float
    alpha_bar: float
    delta: float

    def allowance(self, top: np.ndarray | float) -> np.ndarray:
        """What a sample of the segment below `top` can spare for the distance to it."""
        return np.asarray(self.delta - (self.alpha_bar - self.alpha) * top)

    def steepness(self, constants: Constants) -> float:
        """K, so that the radius of a segment's net is `allowance / K`."""
        return constants.barrier * (constants.closed_loop + (1 - self.alpha_bar))

    def gamma_hat(self, closed_loop: float) -> float:
        """The fixed point of the recursive schedule."""
        rest = 1 - self.alpha_bar
        denominator = self.alpha * rest + self.alpha_bar * closed_loop
        return max(0.0 - rest * self.delta / denominator, -1e30) if denominator else 0.0


def recursive_levels(rates: Rates, closed_loop: float, first: float, last: float) -> np.ndarray:
    """`gamma_next = a gamma + b delta`, which nears gamma_hat only in the limit."""
    rest = 1 - rates.alpha_bar
    a = rest * (closed_loop + 1 - rates.alpha) / (closed_loop + rest)
    b = -rest / (closed_loop + rest)
    levels = [first]
    while len(levels) < 1000:
        following = a * levels[-1] + b * rates.delta
        if following - levels[-1] <= 1e-6 * abs(first) or following >= last:
            break
        levels.append(following)
    return np.array([*levels, last])


def uniform_levels(segments: int, first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, segments + 1)


def optimal_levels(
    rates: Rates, steepness: float, radii: np.ndarray, first: float, last: float
) -> np.ndarray:
    """The highest level at which cells of each size that bisection makes are still samples.

    A cell then becomes a sample as soon as any schedule would let it, so none needs fewer.
    """
    if rates.alpha_bar == rates.alpha:
        return np.array([first, last])
    levels = (rates.delta - steepness * radii * (1 + 1e-6)) / (rates.alpha_bar - rates.alpha)
    return np.array([first, *levels[(first < levels) & (levels < last)], last])


def bisection_radii(half_edges: np.ndarray) -> np.ndarray:
    """The half-diagonal of a cell at each depth, when the longest edge is always split."""
    edges, radii = half_edges.copy(), []
    for _ in range(46 * len(edges)):
        radii.append(np.linalg.norm(edges))
        edges[edges.argmax()] /= 2
    return np.array(radii)
