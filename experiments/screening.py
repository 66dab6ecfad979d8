"""How fast candidates are screened, beside GPyTorch and scikit-learn, and in how much memory.

    python -m experiments.screening [CANDIDATES_FOR_THE_MEMORY_TEST]

Everything runs on one thread, as the library does, and is timed by processor time.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import psutil
import sklearn
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern
from threadpoolctl import threadpool_limits

import emucal as ec
from emucal.emulators.emulator_set import fit_emulators
from emucal.emulators.regression import Kernel, Regression
from emucal.matching.implausibility import Screen
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.space import Space
from experiments.common import show

TRAINING, INPUTS, CANDIDATES, REPEATS = 300, 10, 16_384, 5
CHUNKS = (128, 256, 512, 1024, 2048, 4096, 16_384)
NAMES = [f"x{i}" for i in range(INPUTS)]
KERNEL, NOISE = Kernel(np.linspace(0.6, 2, INPUTS), np.full(INPUTS, 0.1), variance=1.5), 0.01
PARAMETERS = dict.fromkeys(NAMES, ec.Real(0, 1))
# The targets run from the middle of the response (mean 4.6, sd 0.6) to its tail.
TARGETS, CUTOFF = (4.6, 5.5, 6.0), 3.0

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
        scaled = gpytorch.kernels.ScaleKernel(matern).double()
        trend = gpytorch.kernels.LinearKernel().double()
        constant = gpytorch.kernels.ConstantKernel().double()
        trend.variance = torch.tensor(KERNEL.slopes[0])
        constant.constant = torch.tensor(1.0, dtype=torch.float64)
        self.kernel = scaled + trend + constant
        matern.lengthscale = torch.tensor(KERNEL.lengthscales)
        scaled.outputscale = torch.tensor(KERNEL.variance, dtype=torch.float64)
        likelihood.noise = torch.tensor(NOISE, dtype=torch.float64)
        self.eval()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # At this size fast_pred_var caches an exact Cholesky factor, so it costs no accuracy.
        with torch.no_grad(), gpytorch.settings.fast_pred_var(), gpytorch.settings.debug(False):
            prediction = self(torch.from_numpy(x))
            return prediction.mean.numpy(), prediction.variance.numpy()


def scikit_learn(x: np.ndarray, y: np.ndarray) -> Predictor:
    kernel = ConstantKernel(KERNEL.variance) * Matern(KERNEL.lengthscales, nu=2.5)
    kernel += ConstantKernel(KERNEL.slopes[0]) * DotProduct(KERNEL.slopes[0] ** -0.5)
    model = GaussianProcessRegressor(kernel, alpha=NOISE, optimizer=None).fit(x, y)

    def predict(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with sklearn.config_context(assume_finite=True):
            mean, sd = model.predict(candidates, return_std=True)
        return mean, sd**2

    return predict


def screens(x: np.ndarray, rng: np.random.Generator) -> dict[str, Screen]:
    """One emulator each, fitted as in a wave."""
    found = {}
    for kind, sd in (("noisy", 0.1), ("deterministic", 0.0)):
        runs = MeasuredRuns(np.arange(len(x)), x, rng.normal(response(x), sd)[:, None])
        for target in TARGETS:
            problem = Problem(Space(PARAMETERS), {"y": ec.Value(target, sd=0.1)})
            found[f"{kind}, target {target}"] = Screen.of(fit_emulators(problem, runs), CUTOFF)
    return found


def rate(function: Callable[[np.ndarray], object], x: np.ndarray, chunk: int) -> float:
    start = time.process_time()
    for first in range(0, len(x), chunk):
        function(x[first : first + chunk])
    return len(x) / (time.process_time() - start)


def best_chunk(function: Callable[[np.ndarray], object], x: np.ndarray) -> int:
    rates: dict[int, float] = {}
    for chunk in CHUNKS:
        rates[chunk] = max(rate(function, x[: max(chunk, 2048)], chunk) for _ in range(2))
        # Once chunks outgrow the cache, larger ones only take longer and fill the memory.
        if rates[chunk] < 0.6 * max(rates.values()):
            break
    return max(rates, key=rates.__getitem__)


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
    # Overlapping windows on one stream are uniform candidates in a tenth of the memory.
    stream = np.random.default_rng(2).random(n + INPUTS - 1)
    windows = np.lib.stride_tricks.sliding_window_view(stream, INPUTS)
    frame = pd.DataFrame(windows, columns=NAMES, copy=False)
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
    regression = Regression(KERNEL, x, y, np.full(TRAINING, NOISE))
    ours = partial(regression.predict, with_variance=True)
    peers = {"GPyTorch": TorchGP(x, y).predict, "scikit-learn": scikit_learn(x, y)}
    for name, predict in peers.items():
        gap = np.abs(np.subtract(predict(candidates[:2000]), ours(candidates[:2000]))).max()
        print(f"Largest gap from {name} in a mean or a variance: {gap:.1e}")
        if not gap < 1e-6:
            raise SystemExit("The predictions disagree, so their speeds cannot be compared.")

    entrants: dict[str, Callable] = {**peers, "Regression": ours, "its mean": regression.predict}
    for name, screen in screens(x, rng).items():
        passed = screen.passes(candidates, CUTOFF)
        label = f"Screen.passes: {name}, {passed.mean():.0%} survive"
        entrants[label] = partial(screen.passes, bound=CUTOFF)

    study = ec.Study(simulate, PARAMETERS, {"y": ec.Value(5.5, sd=0.1)}, seed=1, progress=False)
    region = study.history_match(TRAINING)
    print(f"For Region.contains: {len(study.runs)} runs of one noisy output gave {region}")
    entrants["Region.contains (every wave)"] = lambda x: region.contains(
        pd.DataFrame(x, columns=NAMES)
    )
    show("Candidates a second (target for screening: 6 times)", race(entrants, candidates), 3)
    print(f"This core's arithmetic allows an exact variance {arithmetic_limit():,.0f} a second.")
    show(f"Region.contains on {many:,} candidates", screen_many(region, many), 3)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
