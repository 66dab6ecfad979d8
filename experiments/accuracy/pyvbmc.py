"""The peer for deterministic models: variational Bayesian Monte Carlo (pip install pyvbmc).

It is PyVBMC 1.5 with its defaults, and the budget as `max_fun_evals`; it may stop sooner. As its
documentation advises, the plausible box is the middle 68% of each prior. It starts at the medians.

- It is given the exact likelihood of each run, with the errors' sizes integrated out.
- Parameters that are scored in logs are given in logs.
- For a model with noise, it is told the sd of each log likelihood (`specify_target_noise`). That
  comes from the noise's true size, at no cost in runs.
"""

from typing import Any

import numpy as np
import pandas as pd
from pyvbmc import VBMC
from scipy import stats

import emucal as ec
from experiments.accuracy.problem import DRAWS
from experiments.accuracy.real import LYNX_NOISE, RealProblem


def draws(problem: RealProblem, budget: int, seed: int) -> pd.DataFrame:
    rng, noisy = np.random.default_rng(seed), problem.name == "lynx_noisy"
    names = list(problem.parameters)
    laws = [_law(prior) for prior in problem.parameters.values()]
    in_logs = np.isin(names, problem.logs)

    def natural(x: np.ndarray) -> np.ndarray:
        return np.exp(x, out=x.copy(), where=in_logs)

    def quantile(level: float) -> np.ndarray:
        values = np.array([law.ppf(level) for law in laws])
        with np.errstate(divide="ignore"):
            return np.log(values, out=values, where=in_logs)

    def log_joint(x: np.ndarray) -> float | tuple[float, float]:
        x = x.ravel()
        values = natural(x)
        outputs = problem.simulate(dict(zip(names, values, strict=True)), int(rng.integers(2**31)))
        log_prior = sum(law.logpdf(value) for law, value in zip(laws, values, strict=True))
        total = problem.log_likelihood(outputs) + log_prior + x[in_logs].sum()
        return (total, _scatter(problem, outputs, rng)) if noisy else total

    options = {"max_fun_evals": budget, "specify_target_noise": noisy, "display": "off"}
    start_and_bounds = [quantile(level) for level in (0.5, 0, 1, 0.16, 0.84)]
    posterior, _ = VBMC(log_joint, *start_and_bounds, options=options, seed=seed).optimize()
    return pd.DataFrame(natural(posterior.sample(DRAWS)[0]), columns=names)


def _law(prior: Any) -> Any:
    if not isinstance(prior, ec.Real):
        return prior
    low, high = prior.low, prior.high
    return stats.loguniform(low, high) if prior.log else stats.uniform(low, high - low)


def _scatter(problem: RealProblem, outputs: dict[str, Any], rng: np.random.Generator) -> float:
    """The sd of the log likelihood when the model's noise is added to these outputs afresh."""
    again = [
        {name: path * rng.lognormal(0, LYNX_NOISE, len(path)) for name, path in outputs.items()}
        for _ in range(30)
    ]
    return float(np.std([problem.log_likelihood(each) for each in again], ddof=1))
