"""Which of a file's rows are the header, the data and the footer.

A header may have several rows: groups above the names, and units or tags below them. A footer's
totals and notes have to be told from the last points, which may be missing ones.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

from emucal.tables.cells import (
    TIME_NAMES,
    is_blank,
    is_date,
    is_limit,
    is_missing,
    is_text,
    is_value,
    key,
    quoted,
)

MAX_PREAMBLE = 200

_MAX_BELOW = 10
_TAG = re.compile(r"#[a-z]\w*( *\+\w+)*")  # of HXL, the Humanitarian Exchange Language
_FIELD_WIDTH = re.compile(r"\d+[sdn]")  # of RDB, in which the USGS gives its gauges' records
_UNIT = re.compile(r"\(.+\)|\[.+\]|.*[%°$€£].*|\w+/\w\w+")

MAX_FOOTER = 200
_SAMPLE = 50  # the rows that show what each column holds
_TOTAL = re.compile(r"((grand |sub)?totals?|totale|totaal|sum|summe|soma|gesamt):?", re.I)
_STATISTIC = re.compile(r"(mean|average|median|min|max|count|sd):?", re.I)
_NOTE = re.compile(r"#\s|(sources?|notes?)\b|[^\W\d][\w ]{0,30}: ", re.I)
_MARKED = re.compile(r"[*†‡©¹²³]|[(\[]?\w[)\]] |.*:$|\W+$|Provisional|Preliminary|Estimate")
_NUMERAL = re.compile(r"([<>≤≥=]{1,2} ?)?[+\-−]?[.,]?\d")
_YEAR = re.compile(r"(1[89]|20)\d\d(\.0)?")
_FOOTNOTE_NUMBER = re.compile(r"\d\d?[).]?")


class Row(NamedTuple):
    number: int  # as a spreadsheet would show it
    cells: list[Any]

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not is_blank(cell)]

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    def holds(self, keys: set[str]) -> bool:
        return any(key(str(cell)) in keys for cell in self.filled)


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
    at = next(i for i, width in enumerate(widths) if width >= usual)
    # A header is narrower than its rows if R left the row names' column unnamed, or if decimal
    # commas were taken for delimiters.
    above = start[at - 1].cells if at else []
    if len(above) == usual == widths[at - 1] + 1 and is_blank(above[0]):
        return at - 1, 0
    return next((i for i in range(at, -1, -1) if any(map(is_text, start[i].cells))), at), 0


def find_path(rows: Sequence[Row], path: Sequence[str]) -> int:
    """The place of the row in which a name of several rows ends, or -1."""
    remaining, at = enumerate(rows[:MAX_PREAMBLE]), -1
    for part in path:
        at = next((i for i, row in remaining if row.holds({key(part)})), -1)
    return at


def rows_below(header: Row, below: Sequence[Row]) -> list[Row]:
    """The rows below the header, without empty rows, comments, field widths and its repeats."""
    width = len(header.filled)
    return [
        row
        for row in below
        if (row.filled or (width == 1 and row.cells == [""]))  # "" is how pandas writes a NaN
        and row.cells != header.cells
        and not _is_comment(row, width)
        and not (len(row.filled) > 1 and all(_FIELD_WIDTH.fullmatch(str(c)) for c in row.filled))
    ]


def holds_values(rows: Sequence[Row], column: int) -> bool:
    """Whether the column is one of numbers or dates, going by its first entry."""
    entries = (row.cell(column) for row in rows if not is_missing(row.cell(column)))
    return is_value(next(entries, ""))


def _is_comment(row: Row, width: int) -> bool:
    first = str(row.cells[0])
    is_error = first[1:2].isupper() and first[1:].isupper()  # such as #N/A or #DIV/0!
    is_cell = is_error or is_missing(row.cells[0])
    return first.startswith("#") and not is_cell and len(row.filled) < max(width, 2)


def count_headings(header: Row, body: Sequence[Row]) -> int:
    """How many of the first rows belong to the header."""
    wordy = list(takewhile(lambda row: not any(map(is_value, row.filled)), body[:_MAX_BELOW]))
    data = body[len(wordy) : len(wordy) + MAX_PREAMBLE]
    return len(list(takewhile(lambda row: _is_heading(row, header, data), wordy))) if data else 0


def _is_heading(row: Row, header: Row, data: Sequence[Row]) -> bool:
    """One word among numbers may be a first point, like "pending", which must not be dropped."""
    texts = {i: cell for i, cell in enumerate(row.cells) if is_text(cell)}
    if texts and all(map(_TAG.fullmatch, texts.values())):
        return True
    misfits = {
        cell
        for i, cell in texts.items()
        if holds_values(data, i) and all(other.cell(i) != cell for other in data)
    }
    if len(misfits) > 1 or (misfits and all(map(_UNIT.fullmatch, texts.values()))):
        return True
    if not misfits and set(row.filled) != {"-"}:  # a dash stands for no unit, or for no value
        return False
    # Otherwise the row must lack what every row of data has, such as its year or its name.
    if any(
        key(str(name)) in TIME_NAMES and row.cell(i) == "-" for i, name in enumerate(header.cells)
    ):
        return True
    full = [other for other in data if any(map(is_value, other.filled))]
    return any(
        is_blank(row.cell(i)) and not any(is_blank(other.cell(i)) for other in full)
        for i in range(len(data[0].cells))
    )


@dataclass(frozen=True)
class Headings:
    above: list[Row]
    header: Row
    below: list[Row]
    width: int  # up to the last column that has a name

    def spans(self, top: Row, column: int) -> bool:
        """Whether the name in this row and column is a merged cell, above several names."""
        return is_blank(top.cell(column + 1)) and any(
            not is_blank(row.cell(column)) and not is_blank(row.cell(column + 1))
            for row in [self.header, *self.below]
            if row.number > top.number
        )

    def columns_under(self, path: Sequence[str]) -> list[int]:
        """Those that have these names in this order, among others. Exact names go first."""
        for spelt in (str, key):
            parts = [spelt(part) for part in path]
            found = [i for i, s in enumerate(self._stacks) if _follows(parts, [*map(spelt, s)])]
            if found:
                break
        return found

    def may_be_centred(self, path: Sequence[str], column: int) -> bool:
        """Whether a group's name seems to stand over its middle, and not over its first column."""
        for row in self._rows:
            if row.holds({key(path[0])}) and is_blank(row.cell(column)):
                first = next(i for i, cell in enumerate(row.cells) if not is_blank(cell))
                if any(key(path[-1]) in map(key, stack) for stack in self._stacks[:first]):
                    return True
        return False

    def spellings(self, columns: Sequence[int]) -> list[str]:
        """How to ask for each of these columns, without the titles that they share."""
        stacks = [self._stacks[column] for column in columns]
        shared = list(takewhile(lambda names: len(set(names)) == 1, zip(*stacks, strict=False)))
        start = min(len(shared), min(map(len, stacks)) - 2)
        named = ([name for name in stack[max(start, 0) :] if name] for stack in stacks)
        return [f"[{', '.join(map(quoted, names))}]" for names in named]

    @property
    def _rows(self) -> list[Row]:
        return [*self.above, self.header, *self.below]

    @cached_property
    def _stacks(self) -> list[list[str]]:
        """Each column's names from the top. A merged cell has its text only in its first column."""
        rows, stacks = self._rows, []
        left = [""] * len(rows)
        for column in range(self.width):
            names = [str(row.cell(column)) for row in rows]
            lowest = max((level for level, name in enumerate(names) if name), default=0)
            for level in range(lowest):
                if names[level] not in ("", left[level]):
                    break  # a new group starts, and with it every group beneath
                names[level] = left[level]
            stacks.append([name for name in names if name])
            if any(names):
                left = names
        return stacks


def _follows(parts: list[str], names: list[str]) -> bool:
    remaining = iter(names)
    return all(part in remaining for part in parts)


def without_footer(body: Sequence[Row], headings: Headings, labels: set[str]) -> list[Row]:
    """A row with one of the `labels` is asked for, and so is data even if it is a total."""
    rows = list(body)
    # Only the last rows can be a footer; more text than that is data, and is judged as such.
    for _ in range(min(len(rows) - 1, MAX_FOOTER)):
        if not rows[-1].filled or key(str(rows[-1].filled[0])) in labels:
            break
        if not (_is_note(rows, headings.width) or _is_labelled(rows, len(headings.header.filled))):
            break
        rows.pop()
    return rows


def _is_labelled(rows: list[Row], width: int) -> bool:
    """Whether the last row's first cell shows it to be a total or a note."""
    last = rows[-1]
    label = last.filled[0]
    if not isinstance(label, str) or is_missing(label) or is_limit(label) or _NUMERAL.match(label):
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
    alone = len(last.filled) == 1 and width > 1 and column == 0
    # One name that starts with a digit does not make a column of numbers.
    alone = alone and (" " in label or (numeric and not any(map(is_text, above[1:2]))))
    return bool(_NOTE.match(label)) or (alone or (apart and numeric))


def _is_note(rows: list[Row], width: int) -> bool:
    """Whether the last row is words, in any column, without what would make it a point."""
    last = rows[-1]
    if all(map(is_blank, last.cells[:width])):
        return True
    texts = {i: cell for i, cell in enumerate(last.cells) if is_text(cell)}
    data = [row for row in rows[: min(_SAMPLE, len(rows) - 1)] if _has_value(row)] if texts else []
    if not data:
        return False
    end = next(i for i in reversed(range(len(rows) - 1)) if _has_value(rows[i]))
    apart = _is_apart(rows, end)
    first = data[0].cells.index(data[0].filled[0])
    timed = all(is_time(row.cell(first)) for row in data[:2])
    others = [i for i, cell in enumerate(last.cells[:width]) if not is_blank(cell)]
    if others := [i for i in others if i not in texts]:
        if others == [first] and timed and _FOOTNOTE_NUMBER.fullmatch(str(last.cell(first))):
            return True
        untimed = timed and first not in others and (apart or _is_sentence(str(last.cell(first))))
        return _is_caption(last, data, untimed)
    if timed:
        return True  # it has no time
    if any(row.cell(i) == cell for row in rows[: end + 1] for i, cell in texts.items()):
        return False  # the same words stand beside an earlier point
    for i, cell in texts.items():
        names = [row.cell(i) for row in data]
        if all(map(is_text, names)) and _is_like(cell, names, apart):
            return False
    # A word or two in place of a number may be a faulty point, which is for the user to mend.
    in_place = first in texts and holds_values(data, first)
    return apart or not in_place or any(map(_is_sentence, texts.values()))


def _is_caption(row: Row, data: list[Row], untimed: bool) -> bool:
    """Whether words lead to the row's values, as in "Base year:", 2015."""
    label = row.filled[0]
    if not is_text(label) or _NUMERAL.match(label):
        return False
    above = data[0].cell(row.cells.index(label))
    return untimed or (label.endswith(":") and not str(above).endswith(":"))


def _is_apart(rows: list[Row], end: int) -> bool:
    """Whether an empty row, or a row like "Notes", has come since the last value, in row `end`."""
    usual = rows[1].number - rows[0].number if end else 1
    since = rows[end + 1 :]
    gap = since[-1].number - rows[end].number > usual * len(since)
    return gap or any(_NOTE.match(str(row.filled[0])) for row in since[:-1] if row.filled)


def _is_like(text: str, names: list[str], apart: bool) -> bool:
    """Whether it could be one more in a column of names, as May is after April."""
    if _MARKED.match(text) and not any(map(_MARKED.match, names)):
        return False
    lengths = [len(name) for name in names]
    if apart:
        return min(lengths) / 2 <= len(text) <= max(lengths) * 1.25
    words = max(len(name.split()) for name in names)
    proper = all(word[0].isupper() for word in text.split() if len(word) > 4 or text.endswith(word))
    return len(text.split()) <= words or len(text) <= 2 * max(lengths) or proper


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.filled))


def is_time(cell: Any) -> bool:
    return bool(_YEAR.fullmatch(str(cell))) or (not isinstance(cell, float) and is_date(cell))


def _is_sentence(text: str) -> bool:
    return len(text.split()) > 2 or bool(_MARKED.match(text))
