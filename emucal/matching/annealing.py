"""Draws from a density in many dimensions, where no envelope is close enough to weigh or thin.

Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) leads a population from an envelope g to
the density f through g^(1 - t) f^t, which also gives the mass of f.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from emucal.matching.envelope import Envelope, from_normal_scores, normal_scores

LogDensity = Callable[[np.ndarray], np.ndarray]

_ACCEPTED, _SWEEP = 0.25, 10  # the share of steps to accept, and the steps between two refits
# On the way, and at the end: the points have moved enough once the slowest coordinate has this
# correlation with where they were, or after so many sweeps.
_MIXED, _MOST_SWEEPS = (0.6, 0.3), (4, 60)
_MOST_LEVELS = 60


def anneal(
    log_f: LogDensity,
    start: Envelope,
    rng: np.random.Generator,
    least: int = 0,
    *,
    rough: bool = False,
) -> tuple[np.ndarray, float]:
    """Equally weighted positions, and the log of f's prior mean. None if f is 0 on `start`.

    `rough` ones are a few times quicker, and may be too narrow along a ridge.
    """
    points = start.draw(n := max(500, 10 * start.means.shape[1], least), rng)
    power, log_mass, moves = 0.0, 0.0, _Moves(rng)

    def bridge(points: np.ndarray) -> np.ndarray:
        return power * log_f(points) + ((1 - power) * start.log_density(points) if power < 1 else 0)

    for level in range(_MOST_LEVELS):
        log_ratio = log_f(points) - start.log_density(points)
        if not (alive := np.isfinite(log_ratio).sum()):
            return points[:0], -np.inf
        rise = 1 - power
        while (softmax(rise * log_ratio) ** 2).sum() > 2 / alive and level < _MOST_LEVELS - 1:
            rise *= 0.85
        power = 1.0 if rise == 1 - power else power + rise
        log_mass += logsumexp(rise * log_ratio) - np.log(n)
        edges = softmax(rise * log_ratio).cumsum()
        # Copies stay side by side, so that a point and its copies are in the same half.
        rows = np.searchsorted(edges / edges[-1], (np.arange(n) + rng.uniform(1e-9, 1 - 1e-9)) / n)
        points = moves.mixed(bridge, points[rows], last=power == 1 and not rough)
        if power == 1:
            break
    return rng.permutation(points), float(log_mass)


class _Moves:
    """Preconditioned Crank-Nicolson steps, whose size does not fall as idle directions are added.

    A ridge between flat priors is straight in the cube, but only normal scores have no edges. So
    each sweep is in one or the other, more often in that which has moved the points farther.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._sizes, self._gains = rng, np.full(2, 0.5), np.full(2, 1e3)

    def mixed(self, log_f: LogDensity, points: np.ndarray, *, last: bool) -> np.ndarray:
        first, here = _standardised(points), log_f(points)
        for _ in range(_MOST_SWEEPS[last]):
            scores = int(self._rng.random() < np.clip(softmax(np.log(self._gains))[1], 0.1, 0.9))
            before = _standardised(points)
            points, here = self._sweep(log_f, points, here, scores)
            now = _standardised(points)
            self._gains[scores] = (1 - _slowest(before, now)) ** 2 + 1e-12
            if _slowest(first, now) < _MIXED[last]:
                break
        return points

    def _sweep(
        self, log_f: LogDensity, points: np.ndarray, here: np.ndarray, scores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rng, x = self._rng, normal_scores(points) if scores else points.copy()
        # A normal flatters the points that it was fitted to, so each half moves by the other's.
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        normals = [(own, *_normal(x[other])) for own, other in (halves, halves[::-1])]
        white = np.vstack(
            [solve_triangular(r, (x[at] - m).T, lower=True).T for at, m, r in normals]
        )
        for _ in range(_SWEEP):
            steps = np.minimum(self._sizes[scores] * rng.lognormal(0, 0.3, (len(x), 1)), 1)
            moved = np.sqrt(1 - steps**2) * white + steps * rng.standard_normal(x.shape)
            tried = np.vstack([mean + moved[at] @ root.T for at, mean, root in normals])
            change = (moved**2 - white**2 + scores * (x**2 - tried**2)).sum(axis=1) / 2
            u = from_normal_scores(tried) if scores else tried
            inside, there = ((u > 0) & (u < 1)).all(axis=1), np.full(len(x), -np.inf)
            if inside.any():
                there[inside] = log_f(u[inside])
            accept = np.log(rng.random(len(x))) + here < change + there
            x[accept], white[accept], here[accept] = tried[accept], moved[accept], there[accept]
            self._sizes[scores] = min(self._sizes[scores] * np.exp(accept.mean() - _ACCEPTED), 2)
        return from_normal_scores(x) if scores else x, here


def _normal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariance = np.atleast_2d(np.cov(x.T))
    return x.mean(axis=0), np.linalg.cholesky(covariance + np.diag(1e-6 * x.var(axis=0) + 1e-14))


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)


def _slowest(a: np.ndarray, b: np.ndarray) -> float:
    return float((a * b).mean(axis=0).max())
