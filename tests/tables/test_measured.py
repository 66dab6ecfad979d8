"""Data as they were measured: codes, limits, replicates, and times with their meaning."""

import datetime as dt
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import emucal as ec
from emucal.problem.problem import Problem
from emucal.problem.space import Space
from emucal.tables.earlier import earlier_runs
from emucal.tables.observations import read_counts, read_series
from emucal.tables.outputs import read_outputs
from emucal.tables.results import Results

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
CODES = ["***", -99.99, "(D)", "###"]


def problem(target):
    return Problem(Space({"x": ec.Real(-100, 100)}), {"y": target})


def times_of(saved, cells, **options):
    text = "t;y\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))
    return read_series(saved(text), "y", "t", **options)["times"]


@pytest.mark.parametrize("code", ["***", "(d)", "###", "-99.99", "-99.990", "−99,99", "-9.999e1"])
@pytest.mark.parametrize("layout", ["y\n{0}\n1.5\n2.5\n{0}\n", "t;y\n1;{0}\n2;1.5\n3;2.5\n4;{0}\n"])
def test_a_code_is_a_missing_point_in_any_spelling_and_row(saved, layout, code):
    series = read_series(saved(layout.format(code)), "y", missing=CODES)
    assert_array_equal(series["values"], [NAN, 1.5, 2.5, NAN])


def test_a_code_leaves_times_names_and_other_numbers_alone(saved):
    path = saved("sex,t,M\nM,98,-9.999\nM,99,99\nM,100,M\nM,101,-20.5\nF,98,1\n")
    series = read_series(path, "M", "t", where={"sex": "M"}, missing=["M", "99", -9999])
    assert_array_equal(series["values"], [-9.999, NAN, NAN, -20.5])
    assert list(series["times"]) == [98, 99, 100, 101]


def test_codes_in_counts_along_a_row_and_in_workbooks(saved, book):
    counts = read_counts(saved("at,1,2,3\nA,4,-1,x\n"), row={"at": "A"}, missing=[-1, "x"])
    assert_array_equal(counts["values"], [4, NAN, NAN])
    path = book(data=[["y", "e"], [1, 0.5], [-99.99, -99.99], ["***", "***"]])
    assert_array_equal(read_series(path, "y", sd="e", missing=CODES)["values"], [1, NAN, NAN])


def test_codes_in_outputs_but_not_in_parameters(saved):
    series = problem(ec.Series([1, NAN], sd=1))
    frame = pd.DataFrame({"x": [-99.99], "y_1": [2.0], "y_2": np.float32([-99.99])})
    for table in frame, saved("x,y\n-99.99,[2 ***]\n"), frame[["x"]].assign(y=[[2, -99.99]]):
        (run,) = earlier_runs(table, series, missing=CODES)
        assert run.params == {"x": -99.99}
        assert_array_equal(run.outputs["y"], [2, NAN])
    results = Results(saved("run,y\n1,***\n2,3\n"), problem(ec.Value(1)), missing=CODES)
    assert [result.outputs for result in results] == [None, {"y": 3}]


def test_a_program_s_codes_are_part_of_the_simulator():
    def command(**options):
        code = "open('o.csv', 'w').write('y\\n***\\n2\\n-99.990\\n')"
        return ec.Command([sys.executable, "-S", "-c", code], outputs="o.csv", **options)

    assert_array_equal(command(missing=CODES)({}, 1)["y"], [NAN, 2, NAN])
    none, empty, given, turned = (
        command(missing=codes).__emucal_source__() for codes in (None, [], CODES, CODES[::-1])
    )
    assert none == empty != given == turned
    with pytest.raises(ec.ProblemError, match="`missing` takes texts and numbers"):
        command(missing=[True])


@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.9", "999.9", "-32768", "1e+20"])
def test_a_likely_code_is_warned_of(saved, code):
    with pytest.warns(UserWarning, match=r"row 3.*give missing = \["):
        read_series(saved(f"y\n-1.5\n{code}\n20\n"), "y")


def test_nines_among_their_like_are_values(saved):
    assert read_series(saved("y\n-120\n-99.9\n999\n850\n"), "y")["values"][2] == 999


@pytest.mark.parametrize("cell", ["<0.5", "< 0,5", "<=0.5", "≤0.5", "<.5", "<5e-1"])
@pytest.mark.parametrize(
    "layout", ["y\n{0}\n3\n>200\n{0}\n", "y;t\n{0};1\n3;2\n≥ 200;3\n\n{0};4\n"]
)
def test_limits(saved, layout, cell):
    series = read_series(saved(layout.format(cell)), "y")
    assert list(series["values"]) == [0.5, 3, 200, 0.5]
    assert list(series["below"]) == [True, False, False, True]
    assert list(series["above"]) == [False, False, True, False]


def test_only_a_side_with_limits_has_a_mask(saved):
    assert read_series(saved("y\n1\n2\n"), "y").keys() == {"values"}
    series = read_series(saved("at,1,2\nA,<1,2\n"), row={"at": "A"})
    assert list(series["below"]) == [True, False] and "above" not in series


@pytest.mark.parametrize(
    "cell", ["ND", "n.d.", "<LOD", "< LOQ", "BDL", "below detection limit", "<0.5 mg/L", "0.5 U"]
)
@pytest.mark.parametrize("layout", ["y\n{}\n1\n2\n", "y\n1\n2\n{}\n", "t,y\n1,1\n2,{}\n"])
def test_a_non_detect_needs_its_limit(saved, layout, cell):
    with pytest.raises(ec.ProblemError, match="Write the limit itself.*<0.5"):
        read_series(saved(layout.format(cell)), "y")


def test_where_a_limit_cannot_serve(saved):
    path = saved("x,y,e\n1,7,1\n2,<5,\n")
    with pytest.raises(ec.ProblemError, match='row 3.*counts take none.*type = "series"'):
        read_counts(path, "y")
    with pytest.raises(ec.ProblemError, match="row 3, column 'e': a limit needs an sd"):
        read_series(path, "y", sd="e")
    with pytest.raises(ec.ProblemError, match="row 3.*only the values of an observed series"):
        read_outputs(path, {"y": None})
    with pytest.raises(ec.ProblemError, match="row 3.*only the values of an observed series"):
        earlier_runs(path, problem(ec.Value(1)))
    with pytest.warns(UserWarning, match="row 3.*'<' stands beside"):
        read_series(saved("t,remark,y\n1,,7\n2,<,5\n"), "y")


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-07-01T20:00+02:00", "2024-07-01T21:00+02:00"],
        ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", "2024-12-01T00:00+01:00"],
        ["2024-07-01T20:00+09:00", "2024-07-01T21:00-07:00"],
        ["2024-07-01 20:00", "2024-07-01 21:00"],
        ["1666-09-02", "2300-01-01"],
        ["1666-09-02T10:00+01:00", "2300-01-01T10:00+01:00"],
    ],
)
def test_a_time_keeps_its_instant_and_its_local_clock(saved, cells):
    expected = [dt.datetime.fromisoformat(cell).isoformat() for cell in cells]
    assert [time.isoformat() for time in times_of(saved, cells)] == expected
    output = read_outputs(saved("time,y\n" + "".join(f"{c},1\n" for c in cells)), {"y": None})["y"]
    assert [time.isoformat() for time in output.index] == expected


def test_zones_in_written_dates(saved):
    times = times_of(saved, ["30/01/2024 9:30 PM +01:00", "31/01/2024 09:30 +0100"])
    assert times[0].isoformat() == "2024-01-30T21:30:00+01:00"
    with pytest.raises(ec.ProblemError, match="row 3.*no time zone"):
        times_of(saved, ["2024-07-01T20:00+02:00", "2024-07-01T21:00"])


@pytest.mark.parametrize(
    ("cells", "dates", "first", "freq"),
    [
        (["2020-04", "2020-05"], None, "2020-04", "M"),
        (["Apr 2020", "May 2020"], None, "2020-04", "M"),
        (["04/2020", "05/2020"], "dmy", "2020-04", "M"),
        (["2020M04", "2020M05"], None, "2020-04", "M"),
        (["Apr-20", "May-20"], "%b-%y", "2020-04", "M"),
        (["1666-09", "1666-10"], None, "1666-09", "M"),
        (["2020Q2", "2020-Q3"], None, "2020-04", "Q"),
        (["Q2 2020", "Q3 2020"], None, "2020-04", "Q"),
        (["2020-W53", "2021W01"], None, "2020-12-28", "W-SUN"),
        (["2020-01-05/2020-01-11", "2020-01-12/2020-01-18"], None, "2020-01-05", "W-SAT"),
    ],
)
def test_months_quarters_and_weeks_are_periods(saved, cells, dates, first, freq):
    expected = pd.period_range(first, periods=2, freq=freq)
    pd.testing.assert_index_equal(times_of(saved, cells, dates=dates), expected)


def test_days_and_years_are_no_periods(saved):
    assert isinstance(times_of(saved, ["2020-04-01", "2020-05-01"]), pd.DatetimeIndex)
    assert list(times_of(saved, ["2020", "2021"])) == [2020, 2021]
    assert list(times_of(saved, ["2020.04", "2020.05"])) == [2020.04, 2020.05]


def test_durations(saved):
    times = pd.to_timedelta([0, 36], unit="h")
    frame = pd.DataFrame({"run": 1, "x": 0.5, "time": times, "y": [1, 2]})
    for table in frame, saved(frame.to_csv(index=False)):
        (run,) = earlier_runs(table, problem(ec.Series([1, 2], times=times, sd=1)))
        assert list(run.outputs["y"].index) == list(times)


def test_a_column_with_no_header(saved):
    days = pd.date_range("2020-01-14", periods=3)
    path = saved(pd.Series([1.5, 2, 3], days, name="y").to_csv())
    assert list(read_series(path, "y", "")["times"]) == list(days)
    with pytest.raises(ec.ProblemError, match='its name is ""'):
        read_series(path, "y", "date")
    assert list(read_outputs(path, {"y": ec.Series([1, 2, 3], times=days)})["y"].index) == list(
        days
    )


def test_a_row_of_field_widths_is_skipped(saved):
    path = saved("# Gauge\nsite\tday\ty\n15s\t20d\t14n\n07\t2000-03-22\t364\n07\t2000-03-23\t9\n")
    assert list(read_series(path, "y", "day")["values"]) == [364, 9]


def beside(name, cells):
    rows = zip([1, 1, 2, 2], [5, 6, 7, 8], cells, strict=True)
    return f"t,y,{name}\n" + "".join(f"{t},{y},{cell}\n" for t, y, cell in rows)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("site", "AAAA"),
        ("Rep", "1212"),
        ("sample_id", "abcd"),
        ("pH", [7.1, 7.3, 6.9, 7.0]),
        ("notes", ["", "cloudy", "", ""]),
    ],
)
def test_replicates_share_a_time(saved, name, cells):
    series = read_series(saved(beside(name, cells)), "y", "t")
    assert (list(series["times"]), list(series["values"])) == ([1, 1, 2, 2], [5, 6, 7, 8])


@pytest.mark.parametrize(
    ("name", "cells"), [("at", "ABAB"), ("gauge", "1212"), ("site", "1234"), ("hour", "1538")]
)
def test_several_series_do_not(saved, name, cells):
    with pytest.raises(ec.ProblemError, match=f'row 3.*same time.*where = {{ "{name}"'):
        read_series(saved(beside(name, cells)), "y", "t")


def test_a_copied_row_is_warned_of(saved):
    with pytest.warns(UserWarning, match="row 4.*copy of row 3"):
        read_series(saved("t,y\n1,5\n2,6\n2,6\n"), "y", "t")
