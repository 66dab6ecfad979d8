"""Exact draws by importance sampling, from a likelihood or an unbiased estimate of one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.mixture import GaussianMixture

from experiments.accuracy.problem import DRAWS, Params, Problem, from_unit

_FROM_PRIOR = 0.05  # this share of the proposals bounds the weights, and can find a missed mode
_TAILS = 5  # degrees of freedom of the proposal's components


@dataclass(frozen=True)
class Importance:
    """Adapts a proposal on the unit cube by tempering, then draws from it until `ess` is reached.

    Only the draws from the final, fixed proposal are used, so the adaptation leaves no bias.
    """

    log_likelihood: Callable[[Params], np.ndarray]
    batch: int = 50_000
    ess: int = 40_000
    components: int = 12
    seed: int = 0

    def __call__(self, problem: Problem) -> pd.DataFrame:
        rng = np.random.default_rng(self.seed)
        mixture, untempered = None, 0
        while untempered < 2:
            points, log_ratio, log_likelihood = self._draw(problem, mixture, rng)
            power = 1.0
            while power > 1e-9 and _ess(log_ratio + power * log_likelihood) < self.batch / 25:
                power *= 0.8
            untempered += power == 1
            chosen = resample(log_ratio + power * log_likelihood, DRAWS, rng)
            mixture = GaussianMixture(self.components, random_state=self.seed).fit(points[chosen])
        points, log_weights = points[:0], np.empty(0)
        while not len(points) or _ess(log_weights) < self.ess:
            more, log_ratio, log_likelihood = self._draw(problem, mixture, rng)
            points = np.vstack([points, more])
            log_weights = np.append(log_weights, log_ratio + log_likelihood)
        return from_unit(problem.parameters, points[resample(log_weights, DRAWS, rng)])

    def _draw(
        self, problem: Problem, mixture: GaussianMixture | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points inside the cube, their log(prior / proposal), and their log likelihood."""
        points, log_ratio = rng.random((self.batch, len(problem.parameters))), np.zeros(self.batch)
        if mixture is not None:
            parts = [
                stats.multivariate_t(mean, covariance, df=_TAILS)
                for mean, covariance in zip(mixture.means_, mixture.covariances_, strict=True)
            ]
            shares = (1 - _FROM_PRIOR) * mixture.weights_
            source = rng.choice(len(parts) + 1, self.batch, p=[*shares, _FROM_PRIOR])
            for i, part in enumerate(parts):
                points[source == i] = part.rvs((source == i).sum(), random_state=rng)
            points = points[((points > 0) & (points < 1)).all(axis=1)]
            log_ratio = -np.log(_FROM_PRIOR + shares @ [part.pdf(points) for part in parts])
        table = from_unit(problem.parameters, points)
        return points, log_ratio, self.log_likelihood({k: v.to_numpy() for k, v in table.items()})


def _ess(log_weights: np.ndarray) -> float:
    return 1 / np.sum(special.softmax(log_weights) ** 2)


def resample(log_weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic, then shuffled, so that any leading rows are a fair sample too."""
    cumulative = special.softmax(log_weights).cumsum()
    return rng.permutation(np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n))
