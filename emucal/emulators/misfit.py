"""How badly each run fits, from its own outputs alone: minus its log likelihood, made robust.

Whatever a target's stated error does not explain counts as error too, which is what integrating
out its size does. So no one target rules while all are far off, and a bare value needs no scale.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from emucal.problem.covariance import stated_solve
from emucal.problem.problem import MeasuredRuns, Problem

_SAME = 1e-12  # the distance between replicates
_NO_ERROR = 1e-12
_HUGE = 30.0  # times the next largest miss
_OVERFLOW = 1e40  # times the median miss


@dataclass(frozen=True)
class Misfit:
    """A row a run, NaN for a failed one. A *group* of columns is a series, or single numbers."""

    problem: Problem
    values: np.ndarray  # the columns, in units of their errors
    gaps: np.ndarray  # their misses
    members: np.ndarray  # (columns, groups): 1 where a column counts in a group
    replicate: np.ndarray  # for each run, the row of another at its parameters, or its own
    least: np.ndarray  # each group's mean squared miss under the smallest errors that it allows

    @classmethod
    def of(cls, problem: Problem, runs: MeasuredRuns) -> "Misfit":
        """At least one run must be good."""
        ends, known = np.array([problem.low, problem.reachable_high(runs)]), problem.stated > 0
        values, unit, least = runs.values.copy(), problem.stated.copy(), 1.0 * known
        group = np.where(known, -1, -2)
        for i, (name, at) in enumerate(problem.columns.items()):
            if name in problem.inferred or len(at) > 1:
                group[at] = i
            if grid := problem.inferred.get(name):
                least[at] = (np.hypot(grid.sd, grid.discrepancy).min(axis=0) / unit[at]) ** 2
            if not len(bare := at[~known[at]]):
                continue
            size = np.abs(problem.anchor[at]).max()
            if size and min(values[runs.ok][:, bare].min(), problem.anchor[bare].min()) >= 0:
                # Amounts multiply. On their own scale, giving nothing at all would fit fairly well.
                for y in (values, ends):
                    y[:, bare] = np.arcsinh(y[:, bare] / (0.05 * size))
            gaps = np.abs(values - np.clip(values, *ends))[runs.ok][:, bare]
            unit[bare] = np.quantile(gaps[gaps > 0], 0.3) if gaps.any() else 1.0
        members = 1.0 * (group[:, None] == np.unique(group))
        least = np.maximum(least @ members / members.sum(axis=0), _NO_ERROR)
        gaps, replicate = values - np.clip(values, *ends), np.arange(len(runs))
        good = np.flatnonzero(runs.ok)
        features = problem.space.features(runs.positions[good])
        distances, pairs = KDTree(features).query(features, 2)
        other = np.where(pairs[:, 0] == np.arange(len(good)), pairs[:, 1], pairs[:, 0])
        same = distances[:, 1] < _SAME
        replicate[good[same]] = good[other[same]]
        return cls(problem, values / unit, gaps / unit, members, replicate, least)

    def mean(self, columns: np.ndarray) -> np.ndarray:
        """Over each group."""
        return columns @ self.members / self.members.sum(axis=0)

    def noise(self, rows: np.ndarray) -> np.ndarray:
        """Each group's variance between replicates, for those of these runs that have one."""
        rows = rows[self.replicate[rows] != rows]
        return self.mean((self.values[rows] - self.values[self.replicate[rows]]) ** 2 / 2)

    def precision(self, row: int) -> np.ndarray:
        """Of each column, were the errors as large as that run's misses."""
        return self.members @ (1 / np.maximum(self.squares[row], self.least))

    def decorrelated(self, rows: np.ndarray) -> np.ndarray:
        """These rows of columns, times the inverse of the stated errors' correlation."""
        bare = self.problem.stated == 0
        unit = self.problem.stated + bare
        return unit * stated_solve(self.problem, 1.0 * bare, (unit * np.nan_to_num(rows)).T).T

    @cached_property
    def squares(self) -> np.ndarray:
        """Each group's mean squared miss, as (runs, groups)."""
        return self.mean(self.gaps * self.decorrelated(self.gaps))

    @property
    def cost(self) -> np.ndarray:
        """Infinite for a failed run."""
        ratio = self.squares / self.least
        each = np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1))
        return np.where(np.isnan(each[:, 0]), np.inf, each @ self.members.sum(axis=0) / 2)

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each run's log likelihood is below the best, under errors that suit the best."""
        errors = np.maximum(self.squares[self.cost.argmin()], self.least)
        errors[self.least <= _NO_ERROR] += 0.1  # just outside a hard range is still near
        halves = self.squares / errors @ self.members.sum(axis=0) / 2
        halves[np.isnan(halves)] = np.inf
        return halves - halves.min()


def huge(problem: Problem, runs: MeasuredRuns) -> np.ndarray:
    """As (targets, runs): the few that miss by far more than all others, as in a blow-up."""
    gaps = np.nan_to_num(np.abs(problem.gap(runs.values)))
    found = np.zeros((len(problem.columns), len(runs)), dtype=bool)
    for i, at in enumerate(problem.columns.values()):
        miss = gaps[:, at].max(axis=1)
        if len(sizes := np.sort(miss[miss > 0])) >= 5:
            top = sizes[-max(len(sizes) // 20, 2) - 1 :]
            apart = top[1:][top[1:] / _HUGE > np.maximum(top[:-1], problem.stated[at].max())]
            found[i] = miss >= apart.min(initial=_OVERFLOW * np.median(sizes))
    return found


def without_huge(problem: Problem, runs: MeasuredRuns) -> MeasuredRuns:
    """They count as failed, since one alone would take over every scale and reduction."""
    return replace(runs, values=np.where(huge(problem, runs).any(axis=0), np.nan, runs.values.T).T)
