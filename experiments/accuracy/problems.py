"""The problems on which the method is tuned.

Each is a twin: its targets are one run at known parameters. The formulas take single values or
arrays of them, so that a simulator and its likelihood share them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import emucal as ec
from experiments.accuracy.birds import BIRDS, BIRDS_OTHER
from experiments.accuracy.epidemic import EPIDEMIC
from experiments.accuracy.problem import Params, Priors, Problem, values
from experiments.accuracy.sampler import Importance

# For each output, its centre and the scale of its noise.
Moments = Callable[[Params], dict[str, tuple]]


@dataclass(frozen=True)
class Noisy:
    """A simulator whose outputs are centres plus scaled noise: normal, or independent Student."""

    moments: Moments
    correlation: np.ndarray | None = None
    tails: float | None = None

    def __call__(self, params: Params, seed: int) -> dict[str, float]:
        rng, moments = np.random.default_rng(seed), self.moments(params)
        n = len(moments)
        noise = rng.standard_t(self.tails, n) if self.tails else rng.standard_normal(n)
        if self.correlation is not None:
            noise = np.linalg.cholesky(self.correlation) @ noise
        return {
            name: float(centre + scale * z)
            for (name, (centre, scale)), z in zip(moments.items(), noise, strict=True)
        }

    def log_likelihood(self, observed: dict[str, float], params: Params) -> np.ndarray:
        moments = self.moments(params)
        z = np.column_stack([(observed[name] - c) / s for name, (c, s) in moments.items()])
        jacobian = sum(np.log(scale) for _, scale in moments.values())
        if self.correlation is not None:
            return stats.multivariate_normal(cov=self.correlation).logpdf(z) - jacobian
        noise = stats.t(self.tails) if self.tails else stats.norm
        return noise.logpdf(z).sum(axis=1) - jacobian

    def twin(self, name: str, parameters: Priors, truth: list, seed: int = 1) -> Problem:
        observed = self(dict(zip(parameters, truth, strict=True)), seed)
        solve = Importance(lambda params: self.log_likelihood(observed, params))
        return Problem(name, parameters, self, values(observed), solve)


def fading(n: int, rho: float) -> np.ndarray:
    """Correlations that fall by the factor `rho` with each step."""
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def _correlated(p: Params) -> dict[str, tuple]:
    a, b, c, d, e, f = (p[name] for name in "abcdef")
    centres = [
        2 * a + b**2 + 0.5 * c,
        np.exp(1.2 * b - 0.8 * d),
        3 * c / (1 + a + e),
        np.sin(2 * d) + a * e,
        np.sqrt(0.2 + 3 * e) - f * b,
        2 * f * (0.5 + c) - 0.6 * d,
        np.log(0.5 + a + 2 * d * f),
        1.5 * np.tanh(2 * (b - e)) + c * d,
    ]
    size = 0.03 * np.exp(1.2 * a + 0.8 * f - 0.6 * c)
    return {f"y{i}": (centre, size * (1 + 0.4 * (i % 3))) for i, centre in enumerate(centres)}


CORRELATED = Noisy(_correlated, correlation=0.25 + 0.75 * fading(8, 0.6)).twin(
    "correlated", dict.fromkeys("abcdef", ec.Real(0, 1)), [0.35, 0.6, 0.45, 0.3, 0.7, 0.55]
)


def _ridge(p: Params) -> dict[str, tuple]:
    """Contacts and risk are seen only through their product."""
    rate = p["contacts"] * p["risk"]
    return {
        "growth": (rate - 1 / p["days"], 0.025),
        "offspring": (rate * p["days"], 0.1 + 0.04 * rate * p["days"]),
    }


RIDGE = Noisy(_ridge).twin(
    "ridge",
    {"contacts": ec.Real(1, 12), "risk": ec.Real(0.02, 0.3), "days": ec.Real(1, 10)},
    [5, 0.12, 4],
)


def _two_modes(p: Params) -> dict[str, tuple]:
    """A driven oscillator responds alike below and above resonance; its lag tells them apart."""
    detuning, friction = 1 - p["frequency"] ** 2, p["damping"] * p["frequency"]
    return {
        "amplitude": (1 / np.hypot(detuning, friction), 0.06),
        "decay": (np.exp(-2 * p["damping"]), 0.03),
        "lag": (np.arctan2(friction, detuning), 1.5),
    }


TWO_MODES = Noisy(_two_modes).twin(
    "two_modes", {"frequency": ec.Real(0.2, 1.8), "damping": ec.Real(0.15, 1)}, [0.7, 0.35]
)


def _heavy_tails(p: Params) -> dict[str, tuple]:
    """A dose-response curve."""
    return {
        f"dose{dose}": (p["floor"] + p["rise"] * dose / (dose + p["half"]), 0.25)
        for dose in (0, 1, 2, 4, 8, 16, 32)
    }


HEAVY_TAILS = Noisy(_heavy_tails, tails=2.5).twin(
    "heavy_tails",
    {"floor": ec.Real(0, 5), "rise": ec.Real(1, 15), "half": ec.Real(0.5, 20)},
    [1.8, 8, 5],
)


def _jump(p: Params) -> dict[str, tuple]:
    """A lake turns turbid once its load passes what it can flush."""
    turbid = p["load"] > 0.25 + 0.6 * p["flushing"]
    phosphorus = p["load"] / (0.5 + p["flushing"])
    return {
        "phosphorus": (phosphorus, 0.05),
        "algae": (3 * phosphorus / (0.5 + p["grazing"]) + 0.6 * turbid, 0.1),
        "outflow": (p["flushing"] * (1 + phosphorus), 0.08),
        "plankton": (p["grazing"] * (1 + p["load"]), 0.3),
    }


JUMP = Noisy(_jump).twin(
    "jump", dict.fromkeys(("load", "flushing", "grazing"), ec.Real(0, 1)), [0.52, 0.42, 0.5]
)


def _established(p: Params) -> dict[str, tuple]:
    """A colony that has survived its first years."""
    growth = p["births"] - p["deaths"]
    size = p["room"] * special.expit(12 * growth - 3)
    return {
        "size": (size, 3 + 0.06 * size),
        "newborn": (p["births"] * size, 2 + 0.07 * p["births"] * size),
        "midway": (p["room"] * special.expit(6 * growth - 3), 2 + 0.05 * size),
    }


def _survival(p: Params) -> np.ndarray:
    """The chance that a birth-death process from two founders never dies out."""
    return np.maximum(1 - (p["deaths"] / p["births"]) ** 2, 0)


def _colony(params: Params, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    outputs = Noisy(_established)(params, rng.integers(2**31))
    return outputs if rng.random() < _survival(params) else dict.fromkeys(outputs, 0.0)


def _colony_likelihood(p: Params) -> np.ndarray:
    return Noisy(_established).log_likelihood(_COLONY, p) + np.log(_survival(p) + 1e-300)


_COLONY = Noisy(_established)({"births": 1.1, "deaths": 0.7, "room": 300}, 2)
EXTINCTION = Problem(
    "extinction",
    {"births": ec.Real(0.5, 2), "deaths": ec.Real(0.1, 1.2), "room": ec.Real(50, 600)},
    _colony,
    values(_COLONY),
    Importance(_colony_likelihood),
)


def _discrete(p: Params) -> dict[str, tuple]:
    """Traps that compete for the same animals."""
    lure = np.select([p["bait"] == "fruit", p["bait"] == "nuts"], [1.3, 1.6], 1.0)
    catch = 10 * p["density"] * -np.expm1(-lure * p["traps"] / 25)
    return {
        "catch": (catch, 0.4 * np.sqrt(catch)),
        "per_trap": (catch / p["traps"], 0.06 * catch / p["traps"]),
        "tracks": (10 * p["density"] - catch, 3 + 0.5 * p["density"]),
    }


DISCRETE = Noisy(_discrete).twin(
    "discrete",
    {
        "traps": ec.Integer(3, 30),
        "bait": ec.Choice(["seed", "fruit", "nuts"]),
        "density": ec.Real(2, 30),
    },
    [12, "fruit", 11],
)

HOURS = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
_DRIFT = 0.2**2 * fading(len(HOURS), 0.6)
_ASSAY_SD, _URINE_NOISE, _URINE_SD = 0.2, 2.0, 2.0


def _drug(p: Params) -> tuple[np.ndarray, np.ndarray]:
    """Blood levels after a dose by mouth, and the amount excreted in a day."""
    uptake, loss, volume = (np.asarray(p[name])[..., None] for name in ("uptake", "loss", "volume"))
    inside = 100 * uptake / (uptake - loss) * (np.exp(-loss * HOURS) - np.exp(-uptake * HOURS))
    return inside / volume, p["renal"] * (100 - inside[..., -1])


def _patient(params: Params, seed: int) -> dict:
    rng, (levels, urine) = np.random.default_rng(seed), _drug(params)
    drift = np.linalg.cholesky(_DRIFT) @ rng.standard_normal(len(HOURS))
    return {"levels": levels + drift, "urine": rng.normal(urine, _URINE_NOISE)}


def _stated() -> Problem:
    rng = np.random.default_rng(2)
    run = _patient({"uptake": 1.1, "loss": 0.14, "volume": 15, "renal": 0.55}, 1)
    levels, urine = rng.normal(run["levels"], _ASSAY_SD), rng.normal(run["urine"], _URINE_SD)
    blood = stats.multivariate_normal(levels, _DRIFT + _ASSAY_SD**2 * np.eye(len(HOURS)))
    excreted = stats.norm(urine, np.hypot(_URINE_NOISE, _URINE_SD))

    def log_likelihood(p: Params) -> np.ndarray:
        expected_levels, expected_urine = _drug(p)
        return blood.logpdf(expected_levels) + excreted.logpdf(expected_urine)

    parameters = {
        "uptake": ec.Real(0.5, 3),
        "loss": ec.Real(0.03, 0.4),
        "volume": ec.Real(8, 40),
        "renal": ec.Real(0, 1),
    }
    targets = {"levels": ec.Series(levels, sd=_ASSAY_SD), "urine": ec.Value(urine, sd=_URINE_SD)}
    return Problem("stated", parameters, _patient, targets, Importance(log_likelihood))


def _richards(params: Params, seed: int = 0) -> dict:
    """A growth curve, with no noise."""
    start, rate, limit, shape = (params[name] for name in ("start", "rate", "limit", "shape"))
    gap = (limit / start) ** shape - 1
    return {
        f"day{day}": limit / (1 + gap * np.exp(-rate * shape * day)) ** (1 / shape)
        for day in (2, 6, 10, 14, 20, 30)
    }


def _deterministic() -> Problem:
    rng = np.random.default_rng(1)
    truth = _richards({"start": 4, "rate": 0.3, "limit": 110, "shape": 1.1})
    sds = {name: 0.3 + 0.03 * size for name, size in truth.items()}
    targets = {name: ec.Value(rng.normal(truth[name], sd), sd=sd) for name, sd in sds.items()}

    def log_likelihood(p: Params) -> np.ndarray:
        sizes = _richards(p)
        return sum(stats.norm.logpdf(sizes[name], t.value, t.sd) for name, t in targets.items())

    parameters = {
        "start": ec.Real(1, 10),
        "rate": ec.Real(0.1, 0.8),
        "limit": ec.Real(50, 200),
        "shape": ec.Real(0.3, 3),
    }
    return Problem("deterministic", parameters, _richards, targets, Importance(log_likelihood))


def _expected_reports(p: Params) -> np.ndarray:
    """Sixty days of an epidemic with no noise of its own, and a lockdown half-way."""
    infectious = np.asarray(p["imported"], dtype=float)
    susceptible, reports = 1e5 - infectious, []
    for day in range(60):
        rate = np.asarray(p["beta"] * (p["lockdown"] if day >= 30 else 1))
        new = susceptible * -np.expm1(-rate * infectious / 1e5)
        susceptible, infectious = susceptible - new, 0.8 * infectious + new
        reports.append(0.2 + np.asarray(p["reported"]) * new)
    return np.array(reports).T


def _reports(params: Params, seed: int) -> dict:
    chance = 8 / (8 + _expected_reports(params))
    return {"cases": np.random.default_rng(seed).negative_binomial(8, chance)}


def _daily() -> Problem:
    cases = _reports({"beta": 0.35, "imported": 60, "lockdown": 0.6, "reported": 0.3}, 1)["cases"]

    def log_likelihood(p: Params) -> np.ndarray:
        return stats.nbinom.logpmf(cases, 8, 8 / (8 + _expected_reports(p))).sum(axis=1)

    parameters = {
        "beta": ec.Real(0.15, 1),
        "imported": ec.Real(2, 200, log=True),
        "lockdown": ec.Real(0.1, 1),
        "reported": ec.Real(0.02, 0.6),
    }
    targets = {"cases": ec.Series(cases)}
    return Problem("daily", parameters, _reports, targets, Importance(log_likelihood))


TUNING = {
    problem.name: problem
    for problem in (
        BIRDS,
        BIRDS_OTHER,
        CORRELATED,
        _stated(),
        EPIDEMIC,
        _daily(),
        RIDGE,
        TWO_MODES,
        HEAVY_TAILS,
        JUMP,
        EXTINCTION,
        DISCRETE,
        _deterministic(),
    )
}
