"""The share of the time that 16 workers are busy with a simulator that sleeps for 5 s.

python -m experiments.busy
"""

import os
import time

import numpy as np

import emucal as ec

WORKERS, BUDGET, SECONDS = 16, 1000, 5.0


def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
    time.sleep(SECONDS)
    noise = np.random.default_rng(seed).normal(0, 0.05, 2)
    return {
        "sum": params["a"] + params["b"] + noise[0],
        "product": np.prod([*params.values()]) + noise[1],
    }


def main() -> None:
    study = ec.Study(
        simulate,
        {"a": ec.Real(0, 1), "b": ec.Real(0, 2)},
        {"sum": ec.Value(1.5, sd=0.05), "product": ec.Value(0.36, sd=0.05)},
        seed=1,
        workers=WORKERS,
        batch_size=WORKERS,
        progress=False,
    )
    start = time.perf_counter()
    study.calibrate(BUDGET)
    wall = time.perf_counter() - start
    info = study.runs.info
    print(info.groupby("stage", sort=False).size().to_string())
    print(f"{len(info)} runs in {wall:.0f} s on {os.cpu_count()} cores, start-up included")
    print(f"Busy: {info['seconds'].sum() / (WORKERS * wall):.1%} (target 85%)")


if __name__ == "__main__":
    main()
