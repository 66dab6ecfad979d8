"""A pilot's parameter sets, as positions in this study's prior."""

from typing import Any

import numpy as np
import pandas as pd

from emucal.errors import ProblemError, suggestion
from emucal.inference.posterior import Calibration, Posterior
from emucal.inference.proposal import systematic
from emucal.problem.space import Space

_DRAWS = 1000


def is_pilot(start: Any) -> bool:
    return isinstance(start, Calibration | Posterior | pd.DataFrame)


def pilot_positions(space: Space, start: Calibration | Posterior | pd.DataFrame) -> np.ndarray:
    """Equally weighted. A parameter that the pilot did not vary is drawn from its prior."""
    start = start.posterior if isinstance(start, Calibration) else start
    table = start.particles if isinstance(start, Posterior) else start
    shared = [name for name in space.columns if name in table]
    unknown = [str(name) for name in table if name not in (*shared, *space.fixed)]
    for name in (name for name in space.columns if name not in shared):
        if suggestion(name, unknown) or not shared:
            raise ProblemError(f"`start` lacks {name!r}. Its columns are {list(table)!r:.300}.")
    if not table.columns.is_unique or table.empty:
        raise ProblemError("`start` needs a row for each parameter set, and no column twice.")
    weights = start.weights if isinstance(start, Posterior) else _weights(table, unknown)

    rng = np.random.default_rng(0)
    rows = rng.permutation(systematic(weights / weights.sum() * _DRAWS, rng))
    given = table[shared].iloc[rows].reset_index(drop=True)
    drawn = space.frame(space.draw(len(rows), rng)).assign(**dict(given.items()))
    positions = space.positions(drawn)
    positions = positions[np.isfinite(positions).all(axis=1)].clip(1e-12, 1 - 1e-12)
    if not len(positions) or not (allowed := space.allowed(positions)).any():
        raise ProblemError(
            "No parameter set of `start` lies within the priors and the constraint. "
            f"One has {given.iloc[0].to_dict()}."
        )
    return positions[allowed]


def _weights(table: pd.DataFrame, others: list[str]) -> np.ndarray:
    """A column `weight`, as in posterior.csv, counts."""
    if "weight" not in others:
        return np.ones(len(table))
    weights = pd.to_numeric(table["weight"], errors="coerce").to_numpy(float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ProblemError("The column 'weight' of `start` needs numbers of 0 or more, not all 0.")
    return weights
