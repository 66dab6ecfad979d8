"""An observed series from a file, where it runs down a column or along a row."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emucal.errors import ProblemError
from emucal.problem.labels import are_spans_of_years
from emucal.tables import dates, numerals
from emucal.tables.cells import (
    as_limit,
    is_blank,
    is_date,
    is_limit,
    is_text,
    is_value,
    key,
    quoted,
    shown,
)
from emucal.tables.codes import likely_codes
from emucal.tables.layout import Headings, Row
from emucal.tables.reader import read_table
from emucal.tables.selection import (
    find_column,
    how_to_choose,
    only_points,
    refuse_several_series,
    select,
    warn_of_several_series,
)
from emucal.tables.table import Table

_IF_MISSING = "If it marks a missing point, list it in `missing`, or write NA."

Name = str | list[str]
Located = tuple[Table, dict[str, int]]

# As in "2020 [YR2020]" from the World Bank's DataBank, or a footnote's mark.
_AFTER_TIME = re.compile(r"( ?\[YR\d+\]| ?[*†¹²³]+)$")


def read_series(
    path: Any,
    column: Name | None = None,
    time: Name | None = None,
    sd: Any = None,
    log: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Keyword arguments for `Series`. `sd` is a column's name, or is passed on as it is.

    Cells such as <0.5 and >200 give the masks `below` and `above`.
    """
    table, found = _locate(path, {"column": column, "time": time, "sd": sd}, **options)
    table, limits = _without_limit_signs(table, found["column"])
    values = _observed(table, found["column"])
    present = ~np.isnan(values)
    series: dict[str, Any] = {"values": values, **limits}
    if log:
        advice = f'For counts with zeros, use type = "counts". {_IF_MISSING}'
        _refuse(table, found["column"], values <= 0, f"log = true needs a value above 0. {advice}")
        series["log"] = True
    _warn_of_codes(table, found["column"], values)
    if "sd" in found:
        errors = np.array(table.numbers(found["sd"]), dtype=float)
        usable = np.isfinite(errors) & (errors >= 0)
        for limited in limits.values():
            message = (
                "a limit needs an sd too, since it is the measurement's error that decides how "
                "likely a value is to fall beyond it. Give the sd of a value near the limit."
            )
            _refuse(table, found["sd"], limited & np.isnan(errors), message)
        _refuse(table, found["sd"], present & ~usable, "a value needs an sd of 0 or more.")
        series["sd"] = np.where(present, errors, 0.0)
    elif sd is not None:
        series["sd"] = sd
    if "time" in found:
        series["times"] = _times(table, found["time"])
    return series


def read_counts(
    path: Any,
    column: Name | None = None,
    time: Name | None = None,
    trials: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Keyword arguments for `Counts`. `trials` is a column's name, or is passed on as it is."""
    table, found = _locate(path, {"column": column, "time": time, "trials": trials}, **options)
    for row, cell in enumerate(table.columns[found["column"]]):
        if is_limit(cell):
            raise table.fault(
                row,
                found["column"],
                f"{shown(cell)} stands for a limit, and counts take none. Write the count itself "
                'if it is known. Otherwise use type = "series" with an `sd`, and limits like <5.',
            )
    values = _observed(table, found["column"])
    _check_counts(table, found["column"], values)
    _warn_of_codes(table, found["column"], values)
    if "trials" in found:
        at, present = found["trials"], ~np.isnan(values)
        trials = np.where(present, np.array(table.numbers(at), dtype=float), np.nan)
        _refuse(table, at, present & ~np.isfinite(trials), "a count needs its number of trials.")
        _check_counts(table, at, trials)
        _refuse(table, found["column"], values > trials, "there are more successes than trials.")
    times = _times(table, found["time"]) if "time" in found else None
    return {"values": values, "trials": trials, "times": times}


def _without_limit_signs(table: Table, column: int) -> tuple[Table, dict[str, np.ndarray]]:
    """With 0.5 for <0.5, and a mask for each side on which there are limits."""
    sides, cells = zip(*map(as_limit, table.columns[column]), strict=True)
    for row, cell in enumerate(cells):
        if is_limit(cell):
            raise table.fault(
                row,
                column,
                f"{shown(cell)} stands for a limit, but is not a sign and a number. Write the "
                "limit itself, with no unit: <0.5 for a value below 0.5, >200 for one above 200.",
            )
    for beside in table.columns[max(column - 1, 0) : column + 2]:
        signs = [row for row, cell in enumerate(beside) if str(cell) in ("<", ">", "<=", ">=")]
        if signs := [row for row in signs if not sides[row]]:
            message = (
                f"this was read as an exact value, though {shown(beside[signs[0]])} stands beside "
                "it. If it is a limit, put the sign in the same cell, as in <0.5."
            )
            warnings.warn(str(table.fault(signs[0], column, message)), stacklevel=3)
    masks = {side: np.array(sides) == side for side in ("below", "above") if side in sides}
    return table.with_column(column, list(cells)), masks


def _observed(table: Table, column: int) -> np.ndarray:
    values = np.array(table.numbers(column), dtype=float)
    if np.isnan(values).all():
        raise ProblemError(f"{table.source}: column {table.header[column]!r} has no values.")
    _refuse(table, column, np.isinf(values), "an observation cannot be infinite.")
    return values


def _check_counts(table: Table, column: int, values: np.ndarray) -> None:
    """`Counts` would refuse these too, but could not name the row."""
    _refuse(table, column, values < 0, f"a count cannot be negative. {_IF_MISSING}")
    # A spreadsheet's formula may leave a rounding error.
    whole = np.isclose(values, values.round(), 1e-14, 1e-9, equal_nan=True)
    advice = 'If the mark separates thousands, give `decimal`. A rate is not of type "counts".'
    _refuse(table, column, ~whole, f"a count must be a whole number. {advice}")


def _times(table: Table, column: int) -> pd.Index:
    times = table.times(column)
    _refuse(table, column, times.isna(), "the time is missing.")
    periods = table.periods(column) if isinstance(times, pd.DatetimeIndex) else None
    return times if periods is None else periods


def _refuse(table: Table, column: int, faulty: np.ndarray, message: str) -> None:
    if faulty.any():
        raise table.fault(int(faulty.argmax()), column, message)


def _warn_of_codes(table: Table, column: int, values: np.ndarray) -> None:
    if (coded := likely_codes(values)).any():
        row = int(coded.argmax())
        code = f"{values[row]:.10g}"
        message = f"{code} was read as a number. If it means missing, give missing = [{code}]."
        warnings.warn(str(table.fault(row, column, message)), stacklevel=3)


def _locate(
    path: Any,
    stated: Mapping[str, Any],
    where: Mapping[str, Any] | None = None,
    row: Mapping[str, Any] | None = None,
    **options: Any,
) -> Located:
    """A table with a row for each point, and the column of each of `stated` that is a name."""
    names = {role: name for role, name in stated.items() if _is_name(name)}
    if bool(row) == ("column" in names):
        raise ProblemError(
            'give either the `column` that holds the series, like column = "cases", or the `row` '
            'that it runs along, like row = { place = "North" }.'
        )
    if row and "time" in names:
        raise ProblemError("with `row`, the headers are the times, so leave out `time`.")
    chosen = {**(where or {}), **(row or {})}
    plain = [name for name in names.values() if isinstance(name, str)]
    paths = [name for name in names.values() if isinstance(name, list)]
    if row:
        labels = [*chosen.values(), *plain]
        table = read_table(path, chosen, paths=paths, labels=labels, across=True, **options)
        table, found = _along(table, chosen, names)
        return table.without_codes(found[role] for role in names.keys() | {"column"}), found
    try:
        table = read_table(path, [*plain, *chosen], paths=paths, labels=chosen.values(), **options)
        exact = table.match(plain)
        found = {role: _column(table, name, exact) for role, name in names.items()}
        table = select(table, chosen, merged=True) if chosen else table
        if all(map(is_text, table.columns[found["column"]])):
            table.numbers(found["column"])  # so that this refusal too may point to `row`
    except ProblemError as error:
        raise ProblemError(f"{error}{_row_advice(path, options)}") from None
    table = table.without_codes(at for role, at in found.items() if role != "time")
    table = only_points(table, found, chosen.values())
    if "time" in found:
        used = [*found.values(), *(find_column(table, name) for name in chosen)]
        refuse_several_series(table, found["time"], _times(table, found["time"]), used)
    else:
        warn_of_several_series(table, found)
    if "time" not in found and not chosen:
        _warn_of_empty_rows(table, found["column"])
        _warn_of_a_last_note(table, found["column"])
    return table, found


def _is_name(name: Any) -> bool:
    return isinstance(name, str) or (
        isinstance(name, list) and bool(name) and all(isinstance(part, str) for part in name)
    )


def _column(table: Table, name: Name, exact: dict[str, int]) -> int:
    if isinstance(name, list):
        return find_column(table, name)
    if name not in exact and any(key(name) == key(other) for other in exact):
        raise table.lacks(name)  # r is not R
    return exact[name] if name in exact else find_column(table, name)


def _warn_of_empty_rows(table: Table, column: int) -> None:
    """If some point has nothing beside it, a missing point would look just like a spacer."""
    others = [cells for i, cells in enumerate(table.columns) if i != column]
    if table.empty_rows and any(all(is_blank(c[row]) for c in others) for row in range(len(table))):
        warnings.warn(
            f"{table.source}, row {table.empty_rows[0]}: an empty row was skipped. If it is a "
            "missing point, write NA there.",
            stacklevel=4,
        )


def _warn_of_a_last_note(table: Table, column: int) -> None:
    """A last row with new words, beside cells that all rows share, may be a point or a note."""
    new = [cells for cells in table.columns if cells[-1] != "" and cells[-1] not in cells[:-1]]
    noted = new and all(is_text(cells[-1]) and "" in cells for cells in new)
    if noted and is_blank(table.columns[column][-1]):
        message = "this was read as a missing point. If it is one, write NA; if a note, remove it."
        warnings.warn(str(table.fault(len(table) - 1, None, message)), stacklevel=4)


def _row_advice(path: Any, options: dict[str, Any]) -> str:
    with suppress(ProblemError):
        table = read_table(path, [], **options)
        if len(_header_times(table, table.header)) > 1 and is_text(table.columns[0][0]):
            example = f"{quoted(table.header[0])} = {quoted(table.columns[0][0])}"
            return f" If the times run across the top, give `row` instead: row = {{ {example} }}."
    return ""


def _along(table: Table, chosen: Mapping[str, Any], names: Mapping[str, Name]) -> Located:
    """One row, turned into a column beside its times, and likewise its `sd` or `trials`."""
    top, times = _row_of_times(table, [find_column(table, name) for name in chosen])
    line = _one_row(table, chosen)
    _warn_of_other_headers(line, top, times)
    columns = {"time": list(times.values()), "column": [line.columns[i][0] for i in times]}
    header = ["time", ", ".join(map(str, chosen.values()))]
    for role, name in names.items():
        columns[role] = _beside(table, line, chosen, name, list(times))
        header.append(str(name))
    places = [f"{line.rows[0]} at {shown(top[i])}" for i in times]
    turned = replace(
        line, header=header, columns=list(columns.values()), rows=places, headings=None, whole=table
    )
    if (twice := turned.times(0).duplicated()).any():
        raise turned.fault(int(twice.argmax()), None, "an earlier column has the same time.")
    return turned, {role: i for i, role in enumerate(columns)}


def _row_of_times(table: Table, keys: list[int]) -> tuple[list[Any], dict[int, Any]]:
    """The row that holds the times, and the time of each column that has one."""
    headings = table.headings or Headings([], Row(0, table.header), [], len(table.header))
    nearby = headings.above[-1:]
    if all(is_blank(table.columns[i][0]) for i in keys):  # under a merged cell such as "Year"
        nearby.append(Row(table.rows[0], [cells[0] for cells in table.columns]))
    timed = [row for row in nearby if len(_header_times(table, row.cells)) > 1]
    row = headings.header if _header_times(table, table.header) or not timed else timed[-1]
    top = [row.cell(i) for i in range(len(table.header))]
    times = {i: time for i, time in _header_times(table, top).items() if i not in keys}
    if not times:
        raise ProblemError(
            f"{table.source}: no header is a number or a date, so no series runs along a `row`. "
            "If there is a row for each time, give `column`, `time` and `where`. If the headers "
            "are dates, give their format as `dates`, such as '%YM%m'."
        )
    for i in times:
        if headings.spans(row, i):
            raise ProblemError(
                f"{table.source}: {shown(top[i])} stands above several columns, and `row` takes "
                "one for each time. Remove the others."
            )
    return top, times


def _header_times(table: Table, top: list[Any]) -> dict[int, Any]:
    def is_time(cell: Any) -> bool:
        if table.dates and "%" in table.dates:
            return dates.parse(cell, table.dates) is not None
        return numerals.is_number(str(cell)) or is_date(cell) or are_spans_of_years([cell])

    bare = (_AFTER_TIME.sub("", cell) if isinstance(cell, str) else cell for cell in top)
    return {i: cell for i, cell in enumerate(bare) if is_time(cell)}


def _one_row(table: Table, chosen: Mapping[str, Any]) -> Table:
    line = select(table, chosen, merged=True)
    if len(line) > 1:
        raise ProblemError(
            f"{table.source}: rows {line.rows[0]} and {line.rows[1]} both have {dict(chosen)}, "
            f"and a series runs along one.{how_to_choose(line, range(len(line)), 'row')}"
        )
    return line


def _beside(
    table: Table, line: Table, chosen: Mapping[str, Any], name: Name, times: list[int]
) -> list[Any]:
    """A column's one value for every time or, failing that, the row with this name."""
    if isinstance(name, list) or table.find(name) is not None:
        return line.columns[find_column(table, name)] * len(times)
    for label in chosen:
        if key(name) in {key(str(cell)) for cell in table.columns[find_column(table, label)]}:
            other = _one_row(table, {**chosen, label: name})
            return [other.columns[i][0] for i in times]
    raise table.lacks(
        name, f" Nor does a row have that name under {' or '.join(map(repr, chosen))}."
    )


def _warn_of_other_headers(line: Table, top: list[Any], times: dict[int, Any]) -> None:
    for i, cell in enumerate(top):
        nearby = i not in times and (i - 1 in times or i + 1 in times)
        if nearby and re.search(r"\d\d|^\d|^$", str(cell)) and is_value(line.columns[i][0]):
            warnings.warn(
                f"{line.source}: column {i + 1} was left out, as its header {shown(cell)} is not "
                "a number or a date.",
                stacklevel=5,
            )
