"""Covariances over the targets' columns, in forms whose cost is linear in a series' length."""

from dataclasses import dataclass, field

import numpy as np

from emucal.problem.problem import Problem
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
    for name, at in problem.columns.items():
        if (target := problem.targets[name])._correlated:
            result[at] = target._stated_times(problem.sd[at], problem.discrepancy[at], vectors[at])
    return result


def stated_solve(problem: Problem, extra: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(S + diag(extra))⁻¹ @ vectors. Every diagonal entry of the sum must be positive."""
    result = vectors / (problem.stated**2 + extra)[:, None]
    for name, at in problem.columns.items():
        if (target := problem.targets[name])._correlated:
            sd, discrepancy = problem.sd[at], problem.discrepancy[at]
            result[at] = target._stated_solve(sd, discrepancy, extra[at], vectors[at])
    return result
