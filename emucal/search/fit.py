"""The result of a search."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emucal.problem.parameters import Integer, Real
from emucal.problem.problem import Evidence, Problem

_ON_A_BOUND = 0.01  # of the prior's range


@dataclass(frozen=True, eq=False)
class Fit:
    """One good parameter set. `error` is the mean over `runs`, fresh ones made at it."""

    params: dict[str, Any]
    error: float
    standard_error: float
    runs: list[int]
    history: pd.DataFrame  # each point that was tried: the runs used by then, its error, the best
    on_bound: list[str]
    stop_reason: str

    def __repr__(self) -> str:
        return f"<Fit: {self.params}, error {self.error:.4g} ± {self.standard_error:.2g}>"


def stored_fit(problem: Problem, evidence: Evidence, state: dict[str, Any]) -> Fit:
    space, errors = problem.space, pd.Series(state["errors"], dtype=float).dropna()
    position = evidence.of(state["ids"][:1]).positions
    history = pd.DataFrame(state["curve"]).assign(best=lambda table: table["error"].cummin())
    params = space.params(position)[0]
    on_bound = [
        name
        for name, prior in space.priors.items()
        if (
            isinstance(prior, Real)
            and abs(position[0, space.coordinates[name].start] - 0.5) > 0.5 - _ON_A_BOUND
        )
        or (
            isinstance(prior, Integer)
            and prior._levels > 2
            and params[name] in (prior.low, prior.high)
        )
    ]
    error = float(errors.mean()) if len(errors) else np.inf
    return Fit(
        params, error, float(errors.sem()), state["ids"], history, on_bound, state["stop_reason"]
    )
