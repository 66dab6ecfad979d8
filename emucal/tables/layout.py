"""Where the table is among a file's rows: below any title, above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from emucal.tables.cells import is_blank, is_missing, key

MAX_PREAMBLE = 200
_TOTAL = re.compile(r"((grand |sub)?totals?|totale|totaal|sum|summe|soma|gesamt):?", re.I)
_STATISTIC = re.compile(r"(mean|average|median|min|max|count|sd):?", re.I)
_NOTE = re.compile(r"#\s|(sources?|notes?)\b|[^\W\d][\w ]{0,30}: ", re.I)
_NUMERAL = re.compile(r"[+\-−]?[.,]?\d")


class Row(NamedTuple):
    number: int  # as a spreadsheet would show it
    cells: list[Any]

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not is_blank(cell)]


def find_header(rows: Sequence[Row], wanted: set[str]) -> tuple[int, int]:
    """The header's place in `rows`, and how many of the `wanted` keys it holds."""
    start = rows[:MAX_PREAMBLE]
    hits = [
        len(wanted & {key(cell) for cell in row.cells if isinstance(cell, str)}) for row in start
    ]
    widths = [len(row.filled) for row in start]
    if any(hits):
        at = max(range(len(start)), key=lambda i: (hits[i], widths[i]))
        return at, hits[at]
    if not any(widths):
        return 0, 0
    counts = Counter(filter(None, widths))
    usual = max(counts, key=lambda width: (counts[width] > 1 and width > 1, counts[width], width))
    return next(i for i, width in enumerate(widths) if width >= usual), 0


def body(header: Row, below: Sequence[Row]) -> list[Row]:
    """The rows of data, without empty rows, comments, repeats of the header and the footer."""
    width = len(header.filled)
    rows = [
        row
        for row in below
        if (row.filled or (width == 1 and row.cells == [""]))  # "" is how pandas writes a NaN
        and row.cells != header.cells
        and not _is_comment(row, width)
    ]
    if not rows:
        return rows
    # Only the last few rows can be a footer; more text than that is data, and is judged as such.
    for _ in range(min(len(rows) - 1, 20)):
        if not _is_footer(rows, width):
            break
        rows.pop()
    return rows


def _is_comment(row: Row, width: int) -> bool:
    first = str(row.cells[0])
    is_error = first[1:2].isupper() and first[1:].isupper()  # such as #N/A or #DIV/0!
    return first.startswith("#") and not is_error and len(row.filled) < max(width, 2)


def _is_footer(rows: list[Row], width: int) -> bool:
    last = rows[-1]
    label = next(iter(last.filled), None)
    if not isinstance(label, str) or is_missing(label) or _NUMERAL.match(label):
        return False
    column = last.cells.index(label)
    above = [row.cells[column] for row in rows[:-1] if column < len(row.cells)]
    if label in above:
        return False
    numeric = bool(above) and (not isinstance(above[0], str) or bool(_NUMERAL.match(above[0])))
    if _TOTAL.fullmatch(label) or (numeric and _STATISTIC.fullmatch(label)):
        return True
    if any(not isinstance(cell, str) or _NUMERAL.match(cell) for cell in last.filled):
        return bool(_NOTE.match(label)) and numeric
    apart = last.number > rows[-2].number + 1
    alone = len(last.filled) == 1 and width > 1 and column == 0 and (numeric or " " in label)
    return bool(_NOTE.match(label)) or (alone or (apart and numeric))
