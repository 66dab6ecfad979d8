"""The acceptance kernel, K(y) = exp(-gapᵀ (S + tolerance² Σ)⁻¹ gap / 2), and the tolerance.

S holds the stated errors and Σ the scale. Both are diagonal, except within a series.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from emucal.problem.covariance import Scale, stated_solve
from emucal.problem.problem import Problem

Tolerance = float | Literal["auto"]

_GOAL = 100
WIDEST_TOLERANCE = 30.0
_GRID = np.geomspace(1e-3, WIDEST_TOLERANCE, 19)


def log_kernel(problem: Problem, values: np.ndarray, scale: Scale, tolerance: float) -> np.ndarray:
    """log K of each run. One with NaN values, which failed, gets minus infinity."""
    failed = np.isnan(values[:, 0])
    gaps = np.nan_to_num(problem.gap(values))
    gaps[np.abs(gaps) <= 1e-12 * np.abs(problem.anchor)] = 0  # rounding is no miss
    extra = tolerance**2 * scale.diagonal
    exact = problem.stated**2 + extra == 0
    failed |= (gaps[:, exact] != 0).any(axis=1)
    extra = np.where(exact, 1.0, extra)
    solved = stated_solve(problem, extra, gaps.T)
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.einsum("ij,ij->j", gaps.T, solved)
        for term in scale.terms if tolerance > 0 else []:
            # Woodbury's identity, in the form that needs no inverse of the middle matrix.
            vectors = np.zeros((len(extra), len(term.middle)))
            vectors[term.columns] = tolerance * term.vectors
            inner = vectors.T @ stated_solve(problem, extra, vectors)
            projected = vectors.T @ solved
            matrix = np.eye(len(inner)) + term.middle @ inner
            distance -= (projected * np.linalg.solve(matrix, term.middle @ projected)).sum(axis=0)
    return np.where(failed | ~np.isfinite(distance), -np.inf, -0.5 * np.maximum(distance, 0))


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, or all zeros if there is no match."""
    if not np.isfinite(log_weights).any():
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    squares = (normalised(log_weights) ** 2).sum()
    return float(1 / squares) if squares else 0.0


def ess_goal(runs: int) -> float:
    """What `tolerance="auto"` aims at: 100, or what so many runs afford."""
    return min(_GOAL, max(runs / 5, 2))


def smallest_tolerance(ess_at: Callable[[float], float], goal: float) -> float:
    """The smallest tolerance that reaches the goal or, if none does, nearly the best there is."""
    sizes = [ess_at(0.0)]
    if sizes[0] >= goal:
        return 0.0
    for tolerance in _GRID:
        sizes.append(ess_at(tolerance))
        if sizes[-1] >= goal:
            break
    else:
        goal = 0.9 * max(sizes)
    first = int(np.argmax(np.array(sizes) >= goal))
    if first == 0:
        return 0.0
    low, high = (_GRID[first - 2] if first > 1 else 0.0), _GRID[first - 1]
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (low, middle) if ess_at(middle) >= goal else (middle, high)
    return float(high)
