"""An epidemic in a well-mixed town (after Osgood's 2012 lecture on calibration).

People are susceptible, infectious or immune. Every infection and recovery is simulated, in
continuous time, so chance in the first days shifts the whole curve or ends the outbreak.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numba import njit

POPULATION = 10_000
MEAN_ILLNESS = 15.0  # days
DAYS = 24


def simulate(params: dict[str, float], seed: int) -> dict[str, pd.Series]:
    """The number of infectious people on days 0 to 24."""
    transmission = float(params["contact_rate"] * params["infection_probability"])
    return {"infectious": pd.Series(_run(transmission, np.random.default_rng(seed)))}


def _compiled(function: Callable) -> Callable:
    # Numba's cache fails to load under another module name, as when this folder is copied or the
    # file is imported as plain `model`. This gives each name a cache of its own.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    return njit(cache=True)(function)


@_compiled
def _run(transmission: float, rng: np.random.Generator) -> np.ndarray:
    """Gillespie's method. People in one state are alike, so it is enough to count them."""
    counts = np.zeros(DAYS + 1, np.int64)
    susceptible, infectious = POPULATION - 1, 1
    now, day = 0.0, 0
    while infectious > 0 and day <= DAYS:
        infection = transmission * susceptible / POPULATION  # a day, for each infectious person
        either = infection + 1 / MEAN_ILLNESS
        now += rng.standard_exponential() / (either * infectious)
        while day <= min(now, DAYS):
            counts[day] = infectious
            day += 1
        if rng.random() * either < infection:
            susceptible -= 1
            infectious += 1
        else:
            infectious -= 1
    return counts
