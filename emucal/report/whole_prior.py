"""Emulators of an output over the whole prior. Those of the waves look only near the match."""

from dataclasses import dataclass, replace

import numpy as np

from emucal.emulators.emulator import RegressionEmulator, fit_emulator, standardised
from emucal.emulators.regression import evenly
from emucal.emulators.stabilising import choose_transform
from emucal.emulators.summaries import varying
from emucal.emulators.transforms import Transform
from emucal.errors import ProblemError
from emucal.matching.designs import maximin
from emucal.problem.space import Space

_MOST_TRAINING = 300
_MOST_FITS = 24  # of one series; its other points borrow the nearest one's hyperparameters
_NOISY_LOG = 0.5  # the noise's sd in logs, beyond which a mean depends much on the noise's shape
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def training_rows(space: Space, features: np.ndarray, what: str) -> np.ndarray:
    """Of these runs, those that spread over the prior. `what` needs them, for the message."""
    count, least = len(features), 10 + 2 * space.dimension
    if count < least:
        raise ProblemError(f"{what} needs {least} good runs; there are {count}.")
    if count <= _MOST_TRAINING:
        return np.arange(count)
    # maximin starts again when a discrete space is used up; replicates serve better than repeats.
    rows = np.unique(maximin(features, _MOST_TRAINING))
    return np.r_[rows, np.setdiff1d(np.arange(count), rows)[: _MOST_TRAINING - len(rows)]]


@dataclass(frozen=True)
class PointEmulator:
    """Of one point of an output, on the scale of `transform`."""

    transform: Transform
    emulator: RegressionEmulator
    noise_factor: float  # on the variance of the model's noise
    emulator_factor: float  # on the emulator's own variance
    scatter: float = 1.0  # the factor on the variance of a run, in the output's units

    def moments(self, x: np.ndarray, *, deterministic: bool) -> np.ndarray:
        """In the output's units, as rows: the mean, its sd, and the sd of one run."""
        # A copy, since a long series cannot keep a factorised matrix for each of its points.
        emulator = replace(self.emulator)
        centre, noise, emulator_var = emulator.predict(x)
        noise, emulator_var = self.noise_factor * noise, self.emulator_factor * emulator_var
        if deterministic:
            noise, emulator_var = 0 * noise, emulator_var + noise
        mean, variance, scatter = _in_units(self.transform, centre, noise, emulator_var)
        if emulator.log_noise is not None:
            # On a curved scale the noise adds to the mean, and its size is uncertain too.
            added = mean - _in_units(self.transform, centre, 0 * noise, emulator_var)[0]
            variance += added**2 * (emulator.log_noise_variance(x) + 2 / len(emulator.x))
        return np.array([mean, np.sqrt(variance), np.sqrt(self.scatter * scatter) * (noise > 0)])


def _in_units(
    transform: Transform, centre: np.ndarray, noise: np.ndarray, emulator_var: np.ndarray
) -> np.ndarray:
    """By quadrature: the output's mean, the variance of that mean, and that of a run about it."""
    centres = centre + np.outer(_NODES, np.sqrt(emulator_var))
    runs = transform.inverse(centres + np.outer(_NODES, np.sqrt(noise))[:, None])
    expected = np.tensordot(_WEIGHTS, runs, 1)
    mean, scatter = _WEIGHTS @ expected, np.tensordot(_WEIGHTS, (runs - expected) ** 2, 1)
    return np.array([mean, _WEIGHTS @ (expected - mean) ** 2, _WEIGHTS @ scatter])


def fit_points(x: np.ndarray, values: np.ndarray) -> dict[int, PointEmulator]:
    """By column of `values`, for those that vary.

    Each has an emulator of its own: principal components would mix the points' noises.
    """
    columns = np.flatnonzero(varying(values))
    fitted = {j: _fit(x, values[:, j]) for j in columns[evenly(len(columns), _MOST_FITS)]}
    own = np.array(list(fitted))
    return {
        int(j): fitted.get(j) or _borrow(fitted[own[np.abs(own - j).argmin()]], values[:, j])
        for j in columns
    }


def _fit(x: np.ndarray, y: np.ndarray) -> PointEmulator:
    # With no target, every value matters as much as one.
    transform = choose_transform(standardised(x, x), y[:, None], y, 0 * y)
    emulator = fit_emulator(x, transform(y))
    if transform.kind == "log" and emulator.predict(x).ensemble.max() > _NOISY_LOG**2:
        # The mean of a square needs only a mean and a variance, even where some runs die out.
        transform = replace(transform, kind="identity" if transform.centre else "sqrt")
        emulator = fit_emulator(x, transform(y))
    error_ratio = float(np.mean(emulator.residuals**2))
    return _with_scatter(PointEmulator(transform, emulator, 1, max(error_ratio, 1)), y)


def _borrow(other: PointEmulator, values: np.ndarray) -> PointEmulator:
    """The same kernel and shape of noise, at the size that this point's own residuals ask for."""
    t = other.transform(values)
    mean = replace(other.emulator.mean, y=(t - t.mean()) / t.std(), offset=t.mean() / t.std())
    emulator = replace(other.emulator, mean=mean, unit=t.std())
    noise = emulator.predict(emulator.x).ensemble + emulator.unit**2 * emulator.nugget
    misses = t - emulator.leave_one_out().predicted
    error_ratio = float(np.mean(misses**2 / (emulator.left_out_variance() + noise)))
    return _with_scatter(PointEmulator(other.transform, emulator, error_ratio, error_ratio), values)


def _with_scatter(point: PointEmulator, values: np.ndarray) -> PointEmulator:
    """Noise is seldom normal on a curved scale, which put its sd up to 20% too high."""
    emulator, factor = point.emulator, 1.0
    if point.transform.kind != "identity" and emulator.log_noise is not None:
        noise = point.noise_factor * emulator.predict(emulator.x).ensemble
        emulator_var = point.emulator_factor * emulator.left_out_variance()
        centre = emulator.leave_one_out().predicted
        mean, variance, scatter = _in_units(point.transform, centre, noise, emulator_var)
        total = variance + scatter
        factor = np.average((values - mean) ** 2 / total, weights=(scatter / total) ** 2)
    return replace(point, emulator=replace(emulator), scatter=float(factor))
