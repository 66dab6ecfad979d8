"""The chance that a run is of the kind that can match: it neither fails nor misses wildly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, log_expit, logit

from emucal.emulators.fitting import Estimate, estimate
from emucal.emulators.regression import Curve, Regression, evenly
from emucal.problem.state import Array, stored_as


@dataclass(frozen=True)
class Chance:
    """A logistic Gaussian process."""

    inputs: Array
    log_odds: Curve

    def log_chance(self, x: np.ndarray, *, hopeful: bool = False) -> np.ndarray:
        """If `hopeful`, with the log odds one sd higher."""
        mean, variance = self._regression.predict(x, with_variance=hopeful)
        return log_expit(self.log_odds.offset + mean + np.sqrt(variance))

    @cached_property
    def _regression(self) -> Regression:
        return self.log_odds.on(self.inputs)


@dataclass(frozen=True)
class Outliers:
    """Runs that missed by far more than the emulators can account for.

    A fit that is made for the neighbourhood of the match can invent a match anywhere else. So a
    point is discounted by `penalty`, in logs, if its nearest runs are all outliers. Without that,
    the error on Lotka-Volterra is half as large again.
    """

    inputs: Array
    outlying: Annotated[Array, stored_as("strayed")]
    neighbours: int = 4
    penalty: float = 30.0

    def log_chance(self, x: np.ndarray) -> np.ndarray:
        nearest = self._tree.query(x, self.neighbours)[1]
        return -self.penalty * self.outlying[nearest].all(axis=1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.inputs)


def fit_chance(x: np.ndarray, good: np.ndarray) -> Chance | None:
    """Laplace's approximation, by reweighted least squares. None if hardly a run is bad."""
    x, good = (each[evenly(len(x), 400)] for each in (x, good))
    if (~good).sum() < 2:
        return None
    offset, odds = float(logit((good.sum() + 0.5) / (len(x) + 1))), np.zeros(len(x))
    fit: Estimate | None = None
    for step in range(6):
        p = expit(offset + odds).clip(0.003, 0.997)
        noise = 1 / (p * (1 - p))
        working = odds + np.clip((good - p) * noise, -20, 20)
        if fit is None or step % 2 == 0:
            fit = estimate(x, working, known=noise, size=2.0, start=fit, steps=6)
        curve = Curve(fit.kernel, working, noise, offset)
        odds = curve.on(x).fitted()
    return Chance(x, curve)
