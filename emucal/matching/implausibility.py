"""Implausibility: I = gap / sqrt(V_observation + V_discrepancy + V_ensemble + V_emulator)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special, stats

from emucal.emulators.emulator_set import BY_CHANCE, Component, EmulatorSet
from emucal.emulators.gaussian import log_hit
from emucal.problem.state import Array, stored_as

_LEAST_VIABLE = 0.1  # below this relative chance of a good run, a point is implausible
_MOST_JOINT_INFLATION = 3.0
FAILURES = "failed runs"


def implausibility(gap: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """With no variance at all, any gap is infinitely implausible."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, np.abs(gap) / np.sqrt(variance))


def widening(cutoff: float, tests: int) -> float:
    """The factor on the cutoff at which `tests` tests rule out the truth as rarely as one."""
    return float(-special.ndtri_exp(special.log_ndtr(-cutoff) - np.log(max(tests, 1))) / cutoff)


@dataclass(frozen=True)
class Joint:
    """The test of a series as a whole, with its correlated noise."""

    at: Array  # the indices of its components
    correlation: Array
    inflation: float
    limit: float  # the squared Mahalanobis distance that scores the cutoff

    @classmethod
    def of(cls, emulators: EmulatorSet, at: np.ndarray, tail: float) -> "Joint":
        # Noise that is nearly confined to a line here may bend away from it elsewhere.
        correlation = 0.9 * emulators.correlation[np.ix_(at, at)] + 0.1 * np.eye(len(at))
        z = np.array([emulators.components[i].emulator.leave_one_out().residuals for i in at])
        distance = (z * np.linalg.solve(correlation, z)).sum(axis=0)
        worst = stats.chi2.isf(BY_CHANCE / len(distance), len(at))
        inflation = float(np.sqrt(max(1, distance.max() / worst)))
        return cls(at, correlation, inflation, float(stats.chi2.isf(tail, len(at))))


@dataclass(frozen=True)
class Screen:
    """The tests of one wave: each valid emulator, each series as a whole, and failures.

    Its fields are all that a score depends on. Only `of` may use a constant.
    """

    emulators: Annotated[EmulatorSet, stored_as("bank")]
    cutoff: float
    # Once the wave is not the newest, it binds only at this multiple of the cutoff.
    outer_factor: Annotated[float, stored_as("loose")]
    widening: float  # divides each emulator's score, to compare with the cutoff
    joint: list[Joint]
    least_viable: float

    @classmethod
    def of(cls, emulators: EmulatorSet, cutoff: float) -> "Screen":
        # An early emulator is overconfident at times: nested waves lost a quarter of one posterior.
        # So an older wave binds at 7 for a cutoff of 3, and at more if it saw few runs.
        outer_factor = 7 / 3 * (1 + 15 / max(len(emulators.ids), 15))
        valid = np.array([component.valid for component in emulators.components])
        series = [at[valid[at]] for at in emulators.members() if valid[at].sum() > 1]
        wider = widening(cutoff, int(valid.sum()) + len(series))
        tail = 2 * special.ndtr(-min(cutoff * wider, 30))
        joint = [Joint.of(emulators, at, tail) for at in series]
        joint = [test for test in joint if test.inflation <= _MOST_JOINT_INFLATION]
        return cls(emulators, cutoff, outer_factor, wider, joint, _LEAST_VIABLE)

    def scores(self, features: np.ndarray) -> list[tuple[list[str], np.ndarray]]:
        """For each test, the targets that it belongs to and its score at every point."""
        x, components = self.emulators.inputs(features), self.emulators.components
        at = {i: np.array(c.emulator.predict(x)) for i, c in enumerate(components) if c.valid}
        scores = [(components[i].targets, self._score(components[i], *at[i])) for i in at]
        for test in self.joint:
            names = dict.fromkeys(name for i in test.at for name in components[i].targets)
            scores.append((list(names), self._joint_score([at[i] for i in test.at], test)))
        if self.emulators.viability is not None:
            scores.append(([FAILURES], self._viability_score(features)))
        return scores

    def worst(self, features: np.ndarray) -> np.ndarray:
        scores = [score for _, score in self.scores(features)]
        return np.max([np.zeros(len(features)), *scores], axis=0)

    def passes(self, features: np.ndarray, bound: float) -> np.ndarray:
        """`worst(features) < bound`, dropping candidates test by test."""
        x, alive = self.emulators.inputs(features), np.arange(len(features))
        at = np.zeros((len(self.emulators.components), 3, len(x)))
        for i, c in enumerate(self.emulators.components):
            if c.valid:
                at[i][:, alive] = prediction = np.array(c.emulator.predict(x[alive]))
                alive = alive[self._score(c, *prediction) < bound]
        for test in self.joint:
            alive = alive[self._joint_score([at[i][:, alive] for i in test.at], test) < bound]
        if self.emulators.viability is not None and bound <= 2 * self.cutoff:
            alive = alive[self._viability_score(features[alive]) < bound]
        passed = np.zeros(len(features), dtype=bool)
        passed[alive] = bound > 0
        return passed

    def _score(
        self, c: Component, mean: np.ndarray, ensemble: np.ndarray, emulator: np.ndarray
    ) -> np.ndarray:
        gap = mean - np.clip(mean, c.low, c.high)
        stated = np.where(gap < 0, c.stated_below, c.stated_above)
        variance = stated + c.truncation + c.inflation**2 * (ensemble + emulator)
        return implausibility(gap, variance) / self.widening

    def _viability_score(self, features: np.ndarray) -> np.ndarray:
        """At most twice the cutoff, so that failures alone never reach the outer cutoff."""
        viable = np.maximum(self.emulators.viable(features), self.least_viable**2)
        return self.cutoff * np.log(viable) / np.log(self.least_viable)

    def _joint_score(self, predictions: list[np.ndarray], test: Joint) -> np.ndarray:
        """The Mahalanobis distance, scaled so that its chi-square's tail falls at the cutoff."""
        components = [self.emulators.components[i] for i in test.at]
        mean, ensemble, emulator = np.stack(predictions, axis=1)
        target = np.array([c.low for c in components])
        added = self.emulators.stated[np.ix_(test.at, test.at)].copy()
        wider = [max(c.stated_below, c.stated_above) + c.truncation for c in components]
        np.fill_diagonal(added, np.maximum(added.diagonal(), wider))
        sd = test.inflation * np.sqrt(ensemble + emulator)
        _, distance = log_hit(mean, sd, test.correlation, added, target, target)
        return self.cutoff * np.sqrt(distance / test.limit)
