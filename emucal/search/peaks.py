"""The two modes that have no closed form, integrated once and then interpolated.

Each grows from almost nothing at rate 1, so one ratio fixes its shape and the rest is a shift and
a stretch of time. The tables put the peak at time 0 and the end of the fall at time 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline, RectBivariateSpline

_SEED = 1e-7  # the stock at the start of an integration
_TIMES = np.sinh(np.linspace(-4, 5, 900))  # close together near the peak, where curves turn fast


@dataclass(frozen=True)
class Peaked:
    """A system of two states, the first of which is the logarithm of the stock."""

    slopes: Callable[[np.ndarray, float, float], tuple[float, float]]  # of state, time and ratio
    fallen: Callable[[float], float]  # from the height of the peak, the level that ends the fall
    ratios: tuple[float, float]

    def stock(self, log_ratio: float, times: np.ndarray) -> np.ndarray:
        return self._tables[0].ev(log_ratio, np.clip(times, _TIMES[0], _TIMES[-1]))

    def fall(self, log_ratio: float) -> float:
        """How long the fall lasts, in units of 1 / the rate of growth."""
        return float(self._tables[1](log_ratio))

    @cached_property
    def _tables(self) -> tuple[RectBivariateSpline, CubicSpline]:
        logs = np.linspace(np.log(self.ratios[0]), np.log(self.ratios[1]), 17)
        stocks, falls = zip(*map(self._integrate, np.exp(logs)), strict=True)
        return RectBivariateSpline(logs, _TIMES, np.array(stocks)), CubicSpline(logs, falls)

    def _integrate(self, ratio: float) -> tuple[np.ndarray, float]:
        times = np.linspace(0, 250, 5001)
        states = odeint(self.slopes, [np.log(_SEED), 0.0], times, args=(ratio,))
        stock = CubicSpline(times, np.exp(states[:, 0]), extrapolate=False)
        peak = min(stock.derivative().roots(), key=lambda t: abs(t - times[states[:, 0].argmax()]))
        crossings = stock.solve(self.fallen(float(stock(peak))))
        fall = crossings[crossings > peak][0] - peak
        return stock(np.clip(peak + fall * _TIMES, 0, times[-1])), fall


def _delayed_limit(state: np.ndarray, _: float, delay: float) -> tuple[float, float]:
    """x′ = x (1 − y), y′ = (x − y) / delay: crowding is felt late."""
    log_stock, felt = state
    return 1 - felt, (np.exp(log_stock) - felt) / delay


def _eroded_limit(state: np.ndarray, _: float, loss: float) -> tuple[float, float]:
    """x′ = x ((1 + loss) r − loss), r′ = −x r: the stock uses up the resource that feeds it."""
    log_stock, log_resource = state
    return (1 + loss) * np.exp(log_resource) - loss, -np.exp(log_stock)


# With a shorter delay the peak is too slight to tell from S-shaped growth.
OVERSHOOT = Peaked(_delayed_limit, fallen=lambda _: 1.0, ratios=(0.6, 8.0))
COLLAPSE = Peaked(_eroded_limit, fallen=lambda peak: peak / 2, ratios=(0.05, 5.0))
