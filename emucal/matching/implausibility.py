"""Implausibility: I = gap / sqrt(V_observation + V_discrepancy + V_ensemble + V_emulator)."""

from functools import partial

import numpy as np
from scipy import special, stats

from emucal.emulators.bank import Bank, Component
from emucal.emulators.emulator import Prediction
from emucal.emulators.gaussian import log_hit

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


class Screen:
    """The tests of one bank. Scores are divided by the widening, to compare with the cutoff.

    Each valid emulator is a test, and so is each series as a whole, with its correlated noise.
    """

    def __init__(self, bank: Bank, cutoff: float) -> None:
        self.bank, self.cutoff = bank, cutoff
        # An early emulator is overconfident now and then, and a nested region would never recover.
        # So once a wave is not the newest it binds only at this multiple of the cutoff: 7 for 3,
        # and more if it saw few runs.
        self.loose = 7 / 3 * (1 + 15 / max(len(bank.ids), 15))
        valid = np.array([component.emulator.valid for component in bank.components])
        self.components = [bank.components[i] for i in np.flatnonzero(valid)]
        joint = [at[valid[at]] for at in bank.members() if valid[at].sum() > 1]
        self.widening = widening(cutoff, len(self.components) + len(joint))
        self._tail = 2 * special.ndtr(-min(cutoff * self.widening, 30))
        self._joint = [(at, self._joint_inflation(at)) for at in joint]
        self._joint = [(at, by) for at, by in self._joint if by <= _MOST_JOINT_INFLATION]

    def scores(self, features: np.ndarray) -> dict[str, np.ndarray]:
        """Every test's score at every point."""
        x = self.bank.inputs(features)
        scores = {c.name: self._score(c, *c.emulator.predict(x)) for c in self.components}
        for at, inflation in self._joint:
            name = self.bank.components[at[0]].name + " and the rest of its series"
            scores[name] = self._joint_score(x, at, inflation)
        if self.bank.viability is not None:
            scores[FAILURES] = self._viability_score(features)
        return scores

    def worst(self, features: np.ndarray) -> np.ndarray:
        return np.max([np.zeros(len(features)), *self.scores(features).values()], axis=0)

    def passes(self, features: np.ndarray, bound: float) -> np.ndarray:
        """`worst(features) < bound`, dropping candidates test by test."""
        x, alive = self.bank.inputs(features), np.arange(len(features))
        for c in self.components:
            alive = alive[c.emulator.decide(x.take(alive, axis=0), partial(self._judge, c, bound))]
        for at, inflation in self._joint:
            alive = alive[self._joint_score(x[alive], at, inflation) < bound]
        if self.bank.viability is not None and bound <= 2 * self.cutoff:
            alive = alive[self._viability_score(features[alive]) < bound]
        passed = np.zeros(len(features), dtype=bool)
        passed[alive] = bound > 0
        return passed

    def _judge(self, c: Component, bound: float, bracket: Prediction) -> np.ndarray:
        """Where the score is surely below `bound`, and where it may be.

        A score grows as the mean leaves the target on either side, and falls as variance grows.
        """
        mean, ensemble, emulator = bracket
        highest = self._score(c, mean, ensemble[0], emulator[0]).max(axis=0)
        nearest = np.minimum(np.maximum(mean[0], c.low), mean[-1])
        return np.stack([highest, self._score(c, nearest, ensemble[-1], emulator[-1])]) < bound

    def _score(
        self, c: Component, mean: np.ndarray, ensemble: np.ndarray, emulator: np.ndarray
    ) -> np.ndarray:
        gap = mean - np.clip(mean, c.low, c.high)
        stated = np.where(gap < 0, c.stated_below, c.stated_above)
        variance = stated + c.truncation + c.emulator.inflation**2 * (ensemble + emulator)
        return implausibility(gap, variance) / self.widening

    def _viability_score(self, features: np.ndarray) -> np.ndarray:
        """At most twice the cutoff, so that failures alone never rule a point out firmly."""
        viable = np.maximum(self.bank.viable(features), _LEAST_VIABLE**2)
        return self.cutoff * np.log(viable) / np.log(_LEAST_VIABLE)

    def _joint_score(self, x: np.ndarray, at: np.ndarray, inflation: float) -> np.ndarray:
        """The Mahalanobis distance, scaled so that its chi-square's tail falls at the cutoff."""
        components = [self.bank.components[i] for i in at]
        mean, ensemble, emulator = np.stack([c.emulator.predict(x) for c in components], axis=1)
        target = np.array([c.low for c in components])
        blur = self.bank.stated[np.ix_(at, at)].copy()
        wider = [max(c.stated_below, c.stated_above) + c.truncation for c in components]
        np.fill_diagonal(blur, np.maximum(blur.diagonal(), wider))
        sd, correlation = inflation * np.sqrt(ensemble + emulator), self._correlation(at)
        _, distance = log_hit(mean, sd, correlation, blur, target, target)
        return self.cutoff * np.sqrt(distance / stats.chi2.isf(self._tail, len(at)))

    def _correlation(self, at: np.ndarray) -> np.ndarray:
        # Noise that is nearly confined to a line here may bend away from it elsewhere.
        return 0.9 * self.bank.correlation[np.ix_(at, at)] + 0.1 * np.eye(len(at))

    def _joint_inflation(self, at: np.ndarray) -> float:
        z = np.array([self.bank.components[i].emulator.residuals for i in at])
        distance = (z * np.linalg.solve(self._correlation(at), z)).sum(axis=0)
        return float(np.sqrt(max(1, distance.max() / stats.chi2.isf(0.005, len(at)))))
