"""The decimal that a number from Python, NumPy or JAX stands for."""

import numpy as np

# Every decimal of this many digits survives a round trip through float32.
_SINGLE_DIGITS = 6


def widened(array: np.ndarray) -> np.ndarray:
    """float32 as float64. One that is nearest to a short decimal, such as 0.1, means that."""
    if array.dtype != np.float32:
        return array
    short = np.array([float(f"{value:.{_SINGLE_DIGITS}g}") for value in array.ravel().tolist()])
    short = short.reshape(array.shape)
    with np.errstate(all="ignore"):
        return np.where(short.astype(np.float32) == array, short, array.astype(float))
