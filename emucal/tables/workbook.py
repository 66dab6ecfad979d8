"""A sheet of an xlsx workbook as rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

from emucal.errors import ProblemError, suggestion
from emucal.tables.cells import cleaned
from emucal.tables.layout import MAX_PREAMBLE, Row, find_header

MAX_UNPACKED = 100_000_000
MAX_CELLS = 2_000_000


def sheet_rows(data: bytes, source: str, wanted: set[str], sheet: str | None) -> list[Row]:
    """Without a `sheet`, the only visible one that has the `wanted` keys."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            has_formulas = _inspect(data, source)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            values, formulas = _choose(book, source, wanted, sheet), None
            if has_formulas:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[values.title]
            return list(_rows(values, formulas, source))
    except ProblemError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise ProblemError(
            f"{source} is not an xlsx workbook, or is damaged ({error}). Save it as xlsx or CSV."
        ) from None


def _inspect(data: bytes, source: str) -> bool:
    """Refuse what is too large once unpacked, and say whether there are formulas."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
            raise ProblemError(
                f"{source} unpacks to more than {MAX_UNPACKED:,} bytes, the limit for a workbook. "
                "Save the one sheet as CSV."
            )
        sheets = (part for part in archive.infolist() if "worksheets/" in part.filename)
        return any(re.search(rb"[<:]f[ >/]", archive.open(p).read(p.file_size)) for p in sheets)


def _choose(book: Any, source: str, wanted: set[str], name: str | None) -> Any:
    if name is not None:
        for sheet in book.worksheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        raise ProblemError(
            f"{source} has no `sheet` {name!r}, only {book.sheetnames}."
            f"{suggestion(str(name), book.sheetnames)}"
        )
    scores = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            rows = list(islice(_rows(sheet, None, source), MAX_PREAMBLE))
            scores[sheet.title] = (find_header(rows, wanted)[1], any(row.filled for row in rows))
    top = max(scores.values())
    best = [title for title, score in scores.items() if score == top]
    if len(best) > 1 and top[1]:
        raise ProblemError(f"{source}: the table could be on any of {best}. Name the `sheet`.")
    return book[best[0]]


def _rows(values: Any, formulas: Any, source: str) -> Iterator[Row]:
    for sheet in filter(None, (values, formulas)):
        sheet.reset_dimensions()  # some programs state them wrongly
    written = formulas.iter_rows(values_only=True) if formulas else repeat(())
    count = 0
    for number, (row, typed) in enumerate(zip(values.iter_rows(), written, strict=False), 1):
        if (count := count + max(len(row), 1)) > MAX_CELLS:
            raise ProblemError(f"{source} has more than {MAX_CELLS:,} cells, a sheet's limit.")
        cells = [_value(cell, typed[i] if typed else None) for i, cell in enumerate(row)]
        while cells and cells[-1] == "":
            cells.pop()
        yield Row(number, cells)


def _value(cell: Any, formula: Any) -> Any:
    if cell.value is None:
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        return str(formula) if formula is not None and cell.data_type == "n" else ""
    return cleaned(cell.value) if isinstance(cell.value, str) else cell.value
