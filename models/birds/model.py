"""Territorial birds (Railsback and Grimm; Thiele et al. 2014).

Groups of birds hold a ring of territories. Only the alpha pair of each breeds, so a subordinate
either waits for its turn at home or risks a scouting trip to find a vacancy nearby.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

TERRITORIES = 25
YEARS = 22
WARM_UP_YEARS = 2
ADULT_AFTER = 12  # months
CENSUS_MONTH = 11
BREEDING_MONTH = 12
SCOUTING_RANGE = 5  # territories
TRIP_SURVIVAL = 0.8
MOST_BIRDS = TERRITORIES * (4 + 2 * YEARS)  # reached if nobody ever dies

# The living birds are the first n rows of one table. `held[territory, sex]` says whether that
# alpha position is filled.
BIRD = np.dtype(
    [("age", "i4"), ("home", "i4"), ("sex", "i4"), ("alpha", "?"), ("lost", "?")], align=True
)


def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
    """Run 22 years and summarise the last 20 censuses."""
    rng = np.random.default_rng(seed)
    counts, vacant = _run(float(params["scouting"]), float(params["survival"]), rng)
    return {
        "abundance": float(counts.mean()),
        "variation": float(counts.std(ddof=1)),
        "vacancy": float(100 * vacant.mean() / TERRITORIES),
    }


def _compiled(function: Callable) -> Callable:
    # Numba's cache fails to load under another module name, as when this folder is copied or the
    # file is imported as plain `model`. This gives each name a cache of its own.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    return njit(cache=True)(function)


@_compiled
def _run(scouting: float, survival: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The number of birds, and of territories without an alpha pair, at each census."""
    birds = np.zeros(MOST_BIRDS, BIRD)
    held = np.ones((TERRITORIES, 2), np.bool_)
    counts, vacant = np.zeros(YEARS), np.zeros(YEARS)
    n = _settle(birds, rng)
    for year in range(YEARS):
        for month in range(1, 13):
            for i in range(n):
                birds[i]["age"] += 1
            _promote(birds[:n], held)
            _scout(birds[:n], held, scouting, rng)
            if month == BREEDING_MONTH:
                n = _breed(birds, n, held, rng)
            n = _survive(birds[:n], held, survival, rng)
            if month == CENSUS_MONTH:
                counts[year] = n
                vacant[year] = TERRITORIES - np.sum(held[:, 0] & held[:, 1])
    return counts[WARM_UP_YEARS:], vacant[WARM_UP_YEARS:]


@_compiled
def _add(birds: np.ndarray, n: int, age: int, home: int, sex: int, alpha: bool) -> int:
    bird = birds[n]
    bird["age"], bird["home"], bird["sex"] = age, home, sex
    bird["alpha"], bird["lost"] = alpha, False
    return n + 1


@_compiled
def _settle(birds: np.ndarray, rng: np.random.Generator) -> int:
    """Two birds of each sex in each territory; the older is the alpha."""
    n = 0
    for home in range(TERRITORIES):
        for sex in range(2):
            one, other = int(rng.integers(1, 25)), int(rng.integers(1, 25))
            n = _add(birds, n, max(one, other), home, sex, True)
            n = _add(birds, n, min(one, other), home, sex, False)
    return n


@_compiled
def _oldest_subordinates(birds: np.ndarray) -> np.ndarray:
    """The age of the oldest non-alpha by territory and sex, or 0 where there is none."""
    oldest = np.zeros((TERRITORIES, 2), np.int32)
    for bird in birds:
        if not bird["alpha"]:
            oldest[bird["home"], bird["sex"]] = max(oldest[bird["home"], bird["sex"]], bird["age"])
    return oldest


@_compiled
def _promote(birds: np.ndarray, held: np.ndarray) -> None:
    """The oldest adult at home fills each vacancy."""
    oldest = _oldest_subordinates(birds)
    for bird in birds:
        place = bird["home"], bird["sex"]
        if not held[place] and bird["age"] == oldest[place] and bird["age"] > ADULT_AFTER:
            bird["alpha"] = held[place] = True


@_compiled
def _scout(birds: np.ndarray, held: np.ndarray, scouting: float, rng: np.random.Generator) -> None:
    """Adults who are not next in line at home may look for a vacancy nearby."""
    # The next in line never leaves, so who may go is known before anyone has moved.
    oldest = _oldest_subordinates(birds)
    scouts = [
        i
        for i, bird in enumerate(birds)
        if not bird["alpha"]
        and ADULT_AFTER < bird["age"] < oldest[bird["home"], bird["sex"]]
        and rng.random() < scouting
    ]
    while scouts:
        bird = birds[scouts.pop(int(rng.random() * len(scouts)))]
        direction = 1 if rng.random() < 0.5 else -1
        for step in range(1, SCOUTING_RANGE + 1):
            there = (bird["home"] + direction * step) % TERRITORIES
            if not held[there, bird["sex"]]:
                bird["home"] = there
                bird["alpha"] = held[there, bird["sex"]] = True
                break
        else:
            bird["lost"] = rng.random() >= TRIP_SURVIVAL


@_compiled
def _breed(birds: np.ndarray, n: int, held: np.ndarray, rng: np.random.Generator) -> int:
    for home in range(TERRITORIES):
        if held[home, 0] and held[home, 1]:
            for _ in range(2):
                n = _add(birds, n, 0, home, int(rng.random() < 0.5), False)
    return n


@_compiled
def _survive(birds: np.ndarray, held: np.ndarray, survival: float, rng: np.random.Generator) -> int:
    """Move the month's survivors to the top of the table and count them."""
    n = len(birds)
    for i in range(n - 1, -1, -1):
        bird = birds[i]
        if bird["lost"] or rng.random() >= survival:
            if bird["alpha"]:
                held[bird["home"], bird["sex"]] = False
            n -= 1
            birds[i] = birds[n]
    return n
