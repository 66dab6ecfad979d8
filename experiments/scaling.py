"""How the library's own time grows with the budget and with the length of a series.

    python -m experiments.scaling [BUDGET LENGTH SERIES_BUDGET]

Own time is this process's CPU time outside the simulator, with the study kept in a file.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import emucal as ec
from experiments.common import show

PARAMETERS = dict.fromkeys("abc", ec.Real(0, 1))
TRUTH = {"a": 0.6, "b": 0.4, "c": 0.3}
SD = 0.05  # of the noise, and of the observation error
MEMORY = 0.05  # the share of a series over which its noise stays correlated

Problem = tuple[Callable[[dict[str, float], int], dict[str, Any]], dict[str, Any]]


def three_numbers(params: dict[str, float], seed: int) -> dict[str, float]:
    a, b, c = (params[name] for name in "abc")
    noisy = np.random.default_rng(seed).normal([a + b**2, np.sin(3 * b) * a, c + a * b], SD)
    return dict(zip("uvw", noisy, strict=True))


def curve(length: int, params: dict[str, float], seed: int) -> dict[str, np.ndarray]:
    """A trend, a season and a pulse, with AR(1) noise. A longer one is the same, sampled finer."""
    t, memory = np.linspace(0, 1, length), np.exp(-1 / (MEMORY * length))
    shocks = np.random.default_rng(seed).normal(0, SD, length)
    shocks[1:] *= np.sqrt(1 - memory**2)
    pulse = np.exp(-(((t - 0.2 - 0.6 * params["c"]) / 0.2) ** 2))
    mean = params["a"] * t + params["b"] * np.sin(4 * np.pi * t) + pulse
    return {"y": mean + lfilter([1], [1, -memory], shocks)}


def ten_points(length: int, params: dict[str, float], seed: int) -> dict[str, float]:
    y = curve(length, params, seed)["y"]
    return {f"y{i}": y[i] for i in np.linspace(0, length - 1, 10).astype(int)}


def values(simulator: Callable[..., dict[str, float]]) -> Problem:
    return simulator, {name: ec.Value(y, sd=SD) for name, y in simulator(TRUTH, 0).items()}


def series(length: int) -> Problem:
    observed = curve(length, TRUTH, 0)["y"] + np.random.default_rng(1).normal(0, SD, length)
    return partial(curve, length), {"y": ec.Series(observed, sd=SD)}


def measure(problem: Problem, budget: int) -> dict[str, float]:
    simulator, targets = problem
    inside = 0.0

    def clocked(params: dict[str, float], seed: int) -> dict[str, Any]:
        nonlocal inside
        start = time.process_time()
        outputs = simulator(params, seed)
        inside += time.process_time() - start
        return outputs

    with TemporaryDirectory() as folder:
        start = time.process_time()
        path = f"{folder}/study.emucal"
        study = ec.Study(clocked, PARAMETERS, targets, path=path, seed=1, progress=False)
        posterior = study.calibrate(budget).posterior
        seconds = time.process_time() - start - inside
        # Speed means nothing if the study stopped early or missed the answer.
        error = (posterior.summary()["mean"] - pd.Series(TRUTH)).abs().max()
        return {"seconds": seconds, "runs": len(study.runs), "ess": posterior.ess, "error": error}


def main(budget: int = 1000, length: int = 365, series_budget: int = 500) -> None:
    measure(values(three_numbers), 100)  # pays for importing torch, and for every first call
    cases = {
        f"budget {budget:,}": (values(three_numbers), budget),
        f"budget {10 * budget:,}": (values(three_numbers), 10 * budget),
        f"series of {length:,}": (series(length), series_budget),
        f"series of {10 * length:,}": (series(10 * length), series_budget),
        "10 values": (values(partial(ten_points, length)), series_budget),
    }
    table = pd.DataFrame([measure(*case) for case in cases.values()], index=list(cases))
    show("The library's own time, and the largest error of a posterior mean", table, 3)
    small, large, short, long, ten = table["seconds"]
    ratios = {
        "ten times the budget": [large / small, "at most 12"],
        "ten times the length": [long / short, "at most 12"],
        f"series of {length:,} over 10 values": [short / ten, "about 1"],
    }
    show("Ratios", pd.DataFrame.from_dict(ratios, "index", columns=["ratio", "target"]), 3)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
