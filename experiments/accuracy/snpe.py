"""The neural baseline: sequential neural posterior estimation by `sbi` (pip install sbi).

It is sbi 0.28's `NPE` in the multi-round loop of its documentation, with the defaults: a masked
autoregressive flow, the atomic loss with 10 atoms, standardised inputs, and early stopping on a
tenth of the runs. Only the training batch differs: an eighth of the budget, as the default of 200
is one step an epoch. In a trial on three problems that did better than the default, and much better
than a neural spline flow. The budget is split evenly over rounds of at least 100 runs, four at
most. Every run counts, and none is discarded.

- Parameters are normal scores of the priors' unit cube, so no mass can leak out of the prior.
- A stated error is added to the output as noise, which gives the same exact posterior.
- An interval's output is its signed gap to the interval, and the observation is a gap of 0,
  which also gives the same exact posterior.
- Counts are given as log(1 + count).
"""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import numpy as np
import pandas as pd
import torch
from sbi.inference import NPE
from scipy.special import ndtr

import emucal as ec
from experiments.accuracy.problem import DRAWS, Problem, from_unit


class _NoTracker:
    """In place of sbi's own, which writes a folder of logs."""

    log_dir = None

    def __getattr__(self, name: str) -> Any:
        return lambda *args, **kwargs: None


def draws(problem: Problem, budget: int, seed: int) -> pd.DataFrame:
    torch.manual_seed(seed)
    rng, size = np.random.default_rng(seed), len(problem.parameters)
    prior = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))
    inference = NPE(prior, tracker=_NoTracker(), show_progress_bars=False)
    proposal, rounds = prior, int(np.clip(budget // 100, 1, 4))
    quiet = io.StringIO()
    with redirect_stdout(quiet), redirect_stderr(quiet), warnings.catch_warnings(action="ignore"):
        for batch in np.array_split(range(budget), rounds):
            theta = proposal.sample((len(batch),))
            records = from_unit(problem.parameters, ndtr(theta.double().numpy())).to_dict("records")
            runs = [problem.simulate(params, int(rng.integers(2**31))) for params in records]
            pairs = [_features(problem, outputs, rng) for outputs in runs]
            x, observed = torch.tensor(np.array(pairs), dtype=torch.float32).unbind(1)
            inference.append_simulations(theta, x, proposal=proposal)
            inference.train(training_batch_size=budget // 8)
            proposal = inference.build_posterior().set_default_x(observed[0])
        theta = proposal.sample((DRAWS,))
    return from_unit(problem.parameters, ndtr(theta.double().numpy()))


def _features(problem: Problem, outputs: dict[str, Any], rng: np.random.Generator) -> np.ndarray:
    """Two rows: what the network sees of a run, and of the observation."""
    pairs = []
    for name, target in problem.targets.items():
        y = np.atleast_1d(outputs[name])
        if isinstance(target, ec.Interval):
            y = rng.normal(y, target.discrepancy)
            pairs.append([y - np.clip(y, target.low, target.high), [0]])
            continue
        observed = target.values if isinstance(target, ec.Series) else [target.value]
        sd = np.hypot(target.sd, target.discrepancy)
        counts = y.dtype.kind == "i" and not np.any(sd)
        pairs.append(np.log1p([y, observed]) if counts else [rng.normal(y, sd), observed])
    return np.hstack(pairs)
