"""Points of which only a limit is known.

With an output z sds inside the limit, the likelihood is Φ(z). So the point's miss is the deviance
residual √(-2 log Φ(z)), on which the usual normal kernel is exactly that.
"""

import numpy as np
from scipy.special import log_ndtr

# Far inside the limit every output fits alike. A faint slope there keeps them apart for the plots.
_SLOPE = 1e-6
_FARTHEST = 1e100


def residuals(beyond: np.ndarray) -> np.ndarray:
    """Of outputs so many sds beyond their limits."""
    beyond = np.clip(beyond, -_FARTHEST, _FARTHEST)
    return np.sqrt(-2 * log_ndtr(-beyond)) + _SLOPE * np.arcsinh(beyond)


def distances(found: np.ndarray) -> np.ndarray:
    """The inverse of `residuals`, by bisection. A perfect match stands for the limit itself."""
    high = np.full(found.shape, np.arcsinh(_FARTHEST))
    low = -high
    for _ in range(50):
        middle = (low + high) / 2
        short = residuals(np.sinh(middle)) < found
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(found == 0, 0, np.sinh(high)) + 0 * found
