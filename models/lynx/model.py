"""Hares and the lynx that eat them, by the equations of Lotka and Volterra.

With u hares and v lynx, du/dt = (α − βv)u and dv/dt = (δu − γ)v. The model has no noise.
"""

import math
from collections.abc import Mapping

import numpy as np
from numba import njit

YEARS = 21  # 1900 to 1920
STEPS = 100  # a year


def simulate(params: Mapping[str, float], seed: int) -> dict[str, np.ndarray]:
    """Thousands of each animal, in each year."""
    names = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0")
    hare, lynx = np.exp(_log_path(*(float(params[name]) for name in names)))
    return {"hare": hare, "lynx": lynx}


@njit
def _log_path(
    alpha: float, beta: float, gamma: float, delta: float, hare0: float, lynx0: float
) -> np.ndarray:
    """Runge-Kutta steps on the logs, which keep a population positive however low it falls."""

    def slopes(u: float, v: float) -> tuple[float, float]:
        return alpha - beta * math.exp(v), delta * math.exp(u) - gamma

    path, h = np.empty((2, YEARS)), 1 / STEPS
    u, v = math.log(hare0), math.log(lynx0)
    for year in range(YEARS):
        path[0, year], path[1, year] = u, v
        for _ in range(STEPS):
            u1, v1 = slopes(u, v)
            u2, v2 = slopes(u + h / 2 * u1, v + h / 2 * v1)
            u3, v3 = slopes(u + h / 2 * u2, v + h / 2 * v2)
            u4, v4 = slopes(u + h * u3, v + h * v3)
            u += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            v += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
    return path
