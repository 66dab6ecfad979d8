"""Gaussian-process regression with a linear trend and a noise variance for each row.

    k(a, b) = 1 + Σ slope_i a_i b_i + variance × Matérn52(|a - b| / lengthscales)

The emulated likelihood takes hundreds of these fits, so they use Newton steps in closed form.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, lapack
from scipy.spatial.distance import cdist

from emucal.problem.state import Array

_CHUNK = 40_000  # kernel entries worked on at once, so that they stay in the processor's cache
_JITTER = 1e-11  # of the prior variance; lets duplicate points be factorised
_LONGEST_STEP = 2.0  # in any log hyperparameter
_SETTLED = 0.2  # the gain in log likelihood that is worth another step


@dataclass(frozen=True)
class Kernel:
    lengthscales: Array
    slopes: Array  # the prior variance of each input's linear effect
    variance: float

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        k = (a * self.slopes) @ b.T
        k += 1
        if self.variance:
            k += matern(a / self.lengthscales, b / self.lengthscales, self.variance)
        return k

    def diagonal(self, a: np.ndarray) -> np.ndarray:
        return self.variance + a**2 @ self.slopes + 1


class Regression:
    """Conditioned on `y` at `x`. Of any wider inputs, it reads the leading columns."""

    def __init__(
        self,
        kernel: Kernel,
        x: np.ndarray,
        y: np.ndarray,
        noise: np.ndarray,
        jitter: float = _JITTER,
    ) -> None:
        self._kernel, self._x = kernel, x[:, : len(kernel.slopes)]
        self._y, self._noise = y, noise
        self._factor = cholesky(kernel(self._x, self._x), noise, jitter)
        self._weights = cho_solve((self._factor, True), y, check_finite=False)

    def mean_only(self) -> "Regression":
        """Free the square matrix, which only variances need."""
        del self._factor
        return self

    def fitted(self) -> np.ndarray:
        """The mean at the training rows."""
        return self._y - (self._weights.T * self._noise).T

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's residual from a fit to the others, and that fit's variance without noise."""
        precision = np.einsum("ij,ij->j", self._inverse_factor, self._inverse_factor)
        return (self._weights.T / precision).T, np.maximum(1 / precision - self._noise, 0)

    def predict(
        self, x: np.ndarray, *, with_variance: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its variance, which is left at 0 unless it is asked for."""
        x, (mean, variance) = x[:, : self._x.shape[1]], np.zeros((2, len(x)))
        step = max(_CHUNK // len(self._x), 64)
        for start in range(0, len(x), step):
            at = slice(start, start + step)
            k = self._kernel(x[at], self._x)
            mean[at] = k @ self._weights
            if with_variance:
                v = blas.dtrmm(1.0, self._inverse_factor, k.T, lower=True, overwrite_b=True)
                variance[at] = self._kernel.diagonal(x[at]) - np.einsum("ij,ij->j", v, v)
        return mean, np.maximum(variance, 0)

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        factor = vars(self).pop("_factor")  # one square matrix a regression is enough
        return np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])


@dataclass(frozen=True)
class Curve:
    """A regression as data, less its inputs, which several curves share."""

    kernel: Kernel
    y: Array  # less the offset
    noise: Array
    offset: float = 0.0

    def on(self, x: np.ndarray) -> Regression:
        return Regression(self.kernel, x, self.y, self.noise)


@dataclass(frozen=True)
class Estimate:
    kernel: Kernel
    levels: np.ndarray  # the factor on each noise term
    loss: float = np.inf  # minus the log posterior

    @classmethod
    def from_logs(cls, theta: np.ndarray, inputs: int) -> "Estimate":
        lengthscales, slopes, variance, levels = np.split(
            np.exp(theta), [inputs, 2 * inputs, 2 * inputs + 1]
        )
        return cls(Kernel(lengthscales, slopes, float(variance[0])), levels)

    @property
    def logs(self) -> np.ndarray:
        kernel = self.kernel
        return np.log(np.r_[kernel.lengthscales, kernel.slopes, kernel.variance, self.levels])


def estimate(
    x: np.ndarray,
    y: np.ndarray,
    *terms: np.ndarray,
    known: np.ndarray | float = 0.0,
    size: float = 1.0,
    straighter: np.ndarray | float = 0.0,
    start: Estimate | None = None,
    steps: int = 30,
    most: int = 250,
) -> Estimate:
    """Hyperparameters at their posterior mode, for inputs with an sd of about 1.

    The noise is `known` plus a fitted multiple of each of the `terms`. The function is expected to
    have the variance `size`, and log length scales longer by `straighter`. The columns of a 2-D `y`
    share one kernel. The cost is cubic, so at `most` so many rows are used.
    """
    p, rows = x.shape[1], evenly(len(x), most)
    data = (
        x[rows],
        y.reshape(len(x), -1)[rows],
        np.reshape(terms, (len(terms), len(x)))[:, rows],
        np.broadcast_to(known, len(x))[rows],
    )
    # Normal priors on the logs: their centre and sd, and then their bounds.
    priors = [(np.log(2 * np.sqrt(p)), 1.2, -2.5, 8)] * p
    priors += [(np.log(0.1 * size / p), 2.5, -14, 8)] * p
    priors += [(np.log(0.5 * size), 3, -12, 12), (-1.5, 2.5, -16, 5), (-3, 6, -16, 5)][
        : 1 + len(terms)
    ]
    centre, width, low, high = np.array(priors).T
    centre[:p] += straighter

    best = np.clip(centre if start is None else start.logs, low, high)
    least, step, gradient = np.inf, np.zeros(len(best)), np.zeros(len(best))
    for _ in range(steps):
        theta = best + step
        value, slope, information = marginal(Estimate.from_logs(theta, p), *data)
        value += 0.5 * (((theta - centre) / width) ** 2).sum()
        if value < least:
            best, least, gradient = theta, value, slope + (theta - centre) / width**2
            # Damping by the gradient keeps a step short where the information is slight.
            information += np.diag(width**-2 + np.abs(gradient) / _LONGEST_STEP)
            step = np.clip(best - np.linalg.solve(information, gradient), low, high) - best
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        else:
            step /= 3
        if abs(step @ gradient) < _SETTLED:
            break
    return replace(Estimate.from_logs(best, p), loss=least)


def evenly(n: int, most: int) -> np.ndarray:
    """At most `most` of the indices below `n`, evenly spaced."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


def marginal(
    at: Estimate, x: np.ndarray, y: np.ndarray, terms: np.ndarray, known: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log marginal likelihood of a column of `y`; its gradient in the log
    hyperparameters; and their average information (Gilmour, Thompson and Cullis 1995).
    """
    kernel, levels = at.kernel, at.levels
    scaled = x / kernel.lengthscales
    correlation = matern(scaled, scaled, 1.0)
    r = np.sqrt(5) * cdist(scaled, scaled)
    decline = 5 / 3 * (1 + r) * np.exp(-r)
    decline *= kernel.variance
    covariance = kernel.variance * correlation + (x * kernel.slopes) @ x.T + 1
    factor = cholesky(covariance, levels @ terms + known)
    root = lapack.dtrtri(factor, lower=True)[0]
    inverse = root.T @ root
    alpha = inverse @ y
    value = 0.5 * np.vdot(y, alpha) / y.shape[1] + np.log(factor.diagonal()).sum()

    w = inverse - (alpha / y.shape[1]) @ alpha.T  # twice the derivative in the covariance
    weighed = decline * w
    gradient = np.r_[
        weighed.sum(axis=0) @ scaled**2 - np.einsum("ij,ij->j", scaled, weighed @ scaled),
        kernel.slopes * np.einsum("ij,ij->j", x, w @ x) / 2,
        kernel.variance * np.vdot(w, correlation) / 2,
        levels * (terms @ w.diagonal()) / 2,
    ]

    def information(a: np.ndarray) -> np.ndarray:
        """It needs each derivative of the covariance only as a product with `a`."""
        total, first, second = (decline @ (a[:, None] * z) for z in (1, scaled, scaled**2))
        effects = root @ np.column_stack(
            [
                scaled**2 * total - 2 * scaled * first + second,
                x * (kernel.slopes * (a @ x)),
                kernel.variance * (correlation @ a),
                terms.T * levels * a[:, None],
            ]
        )
        return effects.T @ effects / 2

    some = alpha.T[evenly(y.shape[1], 4)]
    return float(value), gradient, np.mean([information(a) for a in some], axis=0)


def matern(a: np.ndarray, b: np.ndarray, variance: float) -> np.ndarray:
    """variance × (1 + r + r²/3) exp(-r), where r = √5 |a - b|."""
    left = np.column_stack([-10 * a, 5 * (a**2).sum(axis=1), np.ones(len(a))])
    k = left @ np.column_stack([b, np.ones(len(b)), 5 * (b**2).sum(axis=1)]).T
    r = np.sqrt(np.abs(k, out=k))
    k *= 1 / 3
    k += r
    k += 1
    k *= np.exp(np.subtract(np.log(variance), r, out=r), out=r)
    return k


def cholesky(covariance: np.ndarray, noise: np.ndarray, least: float = _JITTER) -> np.ndarray:
    """The lower factor, with the noise and the `least` jitter that works added in place."""
    diagonal = covariance.diagonal().copy()
    for jitter in (least, 1e-8, 1e-6, 1e-4, 1e-2):
        np.fill_diagonal(covariance, diagonal * (1 + jitter) + noise)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The kernel matrix is not positive definite.")
