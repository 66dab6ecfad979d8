"""Outputs with two modes, such as an epidemic that either takes off or dies out.

One Gaussian cannot describe both. Runs in the mode that cannot match are treated as failed runs
are: P(match) = P(this mode) × P(match | this mode), which holds for any such split. Without it,
the error on a model with extinction is four times as large.
"""

from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from emucal.emulators.regression import evenly
from emucal.emulators.stabilising import MOST_UNREDUCED
from emucal.problem.problem import Problem

_SEPARATION = 5.0  # Ashman's D; the two halves of a uniform give 3.5, of an arcsine 4.1
_MOST_COLUMNS, _STRETCHES = 24, 4
_ALONG_AN_EDGE = 0.3  # how often neighbours disagree where a smooth edge parts the two sides
_FEWEST = 8  # runs that the matching mode needs, to be emulated alone


def in_matching_mode(problem: Problem, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which runs, all good, are in no mode that lies clear of the targets."""
    keep = np.ones(len(x), dtype=bool)
    if len(x) < 2 * _FEWEST:
        return keep
    nearest = KDTree(x).query(x, k=5)[1]
    neighbour = np.where(nearest[:, 1] == np.arange(len(x)), nearest[:, 0], nearest[:, 1])
    # Modes that are distinct around the match may merge elsewhere, so look there first.
    ranks = rankdata(np.abs(problem.gap(values)), axis=0).mean(axis=1)
    around = np.unique(nearest[np.argsort(ranks)[: len(x) // 5]])
    for at in _stretches(problem):
        y, reach = values[:, at].sum(axis=1), 4 * problem.stated[at].sum()
        bounds = np.array([problem.low[at].sum() - reach, problem.high[at].sum() + reach])
        if (keep & ~(atom := _atom(y, *bounds))).sum() >= _FEWEST:
            keep &= ~atom
        if (keep & ~(wild := _wild(y, bounds[0], bounds[1], neighbour))).sum() >= _FEWEST:
            keep &= ~wild
        views = [(y, bounds)]
        if y.max() > 0 and y.min() > -0.1 * y.max():
            width = max(y[y > 0].min(), 0.01 * abs(problem.anchor[at].sum()))
            views.append((np.arcsinh(y / width), np.arcsinh(bounds / width)))
            views.append((np.arcsinh(y / (10 * width)), np.arcsinh(bounds / (10 * width))))
        for (view, (low, high)), rows in product(views, (around, np.arange(len(x)))):
            other = _other_mode(view, rows, low, high, neighbour)
            if other.any() and not other.all() and _adjacent_counts(y, other):
                continue
            # A split that would drop most runs has to show among them all.
            if (keep & ~other).sum() >= (_FEWEST if len(rows) == len(x) else len(x) / 2):
                keep &= ~other
    return keep


def _stretches(problem: Problem) -> list[np.ndarray]:
    """The columns to sum. Points of a long series may be 0 by chance, where a mode lasts."""
    found: list[np.ndarray] = []
    for at in problem.columns.values():
        tails = [at[i * len(at) // _STRETCHES :] for i in range(_STRETCHES)]
        found += tails if len(at) > MOST_UNREDUCED else list(at[:, None])
    return [found[i] for i in evenly(len(found), _MOST_COLUMNS)]


def _atom(y: np.ndarray, low: float, high: float) -> np.ndarray:
    """The runs that pile up on the least or greatest value, if that is far from the target."""
    values, counts = np.unique(y, return_counts=True)
    for end, ahead, gap in ((0, counts[1:3], low - y.min()), (-1, counts[-3:-1], y.max() - high)):
        spike = counts[end] >= max(4, 2 * ahead.sum()) and len(values) > _FEWEST
        if spike and gap > max(
            10 * np.diff(values).min(), np.quantile(np.abs(values - values[end]), 0.1)
        ):
            return y == values[end]
    return np.zeros(len(y), dtype=bool)


def _wild(y: np.ndarray, low: float, high: float, neighbour: np.ndarray) -> np.ndarray:
    """The runs that miss by far, if that is common right beside runs that match.

    Near its threshold an outbreak takes any size, so no valley need show. One normal would then
    deny that it can ever die out where it mostly takes off.
    """
    matches = (low <= y) & (y <= high)
    if matches.sum() < max(5, 0.15 * len(y)) or not (spread := np.ptp(y[matches])):
        return np.zeros(len(y), dtype=bool)
    wild = np.abs(y - np.clip(y, low, high)) > 5 * spread
    return wild & (wild[neighbour[matches]].mean() > 0.08)


def _adjacent_counts(y: np.ndarray, other: np.ndarray) -> bool:
    """The step from one count to the next is no valley."""
    sides = sorted([y[other], y[~other]], key=np.min)
    return bool(
        (y == y.round()).all() and sides[1].min() - sides[0].max() < 2 and y[~other].std() < 3
    )


def _other_mode(
    y: np.ndarray, rows: np.ndarray, low: float, high: float, neighbour: np.ndarray
) -> np.ndarray:
    """The runs on the far side of a valley that shows among `rows`, if there is one."""
    none, seen, equal = np.zeros(len(y), dtype=bool), y[rows], np.ones(len(rows))
    if np.ptp(seen) == 0:
        return none
    upper = y > best_split(seen, equal)
    below, above = seen[~upper[rows]], seen[upper[rows]]
    fewer = min(len(below), len(above))
    if fewer < 2 or separation(seen, upper[rows], equal) < _SEPARATION:
        return none
    # A steep but smooth response also piles up at two ends. But it leaves runs in between, and
    # its neighbours agree.
    between = np.abs((seen - below.mean()) / (above.mean() - below.mean()) - 0.5) < 0.2
    minority = rows[upper[rows] == (len(above) < len(below))]
    disagree, by_chance = (upper != upper[neighbour])[minority], 1 - fewer / len(rows)
    odds = np.where(disagree, by_chance / _ALONG_AN_EDGE, (1 - by_chance) / (1 - _ALONG_AN_EDGE))
    if between.sum() > 0.25 * fewer or np.log(odds).sum() < 2:
        return none
    # The cut hugs the far mode, so that the emulators keep every run that they can learn from.
    margin = 0.15 * (above.min() - below.max())
    if low > max(below.max() + 3 * margin, below.mean() + 4 * below.std()):
        return y < below.max() + margin
    if high < min(above.min() - 3 * margin, above.mean() - 4 * above.std()):
        return y > above.min() - margin
    return none


def best_split(y: np.ndarray, weights: np.ndarray) -> float:
    """Otsu's threshold: the one that leaves the most variance between the two sides."""
    order = np.argsort(y)
    w = weights[order] / weights.sum()
    below = np.cumsum(w)[:-1]
    between = np.cumsum(w * (y[order] - w @ y[order]))[:-1] ** 2 / (below * (1 - below) + 1e-12)
    return float(y[order][between.argmax()])


def separation(y: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> float:
    """Ashman's D between the two sides: the gap between their means, in pooled sds."""
    means, variances = [], []
    for side in (upper, ~upper):
        means.append(np.average(y[side], weights=weights[side]))
        variances.append(np.average((y[side] - means[-1]) ** 2, weights=weights[side]))
    return float(abs(means[0] - means[1]) / np.sqrt(np.mean(variances) + 1e-300))
