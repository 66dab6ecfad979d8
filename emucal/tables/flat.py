"""A run's outputs as one row of cells, in the columns that `Outputs` reads back."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd


def cells_of(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Headers and cells: y for a scalar, y[0] for a list, y[t=0.5] for a series, y.a for a dict."""
    if isinstance(value, Mapping | pd.DataFrame):
        for part, item in value.items():
            yield from cells_of(f"{name}.{part}", item)
    elif isinstance(value, pd.Series) and value.index.is_unique:
        index = (
            value.index.to_timestamp() if isinstance(value.index, pd.PeriodIndex) else value.index
        )
        if isinstance(index, pd.TimedeltaIndex):
            index = index / pd.Timedelta(days=1)
        timed = isinstance(index, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(index)
        for label, item in zip(index, value.tolist(), strict=True):
            yield from cells_of(f"{name}[t={label}]" if timed else f"{name}.{label}", item)
    elif isinstance(value, list | np.ndarray | pd.Series):
        for i, item in enumerate(value if isinstance(value, list) else value.tolist()):
            yield from cells_of(f"{name}[{i}]", item)
    else:
        yield name, value if value is None or isinstance(value, int | float | str) else str(value)
