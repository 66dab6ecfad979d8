"""How far a posterior is from the exact one."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_numeric_dtype
from scipy.stats import wasserstein_distance


def error(particles: pd.DataFrame, weights: ArrayLike | None, exact: pd.DataFrame) -> float:
    """The Wasserstein-1 distance from the exact draws, in their standard deviations.

    It is averaged over each parameter and each principal axis of the standardised exact draws;
    the axes catch a lost ridge. n exact draws score about 1.3/√n. A column of strings counts as
    one indicator an item. Columns and axes in which the exact draws do not vary are left out.
    """
    ours, theirs = _numbers(particles, exact), _numbers(exact, exact)
    varies = np.ptp(theirs, axis=0) > 0
    ours, theirs = (x[:, varies] / theirs[:, varies].std(axis=0) for x in (ours, theirs))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(theirs.T)))
    directions = [*np.eye(len(axes)), *axes.T[variances > 1e-9]]
    distances = [
        wasserstein_distance(ours @ along, theirs @ along, weights) / (theirs @ along).std()
        for along in directions
    ]
    return float(np.mean(distances))


def _numbers(frame: pd.DataFrame, exact: pd.DataFrame) -> np.ndarray:
    columns = []
    for name, column in exact.items():
        if is_numeric_dtype(column):
            columns.append(frame[name])
        else:
            columns += [frame[name] == item for item in sorted(set(column))]
    return np.array(columns, dtype=float).T


def coverage(summary: pd.DataFrame, exact: pd.DataFrame) -> float:
    """The share of exact draws in each parameter's 95% interval, averaged. A Choice has none."""
    shares = [
        column.between(*summary.loc[name, ["2.5%", "97.5%"]]).mean()
        for name, column in exact.items()
        if name in summary.index
    ]
    return float(np.mean(shares))
