"""A calibration problem with a known answer."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec

CACHE = Path(__file__).parents[1] / "cache"
DRAWS = 4000
_ARGUMENTS = ("low", "high", "log", "items", "value", "values", "sd", "discrepancy")

# One value of each parameter, or an array of each: the models' formulas take both.
Params = Mapping[str, Any]
Priors = Mapping[str, Any]  # Real, Integer, Choice or a scipy distribution


@dataclass(frozen=True)
class Problem:
    """`solve` makes the exact draws. `revision` is raised when they change and `key` would not.

    The parameters in `logs` are scored by their logarithms.
    """

    name: str
    parameters: Priors
    simulate: Callable[[Params, int], dict[str, Any]]
    targets: Mapping[str, Any]
    solve: Callable[["Problem"], pd.DataFrame]
    revision: int = 0
    logs: tuple[str, ...] = ()

    def study(self, seed: int) -> ec.Study:
        return ec.Study(self.simulate, self.parameters, self.targets, seed=seed, progress=False)

    def exact(self) -> pd.DataFrame:
        """Equally weighted draws from the exact posterior."""
        return cached(f"{self.name}-{self.key()}", lambda: self.solve(self))

    def scaled(self, draws: pd.DataFrame) -> pd.DataFrame:
        """On the scale on which they are scored."""
        return draws.assign(**{name: np.log(draws[name]) for name in self.logs})

    def key(self) -> str:
        """Changes with the priors, the targets and what the simulator returns."""
        points = np.random.default_rng(0).random((20, len(self.parameters)))
        records = from_unit(self.parameters, points).to_dict("records")
        probes = [self.simulate(params, seed) for seed, params in enumerate(records)]
        stated = [
            [name, *(_argument(item, argument) for argument in _ARGUMENTS)]
            for name, item in (*self.parameters.items(), *self.targets.items())
        ]
        text = _text([self.revision, stated, [list(outputs.values()) for outputs in probes]])
        return hashlib.sha256(text.encode()).hexdigest()[:10]


def _argument(item: Any, name: str) -> Any:
    """As the release has it, so that its rows keep their keys: there, a target has no `log`."""
    value = getattr(item, name, None)
    return None if value is False and not isinstance(item, ec.Real) else value


def _text(value: Any) -> str:
    """Numbers are rounded, since their last digits differ between machines."""
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{' '.join(map(_text, value))}]"
    if hasattr(value, "frozen"):  # a scipy prior on a size
        return _text(value.frozen.ppf([0.1, 0.5, 0.9]))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def cached(name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    path = CACHE / f"exact-{name}.csv"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        table, partial = make(), path.with_suffix(".partial")
        table.to_csv(partial, index=False)
        partial.replace(path)
    return pd.read_csv(path)


def from_unit(parameters: Priors, points: np.ndarray) -> pd.DataFrame:
    """Parameter values at points of the unit cube, on which the prior is uniform."""
    columns = {}
    for (name, prior), u in zip(parameters.items(), points.T, strict=True):
        if isinstance(prior, ec.Real):
            ratio, width = prior.high / prior.low if prior.log else 1, prior.high - prior.low
            columns[name] = prior.low * ratio**u if prior.log else prior.low + width * u
        elif hasattr(prior, "ppf"):
            columns[name] = prior.ppf(u)
        else:
            whole = isinstance(prior, ec.Integer)
            items = np.arange(prior.low, prior.high + 1) if whole else np.array(prior.items)
            columns[name] = items[np.minimum(u * len(items), len(items) - 1).astype(int)]
    return pd.DataFrame(columns)


def values(outputs: Mapping[str, Any]) -> dict[str, ec.Value]:
    """One run's outputs as targets with no stated error."""
    return {name: ec.Value(float(value)) for name, value in outputs.items()}
