"""Emulators for many parameters: a quadratic for each output, in the inputs that matter to it.

A few hundred runs cannot show finer detail among dozens of inputs, nor how the noise varies. And a
quadratic is so quick to evaluate that its posterior can be sampled by long Markov chains.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emucal.emulators.fitting import Estimate, estimate
from emucal.emulators.protocol import Prediction
from emucal.emulators.regression import Curve
from emucal.problem.state import Array

_LEAST_NOISE = 1e-5
DOUBT = 2.0  # leave-one-out is flattered by relevances that were fitted to the same runs
_CHUNK = 250  # points


@dataclass(frozen=True)
class QuadraticMoments:
    """The noise, and the doubt about the mean, are those of the runs near the match."""

    x: Array
    means: list[Curve]
    noise: Array
    doubt: Array

    def predict(self, inputs: np.ndarray, *, with_variance: bool = True) -> Prediction:
        constants, slopes, bends = self._coefficients
        x, (k, d) = inputs[:, : self.x.shape[1]], slopes.shape
        mean = constants[:, None] + slopes @ x.T
        for start in range(0, len(x), _CHUNK):
            some = x[start : start + _CHUNK].astype(bends.dtype)
            bent = (some @ bends).reshape(len(some), k, d) @ some[:, :, None]
            mean[:, start : start + _CHUNK] += bent[:, :, 0].T
        noise, doubt = (np.broadcast_to(v[:, None], mean.shape) for v in (self.noise, self.doubt))
        return Prediction(mean, noise, doubt)

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        constants, slopes, bends = [], [], []
        for curve in self.means:
            kernel, weights = curve.kernel, curve.on(self.x).weights
            scaled = self.x / kernel.lengthscales**2
            constants.append(curve.offset + weights.sum())
            slopes.append(kernel.slopes * (weights @ self.x))
            bends.append(kernel.variance * (scaled.T * weights) @ scaled)
        return np.array(constants), np.array(slopes), np.hstack(bends, dtype=np.float32)


def fit_quadratic(x: np.ndarray, y: np.ndarray, *terms: np.ndarray) -> Estimate:
    return estimate(x, y, *terms, quadratic=True, most=max(300, 4 * x.shape[1]))


def fit_quadratics(
    x: np.ndarray, y: np.ndarray, remoteness: np.ndarray, near: int
) -> tuple[QuadraticMoments, np.ndarray]:
    """Also the standardised leave-one-out residuals. The first runs are the nearest."""
    terms, close = np.array([np.ones(len(x)), remoteness]), slice(min(near, len(x) // 2))
    means, noise, doubt, standard = [], [], [], []
    for column in y.T:
        offset = float(np.median(column[close]))
        fit = fit_quadratic(x, column - offset, *terms)
        means.append(curve := Curve(fit.kernel, column - offset, fit.levels @ terms, offset))
        residuals, variance = curve.on(x).leave_one_out()
        standard.append(residuals / np.sqrt(variance + curve.noise))
        size = np.mean(standard[-1][close] ** 2)
        noise.append(size * curve.noise[close].mean() + _LEAST_NOISE)
        doubt.append(DOUBT * size * variance[close].mean())
    return QuadraticMoments(x, means, np.array(noise), np.array(doubt)), np.transpose(standard)
