"""An observed series, from a file."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from emucal.errors import ProblemError
from emucal.tables.reader import read_table
from emucal.tables.table import Table

_MISSING_CODES = (-99, -999, -9999, -99999)


def read_series(
    path: Any, column: str, time: str | None = None, sd: Any = None, **options: Any
) -> dict[str, Any]:
    """Keyword arguments for `Series`. `sd` is a column's name, or is passed on as it is."""
    names = [name for name in (column, time, sd) if isinstance(name, str)]
    table = read_table(path, names, **options)
    found = table.match(names)
    for name in names:
        if name not in found:
            raise table.lacks(name)
    values = np.array(table.numbers(found[column]), dtype=float)
    present = ~np.isnan(values)
    if not present.any():
        raise ProblemError(f"{table.source}: column {column!r} has no values.")
    _refuse(table, found[column], np.isinf(values), "an observation cannot be infinite.")
    _warn_of_codes(table, found[column], values)
    series: dict[str, Any] = {"values": values}
    if isinstance(sd, str):
        errors = np.array(table.numbers(found[sd]), dtype=float)
        usable = np.isfinite(errors) & (errors >= 0)
        _refuse(table, found[sd], present & ~usable, "a value needs an sd of 0 or more.")
        series["sd"] = np.where(present, errors, 0.0)
    elif sd is not None:
        series["sd"] = sd
    if time is not None:
        series["times"] = _times(table, found[time])
    return series


def _times(table: Table, column: int) -> pd.Index:
    times = table.times(column)
    _refuse(table, column, times.isna(), "the time is missing.")
    _refuse(table, column, times.duplicated(), "an earlier row has the same time.")
    return times


def _refuse(table: Table, column: int, faulty: np.ndarray, message: str) -> None:
    if faulty.any():
        raise table.fault(int(faulty.argmax()), column, message)


def _warn_of_codes(table: Table, column: int, values: np.ndarray) -> None:
    coded = np.isin(values, _MISSING_CODES)
    if coded.any() and not (values[~coded] < 0).any():
        row = int(coded.argmax())
        message = f"{values[row]:g} was read as a number. If it means missing, write NA."
        warnings.warn(str(table.fault(row, column, message)), stacklevel=3)
