"""A joint prior, as each parameter's own marginal distribution and a copula that ties them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, stats

from emucal.errors import ProblemError
from emucal.problem.parameters import EDGE, Distribution

_NORMAL, _STUDENT = type(stats.multivariate_normal([0])), type(stats.multivariate_t([0]))
_ROUNDING = 0.02  # by which a correlation that was copied from print may differ from its mirror


def separated(parameters: Mapping[Any, Any]) -> dict[Any, Any]:
    """The parameters, with an entry for each one of a joint prior."""
    found: dict[Any, Any] = {}
    for key, given in parameters.items():
        if isinstance(key, str) and isinstance(given, _NORMAL | _STUDENT):
            raise ProblemError(
                f"Parameter {key!r} has a joint prior. Name all of its parameters, as in "
                '{("u", "v"): stats.multivariate_normal(mean, cov)}.'
            )
        members = _marginals(key, given) if isinstance(key, tuple) else {key: given}
        for name in found.keys() & members.keys():
            raise ProblemError(f"Parameter {name!r} has two priors.")
        found |= members
    return found


def _marginals(names: tuple[Any, ...], given: Any) -> dict[Any, Distribution]:
    """Each one's spec holds the correlations, so that a stored study needs nothing else."""
    if isinstance(given, _STUDENT):
        centre, matrix, df = given.loc, given.shape, float(given.df)
    elif isinstance(given, _NORMAL):
        centre, matrix, df = given.mean, given.cov, np.inf
    else:
        raise ProblemError(
            f"The joint prior of {names} must be a frozen scipy.stats.multivariate_normal or "
            f"multivariate_t, not {given!r:.60}. For fractions that sum to 1, use Shares."
        )
    if len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise ProblemError(f"The names of a joint prior must be distinct strings, not {names}.")
    if len(names) != len(centre):
        raise ProblemError(f"{names} has {len(names)} names for a prior on {len(centre)}.")
    scale = np.sqrt(np.diag(matrix))
    correlation = _sorted(names, matrix / np.maximum(np.outer(scale, scale), 1e-300))
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ProblemError(
            f"The covariance of {names} is singular, so one of them is fixed by the others. "
            "Leave that one out, and compute it in the simulator."
        )
    joint = {"names": sorted(names), "correlation": correlation.round(12).tolist()}
    family = stats.norm if np.isinf(df) else lambda *at: stats.t(df, *at)
    marginals = [Distribution(family(*at)) for at in zip(centre, scale, strict=True)]
    for marginal in marginals:
        marginal.spec["joint"] = joint
    return dict(zip(names, marginals, strict=True))


def _sorted(names: tuple[str, ...], correlation: np.ndarray) -> np.ndarray:
    """In the order of the names. As in scipy's density, only the lower triangle counts."""
    meant, order = np.tril(correlation) + np.tril(correlation, -1).T, np.argsort(names)
    if np.triu(correlation, 1).any() and np.abs(correlation - meant).max() > _ROUNDING:
        raise ProblemError(
            f"The covariance of {names} is not symmetric, and scipy would ignore what is above its "
            "diagonal. Give the whole matrix; for a Cholesky factor U, that is U.T @ U."
        )
    given, meant = correlation[np.ix_(order, order)], meant[np.ix_(order, order)]
    # Stored studies hold the matrix as it was given, so that stays wherever it reads the same.
    return given if np.abs(np.tril(given - meant)).max() < 1e-6 else meant


@dataclass(frozen=True)
class Copula:
    """Rosenblatt's transform: the k-th position is a quantile given the parameters before it."""

    at: list[int]  # its coordinates
    factor: np.ndarray  # the lower Cholesky factor of the correlations
    df: float  # infinite for a normal

    def to_marginal(self, u: np.ndarray) -> np.ndarray:
        white = np.zeros(u.shape)
        for k in range(u.shape[1]):
            white[:, k] = self._given(white[:, :k]).ppf(np.clip(u[:, k], EDGE, 1 - EDGE))
        return self._marginal.cdf(white @ self.factor.T)

    def from_marginal(self, u: np.ndarray) -> np.ndarray:
        white = self._whitened(u)[1]
        return np.column_stack([self._given(white[:, :k]).cdf(w) for k, w in enumerate(white.T)])

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """Of the marginal quantiles `u`."""
        x, white = self._whitened(u)
        joint = sum(self._given(white[:, :k]).logpdf(w) for k, w in enumerate(white.T))
        return joint - np.log(self.factor.diagonal()).sum() - self._marginal.logpdf(x).sum(axis=1)

    @property
    def _marginal(self) -> Any:
        return stats.norm if np.isinf(self.df) else stats.t(self.df)

    def _given(self, before: np.ndarray) -> Any:
        if np.isinf(self.df):
            return stats.norm
        df = self.df + before.shape[1]
        return stats.t(df, scale=np.sqrt((self.df + (before**2).sum(axis=1)) / df))

    def _whitened(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._marginal.ppf(np.clip(u, EDGE, 1 - EDGE))
        return x, x @ linalg.inv(self.factor).T


def copulas(specs: Mapping[str, Any], coordinates: Mapping[str, slice]) -> list[Copula]:
    return [
        Copula(
            [coordinates[member].start for member in joint["names"]],
            np.linalg.cholesky(joint["correlation"]),
            spec["arguments"].get("df", np.inf),
        )
        for name, spec in specs.items()
        if (joint := spec.get("joint")) and name == joint["names"][0]
        if specs.keys() >= set(joint["names"])
    ]
