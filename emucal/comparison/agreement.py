"""Whether two posteriors differ by more than their Monte Carlo error."""

from dataclasses import dataclass

import numpy as np

from emucal.inference.posterior import Posterior
from emucal.problem.parameters import Choice
from emucal.problem.space import Space

_FALSE_ALARM = 0.01  # small, because a table holds many such verdicts


@dataclass(frozen=True)
class Agreement:
    """Per parameter, the largest difference in probability; chance alone reaches `limit`."""

    gaps: dict[str, float]
    limit: float

    @property
    def gap(self) -> float:
        return max(self.gaps.values())

    @property
    def differing(self) -> list[str]:
        return [name for name, gap in self.gaps.items() if gap > self.limit]


def agreement(space: Space, first: Posterior, second: Posterior) -> Agreement:
    """Compare the chance of "at most x" for every x or, for a Choice, that of each item.

    Kolmogorov's tail for the one and Hoeffding's for the other are both 2 exp(-2 n gap²), with
    1/n = 1/ESS₁ + 1/ESS₂. The chance of a false alarm is shared between parameters and items.
    """
    frames, signed = (first.particles, second.particles), np.r_[first.weights, -second.weights]
    gaps, tests = {}, 0
    for name in space.columns:
        prior = space.priors.get(name)
        values = np.concatenate([frame[name].to_numpy() for frame in frames])
        if isinstance(prior, Choice):
            differences = np.array([signed[values == item].sum() for item in prior.items])
            tests += len(prior.items)
        else:
            # Ties are summed first, or equal integers would count as a gap.
            differences = np.bincount(np.unique(values, return_inverse=True)[1], signed).cumsum()
            tests += 1
        gaps[name] = float(np.abs(differences).max())
    limit = np.sqrt(np.log(2 * tests / _FALSE_ALARM) / 2 * (1 / first.ess + 1 / second.ess))
    return Agreement(gaps, min(float(limit), 1.0))
