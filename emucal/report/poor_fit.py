"""Whether the posterior's runs miss the data: a posterior predictive check, from real runs alone.

Were the model right, the observation would be one more run with the stated errors added. So its
distance from the runs' mean is set against the distances of such runs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from emucal.inference.kernel import log_kernel, normalised
from emucal.inference.posterior import Posterior
from emucal.problem.covariance import stated_times
from emucal.problem.problem import Problem
from emucal.report.finding import Finding, listed

MISSES = "The posterior's runs miss the data"

_CHANCE = 3e-3  # of so large a distance, as of three sd; below it, the fit is poor
_SUSPECT = 0.1  # the same, for naming a target once all of them together miss
_FEWEST = 12  # effective runs; the spread of fewer says too little
_MOST_RUNS = 300
_MOST_COLUMNS = 200
_MOST_AXES = 3
_REPLICAS = 1000
_FOLDS = 6


@dataclass(frozen=True)
class _Check:
    """Some columns, on the scale on which they are compared."""

    runs: np.ndarray  # (runs, columns)
    errors: np.ndarray  # (draws, runs, columns), of the stated errors
    observed: np.ndarray
    least: np.ndarray  # a column's unit, if the runs had no spread

    def chance(self, weights: np.ndarray) -> float:
        """That a run lies as far out as the observation, in all or off the runs' main axes."""
        if not (columns := len(self.observed)):
            return 1.0
        counts = sorted({0, min(1, columns - 1), min(_MOST_AXES, columns // 2)})
        theirs = np.zeros((len(counts), *self.errors.shape[:2]))
        ours = np.zeros(len(counts))
        # A run is nearer to a mean and axes that it helped to fit, so each is held out in turn.
        folds = np.argsort(np.argsort(-weights)) % _FOLDS
        for fold in np.unique(folds):
            out = folds == fold
            runs, w = self.runs[~out], weights[~out] / weights[~out].sum()
            mean = w @ runs
            unit = np.sqrt(w @ (runs - mean) ** 2 + self.least**2)
            axes = np.linalg.svd(np.sqrt(w)[:, None] * (runs - mean) / unit, full_matrices=False)[2]
            replicas = (self.runs[out] + self.errors[:, out] - mean) / unit
            for i, count in enumerate(counts):
                theirs[i][:, out] = _squares(replicas, axes[:count])
                seen = _squares((self.observed - mean) / unit, axes[:count])
                ours[i] += weights[out].sum() * seen
        tails = [_tail(*pair, weights) for pair in zip(ours, theirs, strict=True)]
        return min(tails)


def poor_fit(posterior: Posterior) -> list[Finding]:
    problem = posterior._problem
    values, weights = _runs(posterior)
    if len(weights) < _FOLDS:
        return []
    checks = {
        name: _check(posterior, name, values, weights)
        for name, target in problem.targets.items()
        if not target._asks_for_nearest
    }
    chances = {name: check.chance(weights) for name, check in checks.items()}
    worst = min(chances.values(), default=1.0)
    # Targets that conflict share the miss between them, so that each alone may pass.
    if len(checks) > 1 and _joined(list(checks.values())).chance(weights) < _CHANCE:
        limit = max(_SUSPECT / len(checks), 3 * worst if worst < _SUSPECT else worst)
    else:
        limit = _CHANCE / max(len(checks), 1)
    if not (names := [name for name, chance in chances.items() if chance <= limit]):
        return []
    seen = "further from them than their own spread and the stated errors explain"
    step = (
        "See where in the report's plot of the fit. Check the data and its units, widen the "
        "priors, state a discrepancy, or change the model: no number of runs mends a model that "
        "cannot give the data."
    )
    correction = posterior._sample.correction
    if (correction.left if correction else posterior.tolerance) > 1:
        step += " At so wide a tolerance, though, the runs may not have reached its best fit."
    verb = "lies" if len(names) == 1 else "lie"
    return [Finding("poor_fit", tuple(names), f"{MISSES}: {listed(names)} {verb} {seen}.", step)]


def _runs(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The particles' values and weights or, if they are too few, those of the best runs."""
    values, weights = posterior._runs.values, posterior.weights
    if weights @ weights > 1 / _FEWEST:
        sample, runs = posterior._sample, posterior._evidence
        log_k = log_kernel(posterior._problem, runs.values, sample.scale, max(sample.tolerance, 1))
        best = np.argsort(-log_k)[: min(_FEWEST, np.isfinite(log_k).sum())]
        return runs.values[best], normalised(np.zeros(len(best)))
    if len(weights) > _MOST_RUNS:
        steps = (np.arange(_MOST_RUNS) + 0.5) / _MOST_RUNS
        rows, counts = np.unique(np.searchsorted(weights.cumsum(), steps), return_counts=True)
        return values[rows], counts / _MOST_RUNS
    return values, weights


def _check(posterior: Posterior, name: str, values: np.ndarray, weights: np.ndarray) -> _Check:
    problem, everything = posterior._problem, posterior._evidence
    at = _thinned(problem.columns[name])
    low, high = problem.low[at], problem.high[at]
    observed = np.clip(weights @ values[:, at], low, high)
    # A range that holds the runs' mean is met.
    judged = (observed == low) | (observed == high)
    at, observed = at[judged], observed[judged]
    runs, stated = values[:, at], problem.stated[at]
    others = everything.values[:, at][everything.ok]

    # The noise of counts and amounts grows with their level, and a root steadies it.
    root = (stated == 0) & (others >= 0).all(axis=0) & (observed >= 0)
    counts = (stated == 0) & (others == others.round()).all(axis=0)
    runs, observed, others = (np.where(root, np.abs(y) ** 0.5, y) for y in (runs, observed, others))
    # Where the runs happen to agree, a miss by one count, or by a trifle, is still no miss.
    trifle = 0.01 * np.ptp(np.quantile(others, [0.25, 0.75], axis=0), axis=0)
    trifle = np.maximum(trifle, 1e-6 * np.abs(observed) + 1e-100)
    step = np.where(root, np.sqrt(observed**2 + 1) - observed, 1)
    least = np.where(stated > 0, stated, np.maximum(trifle, counts * step / 2))

    rng = np.random.default_rng(problem.columns[name][0])
    errors = rng.standard_normal((-(-_REPLICAS // len(runs)), *runs.shape))
    if problem.targets[name]._correlated and stated.any():
        errors = errors @ _stated_root(problem, at).T + errors * least * (stated == 0)
    else:
        errors *= least
    return _Check(runs, errors, observed, least)


def _stated_root(problem: Problem, at: np.ndarray) -> np.ndarray:
    """R, where R Rᵀ is the covariance of these columns' stated errors."""
    picks = np.zeros((len(problem.low), len(at)))
    picks[at, np.arange(len(at))] = 1
    variances, axes = np.linalg.eigh(stated_times(problem, picks)[at])
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T


def _thinned(columns: np.ndarray) -> np.ndarray:
    return columns[:: max(-(-len(columns) // _MOST_COLUMNS), 1)]


def _joined(checks: list[_Check]) -> _Check:
    fields = [vars(check).values() for check in checks]
    parts = [np.concatenate(part, axis=-1) for part in zip(*fields, strict=True)]
    at = _thinned(np.arange(parts[0].shape[-1]))
    return _Check(*(part[..., at] for part in parts))


def _squares(z: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The squared length of what these axes leave of `z`."""
    return ((z - z @ axes.T @ axes) ** 2).sum(axis=-1)


def _tail(seen: float, squares: np.ndarray, weights: np.ndarray) -> float:
    """The chance of `seen` or more. The runs are too few to count it, so a curve extends them."""
    mean = squares.mean(axis=0) @ weights
    variance = ((squares - mean) ** 2).mean(axis=0) @ weights
    if not variance > 0:
        return 1.0
    counted = (squares >= seen).mean(axis=0) @ weights
    return float(max(counted / 3, chdtrc(2 * mean**2 / variance, 2 * mean * seen / variance)))
