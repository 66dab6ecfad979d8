"""HYMOD: a catchment's daily discharge, from its rain and potential evaporation."""

from dataclasses import dataclass

import numpy as np
from numba import njit

import emucal as ec
from experiments.accuracy.problem import Params

WARM_UP = 366  # days
LITRES_A_SECOND = 1.783e6 / 86400  # of a millimetre a day over the catchment
PARAMETERS = {
    "cmax": ec.Real(1, 500),
    "bexp": ec.Real(0.1, 2),
    "alpha": ec.Real(0.1, 0.99),
    "Ks": ec.Real(0.001, 0.1),
    "Kq": ec.Real(0.1, 0.99),
}


@dataclass(frozen=True)
class Hymod:
    """A simulator of the flow after the warm-up. `offset` is added, for errors on its log."""

    rain: np.ndarray
    evaporation: np.ndarray
    offset: float = 0.0

    def __call__(self, params: Params, seed: int) -> dict[str, np.ndarray]:
        flow = _flow(self.rain, self.evaporation, *(float(params[name]) for name in PARAMETERS))
        return {"flow": LITRES_A_SECOND * flow[WARM_UP:] + self.offset}


@njit(cache=True)
def _flow(
    rain: np.ndarray,
    evaporation: np.ndarray,
    cmax: float,
    bexp: float,
    alpha: float,
    ks: float,
    kq: float,
) -> np.ndarray:
    """What the soil cannot hold leaves through three quick stores in a row, or one slow one."""
    flow, quick = np.empty(len(rain)), np.zeros(3)
    soil, slow, full = 0.0, 0.0, cmax / (bexp + 1)
    for day in range(len(rain)):
        level = cmax * (1 - max(1 - soil / full, 0.0) ** (1 / (bexp + 1)))
        filled = full * (1 - (1 - min((level + rain[day]) / cmax, 1.0)) ** (bexp + 1))
        excess = max(rain[day] - (filled - soil), 0.0)
        soil = max(filled * (1 - evaporation[day] / full), 0.0)
        passing = alpha * excess
        for i in range(3):
            quick[i] += passing
            passing = kq * quick[i]
            quick[i] -= passing
        slow += (1 - alpha) * excess
        flow[day] = passing + ks * slow
        slow *= 1 - ks
    return flow
