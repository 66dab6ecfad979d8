"""The library's own time and peak memory, against parameters, budget and points.

    python -m experiments.scaling_many [CASE ...]

Each case runs in a process of its own. Own time is CPU time outside the simulator.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.many import MANY
from experiments.common import show


def _wave(points: int, params: dict[str, float], seed: int) -> dict[str, np.ndarray]:
    t = np.linspace(0, 1, points)
    peak = 30 * (1 + params["b"]) * np.exp(-(((t - 0.2 - 0.6 * params["c"]) / 0.2) ** 2))
    return {"y": 5 + 40 * params["a"] * t + peak}


def _long(kind: Any, points: int) -> ec.Study:
    y = np.random.default_rng(0).poisson(_wave(points, {"a": 0.6, "b": 0.4, "c": 0.3}, 0)["y"])
    target = ec.Counts(y) if kind is ec.Counts else ec.Series(y, sd=6)
    priors = dict.fromkeys("abc", ec.Real(0, 1))
    return ec.Study(partial(_wave, points), priors, {"y": target}, progress=False)


CASES = {
    "series_1000": (partial(_long, ec.Series, 1000), 200),
    "series_10000": (partial(_long, ec.Series, 10_000), 200),
    "counts_1000": (partial(_long, ec.Counts, 1000), 200),
    "counts_10000": (partial(_long, ec.Counts, 10_000), 200),
    "15_parameters_200": (partial(MANY["curved"].study, 1), 200),
    "15_parameters_2000": (partial(MANY["curved"].study, 1), 2000),
    "40_parameters": (partial(MANY["moments_40"].study, 1), 400),
    "100_parameters": (partial(MANY["moments_100"].study, 1), 1000),
}


def measure(name: str) -> dict[str, float]:
    make, budget = CASES[name]
    study, start = make(), time.process_time()
    ess = study.calibrate(budget).posterior.ess
    seconds = time.process_time() - start - study.runs.info["seconds"].sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kB
    return {"runs": budget, "seconds": seconds, "peak MB": peak, "ess": ess}


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        show("Own time and peak memory", pd.DataFrame(pool.map(measure, names), names))
