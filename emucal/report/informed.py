"""Which of many parameters the data inform, alone or in combination."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from emucal.report.cloud import Cloud

_NARROW = 0.5  # a width: the posterior's sd over the prior's
_HELD = 0.7  # the width, given all the other parameters, of one that is informed with them
_POINTS_EACH = 5  # effective ones a parameter; with 4, chance alone gives a width of a half
_MOST_TERMS, _MOST_COMBINATIONS = 5, 6
_LEAST_TERM = 0.25  # of the largest, in posterior sds
_GAIN = 0.6  # a combination is told if it is this much narrower than any of its parameters


@dataclass(frozen=True)
class Combination:
    """A weighted sum of the parameters' quantiles in their priors."""

    terms: dict[str, float]  # the largest first, which is 1
    width: float

    def __str__(self) -> str:
        (first, _), *others = self.terms.items()
        return first + "".join(f" {'+−'[by < 0]} {abs(by):#.2g} × {name}" for name, by in others)


@dataclass(frozen=True)
class Informed:
    """Each parameter is in one of the four lists. The first two start with the narrowest."""

    well: list[str]
    partly: list[str]
    only_together: list[str]
    not_at_all: list[str]
    narrow: int | None  # independent directions; None if the points are too few to tell
    directions: int
    combinations: list[Combination]


def informed(cloud: Cloud, trading_off: Collection[str] = ()) -> Informed:
    """`trading_off` are parameters known to lie on a ridge, which a covariance misses if curved."""
    names, together = list(cloud.ordered), set(trading_off)
    narrow, combinations = None, []
    if len(names) > 1 and cloud.ess >= _POINTS_EACH * len(names):
        after, before = _covariances(cloud)
        root = np.linalg.inv(np.linalg.cholesky(before))
        narrow = int((np.linalg.eigvalsh(root @ after @ root.T) < _NARROW**2).sum())
        held = np.sqrt(np.linalg.inv(before).diagonal() / np.linalg.inv(after).diagonal()) < _HELD
        combinations = _combinations(names, after, before)
        together |= {name for name, is_held in zip(names, held, strict=True) if is_held}
    by_width = sorted(cloud.widths, key=cloud.widths.__getitem__)
    moved = [name for name in by_width if name not in cloud.like_prior]
    return Informed(
        [name for name in moved if cloud.widths[name] < _NARROW],
        [name for name in moved if cloud.widths[name] >= _NARROW],
        [name for name in cloud.like_prior if name in together],
        [name for name in cloud.like_prior if name not in together],
        narrow,
        len(names),
        combinations,
    )


def _covariances(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """Of the ordered parameters' quantiles: in the posterior, and in the prior."""
    space, at = cloud.space, list(cloud.ordered.values())
    after = np.cov(space.marginal(cloud.centred)[:, at].T, aweights=cloud.weights)
    before = np.cov(space.marginal(cloud.prior)[:, at].T)
    if space.constraint is None and not space.copulas:
        before = np.diag(before.diagonal())
    floor = 1e-12 * np.eye(len(at))  # an integer may be down to one value
    return after + floor, before + floor


def _combinations(names: list[str], after: np.ndarray, before: np.ndarray) -> list[Combination]:
    """The narrowest sums of a few parameters.

    An eigenvector of the whole covariance mixes all the directions that are about as narrow. So
    each is sought among one parameter and those with the largest partial correlations with it.
    """
    sd = np.sqrt(after.diagonal())
    correlation, alone = after / np.outer(sd, sd), sd / np.sqrt(before.diagonal())
    precision = np.linalg.inv(correlation)

    def narrowest(at: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(correlation[np.ix_(at, at)])[1][:, 0]

    found = []
    for partial in np.abs(precision) / np.sqrt(precision.diagonal()):
        at = np.argsort(-partial)[:_MOST_TERMS]
        sizes = np.abs(narrowest(at))
        at = at[sizes > _LEAST_TERM * sizes.max()]
        by, block = narrowest(at) / sd[at], np.ix_(at, at)
        width = float(np.sqrt(by @ after[block] @ by / (by @ before[block] @ by)))
        if width < min(_NARROW, _GAIN * alone[at].min()):
            order = np.argsort(-np.abs(by))
            found.append(
                Combination({names[at[k]]: float(by[k] / by[order[0]]) for k in order}, width)
            )
    kept: list[Combination] = []
    for new in sorted(found, key=lambda each: each.width):
        if all(2 * len(new.terms.keys() & old.terms) <= len(new.terms) for old in kept):
            kept.append(new)
    return kept[:_MOST_COMBINATIONS]
