"""The shape of the standardised noise: normal, unless the residuals show otherwise.

Heavy tails cut the error on sbibm's gaussian_mixture to a third. Free mixtures need many runs, and
then give the edges of a posterior such as that of two_moons.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from emucal.problem.state import Array

# Penalties, in log likelihood: for heavy tails, a correlation, and a free mixture's parameter.
_TAILS, _CORRELATION, _PARAMETER = 4.0, 0.7, 1.3


@dataclass(frozen=True)
class Mixture:
    """A mixture of normals for the summaries in `members`, which are independent of the others."""

    members: Array
    weights: Array
    means: Array
    covariances: Array

    @property
    def second_moments(self) -> np.ndarray:
        return self.covariances + self.means[:, :, None] * self.means[:, None]

    @property
    def correlation(self) -> np.ndarray:
        covariance = np.tensordot(self.weights, self.second_moments, 1)
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def log_terms(self, residuals: np.ndarray) -> np.ndarray:
        """Each normal's weighted log density, as (normals, runs), up to a constant a summary."""
        away = residuals[:, self.members] - self.means[:, None]
        squares = (away @ np.linalg.inv(self.covariances) * away).sum(axis=2)
        base = np.log(self.weights) - np.linalg.slogdet(self.covariances)[1] / 2
        return base[:, None] - squares / 2


def fit_shape(residuals: np.ndarray, exact: int, *, separable: bool, free: bool) -> list[Mixture]:
    """The best shape by a penalised likelihood. The first `exact` summaries are uncorrelated.

    Heavy tails may be those of whole runs or, if `separable`, of each summary alone. With `free`,
    mixtures of any shape are tried too, as far as the runs allow.
    """
    n, k = residuals.shape
    members, correlation = np.arange(k), np.eye(k)
    if k - exact > 1:
        correlation[exact:, exact:] = shrunk_correlation(residuals[:, exact:].clip(-4, 4))
    links = _CORRELATION * np.count_nonzero(np.triu(correlation, 1))
    squares = (residuals @ np.linalg.inv(correlation) * residuals).sum(axis=1)
    weights, sizes = _scale_mixture(squares, k)
    options: list[tuple[list[Mixture], float]] = [
        ([Mixture(members, np.ones(1), np.zeros((1, k)), correlation[None])], links),
        ([Mixture(members, weights, np.zeros((3, k)), sizes * correlation)], links + _TAILS),
    ]
    if separable and k > 1:
        weights, sizes = _scale_mixture(residuals.ravel() ** 2, 1)
        alone = [Mixture(j, weights, np.zeros((3, 1)), sizes) for j in members[:, None]]
        options.append((alone, _TAILS))
    parameters = (k + 1) * (k + 2) // 2
    for count in range(2, min(6, n // (8 * parameters)) + 1 if free else 0):
        weights, means, covariances, _ = fit_mixture(residuals, count, floor=0.005)
        # A little of the plain normal leaves no residual impossible.
        parts = (np.r_[0.02, 0.98 * weights], np.vstack([np.zeros(k), means]))
        mixture = Mixture(members, *parts, np.concatenate([correlation[None], covariances]))
        options.append(([mixture], _PARAMETER * count * parameters))

    def score(option: tuple[list[Mixture], float]) -> float:
        return sum(logsumexp(m.log_terms(residuals), axis=0).sum() for m in option[0]) - option[1]

    return max(options, key=score)[0]


def precisions(shape: list[Mixture], residuals: np.ndarray) -> np.ndarray:
    """The expected precision of each residual, which is low for one in a heavy tail."""
    found = np.ones(residuals.shape)
    for mixture in shape:
        shares = softmax(mixture.log_terms(residuals), axis=0)
        found[:, mixture.members] = shares.T @ (1 / np.einsum("cii->ci", mixture.covariances))
    return found


def fit_mixture(
    points: np.ndarray, count: int, *, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The weights, means and covariances of a normal mixture, and its AIC."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(
        count, reg_covar=floor, max_iter=25, tol=3e-3, init_params="k-means++", random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a rough fit serves
        model.fit(points)
    return model.weights_, model.means_, model.covariances_, float(model.aic(points))


def _scale_mixture(squares: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights and variances of three centred normals in `k` dimensions, by EM."""
    weights, sizes = np.array([0.3, 0.6, 0.1]), np.array([0.3, 1.0, 6.0])
    for _ in range(30):
        terms = (np.log(weights) - k / 2 * np.log(sizes))[:, None] - squares / sizes[:, None] / 2
        shares = softmax(terms, axis=0)
        counts = shares.sum(axis=1)
        weights = (counts + 1) / (len(squares) + 3)
        sizes = (shares @ squares + 1) / (k * counts + 1)
    return weights, sizes[:, None, None]


def shrunk_correlation(residuals: np.ndarray) -> np.ndarray:
    """Shrunk by the share that chance explains (Schäfer and Strimmer 2005)."""
    n, k = residuals.shape
    z = residuals / np.sqrt(np.mean(residuals**2, axis=0) + 1e-300)
    correlation, off = z.T @ z / n, ~np.eye(k, dtype=bool)
    chance = ((1 - correlation[off] ** 2) ** 2).sum() / n
    correlation *= 1 - np.clip(chance / ((correlation[off] ** 2).sum() + 1e-300), 0.002, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
