"""Delimited text as rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from emucal.errors import ProblemError
from emucal.tables.cells import cleaned
from emucal.tables.files import marked_encoding
from emucal.tables.layout import MAX_PREAMBLE, Row, find_header

MAX_CELLS = 5_000_000
_DELIMITERS = ",;\t|"
ONE_COLUMN = "\0"  # no text that is read holds it


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """Bytes of an unknown code page are kept as surrogates, and refused only where they matter."""
    encoding = marked_encoding(data) or encoding or _unmarked_utf16(data[:200])
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise ProblemError(f"{source}: there is no `encoding` named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ProblemError(
            f"{source}, row {row}: this is not {encoding} text. Save the file as UTF-8, or give "
            "its `encoding`."
        ) from None
    if "\0" in text:
        raise ProblemError(f"{source} is not a table. Save it as CSV or xlsx.")
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _unmarked_utf16(start: bytes) -> str | None:
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(high) / 2:
            return encoding
    return None


def split(text: str, source: str, wanted: set[str]) -> tuple[list[Row], str]:
    """The rows and their delimiter: the one under which a row holds most of the `wanted` keys."""
    if stated := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.I):
        delimiter, text = stated[1], text[stated.end() - 1 :]
    else:
        delimiter = _delimiter(text, wanted)
    if text.count(delimiter) * (delimiter != " ") + text.count("\n") > MAX_CELLS:
        raise _too_large(source)
    rows: list[Row] = []
    cells = 0
    try:
        for row in _rows(text, delimiter, strict=True):
            rows.append(row)
            if (cells := cells + len(row.cells)) > MAX_CELLS:
                raise _too_large(source)
    except csv.Error as error:
        raise ProblemError(
            f"{source}, row {len(rows) + 1}: a quotation mark is misplaced or never closed, or a "
            f"cell is too long ({error})."
        ) from None
    return rows, delimiter


def _too_large(source: str) -> ProblemError:
    return ProblemError(f"{source} has more than {MAX_CELLS:,} cells, the limit for a table.")


def _rows(text: str, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        # numpy starts its header with "# ".
        lines = (re.sub(r"^# +", "#", line.strip()) for line in lines)
    elif strict:
        # Padding after a closing quote is harmless, but the strict reader refuses it.
        padding = re.compile(f'(?<=") +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub("", line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for number, cells in enumerate(reader, 1):
        yield Row(number, [cleaned(cell) for cell in cells])


def _delimiter(text: str, wanted: set[str]) -> str:
    start, scores = text[:1_000_000], {}
    for delimiter in f"{_DELIMITERS} ":
        rows: list[Row] = []
        with suppress(csv.Error):
            rows.extend(islice(_rows(start, delimiter), MAX_PREAMBLE))
        at, hits = find_header(rows, wanted)
        widths = [len(row.cells) for row in rows[at:] if row.cells] or [0]
        alike = widths.count(widths[0]) if widths[0] > 1 else 0
        # Names hold spaces too, so spaces must part the rows below in the same way.
        if delimiter != " " or (hits and alike > len(widths) / 2 and alike > 1):
            scores[delimiter] = (hits, widths[0] > 1, delimiter != " ", alike, widths[0])
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best][1] else ONE_COLUMN
