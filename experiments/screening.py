"""How fast candidates are screened, beside GPyTorch and scikit-learn, and in how much memory.

    python -m experiments.screening [CANDIDATES_FOR_THE_MEMORY_TEST]

Run it on an idle machine: threads that share a core spin, and the last table then means nothing.
It needs 2 GB free, since ten million candidates themselves take 800 MB.
"""

import os
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import psutil
import sklearn
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from threadpoolctl import threadpool_limits

import emucal as ec
from emucal.emulators.gp import GP, Hyperparameters
from experiments.common import show

TRAINING, INPUTS, CANDIDATES, REPEATS = 300, 10, 16_384, 7
CHUNKS = (128, 256, 512, 1024, 2048, 4096, 16_384)
NAMES = [f"x{i}" for i in range(INPUTS)]
HYPER = Hyperparameters(np.linspace(0.6, 2, INPUTS), variance=1.5, noise=0.01)

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the mean and the variance


def response(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x) @ np.linspace(1, 0.3, INPUTS)


def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
    x = np.array([params[name] for name in NAMES])
    return {"y": np.random.default_rng(seed).normal(float(response(x)), 0.1)}


class TorchGP(gpytorch.models.ExactGP):
    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        matern = gpytorch.kernels.MaternKernel(nu=2.5, ard_num_dims=INPUTS)
        self.kernel = gpytorch.kernels.ScaleKernel(matern).double()
        matern.lengthscale = torch.tensor(HYPER.lengthscales)
        self.kernel.outputscale = torch.tensor(HYPER.variance, dtype=torch.float64)
        likelihood.noise = torch.tensor(HYPER.noise, dtype=torch.float64)
        self.eval()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # At this size fast_pred_var caches an exact Cholesky factor, so it costs no accuracy.
        with torch.no_grad(), gpytorch.settings.fast_pred_var(), gpytorch.settings.debug(False):
            prediction = self(torch.from_numpy(x))
            return prediction.mean.numpy(), prediction.variance.numpy()


def scikit_learn(x: np.ndarray, y: np.ndarray) -> Predictor:
    kernel = ConstantKernel(HYPER.variance) * Matern(HYPER.lengthscales, nu=2.5)
    model = GaussianProcessRegressor(kernel, alpha=HYPER.noise, optimizer=None).fit(x, y)

    def predict(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with sklearn.config_context(assume_finite=True):
            mean, sd = model.predict(candidates, return_std=True)
        return mean, sd**2

    return predict


@contextmanager
def threads(n: int) -> Iterator[None]:
    torch.set_num_threads(n)
    with threadpool_limits(n):
        yield


def rate(function: Callable[[np.ndarray], object], x: np.ndarray, chunk: int) -> float:
    start = time.perf_counter()
    for first in range(0, len(x), chunk):
        function(x[first : first + chunk])
    return len(x) / (time.perf_counter() - start)


def best_chunk(function: Callable[[np.ndarray], object], x: np.ndarray) -> int:
    tries = [(rate(function, x[: max(chunk, 2048)], chunk), chunk) for chunk in 3 * CHUNKS]
    return max(tries)[1]


def race(entrants: dict[str, Callable], x: np.ndarray) -> pd.DataFrame:
    """Candidates a second, each at its best chunk size. Taking turns shares out any other load."""
    best = {name: best_chunk(f, x) for name, f in entrants.items()}
    rates = pd.DataFrame(
        [{name: rate(f, x, best[name]) for name, f in entrants.items()} for _ in range(REPEATS)]
    )
    table = rates.agg(["median", "min", "max"]).T.round().astype(int).assign(chunk=best)
    peer = table.loc[["GPyTorch", "scikit-learn"], "median"].max()
    return table.assign(**{"times the faster peer": table["median"] / peer})


def arithmetic_limit() -> float:
    """Candidates a second, if an exact variance's n² operations were all, at BLAS's best pace."""
    square = np.ones((1024, 1024))
    rows = max(rate(partial(np.dot, square), square, len(square)) for _ in range(REPEATS))
    return 2 * square.size * rows / TRAINING**2


def screen_many(region: ec.Region, n: int) -> pd.Series:
    frame = pd.DataFrame(np.random.default_rng(2).random((n, INPUTS)), columns=NAMES, copy=False)
    # Numpy reports its arrays to tracemalloc, which sees every peak, however brief.
    process = psutil.Process()
    before = process.memory_info().rss
    tracemalloc.start()
    inside = region.contains(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return pd.Series(
        {
            "share inside": inside.mean(),
            "peak allocated, MB (target: under 500)": peak / 1e6,
            "resident growth afterwards, MB": (process.memory_info().rss - before) / 1e6,
        }
    )


def main(many: int = 10_000_000) -> None:
    rng = np.random.default_rng(1)
    x, candidates = rng.random((TRAINING, INPUTS)), rng.random((CANDIDATES, INPUTS))
    y = rng.normal(response(x) - response(x).mean(), 0.1)
    gp = GP(x, y, HYPER)
    peers = {"GPyTorch": TorchGP(x, y).predict, "scikit-learn": scikit_learn(x, y)}
    for name, predict in peers.items():
        gap = np.abs(np.subtract(predict(candidates[:2000]), gp.predict(candidates[:2000]))).max()
        print(f"Largest gap from {name} in a mean or a variance: {gap:.1e}")
        if not gap < 1e-6:
            raise SystemExit("The predictions disagree, so their speeds cannot be compared.")

    parameters = dict.fromkeys(NAMES, ec.Real(0, 1))
    study = ec.Study(simulate, parameters, {"y": ec.Value(5.5, sd=0.1)}, seed=1, progress=False)
    region = study.history_match(TRAINING)
    print(f"For Region.contains: {len(study.runs)} runs of one noisy output gave {region}")
    entrants = {
        **peers,
        "GP.predict": gp.predict,
        "GP.mean (no variance)": gp.mean,
        "Region.contains (every wave)": lambda x: region.contains(pd.DataFrame(x, columns=NAMES)),
    }
    with threads(1):
        show("Candidates a second on one thread (target: 6 times)", race(entrants, candidates), 3)
        print(
            f"This core's arithmetic allows an exact variance {arithmetic_limit():,.0f} a second."
        )
        show(f"Region.contains on {many:,} candidates", screen_many(region, many), 3)
    cores = os.cpu_count() or 1
    with threads(cores):
        table = race({**peers, "GP.predict": gp.predict}, candidates)
        show(f"Candidates a second on {cores} threads", table, 3)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
