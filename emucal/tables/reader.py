"""The one way in for every table: CSV, TSV, xlsx or a DataFrame."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emucal.errors import ProblemError, suggestion
from emucal.tables import dates, numerals
from emucal.tables.cells import is_blank, key, shown
from emucal.tables.codes import Codes
from emucal.tables.files import MAX_CELLS, decode, read_bytes, sheet_rows, text_rows
from emucal.tables.layout import (
    Headings,
    Row,
    count_headings,
    find_header,
    find_path,
    rows_below,
    without_footer,
)
from emucal.tables.table import Table

MAX_BYTES = 50_000_000
MAX_COLUMNS = 50_000
OPTIONS = ("encoding", "decimal", "dates", "sheet", "columns", "missing")


def read_table(
    given: Any,
    wanted: Iterable[str],
    *,
    unfilled: Collection[str] = (),
    may_be_empty: bool = False,
    paths: Sequence[Sequence[str]] = (),
    labels: Iterable[Any] = (),
    across: bool = False,
    **options: Any,
) -> Table:
    """The table in a file or DataFrame. Its header is the row with most of the `wanted` names.

    A row may stop short only before all the `unfilled` columns, which someone has yet to fill.
    `paths` are names that take several rows of the header. A row that starts with one of the
    `labels` is asked for, and so is no footer. With `across`, times name the columns, from the
    header or the row next to it.
    """
    options = checked_options(options)
    renames = options.get("columns", {})
    codes = Codes.of(options.get("missing", []), None)
    if isinstance(given, pd.DataFrame):
        table = _from_frame(given, codes)
    elif isinstance(given, str | os.PathLike):
        source = str(Path(given))
        keys = {key(name) for name in chain(wanted, renames.values(), *paths)} - {""}
        rows, delimiter = _file_rows(Path(given), keys, options)
        # Before the layout is judged, or a first or last point could pass for a unit or a note.
        rows = [Row(row.number, codes.marked(row.cells)) for row in rows]
        headings, body = _parted(rows, keys, paths, across)
        body = without_footer(body, headings, {key(str(label)) for label in labels})
        if len(headings.header.filled) == 1:
            _refuse_gaps(headings.header, body, rows, source)
        optional = {key(renames.get(name, name)) for name in unfilled}
        table = _from_rows(headings, body, optional, delimiter, source)
        table = replace(table, empty_rows=_empty_rows(headings, body, rows, delimiter))
    else:
        raise ProblemError(f"A table is a DataFrame or the path of a file, not {given!r:.60}.")
    if not len(table) and not may_be_empty:
        raise ProblemError(f"{table.source} has no rows below its header.")
    table = replace(
        table, decimal=options.get("decimal"), dates=options.get("dates"), missing=codes
    )
    return _renamed(table, renames)


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name not in OPTIONS:
            raise ProblemError(f"A table has no option `{name}`.{suggestion(name, OPTIONS)}")
        if name not in ("columns", "missing") and not isinstance(value, str):
            raise ProblemError(f"`{name}` must be text, not {value!r:.60}.")
    if options.get("decimal", ".") not in numerals.OTHER:
        raise ProblemError(f"`decimal` must be '.' or ',', not {options['decimal']!r}.")
    try:
        "".encode(options.get("encoding", "utf-8"))
    except (LookupError, ValueError):
        raise ProblemError(f"There is no `encoding` named {options['encoding']!r}.") from None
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
    if codes := Codes.of(options.pop("missing", []), options.get("decimal")).listed():
        options["missing"] = codes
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


def _from_frame(frame: pd.DataFrame, codes: Codes) -> Table:
    named = [name for name in frame.index.names if name is not None and name not in frame]
    labels = list(frame.index)
    frame = frame.reset_index(named) if named else frame
    columns = [
        codes.marked([c.item() if isinstance(c, np.number | np.bool_) else c for c in column])
        for _, column in frame.items()
    ]
    return Table("The DataFrame", [str(name).strip() for name in frame.columns], columns, labels)


def _file_rows(
    path: Path, wanted: set[str], options: dict[str, Any]
) -> tuple[list[Row], str | None]:
    source, data = str(path), read_bytes(path, MAX_BYTES, "table", f"{path} ")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f"{source} is an old or locked workbook. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = sheet_rows(data, source, wanted, options.get("sheet")), None
    else:
        rows, delimiter = text_rows(decode(data, source, options.get("encoding")), source, wanted)
    if not any(row.filled for row in rows):
        raise ProblemError(f"{source} is empty.")
    _refuse_other_behaviorspace(rows, source)
    return rows, delimiter


def _parted(
    rows: list[Row], wanted: set[str], paths: Sequence[Sequence[str]], across: bool
) -> tuple[Headings, list[Row]]:
    """The rows that name the columns, and the rows below them."""
    at = max((find_path(rows, path) for path in paths), default=-1)
    if at < 0:
        at, _ = find_header(rows, wanted)
    body = rows_below(rows[at], rows[at + 1 :])
    more = count_headings(rows[at], body)
    above = [row for row in rows[:at] if row.filled]
    named = [rows[at], *body[:more], *(row for row in above if row.holds(wanted))]
    if across:
        named += above[-1:] + [row for row in body[more:][:1] if is_blank(row.cell(0))]
    width = max(i for row in named for i, cell in enumerate(row.cells, 1) if not is_blank(cell))
    return Headings(above, rows[at], body[:more], width), body[more:]


def _from_rows(
    headings: Headings, body: list[Row], unfilled: set[str], delimiter: str | None, source: str
) -> Table:
    header = headings.header
    names = [str(header.cell(i)) for i in range(max(len(header.cells), headings.width))]
    if len(names) > MAX_COLUMNS or len(names) * len(body) > MAX_CELLS:
        raise ProblemError(
            f"{source} has {len(names):,} columns and {len(body):,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )
    if delimiter is not None:
        _refuse_ragged(names, headings.width, body, unfilled, delimiter, source)
    columns = [[row.cell(i) for row in body] for i in range(len(names))]
    usual = delimiter in (",", " ", None)
    numbers = [row.number for row in body]
    return Table(
        source, names, columns, numbers, points_usual=usual, delimiter=delimiter, headings=headings
    )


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


def _empty_rows(
    headings: Headings, body: list[Row], rows: list[Row], delimiter: str | None
) -> list[int]:
    """Those among the data. An empty line of text has no cells, and so is plainly a spacer."""
    among = rows[headings.header.number : body[-1].number] if body else []
    empty = {row.number for row in among if not row.filled and (row.cells or not delimiter)}
    return sorted(empty - {row.number for row in body})


def _refuse_gaps(header: Row, body: list[Row], rows: list[Row], source: str) -> None:
    """In a single column, dropping an empty row would shift every later point."""
    for row in rows[header.number : body[-1].number] if body else []:
        if not row.cells:
            raise ProblemError(
                f"{source}, row {row.number}: an empty row in a single column could be a missing "
                "value or a spacer. Write NA there, or remove the row."
            )


def _refuse_ragged(
    names: list[str], named: int, body: list[Row], unfilled: set[str], delimiter: str, source: str
) -> None:
    """`named` counts the columns that any row of the header names."""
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
            delimiter == "," and any(cell[:1].isdigit() for cell in cells[named:])
        )
        if spilt or optional < len(cells) < width:
            advice = "Give every row a cell for each column, empty if need be."
            if len(cells) == 1 and delimiter in cells[0]:
                advice += " If the row is quoted whole, take its outer quotation marks off."
            if spilt:
                advice = f"Name every column, and quote any cell that holds {delimiter!r}."
            raise ProblemError(
                f"{source}, row {number}: {len(cells)} cells, starting {shown(cells[0])}, where "
                f"the header has {width}. {advice}"
            )
