"""The tolerance correction. A run made at x, with the outputs y, weighs

    prior(x) / intensity(x) × K_ε(y) × L_0(x) / L_ε(x)

where L_ε = E[K_ε] and the likelihood L_0 are the emulators'. They supply only that ratio, and the
kernel removes the runs that miss. As the runs grow in number ε falls, and at 0 the ratio is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from emucal.emulators.likelihood import Likelihood
from emucal.inference.emulated import DOUBT, EmulatedPosterior
from emucal.inference.kernel import effective_size, normalised
from emucal.inference.pool import Pool
from emucal.inference.sample import Correction
from emucal.problem.problem import Evidence, Problem

_TOLERANCES = np.geomspace(0.05, 4, 25)
_KEPT = 0.85  # of the effective size at the widest tolerance
_GROWTH = 0.85  # n runs aim at n^0.85 effective ones at most, so that the tolerance falls with n
_FEWEST = 12  # effective runs; with fewer, the correction stops short of tolerance 0


@dataclass(frozen=True)
class Forecast:
    """How the emulators did on runs that they had not seen."""

    runs: int = 0
    surprise: float = 1.0  # the squared errors, over what was expected


def forecast_test(problem: Problem, likelihood: Likelihood | None, runs: Evidence) -> Forecast:
    """`runs` were made after the fit, and are all of a kind that can match."""
    if likelihood is None or (density := likelihood.density) is None or not len(runs):
        return Forecast()
    x = likelihood.inputs(problem.space.features(runs.positions))
    residuals = density.residuals(x, density.summaries(problem, runs), doubt=True)
    # Errors that are small beside the stated ones do no harm.
    _, noise, doubt = density.predict(x, 1.0)
    share = (noise + doubt) / (noise + doubt + density.summaries.stated.diagonal()[:, None])
    squares = share * np.minimum(residuals**2, 16) + 1 - share
    return Forecast(len(runs), float(squares.mean()))


def correct(
    pool: Pool,
    likelihood: Likelihood,
    forecast: Forecast,
    reaches: Callable[[np.ndarray], np.ndarray],
) -> tuple[Correction, float] | None:
    """The weights and their tolerance; None if the emulators have nothing to correct with.

    `reaches` says where runs could be proposed.
    """
    problem, density = pool.problem, likelihood.density
    kept = pool.runs.ok & ~np.isin(pool.runs.ids, likelihood.excluded)
    if density is None or not kept.any():
        return None
    runs, log_ratio = pool.runs[kept], -pool.log_total[kept]
    features, doubt = problem.space.features(runs.positions), DOUBT * max(forecast.surprise, 1)
    x = likelihood.inputs(features)
    at = density.predict(x, doubt)
    residuals = density.residuals(x, density.summaries(problem, runs), doubt=False)

    # Where the runs have not caught up with the likelihood, aim at a wider one.
    fewest = min(_FEWEST, len(runs) / 4)
    for left in (0.0, *np.geomspace(0.5, 1000, 23)):
        log_weights = log_ratio + density.log_expected(at, left)
        if effective_size(log_weights) >= fewest:
            break
    emulated = EmulatedPosterior(problem.space, likelihood, doubt, left)
    draws, weights = emulated.weighted_draws(runs.positions, log_weights, reaches)
    share = normalised(log_weights) @ (at.emulator / doubt / _all_noise(at, density)).mean(axis=0)
    log_weights += _raking(
        features, normalised(log_weights), problem.space.features(draws), weights
    )

    def weighed(tolerance: float) -> np.ndarray:
        blur = float(np.hypot(tolerance, left))
        return (
            log_weights + density.log_kernel(at, residuals, blur) - density.log_expected(at, blur)
        )

    goal = min(_KEPT * effective_size(weighed(_TOLERANCES[-1])), len(pool.runs) ** _GROWTH)
    tolerance = next(t for t in _TOLERANCES if effective_size(weighed(t)) >= goal)
    final = np.full(len(pool.runs), -np.inf)
    final[kept] = weighed(tolerance)
    correction = Correction(
        normalised(final),
        likelihood,
        doubt,
        float(left),
        forecast.runs,
        forecast.surprise,
        float(share),
    )
    return correction, float(np.hypot(tolerance, left))


def _all_noise(at, density):
    s = density.summaries
    return at.ensemble + (s.stated.diagonal() + np.minimum(s.high - s.low, 4) ** 2 / 12)[:, None]


def _raking(
    features: np.ndarray, weights: np.ndarray, draws: np.ndarray, draw_weights: np.ndarray
) -> np.ndarray:
    """Log factors that bring the runs' weights in line with dense draws of the same posterior.

    Few runs cover it unevenly, by chance. As in a survey, the weights are tilted until some smooth
    steps along each input and principal axis have their known means (Deville and Särndal 1992).
    """
    if not draw_weights.any():
        return np.zeros(len(features))
    mean = draw_weights @ draws
    sd = np.sqrt(draw_weights @ (draws - mean) ** 2)
    sd = np.where(sd > 1e-12, sd, np.inf)
    z = (draws - mean) / sd
    variances, axes = np.linalg.eigh((z.T * draw_weights) @ z)
    views = np.hstack([np.eye(len(sd)), axes / np.sqrt(np.maximum(variances, 1e-9))])

    def steps(points: np.ndarray) -> np.ndarray:
        return np.hstack([np.tanh((points - mean) / sd @ views - at) for at in (-1, 0, 1)])

    excess = steps(features) - draw_weights @ steps(draws)
    log_weights, ridge = np.log(weights + 1e-300), weights @ weights

    def loss(tilt: np.ndarray) -> tuple[float, np.ndarray]:
        tilted = log_weights + excess @ tilt
        value = logsumexp(tilted) + ridge * tilt @ tilt / 2
        return value, normalised(tilted) @ excess + ridge * tilt

    return excess @ minimize(loss, np.zeros(excess.shape[1]), jac=True, method="L-BFGS-B").x
