"""Six tasks of the sbibm benchmark (Lueckmann et al. 2021), written from their descriptions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import odeint

import emucal as ec

Rng = np.random.Generator


def two_moons(theta: np.ndarray, rng: Rng) -> np.ndarray:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    moon = np.array([radius * np.cos(angle) + 0.25, radius * np.sin(angle)])
    return moon + np.array([-abs(theta[0] + theta[1]), theta[1] - theta[0]]) / np.sqrt(2)


def gaussian_mixture(theta: np.ndarray, rng: Rng) -> np.ndarray:
    return rng.normal(theta, rng.choice([1, 0.1]))


def gaussian_linear_uniform(theta: np.ndarray, rng: Rng) -> np.ndarray:
    return rng.normal(theta, np.sqrt(0.1))


def sir(theta: np.ndarray, rng: Rng) -> np.ndarray:
    def change(state: np.ndarray, _: float) -> list[float]:
        infections = theta[0] * state[0] * state[1]
        return [-infections, infections - theta[1] * state[1]]

    infected = odeint(change, [1 - 1e-6, 1e-6], 17.0 * np.arange(10), atol=1e-12)[:, 1]
    return rng.binomial(1000, infected.clip(0, 1))


def slcp(theta: np.ndarray, rng: Rng) -> np.ndarray:
    z, rho = rng.standard_normal((4, 2)), np.tanh(theta[4])
    z[:, 1] = rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]
    return (theta[:2] + theta[2:4] ** 2 * z).ravel()


def lotka_volterra(theta: np.ndarray, rng: Rng) -> np.ndarray:
    def change(logs: np.ndarray, _: float) -> list[float]:
        prey, predators = np.exp(logs)
        return [theta[0] - theta[1] * predators, theta[3] * prey - theta[2]]

    logs = odeint(change, np.log([30.0, 1.0]), 2.1 * np.arange(10), mxstep=5000)
    return np.exp(rng.normal(logs.T.ravel(), 0.1))


def lognormal(log_median: float, sd: float) -> Any:
    return stats.lognorm(sd, scale=np.exp(log_median))


PRIORS: dict[Callable[[np.ndarray, Rng], np.ndarray], list[Any]] = {
    two_moons: [ec.Real(-1, 1)] * 2,
    gaussian_mixture: [ec.Real(-10, 10)] * 2,
    gaussian_linear_uniform: [ec.Real(-1, 1)] * 10,
    sir: [lognormal(np.log(0.4), 0.5), lognormal(np.log(0.125), 0.2)],
    slcp: [ec.Real(-3, 3)] * 5,
    lotka_volterra: [lognormal(-0.125, 0.5), lognormal(-3, 0.5)] * 2,
}
TASKS = {task.__name__: task for task in PRIORS}


def study(name: str, observed: np.ndarray, seed: int, **options: Any) -> ec.Study:
    """A task's data are a Series if they run over time, and Values if not. No error is stated."""
    task = TASKS[name]
    parameters = {f"parameter_{i + 1}": prior for i, prior in enumerate(PRIORS[task])}
    targets: dict[str, Any] = {f"data_{i + 1:02}": ec.Value(y) for i, y in enumerate(observed)}
    outputs = list(targets)
    if task in (sir, lotka_volterra):
        targets = {"data": ec.Series(observed)}

    def simulate(params: dict[str, float], seed: int) -> dict[str, Any]:
        data = task(np.array([params[name] for name in parameters]), np.random.default_rng(seed))
        return {"data": data, **dict(zip(outputs, data, strict=True))}

    return ec.Study(simulate, parameters, targets, seed=seed, progress=False, **options)
