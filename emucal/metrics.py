"""Metrics for `Distance` targets, and their variance between replicates."""

from emucal.problem.metrics import (
    absolute,
    ensemble_variance,
    euclidean,
    frechet,
    kge,
    mase,
    mmd,
    nse,
    proportional,
    range_error,
    rmse,
)

__all__ = [
    "absolute",
    "ensemble_variance",
    "euclidean",
    "frechet",
    "kge",
    "mase",
    "mmd",
    "nse",
    "proportional",
    "range_error",
    "rmse",
]
