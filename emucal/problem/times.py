"""Times."""

from typing import Any

import numpy as np
import pandas as pd

from emucal.problem.containers import bounded, standard_container


def as_clock(times: Any) -> tuple[np.ndarray, bool]:
    """Times as numbers (days, for dates and durations), and whether they were dates."""
    times = bounded(times)
    index = pd.Index(times if isinstance(times, pd.Index) else standard_container(times))
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1), dtype=float), False
    if pd.api.types.is_numeric_dtype(index.infer_objects()):
        return index.to_numpy(dtype=float), False
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    try:
        dates = pd.to_datetime(index, utc=True, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError("has times that are neither numbers nor dates (as 2024-01-31)") from None
    days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return np.asarray(days, dtype=float), True
