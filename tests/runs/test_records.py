import datetime
import enum
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from emucal.runs.records import MAX_VALUES, decode_outputs, encode_outputs


def stored(value):
    return decode_outputs(json.loads(json.dumps(encode_outputs({"x": value}))))["x"]


class Colour(enum.StrEnum):
    RED = "red"


class Tensor:
    def tolist(self):
        return 2.5


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.float32(1.5), 1.5),
        (np.longdouble(2), 2.0),
        (np.int8(3), 3),
        (np.True_, True),
        (np.array(4.0), 4.0),
        (Decimal("0.5"), 0.5),
        (Tensor(), 2.5),
        (-np.inf, -np.inf),
        (None, None),
        (Colour.RED, "red"),
        (1j, "1j"),
        (np.array(["a", "b"]), ["a", "b"]),
        ({"a": {1: 2, (3, 4): "b"}}, {"a": {1: 2, (3, 4): "b"}}),
        ({"__emucal__": "series"}, {"__emucal__": "series"}),
    ],
)
def test_values_become_plain(value, expected):
    assert stored(value) == expected
    assert type(stored(value)) is type(expected)


def test_numbers_come_back_as_arrays():
    np.testing.assert_array_equal(stored((1, np.nan, np.inf)), [1, np.nan, np.inf])
    np.testing.assert_array_equal(stored(np.eye(2)), np.eye(2), strict=True)
    np.testing.assert_array_equal(stored(np.ma.array([1, 2], mask=[0, 1])), [1, np.nan])
    assert [row.tolist() for row in stored([[1], [2, 3]])] == [[1], [2, 3]]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, name="step"),
        pd.Index([0.5, 1.5, 2.5]),
        pd.Index(["a", "b", "c"]),
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, None], unit="D"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["group", "age"]),
    ],
)
def test_series_round_trip(index):
    series = pd.Series([1.0, np.nan, 3.0], index, name="cases")
    pd.testing.assert_series_equal(stored(series), series, check_freq=False)


def test_python_dates_become_a_date_index():
    assert stored(pd.Series({datetime.date(2020, 1, 2): 1})).index[0] == pd.Timestamp("2020-01-02")


def test_frames_round_trip():
    frame = pd.DataFrame(
        {"n": [1, 2], 0: [0.5, np.nan], "s": ["a", "b"], "t": pd.date_range("2020", periods=2)},
        index=[5, 5],
    )
    pd.testing.assert_frame_equal(stored(frame), frame)


def test_a_series_serves_as_the_mapping():
    assert encode_outputs(pd.Series({"a": 1.0, "b": 2.0})) == {"a": 1.0, "b": 2.0}


def test_encoding_copies():
    history = [[1]]
    encoded = encode_outputs({"x": history})
    history[0].append(2)
    assert encoded == {"x": [[1]]}


def test_limits():
    loop = []
    loop.append(loop)
    with pytest.raises(ValueError, match="nested"):
        stored(loop)
    with pytest.raises(ValueError, match="more than 5,000,000 values"):
        stored(np.broadcast_to(0.0, MAX_VALUES + 1))
