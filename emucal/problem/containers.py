"""Numbers out of whatever holds them. Other libraries' containers are known by what they offer,
so that none of those libraries is imported.
"""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence, Sized, ValuesView
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

MAX_VALUES = 5_000_000  # in one observation, or in one run's outputs
MAX_DEPTH = 32


def as_numbers(given: Any) -> np.ndarray:
    """Floats, with NaN for what is masked or missing. Raises ValueError, saying what is wrong.

    Durations and dates become days, whatever unit holds them.
    """
    if isinstance(given, Mapping):
        raise ValueError(
            f"is {given!r:.60}, not a number. A dict goes with a Series or Counts whose values "
            "have labels, as in Series({'young': 3, 'old': 5})"
        )
    if given is None or isinstance(given, str):
        raise ValueError(f"is {given!r:.60}, not a number")
    data = standard_container(bounded(given))
    try:
        if are_times(data):
            return in_days(data)
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(float), np.nan)
        try:
            return np.asarray(data, dtype=float)
        except TypeError:  # it may hold pd.NA, which is no float
            items = np.asarray(data, dtype=object)
            return np.where(pd.isna(items), np.nan, items).astype(float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise ValueError(f"is {given!r:.60}, not numbers") from None


def are_times(data: Any) -> bool:
    """Whether these are durations or dates. The first that is not missing decides."""
    if isinstance(data, pd.DataFrame):
        return any(dtype.kind in "mM" for dtype in data.dtypes)
    if (kind := getattr(getattr(data, "dtype", None), "kind", "O")) != "O":
        return kind in "mM"
    items = data if isinstance(data, list | tuple | pd.Series | pd.Index) else [data]
    first = next((item for item in items if pd.isna(item) is not True), None)
    return isinstance(first, datetime.timedelta | datetime.date | np.timedelta64 | np.datetime64)


def in_days(data: Any) -> np.ndarray:
    """Of durations, or of dates since 1970. Those with a zone are in UTC."""
    if isinstance(data, pd.DataFrame):
        return np.column_stack([as_numbers(column) for _, column in data.items()])
    shape = np.shape(data)
    if not (isinstance(data, np.ndarray | np.generic) and data.dtype.kind in "mM"):
        index = pd.Index(data if shape else [data]).infer_objects()
        if not isinstance(index, pd.TimedeltaIndex):
            index = pd.to_datetime(index, utc=True).tz_convert(None)
        data = index.to_numpy()
    micro = data.astype(f"{data.dtype.kind}8[us]")
    return np.where(np.isnat(micro), np.nan, micro.view(np.int64) / 86_400e6).reshape(shape)


def bounded(given: Any) -> Any:
    """`given`, as a list if it can be read only once. Raises ValueError if it is too large."""
    if isinstance(given, Iterator):
        given = list(islice(given, MAX_VALUES + 1))
    if size(given) > MAX_VALUES:
        raise ValueError(f"has more values than the limit of {MAX_VALUES:,}")
    return given


def size(data: Any, depth: int = 0) -> float:
    """How many values it holds, found without listing them. Any count past the limit is rough."""
    if isinstance(shape := getattr(data, "shape", None), tuple) and None not in shape:
        return math.prod(shape)
    if isinstance(data, str | type) or not isinstance(data, Sized):
        return 1
    try:
        length = len(data)
    except OverflowError:
        return math.inf
    if length > MAX_VALUES or not isinstance(data, list | tuple):
        return length
    if not any(issubclass(kind, Sized) for kind in set(map(type, data))):
        return length
    total = 0.0 if depth < MAX_DEPTH else math.inf
    for item in data:
        if total > MAX_VALUES:
            break
        total += size(item, depth + 1)
    return total


def standard_container(data: Any) -> Any:
    """Another library's container as a pandas object, an array or a list; else `data` itself."""
    known = np.ndarray | np.generic | pd.Series | pd.DataFrame | list | tuple | Mapping
    if isinstance(data, known | str | bytes | bytearray | type):
        return data
    if hasattr(data, "dims") and len(getattr(data, "indexes", ())):  # xarray, with coordinates
        labelled = data.squeeze() if data.ndim > 2 else data
        if labelled.ndim in (1, 2):
            return labelled.to_pandas()
    if hasattr(data, "columns") and hasattr(data, "__len__") and hasattr(data, "__getitem__"):
        names = getattr(data, "column_names", data.columns)  # Arrow's `columns` are the data
        return pd.DataFrame({name: standard_container(data[name]) for name in names})
    # As arrays, polars' and Arrow's times would lose their zone.
    if getattr(getattr(data, "dtype", None), "time_zone", None):
        return data.to_list()
    if getattr(getattr(data, "type", None), "tz", None):
        return data.to_pylist()
    # Before `__array__`, which a tensor refuses if it has a gradient or is on a GPU.
    if callable(getattr(data, "tolist", None)):
        return data.tolist()
    if hasattr(data, "__array__"):
        return np.asarray(data)
    return list(data) if isinstance(data, Sequence | ValuesView) else data
