"""Space-filling designs."""

import numpy as np
from scipy.stats import qmc

from emucal.problem.space import Space


def latin_hypercube(space: Space, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each point is a draw from the prior; those that break the constraint are drawn again."""
    positions = qmc.LatinHypercube(space.dimension, rng=rng).random(n)
    refused = ~space.allowed(positions)
    positions[refused] = space.draw(int(refused.sum()), rng)
    return positions


def maximin(candidates: np.ndarray, n: int, existing: np.ndarray | None = None) -> np.ndarray:
    """Indices of `n` candidates, each the farthest from those before it and from `existing`.

    Once every distinct candidate is taken, as in a small discrete space, they are taken again.
    """
    unit = candidates.std(axis=0)
    unit = np.where(unit > 1e-12, unit, 1.0)
    scaled = candidates / unit
    distance = np.full(len(candidates), np.inf)
    for point in [] if existing is None else existing / unit:
        distance = np.minimum(distance, ((scaled - point) ** 2).sum(axis=1))
    chosen = np.empty(n, dtype=int)
    for i in range(n):
        if distance.max() == 0:
            distance[:] = np.inf
        chosen[i] = distance.argmax()
        distance = np.minimum(distance, ((scaled - scaled[chosen[i]]) ** 2).sum(axis=1))
    return chosen
