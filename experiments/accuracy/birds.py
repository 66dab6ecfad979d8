"""Birds under two sets of intervals, solved by one pass of brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.problem import DRAWS, Problem, cached, from_unit
from experiments.common import BIRDS_PARAMETERS, BIRDS_TARGETS
from models.birds.model import simulate

PILOT, RUNS = 20_000, 250_000
PADDING = 0.3  # of the range of the pilot's matches, on each side


def _solve(problem: Problem) -> pd.DataFrame:
    runs = cached(f"birds-runs-{BIRDS.key()}-{BIRDS_OTHER.key()}", _runs_in_box)
    return runs.loc[_matches(problem, runs), list(BIRDS_PARAMETERS)].head(DRAWS)


def _matches(problem: Problem, runs: pd.DataFrame) -> np.ndarray:
    inside = [runs[name].between(ends.low, ends.high) for name, ends in problem.targets.items()]
    return np.all(inside, axis=0)


def _run(points: np.ndarray, first_seed: int) -> pd.DataFrame:
    records = from_unit(BIRDS_PARAMETERS, points).to_dict("records")
    return pd.DataFrame([p | simulate(p, seed) for seed, p in enumerate(records, first_seed)])


def _runs_in_box() -> pd.DataFrame:
    """The matches of either problem among uniform runs in a box around a pilot's matches."""
    rng = np.random.default_rng(2**31)
    points = rng.random((PILOT, 2))
    pilot = _run(points, 0)
    found = points[_matches(BIRDS, pilot) | _matches(BIRDS_OTHER, pilot)]
    pad = PADDING * np.ptp(found, axis=0)
    low, high = np.clip([found.min(axis=0) - pad, found.max(axis=0) + pad], 0, 1)
    runs = _run(rng.uniform(low, high, (RUNS, 2)), PILOT)
    return runs[_matches(BIRDS, runs) | _matches(BIRDS_OTHER, runs)]


BIRDS = Problem("birds", BIRDS_PARAMETERS, simulate, BIRDS_TARGETS, _solve)
BIRDS_OTHER = replace(
    BIRDS,
    name="birds_other",
    targets={
        "abundance": ec.Interval(90, 115),
        "variation": ec.Interval(8, 14),
        "vacancy": ec.Interval(10, 25),
    },
)
