"""Twins with priors as wide as a newcomer would give, a rare outcome, and a small second mode.

`wide_market` and `wide_beetles` are held out. Do not tune on them.
"""

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.chains import Chain, Events
from experiments.accuracy.problem import DRAWS, Params, Problem, from_unit, values
from experiments.accuracy.problems import Noisy
from experiments.accuracy.sampler import Importance


def _patches(p: Params, events: Events) -> None:
    """A butterfly spreads over 600 meadows in 14 years. Neighbours rescue a failing colony."""
    meadows, occupied = 600, 20
    for _ in range(14):
        share = occupied / meadows
        settled = events.among("settled", meadows - occupied, p["strays"] + p["spread"] * share)
        lost = events.among("lost", occupied, p["loss"] / (1 + p["rescue"] * share))
        occupied += settled - lost


PATCHES = Chain(_patches).twin(
    "wide_patches",
    {
        "strays": ec.Real(1e-5, 1, log=True),
        "spread": ec.Real(0, 10),
        "loss": ec.Real(0, 5),
        "rescue": ec.Real(0.01, 100, log=True),
    },
    [0.02, 0.7, 0.45, 2],
)


def _market(p: Params, events: Events) -> None:
    """Subscribers over 18 months. Those who quit never return, and month 10 starts a campaign."""
    subscribers = ever = 0
    for month in range(18):
        adverts = p["adverts"] * (p["campaign"] if month >= 10 else 1)
        untried = np.maximum(p["market"] - ever, 1)
        pull = adverts + p["word_of_mouth"] * subscribers / p["market"]
        joined = events.arrivals("joined", untried * -np.expm1(-pull))
        subscribers += joined - events.among("quit", subscribers, p["churn"])
        ever += joined


MARKET = Chain(_market).twin(
    "wide_market",
    {
        "market": ec.Real(100, 1e6, log=True),
        "adverts": ec.Real(1e-5, 0.1, log=True),
        "word_of_mouth": ec.Real(0, 5),
        "churn": ec.Real(0, 1),
        "campaign": ec.Real(1, 50),
    },
    [4000, 0.008, 0.35, 0.08, 6],
)


def _beetles(p: Params, events: Events) -> None:
    """Flour beetles over ten fortnights. They eat their own eggs and pupae, and crowding kills."""
    larvae, pupae, adults = 40, 10, 15
    for _ in range(10):
        eaten = p["eggs_by_larvae"] * larvae + p["eggs_by_adults"] * adults
        hatched = events.arrivals("hatched", p["eggs"] * adults * np.exp(-np.minimum(eaten, 50)))
        starved = events.among("starved", larvae, p["larval_death"] + p["larval_crowding"] * larvae)
        devoured = events.among("devoured", pupae, p["pupae_by_adults"] * adults)
        died = events.among("died", adults, p["adult_death"] + p["adult_crowding"] * adults)
        larvae, pupae, adults = hatched, larvae - starved, adults - died + pupae - devoured


_PER_BEETLE = ec.Real(1e-5, 0.1, log=True)
BEETLES = Chain(_beetles).twin(
    "wide_beetles",
    {
        "eggs": ec.Real(0, 100),
        "eggs_by_larvae": _PER_BEETLE,
        "eggs_by_adults": _PER_BEETLE,
        "pupae_by_adults": _PER_BEETLE,
        "larval_death": ec.Real(0, 3),
        "larval_crowding": _PER_BEETLE,
        "adult_death": ec.Real(0, 3),
        "adult_crowding": _PER_BEETLE,
    },
    [7, 0.002, 0.004, 0.003, 0.25, 0.001, 0.1, 0.0006],
)

_VILLAGE, _INDEX_CASES, _SMALL = 2000, 3, 25


def _final_size(p: Params, rng: np.random.Generator) -> np.ndarray:
    """Generations of cases, whose infectiousness has a gamma law of the shape `evenness`."""
    cases = np.full(np.shape(p["r0"]), _INDEX_CASES)
    total = cases
    while np.any(cases):
        force = rng.gamma(p["evenness"] * cases, p["r0"] / p["evenness"]) / _VILLAGE
        cases = rng.binomial(_VILLAGE - total, -np.expm1(-force))
        total = total + cases
    return total


def _outbreak(params: Params, seed: int) -> dict[str, int]:
    return {"size": int(_final_size(params, np.random.default_rng(seed)))}


def _by_rejection(problem: Problem) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    tried = from_unit(problem.parameters, rng.random((25 * DRAWS, 2)))
    sizes = _final_size({name: column.to_numpy() for name, column in tried.items()}, rng)
    return tried[sizes <= _SMALL].head(DRAWS)


RARE = Problem(
    "rare",
    {"r0": ec.Real(0.8, 5), "evenness": ec.Real(0.5, 5, log=True)},
    _outbreak,
    {"size": ec.Interval(0, _SMALL)},
    _by_rejection,
    logs=("evenness",),
)


def _absorption(p: Params) -> dict[str, tuple]:
    """A broad band and a narrow line absorb alike. The line holds 18% of the posterior."""
    bands = [np.exp(-(((p["tuning"] - at) / sd) ** 2) / 2) for at, sd in ((0.3, 0.1), (0.8, 0.022))]
    return {"absorbed": (10 * sum(bands), 0.8), "glow": (p["gain"] + 0.3 * p["tuning"], 0.05)}


_SEEN = {"absorbed": 9.5, "glow": 0.6}
SMALL_MODE = Problem(
    "small_mode",
    dict.fromkeys(("tuning", "gain"), ec.Real(0, 1)),
    Noisy(_absorption),
    values(_SEEN),
    Importance(lambda p: Noisy(_absorption).log_likelihood(_SEEN, p), ess=20_000),
)

WIDE = {problem.name: problem for problem in (PATCHES, MARKET, BEETLES, RARE, SMALL_MODE)}
