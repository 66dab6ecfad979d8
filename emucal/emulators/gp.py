"""A zero-mean Matérn 5/2 Gaussian process with known hyperparameters: the fast predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from emucal.problem.state import Array

JITTER = 1e-10  # times the kernel's variance; lets duplicate points be factorised
_CHUNK = 40_000  # kernel entries worked on at once, so that they stay in the processor's cache


@dataclass(frozen=True)
class Hyperparameters:
    lengthscales: Array  # infinite for an idle input
    variance: float
    noise: float


class GP:
    """Conditioned on `y` at `x` (n, inputs), with noise variance `hyper.noise * shape`."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, hyper: Hyperparameters, shape: np.ndarray | float = 1.0
    ) -> None:
        self.variance = hyper.variance
        self._active = np.isfinite(hyper.lengthscales)
        self._centre = x.mean(axis=0)[self._active]
        self._stretch = np.sqrt(5) / hyper.lengthscales[self._active]
        # One product of augmented rows gives the squared distance |a|² - 2 a·b + |b|².
        b = self._augmented(x)
        self._train = np.ascontiguousarray(np.column_stack([-2 * b[:, :-2], b[:, -1], b[:, -2]]).T)
        self.noise = np.broadcast_to(hyper.noise * shape + JITTER * hyper.variance, len(y))
        correlation = self._correlation(b, np.empty((3, len(x), len(x))))
        self._factor = _cholesky(correlation, self.noise / self.variance)
        self.condition(y)

    def condition(self, y: np.ndarray) -> None:
        """Take other values at the same points, without factorising again."""
        self.y = y
        self._weights = cho_solve((self._factor, True), y, check_finite=False)

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        return lapack.dtrtri(self._factor, lower=True)[0]

    def fitted(self) -> np.ndarray:
        """The mean at the training points."""
        return self.y - self._weights * self.noise / self.variance

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's residual from a fit to the others, and that fit's variance without noise."""
        precision = np.einsum("ij,ij->j", self._inverse_factor, self._inverse_factor)
        variance = np.maximum(self.variance / precision - self.noise, JITTER * self.variance)
        return self._weights / precision, variance

    def log_likelihood(self) -> float:
        determinant = 2 * np.log(self._factor.diagonal()).sum() + len(self.y) * np.log(
            self.variance
        )
        return float(-0.5 * (self.y @ self._weights / self.variance + determinant))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self._sweep(x, None)

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, without noise."""
        explained = np.empty(len(x))
        mean = self._sweep(x, explained)
        return mean, self.variance * np.maximum(1 - explained, JITTER)

    def _sweep(self, x: np.ndarray, explained: np.ndarray | None) -> np.ndarray:
        mean, rows = np.empty(len(x)), max(_CHUNK // len(self.y), 1)
        work = np.empty((3, min(rows, len(x)), len(self.y)))
        for first in range(0, len(x), 64 * rows):
            block = self._augmented(x[first : first + 64 * rows])
            for start in range(0, len(block), rows):
                a = block[start : start + rows]
                at = slice(first + start, first + start + len(a))
                k = self._correlation(a, work[:, : len(a)])
                np.matmul(k, self._weights, out=mean[at])
                if explained is not None:
                    v = blas.dtrmm(1.0, self._inverse_factor, k.T, lower=True, overwrite_b=True)
                    np.einsum("ij,ij->j", v, v, out=explained[at])
        return mean

    def _augmented(self, x: np.ndarray) -> np.ndarray:
        a = (x[:, self._active] - self._centre) * self._stretch
        return np.column_stack([a, np.einsum("ij,ij->i", a, a), np.ones(len(a))])

    def _correlation(self, a: np.ndarray, work: np.ndarray) -> np.ndarray:
        """(1 + r + r²/3) exp(-r), in place in `work`."""
        k, r, decay = work
        np.matmul(a, self._train, out=k)
        np.sqrt(np.abs(k, out=r), out=r)
        np.exp(np.negative(r, out=decay), out=decay)
        k *= 1 / 3
        k += r
        k += 1
        k *= decay
        return k


def _cholesky(correlation: np.ndarray, noise: np.ndarray) -> np.ndarray:
    for extra in (0, 1e-8, 1e-6, 1e-4, 1e-2):
        factor, failed = lapack.dpotrf(correlation + np.diag(noise + extra), lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The kernel matrix is not positive definite.")
