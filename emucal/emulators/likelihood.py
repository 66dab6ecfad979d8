"""The emulated likelihood: how probable the targets are at any parameters.

    L(x) = P(a run at x can match) × the density of the targets among such runs

The summaries of such a run are mean(x) + sqrt(noise(x)) × e, where e has one shape everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated

import numpy as np
from scipy.special import softmax

from emucal.emulators.bimodal import in_matching_mode
from emucal.emulators.chance import Chance, Outliers, fit_chance
from emucal.emulators.error_sizes import ErrorMixture, LogLikelihood, fit_error_mixture, log_terms
from emucal.emulators.gaussian import log_hit
from emucal.emulators.inputs import Inputs, choose_inputs
from emucal.emulators.joint import JointMoments, fit_joint, most_summaries
from emucal.emulators.misfit import Misfit
from emucal.emulators.mixtures import Mixture, fit_shape
from emucal.emulators.moments import Moments, fit_moments
from emucal.emulators.protocol import Prediction
from emucal.emulators.regression import evenly
from emucal.emulators.stabilising import from_outputs
from emucal.emulators.summaries import Summaries, fit_summaries, varying
from emucal.problem.covariance import Scale
from emucal.problem.inferred import at_typical
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.state import Array, stored_as

_FEWEST = 10  # good runs to fit on
# The runs that speak for the neighbourhood of the match: those within a band of log likelihood,
# but no fewer and no more than these shares. A fixed share triples the error on Lotka-Volterra.
_BAND, _NEAR = 20.0, (0.3, 0.7)
_REMOTE = 3.0  # typical misses; the fit may follow a run beyond this only roughly
_FAR_IN_THE_REST = 2.5  # typical misses in what the summaries leave out, at which a run is no match
_OUTLIER = 8.0  # predicted sds, at which a run is of another kind


@dataclass(frozen=True)
class Density:
    """Of the summaries of a run that can match."""

    summaries: Summaries
    moments: Moments | JointMoments
    shape: list[Mixture]
    errors: list[ErrorMixture] = field(default_factory=list)

    def predict(self, x: np.ndarray, variance_factor: float) -> Prediction:
        """Given that the exact summaries match, with the emulators' variance times that factor."""
        inputs = np.hstack([x, np.zeros((len(x), self.summaries.exact))])
        mean, noise, variance = self.moments.predict(inputs, with_variance=variance_factor > 0)
        return Prediction(mean, noise, variance_factor * variance)

    def residuals(self, x: np.ndarray, y: np.ndarray, *, with_variance: bool) -> np.ndarray:
        """Of runs with the summaries `y`, in predicted sds, as (summaries, runs)."""
        inputs = np.hstack([x, y[:, : self.summaries.exact]])
        mean, noise, variance = self.moments.predict(inputs, with_variance=with_variance)
        return (y.T - mean) / np.sqrt(noise + variance)

    def log_expected(self, at: Prediction, tolerance: float = 0.0) -> np.ndarray:
        """log E[K]. At tolerance 0 that is the likelihood."""
        return self._over_sizes(partial(self.log_expected_given, at, tolerance))

    def log_kernel(self, at: Prediction, residuals: np.ndarray, tolerance: float) -> np.ndarray:
        """log K: the density of the targets about a run, under tolerance² times its own noise."""

        def given(shift: np.ndarray, stated: np.ndarray) -> np.ndarray:
            hit = partial(self._log_hit, at, shift, stated)
            parts = [hit(m, residuals[m.members], tolerance**2 * m.correlation) for m in self.shape]
            return np.sum(parts, axis=0)

        return self._over_sizes(given)

    def log_expected_given(
        self, at: Prediction, tolerance: float, shift: np.ndarray, stated: np.ndarray
    ) -> np.ndarray:
        """log E[K], for these stated errors."""
        total, hit = np.zeros(at.mean.shape[1]), partial(self._log_hit, at, shift, stated)
        for mixture in self.shape:
            normals = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
            added = tolerance**2 * mixture.correlation
            terms = [np.log(w) + hit(mixture, m[:, None], c + added) for w, m, c in normals]
            total += np.logaddexp.reduce(terms)
        return total

    def size_masses(self, at: Prediction, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The posterior of each inferred size's nodes, given weighted points."""
        given = partial(self.log_expected_given, at, 0.0)
        _, terms = log_terms(self.errors, self.summaries.stated, given)
        return {
            m.target: (softmax(each, axis=0) @ weights)[m.members] * m.shares
            for m, each in zip(self.errors, terms, strict=True)
        }

    def _over_sizes(self, given: LogLikelihood) -> np.ndarray:
        widest, terms = log_terms(self.errors, self.summaries.stated, given)
        return sum((np.logaddexp.reduce(each) for each in terms), widest)

    def _log_hit(
        self,
        at: Prediction,
        shift: np.ndarray,
        stated: np.ndarray,
        mixture: Mixture,
        residuals: np.ndarray,
        covariance: np.ndarray,
    ) -> np.ndarray:
        members = mixture.members
        mean, noise, emulator = (part[members] for part in at)
        low, high = self.summaries.low[members], self.summaries.high[members]
        stated, sd = stated[np.ix_(members, members)], np.sqrt(noise)
        # An interval's kernel is 1 up to its ends and then falls off, which a wider box with half
        # the stated variance imitates.
        margin = np.where(low < high, np.sqrt(np.pi / 2 * stated.diagonal().clip(0)), 0)
        stated = stated * np.where(np.diag(low < high), 0.5, 1)
        centre = mean + shift[members, None] + sd * residuals
        if isinstance(self.moments, JointMoments):
            # Where the miss is large, doubt would excuse it, and draw runs far from any other. So
            # this is the expected log of the likelihood, and not the log of its expectation.
            hit = log_hit(centre, sd, covariance, stated, low, high)[0]
            return hit - 0.5 * emulator.sum(axis=0)
        return log_hit(centre, sd, covariance, stated, low - margin, high + margin, emulator)[0]


@dataclass(frozen=True)
class EmulatedLikelihood:
    inputs: Inputs
    excluded: Array  # the ids of the runs that are of no kind to match
    density: Density | None = None  # None where no output varies, or the good runs are too few
    chance: Chance | None = None
    outliers: Annotated[Outliers | None, stored_as("strays")] = None

    def log_chance(self, features: np.ndarray) -> np.ndarray:
        parts = (p.log_chance(self.inputs(features)) for p in (self.chance, self.outliers) if p)
        return sum(parts, np.zeros(len(features)))

    def log_density(
        self, features: np.ndarray, variance_factor: float, tolerance: float = 0.0
    ) -> np.ndarray:
        if self.density is None:
            return np.zeros(len(features))
        at = self.density.predict(self.inputs(features), variance_factor)
        return self.density.log_expected(at, tolerance)

    def __call__(
        self, features: np.ndarray, variance_factor: float, tolerance: float = 0.0
    ) -> np.ndarray:
        """log L, up to a constant."""
        return self.log_density(features, variance_factor, tolerance) + self.log_chance(features)


def fit_likelihood(
    problem: Problem,
    runs: MeasuredRuns,
    earlier: EmulatedLikelihood | None,
    *,
    most: int,
    passes: int = 2,
    added: Scale | None = None,
) -> EmulatedLikelihood:
    """Fit to at most `most` of the runs. The `earlier` fit says which are near the match."""
    misfit = Misfit.of(problem, runs)
    if _errors_dominate(misfit) and (joint := _fit_jointly(misfit, runs, most, added)):
        return joint
    features = problem.space.features(runs.positions)
    informed = earlier is not None and earlier.density is not None
    closeness = earlier(features, 1.0) if earlier and informed else -misfit.cost
    order = np.argsort(-closeness, kind="stable")
    runs, features = runs[order], features[order]
    problem = at_typical(problem, runs.values[runs.ok])

    share = _NEAR[1]
    if informed and runs.ok.any():
        ours = closeness[order][runs.ok]
        band = _BAND + problem.space.dimension
        share = np.clip(np.mean(ours > np.quantile(ours, 0.9) - band), *_NEAR)

    def near(count: int) -> int:
        return min(max(int(share * count), 20 + 5 * problem.space.dimension), count)

    trial = np.flatnonzero(runs.ok)
    if earlier and earlier.density:
        trial = trial[~np.isin(runs.ids[trial], earlier.excluded)]
    trial = trial[evenly(near(len(trial)), 150)]
    y = earlier.density.summaries(problem, runs[trial]) if earlier and earlier.density else None
    inputs = choose_inputs(problem.space, features, near(len(runs)), features[trial], y)
    x = inputs(features)
    good = _can_match(problem, runs, x, near)
    rows = np.flatnonzero(good)[evenly(good.sum(), most)]

    density = outliers = None
    if len(rows) >= _FEWEST and varying(runs.values[rows[: near(len(rows))]]).any():
        density, outlying = _fit_density(
            problem, runs[rows], x[rows], near(len(rows)), passes, added
        )
        outliers = Outliers(x[rows], outlying) if outlying.sum() >= Outliers.neighbours else None
        good[good] = density.summaries.left_out(problem, runs[good]) < _FAR_IN_THE_REST
        good[rows[outlying]] = False
    # Beyond the near runs, an outlier tells of the fit and not of the simulator.
    lost = ~good & ~np.isin(np.arange(len(x)), rows[near(len(rows)) :])
    known = evenly(len(x), 400)
    chance = fit_chance(x[known], ~lost[known]) if lost[known].sum() >= 2 else None
    return EmulatedLikelihood(inputs, np.sort(runs.ids[~good]), density, chance, outliers)


def _fit_density(
    problem: Problem, runs: MeasuredRuns, x: np.ndarray, near: int, passes: int, added: Scale | None
) -> tuple[Density, np.ndarray]:
    """The density, and which of the runs are outliers."""
    summaries = fit_summaries(problem, runs, x, near, added)
    y, rest = summaries(problem, runs), summaries.left_out(problem, runs)
    miss = np.abs(y - np.clip(y, summaries.low, summaries.high)).max(axis=1)
    remoteness = np.maximum(np.maximum(miss, 2 * rest) - _REMOTE, 0) ** 2
    exact, separable = summaries.exact, not np.triu(summaries.stated, 1).any()
    moments, residuals, followed = fit_moments(
        x, y, remoteness, near=near, exact=exact, separable=separable, passes=passes
    )
    outlying = (rest >= _FAR_IN_THE_REST) | ~followed & (np.abs(residuals).max(axis=1) > _OUTLIER)
    shape = fit_shape(residuals[:near][~outlying[:near]], exact, separable=separable, free=True)
    return _with_errors(problem, Density(summaries, moments, shape), runs, x, near, 8), outlying


def _with_errors(
    problem: Problem, density: Density, runs: MeasuredRuns, x: np.ndarray, near: int, most: int
) -> Density:
    """With a mixture of at `most` so many sizes for each error that is inferred."""
    if not problem.inferred:
        return density
    at = density.predict(x[evenly(near, 100)], 1.0)
    given = partial(density.log_expected_given, at, 0.0)
    noise = np.median(at.ensemble + at.emulator, axis=1)
    known = (density.summaries, runs.values[:near], noise, given, most)
    return replace(
        density, errors=[fit_error_mixture(problem, n, *known) for n in problem.inferred]
    )


def _errors_dominate(misfit: Misfit) -> bool:
    """Whether every target is a point with an error, and the best replicates differ far less."""
    problem, order = misfit.problem, np.argsort(misfit.cost, kind="stable")
    noise, errors = misfit.noise(order)[:6], np.maximum(misfit.squares[order[0]], misfit.least)
    return bool(
        len(noise)
        and (noise.mean(axis=0) < 0.4 * errors).all()
        and (problem.stated.all() and (problem.low == problem.high).all())
        and np.isfinite(misfit.cost).sum() >= _FEWEST
        and most_summaries(problem) <= 250
    )


def _fit_jointly(
    misfit: Misfit, runs: MeasuredRuns, most: int, added: Scale | None
) -> EmulatedLikelihood | None:
    """With so little noise, a run's own `cost` says how near it is."""
    problem, cost = misfit.problem, misfit.excess
    order, d = np.argsort(cost, kind="stable"), problem.space.dimension
    luck = (runs.values - runs.values[misfit.replicate])[order]
    luck = luck[misfit.replicate[order] != order][:6]
    runs, features = runs[order], problem.space.features(runs.positions[order])
    excess, good = cost[order] / (d + 4), int(runs.ok.sum())
    near = min(max(int((excess < 2).sum()), int(3 * d) + 6), good)
    count = min(max(int((excess < 10).sum()), near + int(3 * d)), good)
    inputs = choose_inputs(problem.space, features, near, features[:0], None)
    inputs = inputs.whitened(features[:near])
    x, rows = inputs(features), evenly(count, most)
    problem, near = at_typical(problem, runs.values[runs.ok]), int((rows < near).sum())
    spread = (x[rows] ** 2).mean(axis=1)
    remoteness = 1e-4 * (spread**3 + 0.1 * excess[rows] ** 2)
    summaries, moments = fit_joint(problem, runs[rows], x[rows], remoteness, near, added)
    # Noise that is shared by many points is small at each, and yet may outweigh their errors.
    shared = np.mean((luck @ summaries.vectors) ** 2, axis=0).max(initial=0) / 2
    if shared > 1.5 or (shared > 0.05 and moments.noise.max() > 1.5):
        return None
    k = len(summaries.low)
    normal = Mixture(np.arange(k), np.ones(1), np.zeros((1, k)), np.eye(k)[None])
    density = _with_errors(problem, Density(summaries, moments, [normal]), runs, x[rows], near, 20)
    far, known = np.arange(len(x)) >= count, evenly(len(x), 400)
    chance = fit_chance(x[known], runs.ok[known]) if (~runs.ok[known]).sum() >= 2 else None
    outliers = Outliers(x, far) if far.sum() >= Outliers.neighbours else None
    return EmulatedLikelihood(inputs, np.sort(runs.ids[far]), density, chance, outliers)


def _can_match(
    problem: Problem, runs: MeasuredRuns, x: np.ndarray, near: Callable[[int], int]
) -> np.ndarray:
    """The good runs in the matching mode, less those that miss an output with no emulator."""
    good = runs.ok
    good[good] = in_matching_mode(problem, x[good], runs.values[good])
    # A yes-or-no output is nothing like a normal one, so its match is left to the chance.
    for (column,) in (at for at in problem.columns.values() if len(at) == 1):
        y = runs.values[:, column]
        if problem.stated[column] == 0 and len(np.unique(y[good])) == 2:
            matching = good & (problem.low[column] <= y) & (y <= problem.high[column])
            good = matching if matching.sum() >= min(_FEWEST, good.sum() / 10) else good
    # On the scale of the outputs, expecting no case where one was seen would pass for a near miss.
    for name in (name for name in problem.targets if from_outputs(problem, name)):
        zero = problem.targets[name]._residuals(np.zeros(len(problem.columns[name])))
        possible = good & ~((runs.values[:, problem.columns[name]] <= zero) & (zero < 0)).any(
            axis=1
        )
        closest = np.flatnonzero(good)[: near(good.sum())]
        good = possible if possible[closest].sum() >= max(_FEWEST, len(closest) / 3) else good
    if good.any():
        values = runs.values[good]
        constant = ~varying(values[: near(len(values))])
        gaps = np.abs(problem.gap(values))
        margin = 3 * problem.stated + 1e-12 * np.abs(problem.anchor)
        best = gaps <= gaps.min(axis=0) + margin
        # One stray case, on a day when the near runs have none, must not rule them all out.
        for at in problem.columns.values():
            constant[at] &= best[0, at] | (len(at) == 1 and best[:, at].sum() >= _FEWEST)
        good[good] = best[:, constant].all(axis=1)
    return good
