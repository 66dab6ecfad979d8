"""The one way in for every table: CSV, TSV, xlsx or a DataFrame."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emucal.errors import ProblemError, suggestion
from emucal.tables import dates, layout, numerals, text
from emucal.tables.cells import is_blank, key, shown
from emucal.tables.files import read_bytes
from emucal.tables.layout import Row
from emucal.tables.table import Table
from emucal.tables.workbook import sheet_rows

MAX_BYTES = 50_000_000
MAX_COLUMNS = 50_000
OPTIONS = ("encoding", "decimal", "dates", "sheet", "columns")


def read_table(
    given: Any,
    wanted: Iterable[str],
    *,
    unfilled: Collection[str] = (),
    may_be_empty: bool = False,
    **options: Any,
) -> Table:
    """The table in a file or DataFrame. Its header is the row with most of the `wanted` names.

    A row may stop short only before all the `unfilled` columns, which someone has yet to fill.
    """
    options = _checked(options)
    renames = options.get("columns", {})
    if isinstance(given, pd.DataFrame):
        table = _from_frame(given)
    elif isinstance(given, str | os.PathLike):
        keys = {key(name) for name in [*wanted, *renames.values()]} - {""}
        table = _from_file(Path(given), keys, {key(renames.get(n, n)) for n in unfilled}, options)
    else:
        raise ProblemError(f"A table is a DataFrame or the path of a file, not {given!r:.60}.")
    if not len(table) and not may_be_empty:
        raise ProblemError(f"{table.source} has no rows below its header.")
    table = replace(table, decimal=options.get("decimal"), dates=options.get("dates"))
    return _renamed(table, renames)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name not in OPTIONS:
            raise ProblemError(f"A table has no option `{name}`.{suggestion(name, OPTIONS)}")
        if name != "columns" and not isinstance(value, str):
            raise ProblemError(f"`{name}` must be text, not {value!r:.60}.")
    if options.get("decimal", ".") not in numerals.OTHER:
        raise ProblemError(f"`decimal` must be '.' or ',', not {options['decimal']!r}.")
    order = options.get("dates", "ymd")
    if order not in dates.ORDERS and "%" not in order:
        raise ProblemError(
            f"`dates` must be 'dmy', 'mdy', 'ymd' or a format such as '%d/%m/%Y', not {order!r}."
        )
    renames = options.get("columns", {})
    if not isinstance(renames, Mapping) or not all(
        isinstance(name, str) for pair in renames.items() for name in pair
    ):
        raise ProblemError('`columns` must be a dict such as {"name": "its header"}.')
    return options


def _renamed(table: Table, renames: Mapping[str, str]) -> Table:
    header = ["" if name in renames else name for name in table.header]
    done: dict[int, str] = {}
    for name, theirs in renames.items():
        column = table.find(theirs)
        if column is None:
            swapped = f" If you mean the column {name!r}, swap the two: the header goes second."
            raise table.lacks(theirs, swapped if name in table.header else "")
        if done.setdefault(column, name) != name:
            raise ProblemError(f"`columns` gives {theirs!r} to both {done[column]!r} and {name!r}.")
        header[column] = name
    return replace(table, header=header)


def _from_frame(frame: pd.DataFrame) -> Table:
    named = [name for name in frame.index.names if name is not None and name not in frame]
    labels = list(frame.index)
    frame = frame.reset_index(named) if named else frame
    columns = [
        [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in column]
        for _, column in frame.items()
    ]
    return Table("The DataFrame", [str(name).strip() for name in frame.columns], columns, labels)


def _from_file(path: Path, wanted: set[str], unfilled: set[str], options: dict[str, Any]) -> Table:
    source, data = str(path), read_bytes(path, MAX_BYTES, "table", f"{path} ")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f"{source} is an old or locked workbook. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = sheet_rows(data, source, wanted, options.get("sheet")), None
    else:
        rows, delimiter = text.split(
            text.decode(data, source, options.get("encoding")), source, wanted
        )
    if not any(row.filled for row in rows):
        raise ProblemError(f"{source} is empty.")
    _refuse_other_behaviorspace(rows, source)
    at, _ = layout.find_header(rows, wanted)
    header, body = rows[at], layout.body(rows[at], rows[at + 1 :])
    names = [str(cell) for cell in header.cells]
    if len(names) > MAX_COLUMNS or len(names) * len(body) > text.MAX_CELLS:
        raise ProblemError(
            f"{source} has {len(names):,} columns and {len(body):,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns and {text.MAX_CELLS:,} cells."
        )
    if len(header.filled) == 1:
        _refuse_gaps(header, body, rows, source)
    if delimiter is not None:
        _refuse_ragged(names, body, unfilled, delimiter, source)
    columns = [
        [row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(names))
    ]
    usual = delimiter in (",", " ", None)
    numbers = [row.number for row in body]
    return Table(source, names, columns, numbers, points_usual=usual, delimiter=delimiter)


def _refuse_other_behaviorspace(rows: list[Row], source: str) -> None:
    for row in rows[:10]:
        first, second, *_ = [*map(str, row.cells[:2]), "", ""]
        other = second.split(" version")[0] in ("Spreadsheet", "Stats", "Lists")
        if (first == "[run number]" and second.isdigit()) or (
            first.startswith("BehaviorSpace results") and other
        ):
            kind = second.split()[0].lower() if other else "spreadsheet"
            raise ProblemError(
                f'{source} is BehaviorSpace\'s "{kind}" output, which emucal does not read. Run '
                'the experiment with "Table output", or headless with --table FILE.'
            )


def _refuse_gaps(header: Row, body: list[Row], rows: list[Row], source: str) -> None:
    """In a single column, dropping an empty row would shift every later point."""
    for row in rows[header.number : body[-1].number] if body else []:
        if not row.cells:
            raise ProblemError(
                f"{source}, row {row.number}: an empty row in a single column could be a missing "
                "value or a spacer. Write NA there, or remove the row."
            )


def _refuse_ragged(
    names: list[str], body: list[Row], unfilled: set[str], delimiter: str, source: str
) -> None:
    width = max(i for i, name in enumerate(names, 1) if name)
    optional = next(
        (
            i
            for i, name in enumerate(names)
            if {key(name), key(name).rstrip(".0123456789")} & unfilled
        ),
        -1,
    )
    for number, cells in body:
        # A note beside the table is harmless; a number there may be the rest of a split one.
        spilt = any(not is_blank(cell) for cell in cells[len(names) :]) or (
            delimiter == "," and any(cell[:1].isdigit() for cell in cells[width:])
        )
        if spilt or optional < len(cells) < width:
            advice = "Give every row a cell for each column, empty if need be."
            if spilt:
                advice = f"Name every column, and quote any cell that holds {delimiter!r}."
            raise ProblemError(
                f"{source}, row {number}: {len(cells)} cells, starting {shown(cells[0])}, where "
                f"the header has {width}. {advice}"
            )
