"""Runs of uneven length on many workers, with `overlap` and in batches.

    python -m experiments.overlap clock [SEEDS] [PROBLEM ...]
    python -m experiments.overlap sleeps

Run times are log-normal with an sd of 0.5 in logs, and triple along the first parameter's prior.
`clock` simulates 64 workers and leaves out the planning. `sleeps` really waits, on 48 threads and
on a local Dask cluster.
"""

import argparse
import heapq
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.measure import error
from experiments.accuracy.trial import PROBLEMS
from experiments.common import each, show

WORKERS, THREADS, BUDGET, SLEEP = 64, 48, 400, 4.0


def duration(name: str, prior: ec.Real, params: dict[str, Any], seed: int) -> float:
    along = (params[name] - prior.low) / (prior.high - prior.low)
    return 3 ** (along - 0.5) * np.random.default_rng([1, seed]).lognormal(0, 0.5)


def on_a_clock(case: tuple[str, int, bool]) -> dict[str, Any]:
    name, seed, overlap = case
    problem = PROBLEMS[name]
    takes = partial(duration, *next(iter(problem.parameters.items())))
    options = {"seed": seed, "batch_size": WORKERS, "overlap": overlap}
    study = ec.Study(None, problem.parameters, problem.targets, **options)
    now, last_start, spans, running, started = 0.0, 0.0, [], [], set()
    while waiting := study.ask(BUDGET):
        for run in [run for run in waiting if run.id not in started][: WORKERS - len(running)]:
            end, last_start = now + takes(run.params, run.seed), now
            heapq.heappush(running, (end, run.id, run))
            started.add(run.id)
            spans.append((now, end))
        now, _, run = heapq.heappop(running)
        study.tell(run.id, problem.simulate(run.params, run.seed))
    posterior = study.result.posterior
    row = {
        "error": error(
            problem.scaled(posterior.particles), posterior.weights, problem.scaled(problem.exact())
        ),
        "ess": posterior.ess,
        "time": now,
        "busy": np.diff(spans).sum() / (WORKERS * now),
        "until the last start": np.diff(np.minimum(spans, last_start)).sum() / WORKERS / last_start,
    }
    print(*case, *(f"{key} {value:.3g}" for key, value in row.items()), flush=True)
    return {"problem": name, "overlap": overlap} | row


@contextmanager
def dask_threads() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    size = {"n_workers": 2, "threads_per_worker": THREADS // 2}
    with (
        LocalCluster(**size, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def with_sleeps() -> pd.DataFrame:
    problem, rows = PROBLEMS["stated"], []
    model, takes = problem.simulate, partial(duration, *next(iter(problem.parameters.items())))

    def simulate(params: dict[str, Any], seed: int) -> dict[str, Any]:
        time.sleep(SLEEP * takes(params, seed))
        return model(params, seed)

    pools = {"threads": partial(ThreadPoolExecutor, THREADS), "Dask": dask_threads}
    for kind, pool in pools.items():
        with pool() as executor:
            for overlap in (False, True):
                options = {"batch_size": THREADS, "overlap": overlap, "progress": False}
                study = ec.Study(
                    simulate, problem.parameters, problem.targets, executor=executor, **options
                )
                start = time.perf_counter()
                study.calibrate(BUDGET)
                rows.append({"on": kind, "overlap": overlap, "s": time.perf_counter() - start})
    table = pd.DataFrame(rows).pivot(index="on", columns="overlap", values="s")
    return table.assign(ratio=table[True] / table[False])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("how", choices=["clock", "sleeps"])
    parser.add_argument("seeds", nargs="?", type=int, default=5)
    parser.add_argument("problems", nargs="*", default=["stated", "ridge", "epidemic"])
    args = parser.parse_args()
    if args.how == "sleeps":
        show("Seconds without overlap and with it", with_sleeps(), 3)
    else:
        cases = product(args.problems, range(1, args.seeds + 1), (False, True))
        rows = pd.DataFrame(each(on_a_clock, cases))
        show(f"Means of {args.seeds} seeds", rows.groupby(["problem", "overlap"]).mean(), 3)
