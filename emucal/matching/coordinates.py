"""What the search moves in: each parameter or its log, scaled so that its prior is about 1 wide."""

import numpy as np
from scipy.special import ndtr

from emucal.problem.parameters import Choice, Distribution, Real, Shares
from emucal.problem.space import Space

_WIDE = 4.0  # a positive parameter whose range spans this factor goes in logs
_QUANTILES = ndtr(np.linspace(-5.5, 5.5, 1101))
_BULK = np.array([0.005, 0.995])


class Coordinates:
    """Rates multiply, so a fit's valleys are straighter in logs than in the prior's quantiles."""

    def __init__(self, space: Space) -> None:
        self._space, self._tables = space, np.tile(_QUANTILES, (space.dimension, 1))
        self._shaped = np.zeros(space.dimension)  # 1 where the prior is not flat
        for name, prior in space.priors.items():
            i = space.coordinates[name].start
            if isinstance(prior, Choice | Shares) or space.discrete[i]:
                continue
            self._shaped[i] = isinstance(prior, Distribution)
            values, (low, high) = prior._values(_QUANTILES), prior._values(_BULK)
            if values[0] > 0 and high > _WIDE * low:
                # A flat range from 0 has no least scale, and its end has to stay within reach.
                from_zero = isinstance(prior, Real) and prior.low == 0
                self._tables[i] = np.log(values + from_zero * 0.02 * high)
            elif isinstance(prior, Distribution):
                self._tables[i] = prior._features(_QUANTILES)
            self._tables[i] /= np.ptp(np.interp(_BULK, _QUANTILES, self._tables[i]))
        self.low, self.high = self._tables[:, [0, -1]].T

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        space = self._space
        middles = (space.cells(positions) + 0.5) / np.maximum(space.levels, 1)
        quantiles = np.where(space.levels > 0, middles, space.marginal(positions))
        return _each(quantiles, _QUANTILES, self._tables)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """A point beyond a bound is reflected in it."""
        points = self.high - np.abs(self.high - self.low - np.abs(points - self.low))
        return self._space.from_marginal(_each(points, self._tables, _QUANTILES))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Of the parameters taken one by one. A flat prior favours nothing, even in logs."""
        stretch = np.gradient(self._tables, _QUANTILES, axis=1).clip(1e-12)
        return -_each(points, self._tables, np.log(stretch)) @ self._shaped


def _each(points: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate each coordinate in its own row of the tables."""
    rows = zip(points.T, *np.broadcast_arrays(knots, values), strict=True)
    return np.transpose([np.interp(*row) for row in rows])
