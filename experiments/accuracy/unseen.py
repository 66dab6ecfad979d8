"""Problems that were held back while the method was tuned. Do not tune on them."""

import numpy as np
from scipy import stats

import emucal as ec
from experiments.accuracy.problem import Params, Problem
from experiments.accuracy.sampler import Importance

_SENSORS = np.array([(x, y) for x in (0.5, 3.5, 6.5, 9.5) for y in (1, 5, 9)])
_APART = np.linalg.norm(_SENSORS[:, None] - _SENSORS, axis=-1)
_WEATHER = 0.08**2 * np.exp(-_APART / 6)


def _log_levels(params: Params) -> np.ndarray:
    """Pollution from two chimneys at twelve sensors."""
    p = {name: np.asarray(value)[..., None] for name, value in params.items()}
    level = p["background"]
    for side in ("west", "east"):
        dx, dy = _SENSORS[:, 0] - p[f"{side}_x"], _SENSORS[:, 1] - p[f"{side}_y"]
        reach = 1 + (dx**2 + dy**2) / p["spread"] ** 2
        level = level + p[f"{side}_rate"] * np.exp(p["wind"] * dx / np.sqrt(reach)) / reach
    return np.log(level)


def _air(params: Params, seed: int) -> dict[str, float]:
    noise = np.linalg.cholesky(_WEATHER) @ np.random.default_rng(seed).standard_normal(12)
    return {f"sensor{i}": float(x) for i, x in enumerate(np.exp(_log_levels(params) + noise))}


def _chimneys() -> Problem:
    parameters = {
        "west_x": ec.Real(1, 4),
        "west_y": ec.Real(2, 8),
        "west_rate": ec.Real(10, 60),
        "east_x": ec.Real(6, 9),
        "east_y": ec.Real(2, 8),
        "east_rate": ec.Real(10, 60),
        "spread": ec.Real(1.5, 4),
        "wind": ec.Real(-0.2, 0.2),
        "background": ec.Real(1, 10),
    }
    truth = [2.6, 3.4, 38, 7.7, 6.6, 24, 2.3, 0.06, 3]
    observed = _air(dict(zip(parameters, truth, strict=True)), 1)
    density = stats.multivariate_normal(np.log(list(observed.values())), _WEATHER)
    targets = {name: ec.Value(level) for name, level in observed.items()}
    solve = Importance(lambda p: density.logpdf(_log_levels(p)))
    return Problem("unseen_a", parameters, _air, targets, solve)


_NIGHTS = np.arange(48.0)
_SEASON_SHAPE = 60


def _flight(params: Params) -> np.ndarray:
    """The expected catch of a moth with two broods, night by night."""
    p = {name: np.asarray(value)[..., None] for name, value in params.items()}
    first = stats.logistic.pdf(_NIGHTS, p["peak"], p["width"])
    second = stats.logistic.pdf(_NIGHTS, p["peak"] + p["gap"], 1.3 * p["width"])
    return 0.3 + p["moths"] * (first + p["increase"] * second)


def _trap(params: Params, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    means = _flight(params) * rng.gamma(_SEASON_SHAPE, 1 / _SEASON_SHAPE)
    return {"catch": rng.poisson(means)}


def _moths() -> Problem:
    parameters = {
        "moths": ec.Real(30, 3000, log=True),
        "peak": ec.Real(5, 20),
        "width": ec.Real(1, 5),
        "gap": ec.Real(12, 28),
        "increase": ec.Real(0.2, 5, log=True),
    }
    catch = _trap(dict(zip(parameters, [220, 11, 2.2, 21, 1.7], strict=True)), 1)["catch"]

    def log_likelihood(p: Params) -> np.ndarray:
        """Negative multinomial: the season's gamma factor is integrated out."""
        means, shape = _flight(p), _SEASON_SHAPE
        return np.log(means) @ catch - (catch.sum() + shape) * np.log(means.sum(axis=1) + shape)

    return Problem(
        "unseen_b", parameters, _trap, {"catch": ec.Series(catch)}, Importance(log_likelihood)
    )


_GAUGED = 30


def _laws(p: Params) -> dict:
    """A catchment's skewed statistics. One parameter shows mostly in their spread."""
    flow = p["rain"] * p["runoff"]
    spread = flow * p["flashiness"]
    return {
        "mean": (stats.norm, flow, spread / np.sqrt(_GAUGED)),
        "variance": (stats.chi2, _GAUGED - 1, 0, spread**2 / (_GAUGED - 1)),
        "flood": (stats.gumbel_r, (flow + 2 * spread) / np.sqrt(1 + p["storage"]), 0.15 * spread),
        "recession": (stats.gamma, 40, 0, (1 + 3 * p["storage"]) / 40),
        "wet_days": (stats.norm, 200 * p["rain"] / (p["rain"] + 4), 5),
    }


def _river(params: Params, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    return {
        name: float(law.rvs(*shape, random_state=rng))
        for name, (law, *shape) in _laws(params).items()
    }


def _catchment() -> Problem:
    parameters = {
        "rain": ec.Real(1, 10),
        "runoff": ec.Real(0.1, 0.9),
        "flashiness": ec.Real(0.1, 1.5, log=True),
        "storage": ec.Real(0, 5),
    }
    targets = {
        "mean": ec.Value(2.1),
        "variance": ec.Value(0.8),
        "flood": ec.Interval(2.3, np.inf),
        "recession": ec.Interval(5, 7),
        "wet_days": ec.Value(104),
    }

    def log_likelihood(p: Params) -> np.ndarray:
        total = 0.0
        for name, (law, *shape) in _laws(p).items():
            target = targets[name]
            if isinstance(target, ec.Value):
                total += law.logpdf(target.value, *shape)
            else:
                total += np.log(law.sf(target.low, *shape) - law.sf(target.high, *shape) + 1e-300)
        return total

    return Problem("unseen_c", parameters, _river, targets, Importance(log_likelihood))


UNSEEN = {problem.name: problem for problem in (_chimneys(), _moths(), _catchment())}
