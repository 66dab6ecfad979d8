"""Twins with 15 to 100 parameters. `farms` and `lakes` are held out: do not tune on them.

A model's formula takes the parameters as the last axis of an array, with NumPy or torch as `xp`.
So the simulator, and the likelihood whose gradient gives the exact draws, share it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.problem import Params, Problem, from_unit

Formula = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Model:
    """The formula gives the expected outputs, which `sizes` splits into targets.

    normal: the simulator adds noise of the sd `noise`, and the targets state no error
    counts: it draws counts with the dispersion `noise`, and the targets state no error
    expected: it returns the expectations, and the targets are Counts with that dispersion
    percent: the targets are good to `noise` in logs, and it adds a third as much of its own
    """

    parameters: dict[str, ec.Real]
    formula: Formula
    kind: Literal["normal", "counts", "expected", "percent"]
    noise: float
    sizes: dict[str, int]

    def __call__(self, params: Params, seed: int) -> dict[str, Any]:
        mean, rng = self.mean(params), np.random.default_rng(seed)
        if self.kind == "percent":
            mean = mean * rng.lognormal(0, self.noise / 3, len(mean))
        elif self.kind != "expected":
            mean = self._drawn(mean, rng)
        return self._split(mean)

    def mean(self, params: Params) -> np.ndarray:
        return self.formula(np.array([params[name] for name in self.parameters], float), np)

    def observe(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return self._drawn(self.mean(params), rng)

    def targets(self, observed: np.ndarray) -> dict[str, Any]:
        def target(y: Any) -> Any:
            if self.kind == "expected":
                return ec.Counts(y, dispersion=self.noise)
            errors = {"sd": self.noise, "log": True} if self.kind == "percent" else {}
            return (ec.Series if np.ndim(y) else ec.Value)(y, **errors)

        return {name: target(y) for name, y in self._split(observed).items()}

    def normalised(self, y: np.ndarray) -> np.ndarray:
        """On a scale on which the observation's error is about a standard normal."""
        if self.kind == "percent":
            return np.log(y) / np.hypot(self.noise, self.noise / 3)
        if self.kind == "normal":
            return y / self.noise
        return 2 * np.sqrt(self.noise) * np.arcsinh(np.sqrt((y + 3 / 8) / self.noise))

    def exact(self, observed: np.ndarray, _: Problem) -> pd.DataFrame:
        import torch

        from experiments.accuracy.hamiltonian import draws

        y, k, priors = torch.tensor(observed), self.noise, self.parameters.values()
        low, high = torch.tensor([[float(p.low), float(p.high)] for p in priors]).double().T
        logs = torch.tensor([p.log for p in priors])
        ratio = torch.where(logs, high / low, 1)

        def log_likelihood(u: torch.Tensor) -> torch.Tensor:
            m = self.formula(torch.where(logs, low * ratio**u, low + (high - low) * u), torch)
            if self.kind == "normal":
                return -(((m - y) / k) ** 2).sum(1) / 2
            if self.kind == "percent":
                return -((torch.log(m / y) / np.hypot(k, k / 3)) ** 2).sum(1) / 2
            return (y * torch.log(m) - (y + k) * torch.log(m + k)).sum(1)

        return from_unit(self.parameters, draws(log_likelihood, len(low)))

    def twin(self, name: str, number: int = 0, within: float = 0.6) -> "ManyProblem":
        """Its truth is drawn from this middle share of each prior."""
        rng = np.random.default_rng([2**30, number])
        u = 0.5 + within * (rng.random((1, len(self.parameters))) - 0.5)
        truth = from_unit(self.parameters, u).iloc[0]
        observed = self.observe(truth, rng)
        logs = tuple(parameter for parameter, prior in self.parameters.items() if prior.log)
        stated = (self.parameters, self, self.targets(observed), partial(self.exact, observed))
        return ManyProblem(name, *stated, logs=logs, observed=observed, truth=truth)

    def _drawn(self, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.kind == "normal":
            return rng.normal(mean, self.noise)
        if self.kind == "percent":
            return mean * rng.lognormal(0, np.hypot(self.noise, self.noise / 3), len(mean))
        return rng.poisson(rng.gamma(self.noise, mean / self.noise)).astype(float)

    def _split(self, y: np.ndarray) -> dict[str, Any]:
        parts = zip(self.sizes, np.split(y, np.cumsum([*self.sizes.values()])[:-1]), strict=True)
        return {name: part if len(part) > 1 else float(part[0]) for name, part in parts}


@dataclass(frozen=True)
class ManyProblem(Problem):
    observed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    truth: pd.Series = field(default_factory=pd.Series)


def _numbered(name: str, count: int, value: Any) -> dict[str, Any]:
    return {f"{name}_{i:02}": value for i in range(count)}


def _regions(x: Any, xp: Any) -> Any:
    """Weekly reports of an epidemic in six regions on a ring, with a lockdown from week 6."""
    beta, ill = x[..., :6], x[..., 6:12]
    recovery, travel, reported, lockdown = (x[..., i, None] for i in range(12, 16))
    people, weeks = 50_000.0, []
    healthy = people - ill
    for week in range(12):
        cases = 0
        for _ in range(2):
            around = (xp.roll(ill, 1, -1) + xp.roll(ill, -1, -1)) / 2
            force = beta * (lockdown if week >= 6 else 1) * (ill + travel * (around - ill)) / people
            new = -healthy * xp.expm1(-force)
            healthy, ill, cases = healthy - new, ill * (1 - recovery) + new, cases + new
        weeks.append(reported * cases + 0.1)
    return xp.stack(weeks, -1).reshape(*x.shape[:-1], -1)


REGIONS = Model(
    _numbered("beta", 6, ec.Real(0.5, 1.3))
    | _numbered("seeded", 6, ec.Real(5, 200, log=True))
    | {
        "recovery": ec.Real(0.3, 0.7),
        "travel": ec.Real(0.005, 0.3, log=True),
        "reported": ec.Real(0.05, 0.6),
        "lockdown": ec.Real(0.3, 1),
    },
    _regions,
    "counts",
    40,
    _numbered("cases", 6, 12),
)

_RATES = {
    "contact": 6.0,
    "fast": 0.1,
    "relapse": 0.004,
    "diagnosis": 0.7,
    "cure": 1.5,
    "healing": 0.2,
    "fatality": 0.15,
    "dropout": 0.2,
}


def _disease(x: Any, xp: Any) -> Any:
    """A chronic infection in three age groups that mix, seen after 8 and 16 years."""
    contact, fast, relapse, diagnosis, cure, healing, fatality, dropout = (
        x[..., 3 * i : 3 * i + 3] for i in range(8)
    )
    latent, active, treated, figures = 0 * fast + 0.2, 0 * fast + 0.004, 0 * fast + 0.001, []
    leaving = diagnosis + healing + fatality
    for year in range(1, 17):
        force = contact * (active + active.mean(-1)[..., None]) / 2
        infected = -xp.expm1(-force) * (1 - latent)
        onset = fast * (infected + 0.3 * latent * -xp.expm1(-force)) + relapse * latent
        latent = 0.97 * latent + (1 - fast) * infected
        active = (active + onset + dropout * treated) / (1 + leaving)
        treated = (treated + diagnosis * active) / (1 + cure + dropout)
        if year % 8 == 0:
            figures += [latent, onset, diagnosis * active, fatality * active, treated]
    return xp.concatenate(figures, -1)


DISEASE = Model(
    {
        f"{rate}_{age}": ec.Real(typical / 2.5, typical * 2.5, log=True)
        for rate, typical in _RATES.items()
        for age in ("young", "adult", "old")
    },
    _disease,
    "percent",
    0.08,
    _numbered("figure", 30, 1),
)


def _moments(active: int, count: int, x: Any, xp: Any) -> Any:
    """Each feels five of the first `active` parameters, with bends and one interaction."""
    rng = np.random.default_rng(active)
    picks = np.array([rng.choice(active, 5, replace=False) for _ in range(count)])
    a, b, c, d, e = (2 * x[..., at] - 1 for at in picks.T)
    w = xp.asarray(rng.uniform(0.5, 1.2, (6, count)) * rng.choice([-1, 1], (6, count)))
    bent = w[0] * xp.exp(0.7 * a) + w[1] * xp.tanh(1.3 * b) + w[2] * c
    return bent + 0.5 * (w[3] * d + w[4] * e + w[5] * a * c)


def moments(active: int, count: int, idle: int = 0) -> Model:
    parameters = _numbered("x", active, ec.Real(0, 1)) | _numbered("idle", idle, ec.Real(0, 1))
    formula = partial(_moments, active, count)
    return Model(parameters, formula, "normal", 0.15, _numbered("moment", count, 1))


def _curved(x: Any, xp: Any) -> Any:
    """Five triples. The data fix a product and a parabola of each, and loosely their sums."""
    a, b, c = x[..., :5], x[..., 5:10], x[..., 10:]
    loose = 0.25 * (c + xp.roll(a, 1, -1))
    return xp.concatenate([3 * a * b, 2 * c - 4 * (a - 0.5) ** 2, loose], -1)


CURVED = Model(_numbered("x", 15, ec.Real(0, 1)), _curved, "normal", 0.1, _numbered("y", 15, 1))


def _farms(x: Any, xp: Any) -> Any:
    """Expected monthly sales of five kinds of farm that compete for one market, over 20 months."""
    growth, capacity, size = x[..., :5], x[..., 5:10], x[..., 10:15]
    rivalry, season, phase, shock, sold = (x[..., i, None] for i in range(15, 20))
    months = []
    for month in range(20):
        crowding = (size + rivalry * (size.sum(-1)[..., None] - size)) / capacity
        size = (
            size * xp.exp(growth * (1 - crowding) / (1 + crowding)) * (shock if month == 11 else 1)
        )
        months.append(sold * size * (1 + season * xp.sin(np.pi * month / 6 + phase)))
    return xp.stack(months, -1).reshape(*x.shape[:-1], -1)


FARMS = Model(
    _numbered("growth", 5, ec.Real(0.1, 1))
    | _numbered("capacity", 5, ec.Real(200, 3000, log=True))
    | _numbered("first", 5, ec.Real(5, 150, log=True))
    | {
        "rivalry": ec.Real(0, 0.3),
        "season": ec.Real(0, 0.6),
        "phase": ec.Real(0, 2),
        "shock": ec.Real(0.3, 1),
        "sold": ec.Real(0.2, 0.8),
    },
    _farms,
    "expected",
    50,
    _numbered("sales", 5, 20),
)


def _lakes(x: Any, xp: Any) -> Any:
    """Nutrient, algae and sediment in a chain of eight lakes, each of which drains to the next."""
    load, flushing, settling, uptake = (x[..., 8 * i : 8 * i + 8] for i in range(4))
    inflow, figures = 0, []
    for i in range(8):
        nutrient = (load[..., i] + inflow) / (flushing[..., i] + settling[..., i])
        algae = uptake[..., i] * nutrient / (1 + nutrient / 4)
        inflow = flushing[..., i] * (nutrient + 0.2 * algae)
        figures += [nutrient, algae, settling[..., i] * (nutrient + algae)]
    return xp.stack(figures, -1)


LAKES = Model(
    {
        f"{rate}_{lake}": ec.Real(0.3, 3, log=True)
        for rate in ("load", "flushing", "settling", "uptake")
        for lake in range(8)
    },
    _lakes,
    "percent",
    0.12,
    _numbered("figure", 24, 1),
)

MODELS = {
    "regions": REGIONS,
    "regions_expected": replace(REGIONS, kind="expected"),
    "curved": CURVED,
    "farms": FARMS,
    "disease": DISEASE,
    "idle": moments(15, 20, idle=10),
    "lakes": LAKES,
    "moments_40": moments(40, 25),
    "moments_100": moments(100, 50),
}
MANY = {name: model.twin(name) for name, model in MODELS.items()}
