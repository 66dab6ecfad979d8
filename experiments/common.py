"""What the experiments share: running seeds side by side, timing, and weighted statistics."""

import os
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import emucal as ec

BIRDS_PARAMETERS = {"scouting": ec.Real(0, 0.5), "survival": ec.Real(0.95, 1)}
BIRDS_TARGETS = {
    "abundance": ec.Interval(115, 135),
    "variation": ec.Interval(10, 15),
    "vacancy": ec.Interval(15, 30),
}


def each(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """`function` of every case, one process a core, or EMUCAL_JOBS processes."""
    jobs = int(os.environ.get("EMUCAL_JOBS", os.cpu_count() or 1))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(jobs, get_context("spawn"), initializer=_quiet) as pool:
        return list(pool.map(function, cases))


def _quiet() -> None:
    warnings.filterwarnings("ignore", "The posterior")  # the tables show its findings


def birds(seed: int, targets: dict[str, Any] = BIRDS_TARGETS, simulator: Any = None) -> ec.Study:
    from models.birds.model import simulate

    return ec.Study(simulator or simulate, BIRDS_PARAMETERS, targets, seed=seed, progress=False)


def timed(study: ec.Study, call: Callable[[], Any]) -> tuple[Any, float]:
    """What `call` returns, and the seconds that it spent outside the simulator."""
    start, before = time.perf_counter(), study.runs.info["seconds"].sum()
    result = call()
    return result, time.perf_counter() - start - (study.runs.info["seconds"].sum() - before)


class Absent(SystemExit):
    """A file of reference data is missing. Unless it is caught, the script ends with why."""


def reference_data(name: str) -> Path:
    path = Path(os.environ.get("EMUCAL_REFERENCE_DATA", "../shared/data")) / name
    if not path.exists():
        raise Absent(f"Skipped: {name} is absent. Set EMUCAL_REFERENCE_DATA to its folder.")
    return path


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 4) -> None:
    print(f"\n{title}\n{table.to_string(float_format=lambda x: f'{x:.{digits}g}')}")


def agreement(posteriors: list[ec.Posterior], reference: pd.DataFrame) -> pd.DataFrame:
    """Pooled statistics beside the reference's, with their gap in Monte Carlo standard errors.

    For targets that accept or reject.
    """
    particles = pd.concat([posterior.particles for posterior in posteriors])
    weights = np.concatenate([posterior.weights * posterior.ess for posterior in posteriors])
    weights /= weights.sum()
    # The error is judged under the reference, whose tails are there even if ours are not. That
    # needs the weight that a match at each reference draw would have had: the nearest run's.
    would_weigh = 0.0
    for posterior in posteriors:
        runs, log_ratio = posterior._measured, posterior._sample.log_ratio
        space = posterior._problem.space
        unit = space.positions(reference).std(axis=0)
        _, nearest = KDTree(runs.positions / unit).query(space.positions(reference) / unit)
        total = np.exp(log_ratio[np.isin(runs.ids, posterior.particles.index)]).sum()
        would_weigh += posterior.ess**2 * np.exp(log_ratio[nearest]) / total
    would_weigh /= sum(posterior.ess for posterior in posteriors) ** 2
    rows = {}
    for name, exact in reference.items():
        centre = exact.mean()
        statistics: dict[str, Callable[[Any], Any]] = {
            "mean": lambda x: x,
            "variance": lambda x, centre=centre: (x - centre) ** 2,
        }
        for level in (0.025, 0.5, 0.975):
            at = exact.quantile(level)
            statistics[f"mass below {level:.1%}"] = lambda x, at=at: x <= at
        for label, statistic in statistics.items():
            ours, theirs = (statistic(x).to_numpy(float) for x in (particles[name], exact))
            estimate = weights @ ours
            error = np.sqrt(
                np.mean((would_weigh + 1 / len(theirs)) * (theirs - theirs.mean()) ** 2)
            )
            rows[name, label] = [estimate, theirs.mean(), (estimate - theirs.mean()) / error]
    return pd.DataFrame(rows, index=["pooled", "reference", "z"]).T
