"""Weighted quantiles, placed so that an interval covers a fresh draw as often as it says."""

from functools import partial

import numpy as np
from scipy import special

TAIL = 0.05  # of the weight: the particles that say what a draw beyond them would weigh
HEAVIEST = 3.0  # the most that such a draw is taken to weigh, in typical ones


def quantiles(
    x: np.ndarray,
    weights: np.ndarray,
    levels: list[float],
    *,
    discrete: bool = False,
    ratio: np.ndarray | None = None,
    tail: float = TAIL,
    heaviest: float = HEAVIEST,
    bounded: bool = True,
) -> np.ndarray:
    """With equal weights, the i-th of n values stands at i / (n + 1).

    The usual (i - 1/2) / n would make a 95% interval from 40 particles cover 93%. So room is left
    at each end for half of one more draw. `ratio` is each particle's prior over its proposal: a
    draw in a tail that was seldom tried would weigh more, and gets more room. If `bounded`, that
    extra room never reaches past the outermost particle, as with few it rests on one or two.
    """
    if discrete:
        return np.quantile(x, levels, weights=weights, method="inverted_cdf")
    ratio = np.ones(len(x)) if ratio is None else ratio
    lower = partial(
        _lower, weights=weights, ratio=ratio, tail=tail, heaviest=heaviest, bounded=bounded
    )
    return np.array([lower(x, p) if p <= 0.5 else -lower(-x, 1 - p) for p in levels])


def _lower(
    x: np.ndarray,
    level: float,
    weights: np.ndarray,
    ratio: np.ndarray,
    tail: float,
    heaviest: float,
    bounded: bool,
) -> float:
    order, typical = np.argsort(x), weights @ weights
    x, weights, ratio = x[order], weights[order], ratio[order]
    below, room = np.cumsum(weights), typical
    if level < tail:
        in_tail = np.diff(np.minimum(below, tail), prepend=0) / tail
        room *= np.clip((in_tail @ ratio) / (weights @ ratio), 1, heaviest)
    middles = below - weights / 2
    if bounded:
        room = min(room, max(2 * level * (1 + typical) - max(typical, weights[0]), typical))
    # The outermost particles may weigh next to nothing, so they say nothing of where the tail
    # ends. Beyond half of a typical one, it is Student's.
    mass = max(level * (1 + typical) - room / 2, typical / 2, middles[0])
    reached = min((mass + room / 2) / (1 + typical), 0.5)
    outer, inner = special.stdtrit(max(1 / typical - 1, 1), [level, reached])
    sd = np.sqrt(weights @ (x - weights @ x) ** 2 / max(1 - typical, 1e-9))
    return np.interp(mass, middles, x) + sd * (outer - inner)
