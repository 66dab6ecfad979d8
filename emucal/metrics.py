"""Metrics for `Distance` targets, and their variance between replicates."""

from emucal.problem.metrics import (
    absolute,
    ensemble_variance,
    euclidean,
    frechet,
    mase,
    mmd,
    proportional,
    range_error,
    rmse,
)

__all__ = [
    "absolute",
    "ensemble_variance",
    "euclidean",
    "frechet",
    "mase",
    "mmd",
    "proportional",
    "range_error",
    "rmse",
]
