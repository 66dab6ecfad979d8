"""A table whose cells are interpreted only on request, so that an unused column does no harm."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any

import pandas as pd

from emucal.errors import ProblemError, suggestion
from emucal.problem.labels import are_spans_of_years
from emucal.tables import dates, numerals
from emucal.tables.cells import (
    ENCODING_ADVICE,
    as_limit,
    is_blank,
    is_limit,
    is_missing,
    is_text,
    is_undecoded,
    key,
    quoted,
    shown,
)
from emucal.tables.codes import Codes
from emucal.tables.layout import Headings

_DATE_NAMES = ("date", "dates", "data", "datum", "fecha", "month")


@dataclass(frozen=True)
class Table:
    source: str
    header: list[str]
    columns: list[list[Any]]
    rows: Sequence[Any]  # what messages call each row
    decimal: str | None = None
    dates: str | None = None
    missing: Codes = field(default_factory=Codes)
    # Whether 1.234 has a decimal point when no other cell says so.
    points_usual: bool = True
    delimiter: str | None = None
    headings: Headings | None = None  # of a file
    empty_rows: Sequence[int] = ()  # that were skipped
    whole: "Table | None" = None  # the table that this is a part of

    def __len__(self) -> int:
        return len(self.rows)

    def fault(self, row: int, column: int | None, message: str) -> ProblemError:
        place = "" if column is None else f", column {shown(self.header[column])}"
        return ProblemError(f"{self.source}, row {self.rows[row]}{place}: {message}")

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        """The column with this name or, failing that, with another spelling of it."""
        if not name:
            return self._unnamed(taken)
        alike = [i for i in self._by_key.get(key(name), []) if i not in taken]
        found = [i for i in alike if self.header[i] == name] or alike
        if len(found) > 1:
            raise ProblemError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both headed "
                f"{name!r}. Rename or remove one.{self._told_apart(found)}"
            )
        if found and self.headings and self.headings.spans(self.headings.header, found[0]):
            raise ProblemError(
                f"{self.source}: {name!r} stands above several columns. Give each a name of its "
                f"own.{self._told_apart([found[0], found[0] + 1])}"
            )
        return found[0] if found else None

    def find_under(self, path: Sequence[str]) -> int | None:
        """The column under these names, from the top, in a header of several rows."""
        found = self.headings.columns_under(path) if self.headings else []
        if len(found) > 1:
            raise ProblemError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both under "
                f"{list(path)}.{self._told_apart(found) or ' Rename or remove one.'}"
            )
        if found and self.headings and self.headings.may_be_centred(path, found[0]):
            raise ProblemError(
                f"{self.source}: it is unclear which columns {path[0]!r} stands above, as an "
                f"earlier {path[-1]!r} has no name above it. Write the name above each column."
            )
        return found[0] if found else None

    def match(self, names: Iterable[str]) -> dict[str, int]:
        """The columns of those names that have one. Exact names go first, as r is not R."""
        exact, found, taken = set(self.header), {}, set[int]()
        for name in sorted(names, key=lambda name: name not in exact):
            if (column := self.find(name, taken)) is not None:
                found[name] = column
                taken.add(column)
        return found

    def lacks(self, name: str | list[str], advice: str = "") -> ProblemError:
        listed = ", ".join(shown(head) for head in self.header[:30] if head)
        if any(map(is_undecoded, self.header)):
            advice = f" {ENCODING_ADVICE}"
        elif not self.header[0] and not all(map(is_blank, self.columns[0])):
            advice += ' The first column has no header, so its name is "".'
        return ProblemError(
            f"{self.source} has no column {name!r}. Its header is {listed}."
            f"{suggestion(str(name), self.header)}{advice}"
        )

    def require(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            raise self.lacks(name)
        return column

    def part(self, kept: Sequence[int]) -> "Table":
        columns = [[cells[row] for row in kept] for cells in self.columns]
        return replace(self, columns=columns, rows=[self.rows[row] for row in kept], whole=self)

    def with_column(self, column: int, cells: list[Any]) -> "Table":
        return replace(self, columns=[*self.columns[:column], cells, *self.columns[column + 1 :]])

    def without_codes(self, columns: Iterable[int]) -> "Table":
        """With NA for the `missing` numbers in these columns. Elsewhere, 99 may well be a day."""
        if not self.missing.numbers:
            return self
        cleared = list(self.columns)
        for column in columns:
            cleared[column] = cells = [
                "NA" if self.missing.has_number(c) and not numerals.reads_both_ways(c) else c
                for c in self.columns[column]
            ]
            if any(map(self.missing.has_number, cells)):  # is -9.999 the code -9999?
                bare = self.with_column(column, [as_limit(cell)[1] for cell in cells])
                mark = self.decimal or bare._mark(column)
                cleared[column] = ["NA" if self.missing.has_number(c, mark) else c for c in cells]
        return replace(self, columns=cleared, whole=self.whole or self)

    def numbers(self, column: int) -> list[int | float]:
        """NaN where a value is missing. Whole numbers stay exact."""
        mark = self.decimal or self._mark(column)
        return [self.number(row, column, mark) for row in range(len(self))]

    def number(self, row: int, column: int, mark: str) -> int | float:
        cell = self.columns[column][row]
        if isinstance(cell, int | float):
            return cell
        if is_missing(cell):
            return float("nan")
        if isinstance(cell, Real | Decimal):
            return float(cell)
        if isinstance(cell, str):
            if (value := numerals.parse(cell, mark)) is not None:
                return value
            if cell.lower() in ("true", "false"):
                return cell.lower() == "true"
        advice = self._advice(cell)
        if row == 0 and self.headings and self.whole is None and is_text(cell):
            path = f"[{quoted(self.header[column])}, {quoted(cell)}]"
            advice += (
                f" If it is a unit, put it in brackets or, for a target, give column = {path}."
            )
        raise self.fault(row, column, f"{shown(cell)} is not a number. {advice}")

    def times(self, column: int) -> pd.Index:
        """Numbers, durations or dates, with NaN or NaT where one is missing."""
        cells = self.columns[column]
        present = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        if present and all(dates.duration(cells[row]) is not None for row in present):
            return pd.TimedeltaIndex([dates.duration(cell) for cell in cells])
        if not present or not self._is_dated(column, present):
            return pd.Index(self.numbers(column))
        readings: list[dict[Any, Any]] = []
        first_rows = {cells[row]: row for row in reversed(present)}
        for order in [self.dates] if self.dates else dates.ORDERS:
            readings.append({cell: dates.parse(cell, order) for cell in first_rows})
        whole = [reading for reading in readings if None not in reading.values()]
        if not whole:
            best = min(readings, key=lambda reading: list(reading.values()).count(None))
            row = min(first_rows[cell] for cell, moment in best.items() if moment is None)
            raise self.fault(
                row,
                column,
                f"{shown(cells[row])} is not a date like the others. Write dates as 2024-01-31, "
                "or give their format as `dates`, such as '%d/%m/%Y'.",
            )
        for row in present:
            if len({reading[cells[row]] for reading in whole}) > 1:
                raise self.fault(
                    row,
                    column,
                    f"{shown(cells[row])} could be more than one date. Give the order as "
                    "`dates`: 'dmy', 'mdy' or 'ymd'.",
                )
        self._refuse_half_converted(column, present)
        moments = [None if is_missing(cell) else whole[0][cell] for cell in cells]
        zoned = [whole[0][cells[row]].tzinfo is not None for row in present]
        if len(set(zoned)) > 1:
            row, other = present[zoned.index(False)], present[zoned.index(True)]
            raise self.fault(
                row,
                column,
                f"{shown(cells[row])} has no time zone, but {shown(cells[other])} (row "
                f"{self.rows[other]}) has. Give every time its offset, or none.",
            )
        return dates.as_index(moments)

    def periods(self, column: int) -> pd.PeriodIndex | None:
        """The times, if all are months, or all quarters, or all weeks."""
        found = []
        for cell in self.columns[column]:
            if (period := dates.period(cell, self.dates)) is None:
                return None
            found.append(period)
        return pd.PeriodIndex(found) if len({period.freqstr for period in found}) == 1 else None

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for i, name in enumerate(self.header):
            if name:
                columns[key(name)].append(i)
        return columns

    @cached_property
    def _marks(self) -> set[str]:
        own = set(numerals.proven_marks(chain.from_iterable(self.columns)))
        return own or (self.whole._marks if self.whole is not None else own)

    def _unnamed(self, taken: Collection[int]) -> int | None:
        """The first column with no header, as pandas and R write an index."""
        unnamed = (i for i, name in enumerate(self.header) if not name and i not in taken)
        return next((i for i in unnamed if not all(map(is_blank, self.columns[i]))), None)

    def _told_apart(self, columns: list[int]) -> str:
        spellings = self.headings.spellings(columns) if self.headings else []
        if len(set(spellings)) < 2:
            return ""
        listed = " or ".join(f"column = {spelling}" for spelling in spellings[:4])
        return f" For an observed series, the header's rows tell them apart: {listed}."

    def _mark(self, column: int) -> str:
        """The decimal mark that the column proves or, failing that, the rest of the table."""
        cells = self.columns[column]
        own = numerals.proven_marks(cells)
        if len(own) == 2:
            first, row = sorted(own.values())
            raise self.fault(
                row,
                column,
                f"{shown(cells[row])} and {shown(cells[first])} (row {self.rows[first]}) have "
                "different decimal marks. Use one throughout.",
            )
        mark = next(iter(own), None)
        for sign in ".,":
            unclear = (i for i, c in enumerate(cells) if numerals.reads_both_ways(c) and sign in c)
            if (at := next(unclear, None)) is None:
                continue
            if mark is None:
                mark = self._mark_from_elsewhere(sign)
            elif mark != sign and not any(
                sign in str(cell) and not numerals.reads_both_ways(cell) for cell in cells
            ):
                mark = None  # beside 1,5 alone, 1.234 may be a slip as well as a thousand
            if mark is None:
                raise self.fault(
                    at,
                    column,
                    f"in {shown(cells[at])} the {sign!r} could mark decimals or thousands. "
                    "Give the `decimal` mark: '.' or ','.",
                )
        return mark or "."

    def _mark_from_elsewhere(self, sign: str) -> str | None:
        if self.points_usual and sign == ".":
            return "." if self._marks != {","} else None
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    def _advice(self, cell: Any) -> str:
        if is_undecoded(cell):
            return ENCODING_ADVICE
        if str(cell).startswith("="):
            return "It is a formula with no stored value: open the file in a spreadsheet and save."
        if is_limit(cell):
            return "It stands for a limit, which only the values of an observed series can be."
        if isinstance(cell, date):
            return "A spreadsheet may have turned it into a date."
        if self.decimal and numerals.parse(str(cell), numerals.OTHER[self.decimal]) is not None:
            return f"The `decimal` mark was given as {self.decimal!r}."
        if isinstance(cell, str) and is_text(cell) and not any(map(str.isdigit, cell)):
            return (
                f"If it marks a missing value, give missing = [{quoted(cell)}]. An observation "
                "below a limit is not missing: write the limit, as in <0.5."
            )
        return "Write it without units or signs such as %, or leave the cell empty."

    def _is_dated(self, column: int, present: list[int]) -> bool:
        cells = [self.columns[column][row] for row in present]
        first = str(cells[0])
        if self.dates and "%" in self.dates:
            return True
        if are_spans_of_years(cells):
            raise self.fault(
                present[0],
                column,
                f"{shown(first)} looks like a fiscal year or another span of years. Write each as "
                "the one year that your model calls it. If they are months, give their format as "
                "`dates`, such as '%Y/%m'.",
            )
        named = key(self.header[column]) in _DATE_NAMES
        if len(first) == 8 and first.isdigit() and (named or first.startswith(("19", "20"))):
            return all(dates.parse(cell, "ymd") for cell in cells)
        if not numerals.is_number(first):
            return True
        if named and len(first) == 5 and first.isdigit():
            raise self.fault(
                present[0],
                column,
                f"{first} looks like a spreadsheet's number for a date. Format the column as "
                "dates, or rename it if it holds numbers.",
            )
        return False

    def _refuse_half_converted(self, column: int, present: list[int]) -> None:
        """A spreadsheet with the other order converts 01/02 wrongly and leaves 13/02 as text."""
        cells = self.columns[column]
        if any(isinstance(cells[row], date) for row in present):
            for row in present:
                if isinstance(cells[row], str) and not cells[row][:4].isdigit():
                    raise self.fault(
                        row,
                        column,
                        f"{shown(cells[row])} is text among dates, so the spreadsheet may have "
                        "swapped day and month in the others. Enter them as 2024-01-31.",
                    )
