"""Which rows of a table to keep: those with given values, and those that are points of a series.

In a series with no times, a row of units or totals would pass for a point.
"""

import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from statistics import mean, median
from typing import Any

import pandas as pd

from emucal.errors import ProblemError, suggestion
from emucal.tables import numerals
from emucal.tables.cells import (
    ENCODING_ADVICE,
    TIME_NAMES,
    as_limit,
    is_blank,
    is_date,
    is_missing,
    is_text,
    is_undecoded,
    is_value,
    key,
    quoted,
    shown,
)
from emucal.tables.layout import is_time
from emucal.tables.table import Table

_AGGREGATE = re.compile(
    r"((\w+ )?(totals?|average|avg\.?|mean|median)|sum|overall|both sexes|all( (?!other)\w+)?"
    r"|(total|average|mean|sum|all)[,:]? (of |for |all |\(|\d|age groups).*)[:*]?",
    re.I,
)
_SCALE = re.compile(r"(x ?)?(100|1?([ ,.]?000)+|1e\+?0?[369]|10\^\d)|\d{4} ?= ?100", re.I)
_PERIODS = (*TIME_NAMES, "quarter", "season", "hour", "period", "timeperiod")
_NUMBERED = r"s?(id|no|nr|num|number|code)?\.?"
_REPLICATE = re.compile(
    r"((bio|tech)(logical|nical)?|lab|sub)?"
    rf"(rep|repl|replicate|replication|repeat|repetition|duplicate|sample|aliquot|trial){_NUMBERED}"
)
_REMARK = re.compile(r"(note|comment|remark|flag)s?")
_GROUP = re.compile(
    r"(site|station|region|place|location|plot|area|group|subject|patient|treatment|age|dose|depth"
    rf"|lat|latitude|lon|longitude){_NUMBERED}"
)


def select(table: Table, where: Mapping[str, Any], *, merged: bool = False) -> Table:
    """With `merged`, a name that is written once above empty cells stands for them too."""
    columns = {find_column(table, name): value for name, value in where.items()}
    kept = list(range(len(table)))
    for column, value in sorted(columns.items()):
        cells = [table.columns[column][row] for row in kept]
        if merged and value != "":
            cells = _filled_down(cells)
        if isinstance(value, str | bool):
            matches = [_plain(cell) == _plain(value) for cell in cells]
        else:
            matches = [number == value for number in _numbers(table, column, kept, cells)]
        kept = [row for row, match in zip(kept, matches, strict=True) if match]
        if not kept:
            raise ProblemError(
                f"{table.source} has no row with {dict(where)}. "
                + _what_there_is(table.header[column], cells, value)
            )
    return table.part(kept)


def find_column(table: Table, name: str | list[str]) -> int:
    """The column with this name in the header, or in the rows above and below it."""
    column = table.find(name) if isinstance(name, str) else None
    if column is None and name:
        column = table.find_under([name] if isinstance(name, str) else name)
    if column is None:
        raise table.lacks(name)
    return column


def how_to_choose(table: Table, rows: Sequence[int], option: str) -> str:
    """A sentence that shows how `option` would keep just the first of these rows."""
    differing = [
        (name, cells[rows[0]])
        for name, cells in zip(table.header, table.columns, strict=True)
        if name and len({str(cells[row]) for row in rows}) > 1
    ]
    if not differing:
        return " Remove one of them."
    name, cell = min(differing, key=lambda pair: is_value(pair[1]))
    example = f"{option} = {{ {quoted(name)} = {quoted(cell)} }}"
    return f" To choose among them, add to `{option}`, as in {example}."


def _plain(cell: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(cell)).strip('"').casefold().split())


def _filled_down(cells: list[Any]) -> list[Any]:
    names = [str(cell) for cell in cells if not is_blank(cell)]
    if is_blank(cells[0]) or len(set(names)) < len(names):
        return cells
    return list(accumulate(cells, lambda above, cell: above if is_blank(cell) else cell))


def _numbers(table: Table, column: int, kept: list[int], cells: list[Any]) -> list[int | float]:
    rows = [table.rows[row] for row in kept]
    alone = replace(table, header=[table.header[column]], columns=[cells], rows=rows, whole=table)
    return alone.numbers(0)


def _what_there_is(name: str, cells: list[Any], value: Any) -> str:
    if any(map(is_undecoded, cells)):
        return ENCODING_ADVICE
    known = list(dict.fromkeys(map(str, cells)))
    listed = ", ".join(map(shown, known[:8])) + (" and more" if len(known) > 8 else "")
    return f"Under {name!r} there is {listed}.{suggestion(str(value), known[:1000])}"


def only_points(table: Table, found: Mapping[str, int], asked: Iterable[Any]) -> Table:
    """Without a first row of units and last rows of totals. A doubtful row stays, with a warning.

    A row whose label is `asked` for is a point, whatever it is called.
    """
    values, rows = table.columns[found["column"]], list(range(len(table)))
    column = found.get("time", _label_column(table, found))
    if column is None or len(rows) < 3:
        return table
    labels = table.columns[column]
    wanted = {key(str(label)) for label in asked}
    totals = {
        row
        for row in rows
        if _AGGREGATE.fullmatch(str(labels[row])) and key(labels[row]) not in wanted
    }
    inner = [labels[row] for row in rows[1:-1] if row not in totals]
    named = len(set(map(str, inner))) == len(inner) and not any(map(is_blank, inner))
    timed = bool(inner) and all(map(is_time, inner))
    # Those that lack the name or the time that every other row has.
    doubtful = totals | {
        row
        for row in (0, rows[-1])
        if (named and is_blank(labels[row])) or (timed and is_text(labels[row]))
    }
    if 0 in doubtful - totals and _SCALE.fullmatch(str(values[0])):
        rows.pop(0)
    sure = [row for row in rows if row not in doubtful]
    # A row named "mean" may be one of the model's outputs, so its value must bear the name out.
    summarises = partial(_summarises, table, found["column"])
    while rows[-1] in doubtful and summarises(rows[-1], sure, plainly=False):
        rows.pop()
    if "time" not in found:
        for end in (rows[0], rows[-1]):
            others = [row for row in rows if row != end]
            if is_text(labels[end]) and summarises(end, others, plainly=True):
                doubtful.add(end)
        if (first := min(doubtful & set(rows), default=None)) is not None:
            message = (
                f"{shown(values[first])} was read as a point, but its row looks like a total or a "
                "unit. If it is one, remove the row."
            )
            warnings.warn(str(table.fault(first, None, message)), stacklevel=5)
    return table.part(rows) if len(rows) < len(table) else table


def refuse_several_series(table: Table, time: int, times: pd.Index, used: Collection[int]) -> None:
    """Rows may share a time as replicates, but not if another column says that they differ."""
    by_time = defaultdict(list)
    for row, moment in enumerate(pd.factorize(times)[0]):
        by_time[moment].append(row)
    repeats = [rows for rows in by_time.values() if len(rows) > 1]
    if not repeats:
        return
    most = max(map(len, repeats))
    for column, (name, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        if column in used or not _names_series(name, cells, most):
            continue
        for first, *rest in repeats:
            if other := next((row for row in rest if str(cells[row]) != str(cells[first])), None):
                raise table.fault(
                    other,
                    time,
                    f"row {table.rows[first]} has the same time, and column {shown(name)} tells "
                    "them apart. To choose a series, add to `where`, as in where = "
                    f"{{ {quoted(name)} = {quoted(cells[first])} }}. If they are replicates of "
                    "one series, head that column 'replicate'.",
                )
    if all(len({str(c[row]) for row in rows}) == 1 for rows in repeats for c in table.columns):
        first, copy, *_ = repeats[0]
        message = (
            f"this is a copy of row {table.rows[first]}, and was read as a replicate. If it is "
            "the same measurement, remove it."
        )
        warnings.warn(str(table.fault(copy, None, message)), stacklevel=5)


def _names_series(name: str, cells: list[Any], most: int) -> bool:
    """Whether it could say which series a row is of, where a time has at `most` so many rows."""
    if _REPLICATE.fullmatch(key(name)) or _REMARK.fullmatch(key(name)):
        return False
    if _GROUP.fullmatch(key(name)) or key(name) in _PERIODS:
        return True
    filled = [str(as_limit(cell)[1]) for cell in cells if not is_missing(cell)]
    # Numbers that name series recur, and those of another measurement seldom do.
    recurring = len(set(filled)) <= max(most, len(filled) / 2)
    return recurring or not all(map(numerals.is_number, filled))


def warn_of_several_series(table: Table, found: Mapping[str, int]) -> None:
    """Only a warning, as a simulator may give all the places' values in the file's order."""
    others = [i for i in range(len(table.header)) if i not in found.values()]
    clocks = [i for i in others if _is_clock(table.header[i], table.columns[i])]
    by_time = defaultdict(list)
    for row in range(len(table)):
        by_time[tuple(str(table.columns[i][row]) for i in clocks)].append(row)
    same = max(by_time.values(), key=len)
    apart = [i for i in others if len({str(table.columns[i][row]) for row in same}) > 1]
    if len(by_time) > 1 and apart:
        header = [name if i in apart else "" for i, name in enumerate(table.header)]
        advice = how_to_choose(replace(table, header=header), same, "where")
        message = f"row {table.rows[same[0]]} has the same time, yet all are read as one series."
        warnings.warn(str(table.fault(same[1], clocks[0], message + advice)), stacklevel=5)


def _label_column(table: Table, found: Mapping[str, int]) -> int | None:
    """The first that tells the rows apart, and stands before the values or is a time."""
    for i, cells in enumerate(table.columns):
        leads = i < found["column"] or key(table.header[i]) in _PERIODS or is_text(cells[-1])
        filled = [str(cell) for cell in cells if not is_blank(cell)]
        if i not in found.values() and leads and len(set(filled)) > max(1, len(cells) / 2):
            return i
    return None


def _summarises(table: Table, column: int, row: int, others: list[int], *, plainly: bool) -> bool:
    """Whether the row's value is `plainly` the sum of the others, or about their sum or middle."""
    try:
        total, *values = table.part([row, *others]).numbers(column)
    except ProblemError:
        return False
    values = [value for value in values if value == value]
    if plainly:
        return sum(map(bool, values)) > 2 and math.isclose(total, sum(values))
    rounding = 0.501 * 10.0 ** -len(str(total).partition(".")[2])
    return len(values) > 1 and any(
        math.isclose(total, summary(values), rel_tol=1e-3, abs_tol=rounding)
        for summary in (sum, mean, median)
    )


def _is_clock(name: str, cells: list[Any]) -> bool:
    start = [cell for cell in cells[:50] if not is_blank(cell)]
    return key(name) in _PERIODS or (
        bool(start) and all(is_time(cell) or _is_month(cell) for cell in start)
    )


def _is_month(cell: Any) -> bool:
    return is_text(cell) and is_date(f"{cell} 2000")
