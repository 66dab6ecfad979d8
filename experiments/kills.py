"""Kills a calibration with overlap 30 times, at random. Is any stored run lost or made again?

python -m experiments.kills
"""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import emucal as ec

KILLS, BUDGET, WORKERS = 30, 500, 12
PRIORS, TARGETS = {"x": ec.Real(0, 1)}, {"y": ec.Value(0.5, sd=0.1)}


def calibrate(folder: Path) -> None:
    def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
        with (folder / "started").open("a") as log:
            log.write(f"{params['x']!r},{seed}\n")
        rng = np.random.default_rng(seed)
        time.sleep(0.3 * rng.lognormal(0, 0.5))
        return {"y": params["x"] + rng.normal(0, 0.05)}

    with ThreadPoolExecutor(WORKERS) as pool:
        options = {"executor": pool, "overlap": True, "progress": False}
        ec.Study(simulate, PRIORS, TARGETS, path=folder / "study", **options).calibrate(BUDGET)


def stored(folder: Path) -> dict[int, str]:
    runs = ec.Study.open(folder / "study").runs
    seeds = runs.info["seed"]
    return {i: f"{x!r},{seeds[i]}" for i, x in runs.parameters["x"].items()}


def main(folder: Path) -> None:
    rng, before, lost, remade, kills = np.random.default_rng(0), {}, 0, 0, 0
    # So that the forks need import nothing.
    ec.Study(lambda p, seed: {"y": p["x"]}, PRIORS, TARGETS, progress=False).calibrate(20)
    while True:
        (log := folder / "started").write_text("")
        (process := get_context("fork").Process(target=calibrate, args=(folder,))).start()
        while process.is_alive() and not log.stat().st_size:
            time.sleep(0.01)
        process.join(rng.uniform(0, 0.9) if kills < KILLS else None)
        if killed := process.is_alive():
            os.kill(process.pid, signal.SIGKILL)
            process.join()
        remade += len(set(log.read_text().split()) & set(before.values()))
        lost += len(before.items() - (before := stored(folder)).items())
        kills += killed
        if not killed:
            break
    study = ec.Study.open(folder / "study")
    print(f"{kills} kills; {len(before)} of {BUDGET} runs stored; {lost} lost")
    print(f"{remade} made again; a check of the seed may be one")
    print(study.posterior.summary(), "\nThe exact mean is 0.5, and the sd 0.112.")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
