"""Covariances over the targets' columns, in forms whose cost is linear in a series' length."""

from dataclasses import dataclass, field, replace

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

    def times(self, tolerance: float) -> "Scale":
        """What this tolerance adds."""
        terms = [replace(term, vectors=tolerance * term.vectors) for term in self.terms]
        return Scale(tolerance**2 * self.diagonal, terms if tolerance > 0 else [])

    def between(self, view: np.ndarray) -> np.ndarray:
        """The covariance of combinations of the columns. `view` is (columns, combinations)."""
        covariance = (view.T * self.diagonal) @ view
        for term in self.terms:
            part = view[term.columns].T @ term.vectors
            covariance += part @ term.middle @ part.T
        return covariance

    def on(self, columns: np.ndarray) -> "Scale":
        """The covariance of these ascending columns alone."""
        terms = [
            LowRank(np.searchsorted(columns, t.columns[kept]), t.vectors[kept], t.middle)
            for t in self.terms
            if (kept := np.isin(t.columns, columns)).any()
        ]
        return Scale(self.diagonal[columns], terms)


def stated_times(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """S @ vectors, where S is the covariance of the stated errors. `vectors` is (columns, k)."""
    result = problem.stated[:, None] ** 2 * vectors
    for name, at in problem.columns.items():
        if correlation := problem.correlations.get(name):
            result[at] = correlation.times(problem.sd[at], problem.discrepancy[at], vectors[at])
    return result


def stated_solve(problem: Problem, extra: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(S + diag(extra))⁻¹ @ vectors. Every diagonal entry of the sum must be positive."""
    result = vectors / (problem.stated**2 + extra)[:, None]
    for name, at in problem.columns.items():
        if correlation := problem.correlations.get(name):
            sd, discrepancy = problem.sd[at], problem.discrepancy[at]
            result[at] = correlation.solve(sd, discrepancy, extra[at], vectors[at])
    return result


def stated_log_det(problem: Problem, extra: np.ndarray) -> float:
    """log det(S + diag(extra))."""
    parts = np.log(problem.stated**2 + extra)
    for name, at in problem.columns.items():
        if correlation := problem.correlations.get(name):
            whole = correlation.log_det(problem.sd[at], problem.discrepancy[at], extra[at])
            parts[at] = whole / len(at)
    return float(parts.sum())


def mahalanobis(problem: Problem, gaps: np.ndarray, added: Scale) -> tuple[np.ndarray, float]:
    """gapᵀ (S + `added`)⁻¹ gap for each row, and what `added` adds to the log determinant.

    A gap in a column with no variance at all is infinite. The determinant is infinite if S has one.
    """
    exact = problem.stated**2 + added.diagonal == 0
    extra, log_det = np.where(exact, 1.0, added.diagonal), np.inf
    if (problem.stated**2).all():
        widened = extra.any()
        log_det = (
            stated_log_det(problem, extra) - stated_log_det(problem, 0 * extra) if widened else 0
        )
    solved = stated_solve(problem, extra, gaps.T)
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.einsum("ij,ij->j", gaps.T, solved)
        for term in added.terms:
            # Woodbury's identity, in the form that needs no inverse of the middle matrix.
            vectors = np.zeros((len(extra), len(term.middle)))
            vectors[term.columns] = term.vectors
            inner = vectors.T @ stated_solve(problem, extra, vectors)
            projected = vectors.T @ solved
            matrix = np.eye(len(inner)) + term.middle @ inner
            distance -= (projected * np.linalg.solve(matrix, term.middle @ projected)).sum(axis=0)
            log_det += np.linalg.slogdet(matrix)[1]
    impossible = (gaps[:, exact] != 0).any(axis=1) | ~np.isfinite(distance)
    return np.where(impossible, np.inf, np.maximum(distance, 0)), log_det
