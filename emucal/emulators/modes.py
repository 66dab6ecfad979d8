"""Outputs with two modes, such as an epidemic that either takes off or dies out.

One Gaussian cannot describe both. Runs in the mode that cannot match are treated as failed runs
are: P(match) = P(this mode) × P(match | this mode), which holds for any such split.
"""

import numpy as np
from scipy.spatial import KDTree

from emucal.problem.problem import Problem

_SEPARATION = 5.0  # Ashman's D; the two halves of a uniform give 3.5, of an arcsine 4.1
_MOST_COLUMNS = 24
_FEWEST = 8  # runs that the matching mode needs, to be emulated alone


def in_matching_mode(problem: Problem, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which runs, all good, are in no mode that lies clear of the targets."""
    keep = np.ones(len(x), dtype=bool)
    if len(x) < 2 * _FEWEST:
        return keep
    pair = KDTree(x).query(x, k=2)[1]
    neighbour = np.where(pair[:, 1] == np.arange(len(x)), pair[:, 0], pair[:, 1])
    columns = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_COLUMNS).astype(int))
    for column in columns:
        y, reach = values[:, column], 4 * problem.stated[column]
        bounds = np.array([problem.low[column] - reach, problem.high[column] + reach])
        views = [(y, bounds)]
        if y.min() >= 0 and y.max() > 0:
            width = max(y[y > 0].min(), 0.01 * abs(problem.anchor[column]))
            views.append((np.arcsinh(y / width), np.arcsinh(bounds / width)))
        for view, (low, high) in views:
            other = _other_mode(view, low, high, neighbour)
            if (keep & ~other).sum() >= _FEWEST:
                keep &= ~other
    return keep


def _other_mode(y: np.ndarray, low: float, high: float, neighbour: np.ndarray) -> np.ndarray:
    none = np.zeros(len(y), dtype=bool)
    upper = y > _best_split(y)
    if min(upper.sum(), (~upper).sum()) < 2:
        return none
    below, above = y[~upper], y[upper]
    if above.mean() - below.mean() < _SEPARATION * np.sqrt((above.var() + below.var()) / 2):
        return none
    # A steep but smooth response also piles up at two ends. There, neighbours agree.
    minority = upper if upper.mean() < 0.5 else ~upper
    if (upper != upper[neighbour])[minority].mean() < 0.5 * (1 - minority.mean()):
        return none
    if low > max(below.max(), below.mean() + 4 * below.std()):
        return ~upper
    return upper if high < min(above.min(), above.mean() - 4 * above.std()) else none


def _best_split(y: np.ndarray) -> float:
    """Otsu's threshold: the one that leaves the most variance between the two sides."""
    ordered = np.sort(y)
    size = np.arange(1, len(y))
    between = np.cumsum(ordered - y.mean())[:-1] ** 2 / (size * (len(y) - size))
    return float(ordered[between.argmax()])
