"""Covariances over the targets' columns, in forms whose cost is linear in a series' length."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_banded

from emucal.problem.problem import Problem
from emucal.problem.series import Series
from emucal.problem.state import Array


@dataclass(frozen=True)
class LowRank:
    """The term `vectors @ middle @ vectors.T` on some columns."""

    columns: Array
    vectors: Array
    middle: Array


@dataclass(frozen=True)
class Scale:
    """The covariance that a tolerance of 1 adds: a diagonal, and a term for each series."""

    diagonal: Array
    terms: list[LowRank] = field(default_factory=list)

    @property
    def sd(self) -> np.ndarray:
        variance = self.diagonal.astype(float)
        for term in self.terms:
            variance[term.columns] += ((term.vectors @ term.middle) * term.vectors).sum(axis=1)
        return np.sqrt(np.maximum(variance, 0))


def stated_times(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """S @ vectors, where S is the covariance of the stated errors. `vectors` is (columns, k)."""
    result = problem.stated[:, None] ** 2 * vectors
    for at, precision in _correlated(problem):
        d = problem.discrepancy[at, None]
        spread = d * solve_banded((1, 1), precision, d * vectors[at])
        result[at] = problem.sd[at, None] ** 2 * vectors[at] + spread
    return result


def stated_solve(problem: Problem, extra: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(S + diag(extra))⁻¹ @ vectors. Every diagonal entry of the sum must be positive."""
    total = problem.stated**2 + extra
    result = vectors / total[:, None]
    for at, precision in _correlated(problem):
        # With Q the inverse correlation: (A + D Q⁻¹ D)⁻¹ = D⁻¹ (Q D⁻¹ A D⁻¹ + I)⁻¹ Q D⁻¹.
        d = np.maximum(problem.discrepancy[at], 1e-6 * np.sqrt(total[at]))
        left = precision * ((problem.sd[at] ** 2 + extra[at]) / d**2)
        left[1] += 1
        v = vectors[at] / d[:, None]
        right = precision[1, :, None] * v
        right[:-1] += precision[0, 1:, None] * v[1:]
        right[1:] += precision[2, :-1, None] * v[:-1]
        result[at] = solve_banded((1, 1), left, right) / d[:, None]
    return result


def _correlated(problem: Problem) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each correlated series' columns, and its inverse correlation, which is tridiagonal."""
    found = []
    for name, target in problem.targets.items():
        if isinstance(target, Series) and target.correlation > 0 and len(target._clock) > 1:
            rho = np.exp(-np.maximum(np.diff(target._clock) / target.correlation, 1e-9))
            bands = np.zeros((3, len(rho) + 1))
            bands[0, 1:] = bands[2, :-1] = -rho / (1 - rho**2)
            bands[1] = 1 + np.r_[rho**2 / (1 - rho**2), 0] + np.r_[0, rho**2 / (1 - rho**2)]
            found.append((problem.columns[name], bands))
    return found
