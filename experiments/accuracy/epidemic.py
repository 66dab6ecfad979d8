"""A stochastic SEIR epidemic seen through 16 noisy weekly counts, solved by a particle filter."""

import math

import numpy as np
from numba import njit

import emucal as ec
from experiments.accuracy.problem import Params, Problem
from experiments.accuracy.sampler import Importance

PEOPLE, WEEKS = 50_000, 16
DISPERSION = 20.0  # of the negative binomial reports
BACKGROUND = 0.5  # false reports a week
PARTICLES = 60
PARAMETERS = {
    "r0": ec.Real(1.1, 4),
    "latent_days": ec.Real(1.5, 8),
    "infectious_days": ec.Real(2, 10),
    "reported": ec.Real(0.03, 0.8, log=True),
    "imported": ec.Real(2, 200, log=True),
}
TRUTH = {"r0": 2.1, "latent_days": 3.5, "infectious_days": 5, "reported": 0.2, "imported": 25}


@njit(cache=True)
def _start(theta: np.ndarray, rng: np.random.Generator, people: int = PEOPLE) -> np.ndarray:
    """The numbers of susceptible, exposed and infectious people."""
    imported = rng.poisson(theta[4])
    return np.array([people - imported, imported, 0])


@njit(cache=True)
def _week(
    state: np.ndarray, theta: np.ndarray, rng: np.random.Generator, people: int = PEOPLE
) -> float:
    """Move `state` on by seven days, and give the expected number of reports."""
    r0, latent, infectious, reported = theta[0], theta[1], theta[2], theta[3]
    s, e, i, onsets = state[0], state[1], state[2], 0
    for _ in range(7):
        infected = min(s, rng.poisson(r0 / infectious * i * s / people))
        ill = min(e, rng.poisson(e / latent))
        recovered = min(i, rng.poisson(i / infectious))
        s, e, i, onsets = s - infected, e + infected - ill, i + ill - recovered, onsets + ill
    state[0], state[1], state[2] = s, e, i
    return reported * onsets + BACKGROUND


def expected_reports(params: Params, rng: np.random.Generator, people: int = PEOPLE) -> np.ndarray:
    theta = np.array([params[name] for name in PARAMETERS], dtype=float)
    state = _start(theta, rng, people)
    return np.array([_week(state, theta, rng, people) for _ in range(WEEKS)])


def simulate(params: Params, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    means = expected_reports(params, rng)
    return {"cases": rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))}


@njit(cache=True)
def _filter(theta: np.ndarray, cases: np.ndarray, rng: np.random.Generator) -> float:
    """The log of an unbiased estimate of the likelihood, up to a constant."""
    states, logs, total = np.empty((PARTICLES, 3), np.int64), np.empty(PARTICLES), 0.0
    for j in range(PARTICLES):
        states[j] = _start(theta, rng)
    for count in cases:
        for j in range(PARTICLES):
            mean = _week(states[j], theta, rng)
            logs[j] = count * math.log(mean) - (count + DISPERSION) * math.log(mean + DISPERSION)
        sums = np.exp(logs - logs.max()).cumsum()
        total += logs.max() + math.log(sums[-1])
        levels = (np.arange(PARTICLES) + rng.random()) / PARTICLES * sums[-1]
        states = states[np.searchsorted(sums, levels)]
    return total


def _log_likelihood(params: Params) -> np.ndarray:
    thetas = np.column_stack([params[name] for name in PARAMETERS])
    rng = np.random.default_rng(thetas[0].view(np.uint64))  # fresh noise for every batch
    return np.array([_filter(theta, CASES, rng) for theta in thetas])


CASES = simulate(TRUTH, 1)["cases"]
EPIDEMIC = Problem(
    "epidemic",
    PARAMETERS,
    simulate,
    {"cases": ec.Series(CASES)},
    Importance(_log_likelihood, batch=4000, ess=5000, components=4),
)
