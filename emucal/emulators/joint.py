"""Summaries and moments for a model whose noise is small beside the errors of its data.

That is usual with real data, which a model misses by far more than it varies. The likelihood is
then a sum of squares, so nothing is learnt from the noise, and all the summaries share one kernel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emucal.emulators.fitting import estimate
from emucal.emulators.protocol import Prediction
from emucal.emulators.regression import Curve, Regression
from emucal.emulators.summaries import Summaries
from emucal.emulators.transforms import Transform
from emucal.problem.covariance import Scale, stated_solve, stated_times
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.state import Array

_NEGLIGIBLE = 1e-3  # the variance of the near runs along an axis, over that of the errors
_LEAST_NOISE = 1e-8


@dataclass(frozen=True)
class JointMoments:
    """summaries = offsets + unit × the curve, whose values have a column a summary."""

    inputs: Array
    curve: Curve
    offsets: Array
    unit: float
    noise: Array  # each summary's variance
    factors: Array  # on the curve's own variance, for each summary

    def predict(self, inputs: np.ndarray, *, with_variance: bool = True) -> Prediction:
        mean, variance = self._regression.predict(inputs, with_variance=with_variance)
        mean = (self.offsets + self.unit * mean).T
        noise = np.broadcast_to(self.noise[:, None], mean.shape)
        return Prediction(mean, noise, np.outer(self.factors, variance))

    @cached_property
    def _regression(self) -> Regression:
        return self.curve.on(self.inputs)


def blocks(problem: Problem) -> list[np.ndarray]:
    """The columns of each target whose error is inferred, and those of all the others."""
    known = [at for name, at in problem.columns.items() if name not in problem.inferred]
    found = [problem.columns[name] for name in problem.inferred]
    return [*found, np.concatenate(known)] if known else found


def most_summaries(problem: Problem) -> int:
    return sum(min(len(at), 2 * problem.space.dimension + 3) for at in blocks(problem))


def fit_joint(
    problem: Problem,
    runs: MeasuredRuns,
    x: np.ndarray,
    remoteness: np.ndarray,
    near: int,
    added: Scale | None,
) -> tuple[Summaries, JointMoments]:
    """The first `near` of these good runs are near the match."""
    gaps = problem.gap(runs.values)
    parts = [_axes(problem, gaps[:near], at) for at in blocks(problem)]
    vectors = np.hstack([np.hstack(part) for part in parts])
    y = gaps @ vectors
    offsets, unit = y[:near].mean(axis=0), float(np.sqrt(y[:near].var(axis=0).mean())) or 1.0
    z, terms = (y - offsets) / unit, np.array([np.full(len(y), 0.01), remoteness])
    fit = estimate(x, z, *terms, most=300)
    curve = Curve(fit.kernel, z, fit.levels @ terms)
    residuals, variance = (part[:near] for part in curve.on(x).leave_one_out())
    residuals = unit * residuals / np.sqrt(variance + curve.noise[:near])[:, None]

    # Turned so that their noise is independent. The errors are alike in every direction.
    turn, first = np.eye(len(offsets)), 0
    for axes, along_miss in parts:
        at = slice(first, first + axes.shape[1])
        turn[at, at] = np.linalg.eigh(residuals[:, at].T @ residuals[:, at])[1]
        first = at.stop + along_miss.shape[1]
    vectors, sizes = vectors @ turn, np.mean((residuals @ turn) ** 2, axis=0)
    noise = sizes * fit.levels[0] * terms[0, 0] + _LEAST_NOISE
    moments = JointMoments(x, replace(curve, y=z @ turn), offsets @ turn, unit, noise, sizes)

    stated = np.eye(len(turn)) + (added.between(vectors) if added else 0)
    none, zero = np.zeros(len(vectors)), np.zeros(len(turn))
    columns = ([Transform()] * len(problem.columns), none > 0, problem.anchor, vectors)
    return Summaries(
        *columns, 0, zero, zero, stated, stated_times(problem, vectors).T, none
    ), moments


def _axes(problem: Problem, gaps: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the columns `at`, with independent errors of variance 1.

    First those along which the runs vary, and then the direction of the miss that they leave. The
    runs hardly move along that one, but a large miss makes that little count.
    """
    gaps = gaps * np.isin(np.arange(gaps.shape[1]), at)
    rows = np.vstack([(gaps - gaps.mean(axis=0)) / np.sqrt(len(gaps)), gaps.mean(axis=0)])
    solved, d = stated_solve(problem, np.zeros(gaps.shape[1]), rows.T), problem.space.dimension
    variances, turn = np.linalg.eigh(rows[:-1] @ solved[:, :-1])
    variances, turn = variances[::-1][: len(at)], turn[:, ::-1]
    # Most directions hold only noise, if any do.
    count = (variances > max(2.5 * np.median(variances), _NEGLIGIBLE)).sum()
    count = np.clip(
        count, d if len(at) > 2 * d + 3 else len(at), 2 * d + 2 + (len(at) <= 2 * d + 3)
    )
    count = min(count, (variances > 1e-10 * variances[0]).sum())
    axes = solved[:, :-1] @ turn[:, :count] / np.sqrt(variances[:count])
    along_miss = solved[:, -1] - axes @ (rows[-1] @ axes)
    size = rows[-1] @ along_miss
    return axes, along_miss[:, None] / np.sqrt(size) if size > 1e-6 else axes[:, :0]
