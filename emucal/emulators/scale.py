"""The unit of the tolerance: the run-to-run noise near the match, as the emulators see it."""

import numpy as np

from emucal.emulators.bank import Bank
from emucal.emulators.basis import Basis
from emucal.problem.covariance import LowRank, Scale
from emucal.problem.problem import Evidence, Problem

# What a reduced basis leaves out is mostly noise. Held to the same tolerance as the rest, its many
# directions would drown the few that inform, so its variance is widened by this times their count.
_LEFT_OUT = 2.0


def tolerance_scale(
    problem: Problem, bank: Bank, runs: Evidence, region: np.ndarray
) -> tuple[Scale, np.ndarray]:
    """The scale on the targets' columns, and the same as a covariance between components.

    An output without noise gets its spread over `region`, a sample of features.
    """
    # A column that was constant near the match has no emulator.
    diagonal = runs.values[runs.ok].var(axis=0) if runs.ok.any() else np.zeros(len(problem.low))
    if not bank.components:
        return Scale(diagonal), np.zeros(0)
    near = bank.nearest[: max(10, len(bank.ids) // 8)]
    sd = np.sqrt(bank.at_runs.ensemble[:, near].mean(axis=1))
    sd *= np.minimum(np.sqrt(np.mean(bank.residuals**2, axis=0)), 1.5)
    covariance = np.zeros((len(sd), len(sd)))
    for i in np.flatnonzero(sd == 0):
        mean, _, variance = bank.components[i].emulator.predict(bank.inputs(region))
        sd[i] = np.sqrt(mean.var() + variance.mean())
    for at in bank.members():
        noisy = np.array([not bank.components[i].emulator.deterministic for i in at])
        correlation = np.where(np.outer(noisy, noisy), bank.correlation[np.ix_(at, at)], 0)
        np.fill_diagonal(correlation, 1)
        covariance[np.ix_(at, at)] = correlation * np.outer(sd[at], sd[at])

    terms = []
    starts = np.cumsum([0, *(basis.vectors.shape[1] for basis in bank.bases)])
    for at in bank.members():
        bases = [b for b, start in zip(bank.bases, starts, strict=False) if start in at]
        columns = np.concatenate([basis.columns for basis in bases])
        block = covariance[np.ix_(at, at)]
        if bases[0].reduced:
            unit, vectors = _column_unit(problem, bases[0]), bases[0].vectors
            floor = _LEFT_OUT * len(columns) * bases[0].truncation.mean()
            floor = max(floor, block.diagonal().min())
            diagonal[columns] = np.where(unit > 0, floor * unit**2, diagonal[columns])
            middle = block - floor * np.eye(len(at))
            terms.append(LowRank(columns, unit[:, None] * vectors, middle))
            continue
        low, high = np.array([[bank.components[i].low, bank.components[i].high] for i in at]).T
        centre = np.clip(np.median(bank.at_runs.mean[np.ix_(at, near)], axis=1), low, high)
        centre = np.clip(
            centre, bank.at_runs.mean[at].min(axis=1), bank.at_runs.mean[at].max(axis=1)
        )
        raw = np.array([_raw_sd(*each) for each in zip(bases, centre, sd[at], strict=True)])
        diagonal[columns] = raw**2
        if len(at) > 1:
            middle = block / np.outer(sd[at], sd[at]) - np.eye(len(at))
            terms.append(LowRank(columns, np.diag(raw), middle))
    return Scale(diagonal, terms), covariance


def _raw_sd(basis: Basis, centre: float, sd: float) -> float:
    return float(np.ptp(basis.transform.inverse(np.array([centre - sd, centre + sd]))) / 2)


def _column_unit(problem: Problem, basis: Basis) -> np.ndarray:
    """The basis' unit on the raw scale at the target; 0 for a constant column."""
    unit = np.where(np.isfinite(basis.unit), basis.unit, 0)
    return unit / basis.transform.slope(problem.anchor[basis.columns])
